"""Weigh compiling against running: how to pad a job's rows, and how hard to optimise its code."""

import dataclasses

from .._numerics.batching import power_of_four, round_up
from .._numerics.calls import Calls
from .._numerics.derivatives import MOST_UNROLLED
from .._numerics.drivers import Host
from .._numerics.programs import Effort
from .._numerics.threads import cores
from .kernel import Driven, Integrals, X, Y

_PIECE = 128  # Rows. One kernel for pieces of this length serves data sets of every size.
_SHORT_PIECE = 32  # For small data sets, where padding costs more than a second kernel does.
_FEW = 8  # Pieces or data sets, up to which each is a call of its own.
_MODERATE = 2**22  # Rows in a job, up to which compiling costs more than to double them.
_LARGE = 2**16  # Rows in a job that cannot be taken in pieces, up to which sizes share programs.
_BRIEF = 2**20  # The `_load` up to which neither better code nor less padding repays compiling.
_BRIEF_IF_LONG = 2**24  # The same for better code, where the kernel is slow to compile.
_UNROLLED = MOST_UNROLLED * (MOST_UNROLLED + 1) // 2  # The `work` of so many parameters.
_FLEXIBLE = 10  # The `work` of four parameters.
_SAMPLE = 1024  # Rows from which to find a start, where there are far more.
_MANY = 128  # Data sets, from which to sample each costs more than a program for their size.
_TINY = 1024  # Rows, up to which optimising the code takes longer than hundreds of fits.
_BLOCK = 2**15  # Rows times passes that are vectorised.
_CALL = 2**17  # Rows in a call.
_PAGE = 2**19  # Rows that one thread solves together.


def size_class(count: int, size: int) -> int:
    """One of a few sizes, so that a loop over data sets does not compile for each."""
    if count * size >= _LARGE:
        return round_up(size, max(2, 1 << max(size.bit_length() - 5, 0)))
    return power_of_four(max(size, 64)) if size <= 1024 else 1 << (size - 1).bit_length()


def _power_of_two_within(count: int) -> int:
    return 1 << (max(count, 1).bit_length() - 1)


def _calls(count: int, rows: int, work: int, effort: Effort) -> Calls:
    """For about so many lanes, of so many rows each."""
    if count * rows <= _TINY or count <= _FEW:
        return Calls(1, 1, "tiny" if rows <= _TINY else "large")
    block = _power_of_two_within(_BLOCK // (rows * work))
    return Calls(max(_power_of_two_within(_CALL // rows), block), block, effort)


def _load(kernel: Driven[X, Y], count: int, size: int) -> int:
    """About how many passes over a row a job takes. More parameters make each step dearer, and
    also take more steps from more starts."""
    return count * kernel.length(size) * kernel.work**2 // 3


def _effort(kernel: Driven[X, Y], count: int, size: int) -> Effort:
    load = _load(kernel, count, size)
    if kernel.integrals:
        return "brief" if load <= _BRIEF_IF_LONG else "threaded"
    if load <= _BRIEF:
        return "brief"
    return "heavy" if kernel.work <= _UNROLLED else "threaded"


def _of_whole_sets(kernel: Driven[X, Y], count: int, size: int) -> tuple[Host, int]:
    padded = size_class(count, size)
    calls = _calls(count, kernel.length(padded), kernel.work, _effort(kernel, count, size))
    return Host(calls._replace(effort="brief") if calls.capacity > 1 else calls, calls), padded


def _deserves_own_programs(kernel: Driven[X, Y], count: int, size: int) -> bool:
    """Smaller jobs all share theirs, at the cost of more padding."""
    if size > _PIECE:
        return count * round_up(size, _PIECE) > _MODERATE
    return count > _FEW and _load(kernel, count, _PIECE) > _BRIEF


def _of_pieces(kernel: Driven[X, Y], count: int, size: int) -> tuple[Host, int]:
    padded, width = round_up(size, _PIECE), _PIECE
    is_large = _deserves_own_programs(kernel, count, size)
    is_costly = kernel.integrals or not kernel.has_cheap_starts
    if is_large and padded > 1.2 * size:
        padded = width = round_up(size, 8)
    elif is_costly and size <= _SHORT_PIECE and count >= _MANY:
        padded = width = _SHORT_PIECE
    sample = padded
    is_many = count >= _MANY and (padded > _SAMPLE or count * padded > _PAGE)
    is_slow_to_sample = is_many and kernel.has_cheap_starts
    if not (is_large or is_slow_to_sample or padded < _PIECE) or padded > 16 * _SAMPLE:
        lengths = (_PIECE, _SAMPLE) if count <= _FEW else (_PIECE, 4 * _PIECE, _SAMPLE)
        sample = next((length for length in lengths if padded <= length), _SAMPLE)
    sets = _calls(count, sample, kernel.work, "brief")
    pieces = _calls(count * padded // width, width, kernel.work, _effort(kernel, count, size))
    has_many_searches = kernel.integrals and kernel.work >= _FLEXIBLE
    if pieces.effort == "tiny" and (
        kernel.integrals == Integrals.FOR_EACH_ROW or has_many_searches
    ):
        pieces = pieces._replace(effort="brief")
    sets, pieces = (calls._replace(shares=is_large) for calls in (sets, pieces))
    return Host(sets, pieces, width, sample), padded


def plan(kernel: Driven[X, Y], count: int, size: int) -> tuple[Host, int]:
    """The driver for so many data sets of this size, and the rows that each is padded to."""
    return (_of_pieces if kernel.separable else _of_whole_sets)(kernel, count, size)


def count_of_pages(kernel: Driven[X, Y], count: int, padded: int) -> int:
    """A page is the data sets that one thread solves together."""
    pages = -(-count * kernel.length(padded) // _PAGE)
    return round_up(pages, cores()) if count > _FEW and pages > 1 else pages


def for_pieces_of(host: Host, width: int, rows: int, work: int) -> Host:
    """The same driver for pieces of another width, with so many rows in all."""
    calls = _calls(rows // width, width, work, "brief" if rows <= _BRIEF else "threaded")
    return dataclasses.replace(host, pieces=calls, width=width)
