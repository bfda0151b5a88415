"""Run a kernel on the host, with a page of data sets for each core."""

import threading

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


def on_host(kernel: Driven[X, Y], columns: Columns, extras: X, dtype: DTypeLike) -> Y:
    count, size = columns.lower.shape
    host, padded = plan(kernel, count, size)
    pages = count_of_pages(kernel, count, padded)
    page, turn = round_up(-(-count // pages), host.sets.block), threading.Lock()

    def solved(first: int) -> Y:
        piece = jax.tree.map(lambda x: np.asarray(x)[first : first + page], (columns, extras))
        rows, settings = cast_floats(piece, dtype, np)
        rows = Checked(*kernel.prepare(rows)).padded(padded)
        with taking_turns(turn):
            return kernel.drive(host, rows, settings)

    with standalone(dtype), np.errstate(all="ignore"):
        if count <= page:
            return solved(0)
        results = []
        with progress_bar("Fitting", count, None, after=1.0) as advance:
            for result in in_threads(solved, range(0, count, page)):
                results.append(result)
                advance(page)
    return jax.tree.map(lambda *ys: np.concatenate(ys), *results)
