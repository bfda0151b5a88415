"""The values that a user's function reads from outside, which compiled code holds as constants."""

import types
from collections.abc import Iterator

import jax
import numpy as np

_DEPTH = 3  # Of functions that call functions.


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from _names(inner)


def _contents(cell: types.CellType) -> object:
    try:
        return cell.cell_contents
    except ValueError:  # It has no value yet.
        return None


def snapshot(x: object, depth: int = _DEPTH) -> object:
    """Something that compares equal for as long as those values stay the same."""
    if isinstance(x, int | float | str | np.generic):
        return repr(x)
    if isinstance(x, np.ndarray):
        return hash(x.tobytes())
    if isinstance(x, jax.Array):
        return id(x)
    if isinstance(x, dict | list | tuple) and depth and len(x) <= 1000:
        return [snapshot(y, depth - 1) for y in (x.values() if isinstance(x, dict) else x)]
    if isinstance(x, types.FunctionType) and depth and not str(x.__module__).startswith("jax"):
        read = [*map(x.__globals__.get, _names(x.__code__)), *map(_contents, x.__closure__ or ())]
        return id(x), [snapshot(y, depth - 1) for y in read]
    return None
