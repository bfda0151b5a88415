"""Run a kernel on the host: the sizes of its calls, and a page of data sets for each core."""

import jax
import numpy as np
from jax.typing import DTypeLike

from .._numerics.batching import block_size, power_of_four, round_up
from .._numerics.drivers import Host
from .._numerics.precision import cast_floats, standalone
from .._numerics.threads import cores, in_threads
from .._progress import progress_bar
from .columns import Checked, Columns
from .kernel import Driven, X, Y

_PIECE = 128  # Rows. One kernel for pieces of this length serves data sets of every size.
_FEW = 8  # Pieces or data sets, up to which each is a call of its own.
_SMALL = 2**18  # Rows in a job, up to which compiling costs more than any padding.
_LARGE = 2**16  # Likewise, where rows cannot be taken in pieces.
_SAMPLE = 1024  # Rows from which to find a start, where there are far more.
_CALLS_IN_A_PAGE = 16


def size_class(count: int, size: int) -> int:
    """One of a few sizes, so that a loop over data sets does not compile for each."""
    if count * size >= _LARGE:
        return round_up(size, max(2, 1 << max(size.bit_length() - 5, 0)))
    return power_of_four(max(size, 64)) if size <= 1024 else 1 << (size - 1).bit_length()


def _lanes(rows: int, work: int) -> int:
    return 1 << block_size(rows, work).bit_length() - 1


def _plan(kernel: Driven[X, Y], count: int, size: int) -> tuple[Host, int]:
    """The driver for a job, and the rows that each data set is padded to."""
    if not kernel.separable:
        padded = size_class(count, size)
        lanes = 1 if count <= _FEW else _lanes(kernel.length(padded), kernel.work)
        return Host(lanes, lanes), padded
    padded, width = round_up(size, _PIECE), _PIECE
    small = count * padded <= _SMALL
    if not small and padded > 1.2 * size:
        padded = width = round_up(size, 8)
    sample = padded
    if small or padded > 16 * _SAMPLE:
        sample = min(1 << (padded - 1).bit_length(), _SAMPLE)
        sample = _SAMPLE if count <= _FEW and sample > _PIECE else sample
    pieces = 1 if count * padded <= _FEW * _PIECE else _lanes(width, kernel.work)
    sets = 1 if count <= _FEW else _lanes(sample, kernel.work)
    return Host(sets, pieces, width, sample), padded


def on_host(kernel: Driven[X, Y], columns: Columns, extras: X, dtype: DTypeLike) -> Y:
    count, size = columns.lower.shape
    host, padded = _plan(kernel, count, size)
    pages = -(-count // (_CALLS_IN_A_PAGE * host.sets))
    pages = pages if pages == 1 else round_up(pages, cores())
    page = round_up(-(-count // pages), host.sets)

    def solved(first: int) -> Y:
        piece = jax.tree.map(lambda x: np.asarray(x)[first : first + page], (columns, extras))
        rows, settings = cast_floats(piece, dtype, np)
        return kernel.drive(host, Checked(*kernel.prepare(rows)).padded(padded), settings)

    with standalone(dtype), np.errstate(all="ignore"):
        if count <= page:
            return solved(0)
        results = []
        with progress_bar("Fitting", count, None, after=1.0) as advance:
            for result in in_threads(solved, range(0, count, page)):
                results.append(result)
                advance(page)
    return jax.tree.map(lambda *ys: np.concatenate(ys), *results)
