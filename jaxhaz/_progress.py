import contextlib
import sys
from collections.abc import Callable, Iterator


def _watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextlib.contextmanager
def progress_bar(
    title: str, total: int | None, show: bool | None
) -> Iterator[Callable[[int], None]]:
    """A function that advances a bar. By default it shows on a terminal or in a notebook only."""
    if not (_watched() if show is None else show):
        yield lambda _: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(
        console=Console(stderr=True), redirect_stdout=False, transient=total is None
    ) as bar:
        task = bar.add_task(title, total=total)
        yield lambda done: bar.advance(task, done)
