"""Run a kernel on the host, a page of data sets at a time on each core."""

import dataclasses
import threading
from collections.abc import Callable

import jax
import numpy as np
from jax.typing import DTypeLike

from .._numerics.batching import round_up
from .._numerics.precision import cast_floats, standalone
from .._numerics.threads import in_threads, taking_turns
from .._progress import progress_bar
from .columns import Checked, Columns
from .kernel import Driven, X, Y
from .planning import count_of_pages, plan


def _reporter(advance: Callable[[int], None], sets: int) -> Callable[[float], None]:
    """Counts a page's sets as its searches end. A second round of searches does not go back."""
    counted = 0

    def report(share: float) -> None:
        nonlocal counted
        more = max(int(share * sets) - counted, 0)
        counted += more
        advance(more)

    return report


def on_host(kernel: Driven[X, Y], columns: Columns, extras: X, dtype: DTypeLike) -> Y:
    count, size = columns.lower.shape
    host, padded = plan(kernel, count, size)
    pages = count_of_pages(kernel, count, padded)
    page, turn = round_up(-(-count // pages), host.sets.block), threading.Lock()

    def solved(first: int) -> Y:
        piece = jax.tree.map(lambda x: np.asarray(x)[first : first + page], (columns, extras))
        rows, settings = cast_floats(piece, dtype, np)
        rows = Checked(*kernel.prepare(rows)).padded(padded)
        report = _reporter(advance, len(rows.lower))
        with taking_turns(turn):
            result = kernel.drive(dataclasses.replace(host, report=report), rows, settings)
            report(1.0)
        return result

    progress = progress_bar("Fitting", count, None if count > 1 else False, after=1.0)
    with standalone(dtype), np.errstate(all="ignore"), progress as advance:
        if count <= page:
            return solved(0)
        results = list(in_threads(solved, range(0, count, page)))
    return jax.tree.map(lambda *ys: np.concatenate(ys), *results)
