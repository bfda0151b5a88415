"""What an estimator must say about itself for the shared solver to run it."""

import dataclasses
import enum
from collections.abc import Iterator, Sequence
from typing import ClassVar, Generic, NamedTuple, TypeVar

import jax.numpy as jnp

from .._data.columns import Columns, Covariates, Fault
from .._data.spells import first_spells
from .._model.layout import Layout
from .._model.parameters import Parametric
from .._model.sketch import Sketch
from .._numerics.drivers import Driver
from .._numerics.precision import module_of
from .._numerics.shared import over_rows
from .._numerics.types import Array

P = TypeVar("P", bound=Parametric)
R = TypeVar("R")  # What `prepare` makes of the data.
Targets = Array | tuple[Array, ...]  # Numbers that an objective takes beside the data.


class Cause(enum.IntEnum):
    """Why there is no estimate. Saved fits hold these numbers."""

    NONE = 0
    NO_FAILURES = 1
    ONE_INSTANT = 2
    FAILURE_AT_ZERO = 3
    IMPOSSIBLE = 4
    RUNAWAY = 5
    NO_ROOT = 6
    REQUIREMENT = 7
    UNREACHED = 8
    FAR_BASELINE = 9
    UNBOUNDED = 10


class Sizes(NamedTuple):
    scale: Array  # What to divide the sum by to make it of order 1.
    evidence: Array  # How many failures there are to shape it.


def _prepared(
    objective: "Objective[P, R]", layout: Layout, data: tuple[Columns, Targets], _: None
) -> R:
    return objective.prepare(layout.blank, *data)


@dataclasses.dataclass(frozen=True)
class Objective(Generic[P, R]):
    """A sum of terms to minimise. Its fields are its settings."""

    name: ClassVar[str]
    honours: ClassVar[frozenset[str]] = frozenset()  # See `Kernel`.
    separable: ClassVar[bool] = False  # See `Driven`.
    in_ages: ClassVar[bool] = False  # Whether it is the sum of the squared residuals in age.
    remark: ClassVar[str] = "This estimator has no Wald errors: use jh.bootstrap."
    wald: ClassVar[bool] = False  # Whether it is minus the log-likelihood.
    unbounded: ClassVar[bool] = False  # Whether it holds densities of lifetimes, which can spike.
    is_bound: ClassVar[bool] = False  # Whether it gives a confidence bound, and no estimate.
    suspicion: ClassVar[Cause] = Cause.NONE  # What `confirm` looks for.

    @property
    def positions(self) -> float | None:
        """The offset of its plotting positions, if it is the sum of squares at them."""
        return None

    def length(self, rows: int) -> int:
        """About how many terms there are, for so many rows."""
        return rows

    # These are compiled, and so are JAX functions of one data set.

    def prepare(self, blank: P, columns: Columns, targets: Targets) -> R:
        """What `terms` needs of the data."""
        raise NotImplementedError

    def terms(self, model: P, rows: R) -> Array:
        raise NotImplementedError

    def quick_terms(self, model: P, rows: R) -> Array:
        """Numbers with the same sum, by any short cut that is not finite where it falls short."""
        return self.terms(model, rows)

    def sketch(self, rows: R) -> Sketch:
        raise NotImplementedError

    def means(self, rows: R, names: Sequence[str]) -> Covariates:
        """Of these covariates."""
        return {}

    def starts(self, partial: P, rows: R, all_free: bool) -> Sequence[P]:
        return partial.starting_points(self.sketch(rows))

    def steps(self, partial: P, rows: R) -> Sequence[P]:
        """Partial starts to follow as well, if no failure is exact."""
        return []

    def rounding(self, model: P, rows: R) -> Array:
        """How much of the value here could be owed to rounding in the family's formula."""
        return jnp.zeros(())

    def spiked(self, model: P, rows: R) -> Array:
        """The weight of the failures on which the law has a spike."""
        return jnp.zeros(())

    def confirm(self, model: P, rows: R) -> Array:
        """Whether the `suspicion` holds."""
        raise NotImplementedError

    # These take NumPy arrays too, with data sets on the first axis.

    def faults(self, columns: Columns) -> Iterator[Fault]:
        """Valid rows that this estimator cannot take."""
        return iter(())

    def cancels(self, rows: R) -> bool:
        """Whether a term is a difference, whose `rounding` can be large in any family."""
        return False

    def order(self, columns: Columns) -> Columns:
        return columns

    def rows(self, driver: Driver, layout: Layout, columns: Columns, targets: Targets) -> R:
        return driver.map(_prepared, (self, layout), (columns, targets))

    def for_starts(self, driver: Driver, rows: R, penalised: bool) -> R:
        return rows

    def sizes(self, rows: R) -> Sizes:
        failures = self.sketch(rows).failed.sum(-1)
        return Sizes(module_of(failures).ones_like(failures), failures)

    def units(self, columns: Columns) -> Array:
        weight = columns.filled("weight")
        return over_rows(weight if columns.subject is None else weight * first_spells(columns))

    def judge(self, columns: Columns, rows: R, value: Array, found: Array) -> Array | Cause:
        """A `Cause` for which there is no estimate, whatever the solver made of it."""
        return Cause.NONE

    def suspect(self, rows: R, values: Array, value: Array, found: Array) -> Array | None:
        """Where to `confirm`, which is compiled only if it is needed."""
        return None
