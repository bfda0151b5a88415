"""Timing and reporting that all benchmarks share."""

import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Timing(NamedTuple):
    result: Any
    seconds: float  # The median of the warm runs.
    first: float


def clock(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def measure(work: Callable[[], Any], repeats: int = 5) -> Timing:
    result, first = clock(work)
    return Timing(result, statistics.median(clock(work)[1] for _ in range(repeats)), first)


def race(
    ours: Callable[[], Any], peer: Callable[[], Any], rounds: int = 5
) -> tuple[Timing, Timing]:
    """Take turns, so that a slow spell of the machine falls on both."""
    firsts = clock(ours), clock(peer)
    times = [(measure(ours, 3).seconds, clock(peer)[1]) for _ in range(rounds)]
    a, b = (Timing(r, t, f) for (r, f), t in zip(firsts, np.median(times, 0), strict=True))
    return a, b


def python(*arguments: str, env: dict[str, str] | None = None) -> tuple[str, float]:
    """A whole new process: its output and its time."""
    command = [sys.executable, *arguments]
    return clock(lambda: subprocess.check_output(command, text=True, env=env))


def duration(seconds: float) -> str:
    seconds = float(f"{seconds:.3g}")
    for unit, size in (("s", 1), ("ms", 1e-3), ("µs", 1e-6)):
        if seconds >= size:
            return f"{seconds / size:g} {unit}"
    return f"{seconds * 1e9:.3g} ns"


def line(*cells: str) -> None:
    print("| " + " | ".join(cells) + " |", flush=True)


def _verdict(met: bool) -> str:
    return "met" if met else "MISSED"


def report(
    work: str, ours: float, peer: str, theirs: float, target: float | None, first: float = 0
) -> None:
    """One row. `target` is the least acceptable ratio of the peer's time to ours."""
    ratio = theirs / ours
    verdict = "" if target is None else f"{round(target, 2):g}: {_verdict(ratio >= target)}"
    shown = f"{float(f'{ratio:.3g}'):g}"
    line(
        work,
        duration(ours),
        duration(first) if first else "",
        peer,
        duration(theirs),
        shown,
        verdict,
    )


def bound(work: str, figure: str, target: str, met: bool) -> None:
    """A row that has no peer."""
    line(work, figure, "", "", "", "", f"{target}: {_verdict(met)}")


def peak_memory(statements: str) -> float:
    """The most bytes that a new process holds while it runs these. Linux only."""
    program = (
        f"import numpy as np, jaxhaz as jh\n{statements}\nprint(open('/proc/self/status').read())"
    )
    return 1024 * float(python("-c", program)[0].split("VmHWM:")[1].split()[0])
