"""Run a kernel on the host: the sizes of its calls, and a page of data sets for each core."""

import dataclasses
import threading

import jax
import numpy as np
from jax.typing import DTypeLike

from .._numerics.batching import power_of_four, round_up
from .._numerics.calls import Calls
from .._numerics.drivers import Host
from .._numerics.precision import cast_floats, standalone
from .._numerics.programs import Effort
from .._numerics.threads import cores, in_threads, taking_turns
from .._progress import progress_bar
from .columns import Checked, Columns
from .kernel import Driven, Integrals, X, Y

_PIECE = 128  # Rows. One kernel for pieces of this length serves data sets of every size.
_FEW = 8  # Pieces or data sets, up to which each is a call of its own.
_MODERATE = 2**22  # Rows in a job, up to which compiling costs more than to double them.
_LARGE = 2**16  # Rows in a job that cannot be taken in pieces, up to which sizes share programs.
_BRIEF = 2**20  # The `_load` up to which neither better code nor less padding repays compiling.
_BRIEF_IF_LONG = 2**24  # The same for better code, where the kernel is slow to compile.
_UNROLLED = 10  # The `work` of four parameters. See `derivatives.sum_derivatives`.
_SAMPLE = 1024  # Rows from which to find a start, where there are far more.
_TINY = 1024  # Rows, up to which optimising the code takes longer than hundreds of fits.
_BLOCK = 2**15  # Rows times passes that are vectorised.
_CALL = 2**17  # Rows in a call.
_PAGE = 2**19  # Rows that one thread solves together.


def size_class(count: int, size: int) -> int:
    """One of a few sizes, so that a loop over data sets does not compile for each."""
    if count * size >= _LARGE:
        return round_up(size, max(2, 1 << max(size.bit_length() - 5, 0)))
    return power_of_four(max(size, 64)) if size <= 1024 else 1 << (size - 1).bit_length()


def _calls(count: int, rows: int, work: int, effort: Effort) -> Calls:
    """For about so many lanes, of so many rows each."""
    if count * rows <= _TINY or count <= _FEW:
        return Calls(1, 1, "tiny" if rows <= _TINY else "large")
    block = 1 << max(_BLOCK // (rows * work), 1).bit_length() - 1
    return Calls(max(1 << max(_CALL // rows, 1).bit_length() - 1, block), block, effort)


def _load(kernel: Driven[X, Y], count: int, size: int) -> int:
    """About how many passes over a row a job takes. More parameters make each step dearer, and
    also take more steps from more starts."""
    return count * kernel.length(size) * kernel.work**2 // 3


def _plan(kernel: Driven[X, Y], count: int, size: int) -> tuple[Host, int]:
    """The driver for a job, and the rows that each data set is padded to."""
    integrals = kernel.integrals
    effort: Effort = "heavy" if kernel.work <= _UNROLLED and not integrals else "threaded"
    if _load(kernel, count, size) <= (_BRIEF_IF_LONG if integrals else _BRIEF):
        effort = "brief"
    if not kernel.separable:
        padded = size_class(count, size)
        calls = _calls(count, kernel.length(padded), kernel.work, effort)
        return Host(calls._replace(effort="brief") if calls.capacity > 1 else calls, calls), padded
    padded, width = round_up(size, _PIECE), _PIECE
    if size > _PIECE:
        small = count * padded <= _MODERATE
    else:
        small = count <= _FEW or _load(kernel, count, padded) <= _BRIEF
    if not small and padded > 1.2 * size:
        padded = width = round_up(size, 4)
    sample = padded
    if small or padded > 16 * _SAMPLE:
        lengths = (_PIECE, _SAMPLE) if count <= _FEW else (_PIECE, 4 * _PIECE, _SAMPLE)
        sample = next((length for length in lengths if padded <= length), _SAMPLE)
    pieces = _calls(count * padded // width, width, kernel.work, effort)
    if integrals == Integrals.FOR_EACH_ROW and pieces.effort == "tiny":
        pieces = pieces._replace(effort="brief")
    sets = _calls(count, sample, kernel.work, "brief")
    if not small:
        sets, pieces = (calls._replace(shares=True) for calls in (sets, pieces))
    return Host(sets, pieces, width, sample), padded


def for_pieces_of(host: Host, width: int, rows: int, work: int) -> Host:
    """The same driver for pieces of another width, with so many rows in all."""
    calls = _calls(rows // width, width, work, "brief" if rows <= _BRIEF else "threaded")
    return dataclasses.replace(host, pieces=calls, width=width)


def on_host(kernel: Driven[X, Y], columns: Columns, extras: X, dtype: DTypeLike) -> Y:
    count, size = columns.lower.shape
    host, padded = _plan(kernel, count, size)
    pages = -(-count * kernel.length(padded) // _PAGE)
    if count > _FEW and _load(kernel, count, padded) > _BRIEF // 2:
        pages = round_up(pages, cores())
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
