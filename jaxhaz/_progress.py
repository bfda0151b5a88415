"""A progress bar on standard error."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator

_showing = threading.Lock()


def _watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextlib.contextmanager
def _bar(title: str, total: int | None, transient: bool) -> Iterator[Callable[[int], None]]:
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), redirect_stdout=False, transient=transient) as bar:
        task = bar.add_task(title, total=total)
        yield lambda done: bar.advance(task, done)


@contextlib.contextmanager
def progress_bar(
    title: str, total: int | None, show: bool | None, after: float = 0.0
) -> Iterator[Callable[[int], None]]:
    """A function that advances a bar, which appears `after` so many seconds.

    By default it shows on a terminal or in a notebook only. Within another job's, it never does.
    """
    with contextlib.ExitStack() as stack:
        outermost = _showing.acquire(blocking=False)
        if outermost:
            stack.callback(_showing.release)
        if not (outermost and (_watched() if show is None else show)):
            yield lambda _: None
            return
        due, waiting, shown = time.monotonic() + after, 0, None

        def advance(done: int) -> None:
            nonlocal waiting, shown
            waiting += done
            if shown is None and time.monotonic() >= due:
                shown = stack.enter_context(_bar(title, total, total is None or after > 0))
            if shown is not None:
                shown(waiting)
                waiting = 0

        advance(0)
        yield advance
