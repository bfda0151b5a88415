"""Estimators that solve as many equations as there are free parameters."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol, TypeVar

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from .._data.columns import Columns, Fault
from .._data.lifetimes import Data
from .._data.risk import in_order
from .._likelihood import empirical
from .._likelihood.empirical import FirstEntry, time_after
from .._likelihood.rows import sketch_of
from .._model.base import M, Model
from .._model.contract import Trait, central_moment, has, member_through
from .._model.layout import Layout
from .._model.parameters import Family, template
from .._model.sketch import Sketch
from .._numerics.precision import as_real, epsilon, known_values, module_of
from .._numerics.special import Logged
from .._numerics.types import Array, Values
from .._results.fit import Fit
from .._search.objective import Cause, Objective, Targets
from .._search.problem import Fixed, attempt, held_values
from .run import estimate


class Sketched(Protocol):
    @property
    def sketch(self) -> Sketch: ...


R = TypeVar("R", bound=Sketched)


class Equations(NamedTuple):
    target: Array
    sketch: Sketch
    exponential: Logged | None = None
    entry: FirstEntry | None = None


@dataclasses.dataclass(frozen=True)
class Matching(Objective[Model, R]):
    """A root is a minimum of the squared misfits at which they vanish."""

    def sketch(self, rows: R) -> Sketch:
        return rows.sketch

    def judge(self, columns: Columns, rows: R, value: Array, found: Array) -> Array:
        missed = (found & (value > epsilon(value) ** 0.9)) | (value == jnp.inf)
        return module_of(value).where(missed, Cause.NO_ROOT, Cause.NONE)


@dataclasses.dataclass(frozen=True)
class Percentiles(Matching[Equations]):
    name = "matching percentiles"

    given: bool = False  # Whether the data are the quantiles themselves.

    def order(self, columns: Columns) -> Columns:
        return columns if self.given else in_order(columns)

    def faults(self, columns: Columns) -> Iterator[Fault]:
        return empirical.faults(columns)

    def prepare(self, blank: Model, columns: Columns, targets: Targets) -> Equations:
        targets = jnp.asarray(targets)
        if self.given:
            quantiles = columns.lower[: len(targets)]
        else:
            quantiles = empirical.sample_quantiles(columns, targets)
        exponential = Logged.of(-jnp.log1p(-targets))
        return Equations(quantiles, sketch_of(columns), exponential, FirstEntry.of(columns))

    def terms(self, model: Model, rows: Equations) -> Array:
        assert rows.exponential
        time = time_after(model, rows.entry, rows.exponential)
        if has(model, Trait.NEGATIVE_TIMES):
            return ((time.value - rows.target) / rows.target.max()) ** 2
        return (time.log - jnp.log(rows.target)) ** 2

    def starts(self, partial: Model, rows: Equations, all_free: bool) -> Sequence[Model]:
        assert rows.exponential
        known = all_free and member_through(partial, rows.exponential.value, rows.target)
        if known and rows.entry is None:
            return [known]
        return [*([known] if known else []), *super().starts(partial, rows, all_free)]

    def judge(self, columns: Columns, rows: Equations, value: Array, found: Array) -> Array:
        cause = super().judge(columns, rows, value, found)
        return module_of(value).where((rows.target != rows.target).any(-1), Cause.UNREACHED, cause)


def _comparable(mean: Array, central: Sequence[Array]) -> Array:
    """Moments in forms that are free of units and nearly independent of each other."""
    shape = [moment / central[0] ** (order / 2) for order, moment in enumerate(central[1:], 3)]
    return jnp.stack([jnp.log(mean), *(jnp.log(x) / 2 for x in central[:1]), *shape])


@dataclasses.dataclass(frozen=True)
class Moments(Matching[Equations]):
    name = "matching moments"

    count: int = 2

    def faults(self, columns: Columns) -> Iterator[Fault]:
        partial = (columns.filled("upper") > columns.lower) | (columns.filled("entry") > 0)
        remedy = "Moments need whole lives. Use jh.fit, or for grouped data `data.midpoints()`."
        present = columns.filled("weight") > 0
        yield partial & present, "A unit is censored or entered late", remedy, None

    def prepare(self, blank: Model, columns: Columns, targets: Targets) -> Equations:
        share = columns.filled("weight") / columns.filled("weight").sum()
        mean = (share * columns.lower).sum()
        central = [(share * (columns.lower - mean) ** k).sum() for k in range(2, self.count + 1)]
        return Equations(_comparable(mean, central), sketch_of(columns))

    def terms(self, model: Model, rows: Equations) -> Array:
        central = [central_moment(model, k) for k in range(2, self.count + 1)]
        return (_comparable(model.exact_moment(1.0), central) - rows.target) ** 2


def free_count(family: Family[M], fixed: Fixed) -> int:
    count = sum(x is None for x in held_values(Layout.of(template(family)), fixed))
    if not count:
        raise ValueError("Every parameter is fixed, which leaves nothing to match.")
    return count


def even_probabilities(count: int) -> Array:
    return np.linspace(0.1, 0.9, count) if count > 1 else np.array([0.5])


def fit_percentiles(
    family: Family[M],
    data: Data | None = None,
    probabilities: Values | None = None,
    *,
    quantiles: Values | None = None,
    fixed: Fixed = None,
    dtype: DTypeLike | None = None,
) -> Fit[M]:
    """Match one quantile for each free parameter. For a bathtub, Acar's three-percentile method.

    A sample quantile is the first failure at which the Kaplan-Meier estimate reaches the
    probability, and is interpolated within a bin.

    Args:
        family: A family, or a model to start from.
        data: `Lifetimes`, or bare failure times.
        probabilities: By default spread evenly from 0.1 to 0.9.
        quantiles: The ages at those probabilities, in place of `data`.
        fixed: Parameters to hold at given values.
        dtype: The precision, as in `jh.fit`.
    """
    count = free_count(family, fixed)
    source = quantiles if data is None else data
    if source is None or (data is not None and quantiles is not None):
        raise ValueError("Give either `data` or `quantiles`.")
    if probabilities is None and quantiles is None:
        probabilities = even_probabilities(count)
    if probabilities is None:
        raise ValueError("Give the `probabilities` that these quantiles belong to.")
    p = as_real(probabilities)
    p = p if p.ndim else p[None]
    if p.shape[-1] != count or (
        quantiles is not None and np.shape(as_real(quantiles))[-1:] != (count,)
    ):
        raise ValueError(f"{count} parameters are free: give as many probabilities and quantiles.")
    known = known_values(p).reshape(-1, count)
    if not ((known > 0).all() and (known < 1).all() and np.diff(np.sort(known)).all()):
        raise ValueError(f"Probabilities must differ and lie between 0 and 1, not {p}.")
    return estimate(attempt(Percentiles(data is None), family, source, fixed, p, dtype))


def fit_moments(
    family: Family[M], data: Data, *, fixed: Fixed = None, dtype: DTypeLike | None = None
) -> Fit[M]:
    """Match the first moments (divisor n) of complete data, one for each free parameter.

    Args:
        family: A family, or a model to start from.
        data: `Lifetimes`, or bare failure times.
        fixed: Parameters to hold at given values.
        dtype: The precision, as in `jh.fit`.
    """
    return estimate(attempt(Moments(free_count(family, fixed)), family, data, fixed, dtype=dtype))
