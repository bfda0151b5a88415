"""What an estimator must say about itself for the shared solver to run it."""

import dataclasses
import enum
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar

import jax.numpy as jnp

from .._data.columns import Columns, Fault
from .._model.chart import Chart, Frame
from .._model.sketch import Sketch
from .._numerics.derivatives import Quadratic, sum_derivatives
from .._numerics.precision import Array
from .._numerics.special import Logged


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
class Objective:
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

    def for_data(self, data: Any) -> "Objective":
        """This objective as it applies to these data."""
        return self

    def faults(self, columns: Columns) -> Iterator[Fault]:
        """Valid rows that this estimator cannot take."""
        return iter(())

    def order(self, columns: Columns) -> Columns:
        return columns

    def prepare(self, blank: Any, columns: Columns, targets: Any) -> Any:
        """What `terms` needs of the data."""
        raise NotImplementedError

    def terms(self, model: Any, rows: Any) -> Array:
        raise NotImplementedError

    def total(self, f: Callable[[Any], Any], rows: Any) -> Any:
        """f(rows), where f is a sum over them and so could take them in pieces."""
        return f(rows)

    def scale(self, rows: Any) -> Array:
        """What to divide the sum by to make it of order 1."""
        return jnp.ones((), rows.sketch.weight.dtype)

    def units(self, columns: Columns) -> Array:
        return columns.filled("weight").sum()

    def sketch(self, rows: Any) -> Sketch:
        return rows.sketch

    def evidence(self, rows: Any) -> Array:
        """How many failures there are to shape the objective."""
        return self.sketch(rows).failed.sum()

    def starts(self, partial: Any, rows: Any, chart: Chart) -> Sequence[Any]:
        return partial.starting_points(self.sketch(rows))

    def frame(self, chart: Chart, origin: Array, rows: Any) -> Frame:
        sketch = self.sketch(rows)

        def log_hazards(values: Array) -> Array:
            ages = jnp.stack([sketch.first_failure.log, sketch.typical.log, sketch.longest.log])
            return chart.layout.build(values)._typical_unit()._at(Logged.exp(ages)).log_hazard

        return chart.frame(origin, sketch.typical.value, log_hazards)

    def length(self, rows: int) -> int:
        """About how many terms there are, for so many rows."""
        return rows

    def hurried(self, rows: Any) -> Any:
        """The rows, marked for any short cut that gives NaN where it falls short."""
        return rows

    def starts_at_the_answer(self, chart: Chart, rows: Any) -> bool:
        return False

    def steps(self, partial: Any, rows: Any) -> Sequence[Any]:
        """Partial starts to follow as well, if no failure is exact."""
        return []

    def derivatives(self, chart: Chart, u: Array, frame: Frame, rows: Any) -> Quadratic:
        return sum_derivatives(lambda u: self.terms(chart.model(u, frame), rows), u)

    def quadratic(self, chart: Chart, u: Array, frame: Frame, rows: Any) -> Quadratic:
        """The `derivatives` of the whole objective."""
        return self.total(functools.partial(self.derivatives, chart, u, frame), rows)

    def is_noise(self, model: Any, rows: Any) -> Array:
        """Whether the value here is owed to rounding in the family's formula."""
        return False

    def judge(self, model: Any, columns: Columns, rows: Any, value: Array, found: Array) -> Array:
        """A `Cause` for which there is no estimate, whatever the solver made of it."""
        return Cause.NONE
