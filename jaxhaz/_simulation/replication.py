"""One replication of a study: draw a data set, and read what each estimator makes of it."""

import dataclasses
import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from .._data.status import Status
from .._estimators.matching import fit_moments, fit_percentiles
from .._estimators.maximum_likelihood import fit
from .._estimators.quantiles import fit_quantiles
from .._estimators.ranks import fit_ranks
from .._estimators.spacings import fit_spacings
from .._model.base import Model
from .._model.draws import Method
from .._model.layout import Layout
from .._nonparametric.curve import Curve
from .._numerics.bands import Estimate, Side
from .._numerics.types import Array
from .._results.fit import Fit, solved
from .censoring import Plan, simulate

_NEED_A_FAMILY = (fit, fit_moments, fit_percentiles, fit_quantiles, fit_ranks, fit_spacings)


Result: TypeAlias = Fit[object] | Curve | Estimate | ArrayLike | Mapping[str, "Result"]
Truth: TypeAlias = ArrayLike | Mapping[str, ArrayLike]


class Reading(NamedTuple):
    """One quantity from one estimator. Limits are NaN where it gives none."""

    value: ArrayLike
    truth: ArrayLike
    lower: ArrayLike = np.nan
    upper: ArrayLike = np.nan
    status: ArrayLike = int(Status.CONVERGED)


@dataclasses.dataclass(frozen=True)
class Replication:
    layout: Layout
    size: int
    estimators: tuple[tuple[str, Callable[..., Result]], ...]
    truth: Callable[..., Truth] | None
    at: tuple[float, ...] | None
    level: float
    side: Side
    method: Method
    seed: int
    labels: list[tuple[str, str]] = dataclasses.field(default_factory=list, compare=False)

    def __call__(self, member: tuple[Array, Array, Plan | None]) -> Array:
        """A row for each of `labels`, holding its `Reading`."""
        index, values, plan = member
        model = self.layout.build(values)
        key = jax.random.fold_in(jax.random.key(self.seed, impl="threefry2x32"), index)
        data = simulate(model, key, self.size, plan, method=self.method)
        offered = {"model": model, "key": jax.random.fold_in(key, 2)}
        known = model.params
        if self.truth is not None:
            stated = self.truth(model)
            known |= stated if isinstance(stated, Mapping) else {"value": stated}
        labels, rows = [], []
        for name, estimator in self.estimators:
            result: Result
            if estimator in _NEED_A_FAMILY:
                result = estimator(self.layout.blank, data)
            else:
                wanted = inspect.signature(estimator).parameters
                result = estimator(data, **{k: x for k, x in offered.items() if k in wanted})
            for quantity, reading in self._read("value", result, model, known):
                table = jnp.stack(jnp.broadcast_arrays(*reading), -1).astype(values.dtype)
                places = np.ndindex(table.shape[:-1])
                labels += [(name, quantity + (str(list(at)) if at else "")) for at in places]
                rows.append(table.reshape(-1, len(reading)))
        self.labels[:] = labels
        return jnp.concatenate(rows)

    def _read(
        self, name: str, result: Result, model: Model, known: Mapping[str, ArrayLike]
    ) -> Iterator[tuple[str, Reading]]:
        if isinstance(result, Mapping):
            for inner, part in result.items():
                yield from self._read(inner, part, model, known)
        elif isinstance(result, Fit):
            # Another family's parameters have no true values, whatever their names.
            same = solved(result).layout == self.layout
            limits = (
                result.confint(self.level, side=self.side)
                if solved(result).estimator.objective.wald
                else {}
            )
            for parameter, value in result.params.items():
                truth = known[parameter] if same else np.nan
                lower, upper = limits.get(parameter, (np.nan, np.nan))
                yield parameter, Reading(value, truth, lower, upper, result.status)
        elif isinstance(result, Curve):
            if self.at is None:
                raise ValueError("Give `at`, the ages at which to judge a nonparametric hazard.")
            ages = jnp.array(self.at)
            for age, value, truth in zip(
                self.at, result.hazard(ages), model.hazard(ages), strict=True
            ):
                yield f"hazard({age:g})", Reading(value, truth, status=result.status)
        elif isinstance(result, Estimate):
            yield name, Reading(result.value, known.get(name, np.nan), result.lower, result.upper)
        else:
            yield name, Reading(jnp.asarray(result), known.get(name, np.nan))
