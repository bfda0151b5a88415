"""What an estimator must say about itself for the shared solver to run it."""

import dataclasses
import enum
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import ClassVar, Generic, Self, TypeVar

import jax.numpy as jnp

from .._data.columns import Columns, Fault
from .._data.lifetimes import Lifetimes
from .._model.chart import Chart, Frame
from .._model.contract import hazards_at, typical_unit
from .._model.parameters import Parametric
from .._model.sketch import Sketch
from .._numerics.derivatives import Quadratic, sum_derivatives
from .._numerics.special import Logged
from .._numerics.types import Array, Number, T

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


@dataclasses.dataclass(frozen=True)
class Objective(Generic[P, R]):
    """A sum of terms to minimise. Its fields are its settings."""

    name: ClassVar[str]
    honours: ClassVar[frozenset[str]] = frozenset()  # See `Kernel`.
    in_ages: ClassVar[bool] = False  # Whether it is the sum of the squared residuals in age.
    remark: ClassVar[str] = "This estimator has no Wald errors: use jh.bootstrap."
    wald: ClassVar[bool] = False  # Whether it is minus the log-likelihood.
    unbounded: ClassVar[bool] = False  # Whether it holds densities of lifetimes, which can spike.

    @property
    def positions(self) -> float | None:
        """The offset of its plotting positions, if it is the sum of squares at them."""
        return None

    def for_data(self, data: Lifetimes | None) -> Self:
        """This objective as it applies to these data."""
        return self

    def faults(self, columns: Columns) -> Iterator[Fault]:
        """Valid rows that this estimator cannot take."""
        return iter(())

    def order(self, columns: Columns) -> Columns:
        return columns

    def prepare(self, blank: P, columns: Columns, targets: Targets) -> R:
        """What `terms` needs of the data."""
        raise NotImplementedError

    def terms(self, model: P, rows: R) -> Array:
        raise NotImplementedError

    def total(self, f: Callable[[R], T], rows: R) -> T:
        """f(rows), where f is a sum over them and so could take them in pieces."""
        return f(rows)

    def scale(self, rows: R) -> Array:
        """What to divide the sum by to make it of order 1."""
        return jnp.ones((), self.sketch(rows).weight.dtype)

    def units(self, columns: Columns) -> Array:
        return columns.filled("weight").sum()

    def sketch(self, rows: R) -> Sketch:
        raise NotImplementedError

    def evidence(self, rows: R) -> Number:
        """How many failures there are to shape the objective."""
        return self.sketch(rows).failed.sum()

    def starts(self, partial: P, rows: R, chart: Chart[P]) -> Sequence[P]:
        return partial.starting_points(self.sketch(rows))

    def frame(self, chart: Chart[P], origin: Array, rows: R) -> Frame:
        sketch = self.sketch(rows)

        def log_hazards(values: Array) -> Array:
            ages = jnp.stack([sketch.first_failure.log, sketch.typical.log, sketch.longest.log])
            return hazards_at(typical_unit(chart.layout.build(values)), Logged.exp(ages)).log_hazard

        return chart.frame(origin, sketch.typical.value, log_hazards)

    def length(self, rows: int) -> int:
        """About how many terms there are, for so many rows."""
        return rows

    def hurried(self, rows: R) -> R:
        """The rows, marked for any short cut that gives NaN where it falls short."""
        return rows

    def as_if_failed(self, rows: R) -> R:
        """Rows to take starts from where, under a penalty, even no failure has an estimate."""
        return rows

    def starts_at_the_answer(self, chart: Chart[P], rows: R) -> bool:
        return False

    def steps(self, partial: P, rows: R) -> Sequence[P]:
        """Partial starts to follow as well, if no failure is exact."""
        return []

    def derivatives(self, chart: Chart[P], u: Array, frame: Frame, rows: R) -> Quadratic:
        return sum_derivatives(lambda u: self.terms(chart.model(u, frame), rows), u)

    def quadratic(self, chart: Chart[P], u: Array, frame: Frame, rows: R) -> Quadratic:
        """The `derivatives` of the whole objective."""
        return self.total(functools.partial(self.derivatives, chart, u, frame), rows)

    def is_noise(self, model: P, rows: R) -> Array | bool:
        """Whether the value here is owed to rounding in the family's formula."""
        return False

    def judge(
        self, model: P, columns: Columns, rows: R, value: Array, found: Array
    ) -> Array | Cause:
        """A `Cause` for which there is no estimate, whatever the solver made of it."""
        return Cause.NONE
