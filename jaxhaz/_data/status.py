import enum

import numpy as np

from .._numerics.precision import is_traced
from .._numerics.types import Array


class Status(enum.IntEnum):
    """How a fit ended. A batch holds these as integers: `fit.status == Status.CONVERGED`."""

    CONVERGED = 0
    """The gradient and the curvature were verified at the answer."""
    BOUNDARY = 1
    """A true optimum on the edge of the domain. The parameter there has no Wald error."""
    NO_SOLUTION = 2
    """The likelihood has no maximum, or the estimating equations have no root."""
    NOT_CONVERGED = 3
    """The search ended at a point that could not be verified."""
    INVALID_DATA = 4
    """Traced data or fixed values are invalid."""

    def __str__(self) -> str:
        return self.name

    def __format__(self, spec: str) -> str:
        return format(self.name, spec)


def as_status(codes: Array) -> Status | Array:
    """A `Status` for one concrete code, and otherwise the codes."""
    return codes if np.ndim(codes) or is_traced(codes) else Status(int(codes))


def count_statuses(codes: Array) -> str:
    """As in "9 CONVERGED, 1 NO_SOLUTION"."""
    counts = np.bincount(np.ravel(codes))
    return ", ".join(f"{n} {Status(code)}" for code, n in enumerate(counts) if n)
