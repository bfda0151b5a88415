"""One replication of a study: draw a data set, and read what each estimator makes of it."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from .._data.columns import invalid_rows
from .._data.covariates import Table
from .._data.lifetimes import Lifetimes, like, records
from .._data.status import Status
from .._estimators.matching import (
    Moments,
    Percentiles,
    even_probabilities,
    fit_moments,
    fit_percentiles,
)
from .._estimators.maximum_likelihood import fit
from .._estimators.quantiles import LeastSquares, fit_quantiles
from .._estimators.ranks import Ranks, fit_ranks
from .._estimators.spacings import Spacings, fit_spacings
from .._likelihood.empirical import POSITIONS
from .._model.base import Model
from .._model.contract import Trait, has, has_canonical_form, parts_of, reads
from .._model.draws import Method
from .._model.layout import Layout
from .._model.parameters import Parametric
from .._nonparametric.curve import Curve
from .._numerics.bands import Estimate, Side
from .._numerics.batching import is_one_cpu, map_host
from .._numerics.precision import standalone, widest_float
from .._numerics.programs import identity
from .._numerics.tracing import fingerprint, trace
from .._numerics.types import Array
from .._results.fit import Fit, fit_of, solved
from .._results.significance import Test
from .._search.likelihood import Likelihood
from .._search.objective import Objective
from .._search.problem import attempt
from .censoring import Plan
from .drawing import simulate

# The estimators that take a family, and the objective of each for so many parameters.
_OBJECTIVES: dict[Callable[..., object], Callable[[int], Objective]] = {
    fit: lambda _: Likelihood(),
    fit_moments: Moments,
    fit_percentiles: lambda _: Percentiles(),
    fit_quantiles: lambda _: LeastSquares(POSITIONS["mean"]),
    fit_ranks: lambda _: Ranks(POSITIONS["median"]),
    fit_spacings: lambda _: Spacings(),
}

Result: TypeAlias = Fit[object] | Curve | Estimate | Test | ArrayLike | Mapping[str, "Result"]
Design: TypeAlias = Table | Callable[[jax.Array, int], Table] | None
Truth: TypeAlias = ArrayLike | Mapping[str, ArrayLike]


class Reading(NamedTuple):
    """One quantity from one estimator. Limits are NaN where it gives none."""

    value: ArrayLike
    truth: ArrayLike
    lower: ArrayLike = np.nan
    upper: ArrayLike = np.nan
    status: ArrayLike = int(Status.CONVERGED)


Member: TypeAlias = tuple[Array, Array, Plan | None]  # Its index, the true values and the plan.


def _clocks(model: Parametric) -> list[Layout]:
    """The innermost parts, whose layouts hold any edges or knots."""
    return [x for part in parts_of(model) for x in _clocks(part)] or [Layout.of(model)]


class _Truths(NamedTuple):
    own: Mapping[str, ArrayLike]  # The true model's parameters.
    in_order: Mapping[str, ArrayLike]  # The same, with like parts sorted as a fit sorts them.
    stated: Mapping[str, ArrayLike]  # By the user.

    def of(self, name: str) -> ArrayLike:
        return self.stated.get(name, self.own.get(name, np.nan))


class Drawn(NamedTuple):
    data: Lifetimes | None  # If any estimator is left to the host.
    truths: Array  # Of the parameters.
    tables: list[Array | None]  # For each of the other estimators, a row for each `Reading`.


@dataclasses.dataclass(eq=False)
class Replication:
    """It is traced anew for each study, and so sees the user's functions as they are now."""

    layout: Layout
    size: int
    estimators: Mapping[str, Callable[..., Result]]
    truth: Callable[..., Truth] | None
    at: tuple[float, ...] | None
    level: float
    side: Side
    method: Method
    seed: int
    covariates: Design
    example: Member

    def __post_init__(self) -> None:
        self._quantities = {name: list(self.layout.names) for name in self.estimators}
        with standalone():
            self.trace = trace(self, self.example)

    @functools.cached_property
    def key(self) -> Hashable:
        with standalone():
            return fingerprint(self.trace), self.labels

    @property
    def labels(self) -> tuple[tuple[str, str], ...]:
        """The estimator and the quantity of each reading."""
        return tuple((name, x) for name, found in self._quantities.items() for x in found)

    @property
    def bytes(self) -> int:
        """What one replication brings back."""
        return 8 * (sum(x.size for x in self.trace.out_avals) + 5 * len(self.labels))

    @functools.cached_property
    def _on_host(self) -> list[str]:
        """Our own estimators are not traced, so that one kernel serves every size."""
        ours = (name for name, x in self.estimators.items() if any(x is y for y in _OBJECTIVES))
        return list(ours) if is_one_cpu() else []

    @property
    def only_draws(self) -> bool:
        """Whether its program holds no estimator, and so is quick to run."""
        return len(self._on_host) == len(self.estimators)

    def __call__(self, member: Member) -> Drawn:
        index, values, plan = member
        model = self.layout.build(values)
        key = jax.random.fold_in(jax.random.key(self.seed, impl="threefry2x32"), index)
        design = self.covariates
        rows = design(jax.random.fold_in(key, 4), self.size) if callable(design) else design
        data = simulate(model, key, self.size, plan, covariates=rows, method=self.method)
        offered = {"model": model, "key": jax.random.fold_in(key, 2)}
        stated = {} if self.truth is None else self.truth(model)
        known = _Truths(
            model.params,
            (model.canonical() if has_canonical_form(model) else model).params,
            stated if isinstance(stated, Mapping) else {"value": stated},
        )

        def table(name: str) -> Array:
            estimator = self.estimators[name]
            if any(estimator is x for x in _OBJECTIVES):
                result = estimator(self.layout.blank, data)
            else:
                wanted = inspect.signature(estimator).parameters
                result = estimator(data, **{k: x for k, x in offered.items() if k in wanted})
            rows, self._quantities[name] = [], []
            # An estimator's one value may have its truth under the estimator's own name.
            named = {"value": known.stated[name]} if name in known.stated else {}
            own = known._replace(stated={**known.stated, **named})
            for quantity, reading in self._read("value", result, model, own):
                found = jnp.stack(jnp.broadcast_arrays(*reading), -1).astype(values.dtype)
                places = np.ndindex(found.shape[:-1])
                self._quantities[name] += [quantity + (str(list(x)) if x else "") for x in places]
                rows.append(found.reshape(-1, len(reading)))
            return jnp.concatenate(rows)

        tables = [None if name in self._on_host else table(name) for name in self.estimators]
        truths = [known.stated.get(name, x) for name, x in known.in_order.items()]
        return Drawn(data if self._on_host else None, jnp.array(truths, values.dtype), tables)

    def drawn(self, members: Member, block: int) -> Drawn:
        return map_host(self, members, block, widest_float())

    def readings(self, members: Member, block: int) -> np.ndarray:
        """For each member, a row for each of `labels`, holding its `Reading`."""
        data, truths, tables = self.drawn(members, block)
        pairs = zip(self.estimators.values(), tables, strict=True)
        found = [self._fitted(f, data, truths) if x is None else x for f, x in pairs]
        return np.concatenate(found, 1)

    def _fitted(
        self, estimator: Callable[..., Result], data: Lifetimes | None, truths: Array
    ) -> Array:
        assert data is not None
        columns, count = records(data).columns, len(self.layout.names)
        objective = _OBJECTIVES[estimator](count)
        with np.errstate(all="ignore"):
            faults = [invalid_rows(columns), *(fault[0] for fault in objective.faults(columns))]
        valid = np.full(len(truths), True) if columns.weight is None else columns.weight.any(-1)
        for rows in filter(np.any, faults):
            valid = valid & ~rows.any(-1)
        table = np.full((*truths.shape, len(Reading._fields)), np.nan, truths.dtype)
        table[..., 1], table[..., -1] = truths, Status.INVALID_DATA
        if valid.any():
            data = like(data, columns if valid.all() else jax.tree.map(lambda x: x[valid], columns))
            targets = even_probabilities(count) if isinstance(objective, Percentiles) else ()
            result: Fit[Model] = fit_of(
                attempt(objective, self.layout.blank, data, targets=targets)
            )
            known = _Truths({}, dict(zip(self.layout.names, truths[valid].T, strict=True)), {})
            for i, (_, reading) in enumerate(self._read("value", result, self.layout.blank, known)):
                table[valid, i] = np.stack(np.broadcast_arrays(*reading), -1)
        return table

    def _read(
        self, name: str, result: Result, model: Model, known: _Truths
    ) -> Iterator[tuple[str, Reading]]:
        if isinstance(result, Mapping):
            has_several_fits = sum(isinstance(x, Fit | Curve) for x in result.values()) > 1
            for inner, part in result.items():
                prefix = f"{inner}: " if has_several_fits and isinstance(part, Fit | Curve) else ""
                for quantity, reading in self._read(inner, part, model, known):
                    yield prefix + quantity, reading
        elif isinstance(result, Fit):
            # Another family's parameters have only the true values that are stated.
            own = solved(result).layout
            same = (own.title, own.names) == (self.layout.title, self.layout.names)
            if has(own.blank, Trait.CLOCK):  # Its parameters belong to its edges or knots.
                same &= _clocks(own.blank) == _clocks(self.layout.blank)
            all_free = len(solved(result).estimator.free) == len(own.names)
            truths = {} if not same else known.in_order if all_free else known.own
            limits = (
                result.confint(self.level, side=self.side)
                if solved(result).estimator.objective.wald
                else {}
            )
            for parameter, value in result.params.items():
                truth = known.stated.get(parameter, truths.get(parameter, np.nan))
                lower, upper = limits.get(parameter, (np.nan, np.nan))
                yield parameter, Reading(value, truth, lower, upper, result.status)
        elif isinstance(result, Curve):
            if self.at is None:
                raise ValueError("Give `at`, the ages at which to judge a nonparametric hazard.")
            if not isinstance(model, Model) or reads(model):
                raise TypeError("These units have no one true hazard. Return the curve's values.")
            ages = jnp.array(self.at)
            for age, value, truth in zip(
                self.at, result.hazard(ages), model.hazard(ages), strict=True
            ):
                yield f"hazard({age:g})", Reading(value, truth, status=result.status)
        elif isinstance(result, Test):  # These limits leave out 0 just when the test rejects.
            yield (
                "pvalue" if name == "value" else name,
                Reading(result.pvalue, np.nan, 1 - self.level - result.pvalue, 1.0),
            )
        elif isinstance(result, Estimate):
            yield name, Reading(result.value, known.of(name), result.lower, result.upper)
        else:
            yield name, Reading(jnp.asarray(result), known.of(name))


identity.register(Replication, lambda x: x.key)
