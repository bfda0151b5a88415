"""NumPy arrays in which all the data sets share one row, as the weights of unweighted data do."""

from collections.abc import Callable

import numpy as np

from .sums import LONGEST_LOOP
from .types import Array


def is_shared(x: Array) -> bool:
    return isinstance(x, np.ndarray) and x.ndim > 1 and len(x) > 1 and x.strides[0] == 0


def for_each_set(f: Callable[[Array], Array], x: Array) -> Array:
    """f(x), for an f that treats each data set apart. Of a shared row it gives a shared row."""
    if not is_shared(x):
        return f(x)
    found = f(x[:1])
    return np.broadcast_to(found, (len(x), *found.shape[1:]))


def over_rows(x: Array) -> Array:
    """The sum over the last axis. On short rows, NumPy's `sum` takes three times as long."""
    if not isinstance(x, np.ndarray) or x.shape[-1] > LONGEST_LOOP:
        return x.sum(-1)
    return for_each_set(lambda y: np.einsum("...i->...", y), x).copy()


def members_of(x: Array, members: Array) -> Array:
    """x[members], with no copy of a shared row."""
    return np.broadcast_to(x[:1], (len(members), *x.shape[1:])) if is_shared(x) else x[members]
