"""What an estimator is to the code that runs it over a batch of data sets."""

import dataclasses
import enum
import functools
import operator
from collections.abc import Iterator
from typing import Generic, TypeVar

import numpy as np

from .._numerics.batching import USUAL_WORK
from .._numerics.drivers import TRACED, Driver
from .._numerics.types import Flag
from .columns import Checked, Columns, Fault, is_valid

X = TypeVar("X")
Y = TypeVar("Y")


class Integrals(enum.IntEnum):
    """How many a pass over a data set takes by quadrature."""

    NONE = 0
    ONE = 1  # The code is then so long that only a very large job repays the best compiling.
    FOR_EACH_ROW = 2  # Even a few rows then repay optimised code.


@dataclasses.dataclass(frozen=True)
class Kernel(Generic[X, Y]):
    """A pure JAX function of one data set and its `extras`. Its fields are its settings."""

    @property
    def honours(self) -> frozenset[str]:
        """The columns of field data that it takes into account."""
        return frozenset()

    def length(self, rows: int) -> int:
        """How many terms it sums for so many rows."""
        return rows

    def __call__(self, columns: Columns, extras: X) -> Y:
        raise NotImplementedError

    @property
    def work(self) -> int:
        """About how many passes over the rows a step takes."""
        return USUAL_WORK

    def prepare(self, columns: Columns) -> Columns:
        """Work that NumPy does faster than XLA. It must accept either, and batches."""
        return columns

    def faults(self, columns: Columns) -> Iterator[Fault]:
        """Valid rows that this kernel cannot take, in NumPy or JAX."""
        return iter(())

    def accepts(self, columns: Columns) -> Flag:
        if isinstance(columns, Checked):
            return np.True_
        checks = (~fault[0].any() for fault in self.faults(columns))
        return functools.reduce(operator.and_, checks, is_valid(columns))


@dataclasses.dataclass(frozen=True)
class Driven(Kernel[X, Y]):
    """A kernel that the host can also run, on many data sets at once, compiling only its parts."""

    @property
    def separable(self) -> bool:
        """Whether each row has a term of its own, so that the rows may be taken in pieces."""
        return False

    @property
    def integrals(self) -> Integrals:
        return Integrals.NONE

    @property
    def has_cheap_starts(self) -> bool:
        """Whether to find them from all the rows is quicker than to take a sample."""
        return False

    def drive(self, driver: Driver, columns: Columns, extras: X) -> Y:
        raise NotImplementedError

    def __call__(self, columns: Columns, extras: X) -> Y:
        return self.drive(TRACED, columns, extras)
