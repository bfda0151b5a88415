"""Maximum likelihood with covariates, whatever their number and their units.

A unit depends on the coefficients only through its few effects. The kernel gives each row's
derivatives in those, and matrix products do the rest, so a new formula compiles nothing.
"""

import dataclasses
import functools
import itertools
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from .._data.columns import Columns
from .._data.status import Status
from .._families.regression import (
    TIME,
    Regression,
    absorbing,
    effects_of,
    movable,
    shifted,
    stretches_time,
    under,
)
from .._likelihood.rows import Rows, sketch
from .._model.base import Model
from .._model.chart import Frame, Jet
from .._model.contract import reads
from .._model.layout import Layout
from .._numerics.derivatives import Quadratic, Vector, term_derivatives
from .._numerics.drivers import TRACED, Driver, lanes_first, lanes_last, summed
from .._numerics.linalg import against, diagonal, inverse, outer_sum
from .._numerics.precision import cast_floats, constant, epsilon, module_of, standalone
from .._numerics.special import Logged
from .._numerics.sums import total_of_costly
from .._numerics.types import Array, Pair
from .estimator import Estimator, Optimum, Settings, conclude
from .kernels import Varied, along
from .likelihood import Likelihood
from .loss import Loss
from .objective import Cause, Objective
from .starts import Given, Starts

_EFFECT = "\0effect "  # No column's name can begin so.


@dataclasses.dataclass(frozen=True)
class _UnderEffects(Likelihood[Model]):
    """Among the covariates, the rows hold the effect on each target."""

    targets: tuple[str, ...] = ()

    def law(self, model: Model, rows: Rows) -> Model:
        given = rows.covariates or {}
        return under(model, {x: given[_EFFECT + x] for x in self.targets}, given)


@dataclasses.dataclass(frozen=True)
class CumulativeExposure(Likelihood[Regression]):
    """Under accelerated time a spell depends on those before it, so rows have no terms apart."""

    separable = False


@dataclasses.dataclass(frozen=True)
class _ExposureOnDesign(CumulativeExposure):
    """Among the covariates, the rows hold the standardised value of each term."""

    def law(self, model: Regression, rows: Rows) -> Model:
        given = rows.covariates or {}
        values = (given[f"{_EFFECT}{i}"] for i in range(len(model.coefficients)))
        return under(model.baseline, effects_of(model).sums(model.coefficients, values), given)


def _row_derivatives(
    objective: _UnderEffects, layout: Layout, varied: Varied, quick: bool, jet: Jet, rows: Rows
) -> tuple[Quadratic, Pair]:
    """Those in the baseline, summed. Then, for each row, the first derivatives in each effect,
    and the second in it and in each parameter or effect."""
    own, terms = len(varied), objective.quick_terms if quick else objective.terms

    names = [_EFFECT + target for target in objective.targets]

    def local(v: Vector) -> Array:
        effects = (rows.covariates or {}) | dict(zip(names, v[own:], strict=True))
        model = layout.build(along(layout, jet, varied, v[:own]) if own else jet.value)
        return terms(model, rows._replace(covariates=effects))

    assert rows.covariates
    at = [*jnp.zeros(own, jet.value.dtype), *(rows.covariates[x] for x in names)]
    value, slope, curve = term_derivatives(local, at, lambda x: x)
    totals = map(total_of_costly, (value, slope[:own], curve[:own, :own]))
    return Quadratic(*totals), (slope[own:], curve[own:])


def _runs_of(layout: Layout) -> dict[str, slice]:
    """The terms that act on each target. They are neighbours."""
    targets = [term.target for term in effects_of(layout.blank).terms]
    return {x: slice(targets.index(x), targets.index(x) + targets.count(x)) for x in targets}


@dataclasses.dataclass(kw_only=True)
class _RegressionLoss(Loss):
    """Its `layout` is the baseline's, and its `chart` has the coefficients too."""

    design: Array  # For each data set, the values of each term in each row.
    runs: dict[str, slice]
    stretches: bool  # Whether the covariates are centred, and only stretch time.

    def _rows_at(self, values: Array, member: Array | None) -> tuple[Array, Rows, None]:
        own = len(self.layout.names)
        rows, design = self.driver.of_members((cast(Rows, self.rows), self.design), member)
        weights = values[own:].T[..., None, :]
        effects = {
            _EFFECT + target: (weights[..., run] @ design[..., run, :])[..., 0, :]
            for target, run in self.runs.items()
        }
        return values[:own].T, rows._replace(covariates=(rows.covariates or {}) | effects), None

    def _kernel(self, jet: Jet, member: Array | None, varied: Varied, quick: bool) -> Quadratic:
        xp, own = self.driver.xp, len(self.layout.names)
        inner = tuple(i for i in varied if i < own)
        baseline = lanes_first(Jet(*(x[:own] for x in jet)))
        rows, design = (
            self._rows_at(jet.value, member)[1],
            self.driver.of_members(self.design, member),
        )
        totals, by_row = self.driver.map_pieces(
            _row_derivatives, (*self.settings, inner, quick), baseline, rows, None
        )
        value, gradient, hessian = lanes_first(summed(totals))
        slope, curve = (xp.moveaxis(y, 0, -2).reshape(*y.shape[1:-1], -1) for y in by_row)

        blocks, count = [design[..., run, :] for run in self.runs.values()], len(inner)
        gradients, cells = [gradient], {(0, 0): hessian}
        for a, block in enumerate(blocks):
            gradients.append((block @ slope[..., a, :, None])[..., 0])
            cells[0, a + 1] = curve[..., a, :count, :] @ block.mT
        for a, b in itertools.combinations_with_replacement(range(len(blocks)), 2):
            cells[a + 1, b + 1] = (blocks[a] * curve[..., a, count + b, None, :]) @ blocks[b].mT
        places = range(len(gradients))
        whole = xp.block(
            [[cells[a, b] if a <= b else cells[b, a].mT for b in places] for a in places]
        )
        gradient, hessian = lanes_last((xp.concatenate(gradients, -1), whole))

        # A coefficient is linear in its coordinate.
        size = xp.concatenate([xp.ones_like(jet.slope[:count]), jet.slope[own:]])
        gradient, hessian = gradient * size, hessian * size[:, None] * size[None]
        if len(varied) == len(gradient):
            return Quadratic(value, gradient, hessian)
        kept = np.array([*range(count), *(i - own + count for i in varied[count:])])
        return Quadratic(value, gradient[kept], hessian[np.ix_(kept, kept)])

    def _least_squares(self) -> tuple[Array, Rows]:
        """The slopes of log time, which are nearly right, and the rows without their effect."""
        xp, rows = self.driver.xp, cast(Rows, self.rows)
        log_time, weight, *_ = sketch(rows)
        share = weight / weight.sum(-1, keepdims=True)
        weighted = self.design * share[..., None, :]
        centred = log_time - (share * log_time).sum(-1, keepdims=True)
        gram = weighted @ self.design.mT + 1e-4 * np.eye(weighted.shape[-2], dtype=share.dtype)
        moments = lanes_last((weighted @ centred[..., None])[..., 0])
        slopes = (inverse(lanes_last(gram)) * moments[None]).sum(1).T
        effect = (slopes[..., None, :] @ self.design)[..., 0, :]

        def moved(x: object) -> object:
            return Logged(x.value * xp.exp(-effect), x.log - effect) if isinstance(x, Logged) else x

        return slopes, jax.tree.map(moved, rows, is_leaf=lambda x: isinstance(x, Logged))

    def starts(self, fixed: Array, own: Array) -> Starts:
        xp, count = self.driver.xp, len(self.layout.names)
        slopes, rows = self._least_squares() if self.stretches else (0.0, self.rows)
        given = Given(fixed[..., :count], own[..., :count], self.evidence)
        frames, wanted, spare = self._starts_from(rows, given)

        fixed, own = fixed[..., None, count:], own[..., None, count:]
        usual = xp.where(xp.isnan(fixed), xp.atleast_1d(slopes)[..., None, :], fixed).astype(
            own.dtype
        )
        is_users = (np.arange(wanted.shape[-1]) == 0)[:, None] & xp.isnan(fixed) & ~xp.isnan(own)
        coefficients = xp.where(is_users, own, usual)
        # An effect that is added to a parameter has that parameter's unit.
        sizes, names = [frames.size], self.layout.names
        for target, run in self.runs.items():
            size = xp.ones_like(coefficients[..., run])
            if target in names and (domain := self.layout.domains[names.index(target)]).low < 0:
                size = (
                    size * frames.size[..., names.index(target), None] if domain.time != 0 else size
                )
            sizes.append(size)
        origins = xp.concatenate([frames.origin, coefficients], -1)
        return Starts(Frame(origins, xp.concatenate(sizes, -1)), wanted, spare)

    @property
    def start_settings(self) -> tuple[object, ...]:
        """Those of the baseline alone, whose program is then shared."""
        return Likelihood(), self.settings[1]


def _shift(
    layout: Layout, targets: tuple[str, ...], by: tuple[str, ...], args: Pair, _: None
) -> tuple[Array, Pair]:
    """The baseline under so much effect on each target, and its Jacobians in both."""

    def moved(values: Array, sums: Array) -> Pair:
        baseline = shifted(layout.build(values), dict(zip(targets, sums, strict=True)), by)
        return (layout.vector(baseline),) * 2

    slopes, values = jax.jacfwd(moved, (0, 1), has_aux=True)(*args)
    return values, slopes


@dataclasses.dataclass(frozen=True)
class RegressionEstimator(Estimator):
    """Fits on standardised covariates, and restates the answer for the given ones."""

    @functools.cached_property
    def _baseline(self) -> Layout:
        return Layout.of(self.layout.blank.baseline)

    @functools.cached_property
    def _runs(self) -> dict[str, slice]:
        return _runs_of(self.layout)

    @functools.cached_property
    def _absorbing(self) -> tuple[str, ...]:
        return absorbing(self.layout.blank)

    @functools.cached_property
    def _movable(self) -> Array:
        return movable(self.layout.blank, self.free, self._absorbing)

    @property
    def work(self) -> int:
        count = len(self._baseline.names) + len(self._runs)
        return count * (count + 1) // 2

    def _design(self, columns: Columns) -> Array:
        terms, xp = effects_of(self.layout.blank).terms, module_of(columns.lower)
        values = [term.of(columns.covariates or {}) for term in terms]
        return xp.stack(values, -2).astype(columns.lower.dtype)

    def loss(self, driver: Driver, columns: Columns, settings: Settings) -> Loss:
        """`settings.targets` hold the centre and the unit of each term, if it has others."""
        design, penalty, blank = self._design(columns), settings.penalty, self.layout.blank
        if centred := len(settings.targets) > 0:
            centre, unit = settings.targets
            design = (design - centre[..., None]) / unit[..., None]
            penalty = penalty and dataclasses.replace(penalty, restoring=(-centre / unit, 1 / unit))
        kept = {name: (columns.covariates or {})[name] for name, _ in reads(blank.baseline)}
        if isinstance(self.objective, CumulativeExposure):
            kept |= {f"{_EFFECT}{i}": design[..., i, :] for i in range(design.shape[-2])}
            rows = self.objective.rows(driver, self.layout, columns._replace(covariates=kept), ())
            return Loss(driver, self.chart, self.layout, _ExposureOnDesign(), rows, penalty)
        objective: Objective = _UnderEffects(tuple(self._runs))
        rows = objective.rows(
            driver, self._baseline, columns._replace(covariates=kept or None, subject=None), ()
        )
        whole = bool(self.chart.is_free.all() and self._movable.all())
        return _RegressionLoss(
            driver, self.chart, self._baseline, objective, rows, penalty,
            design=design, runs=self._runs, stretches=centred and whole and stretches_time(blank),
        )  # fmt: skip

    def _restated(self, driver: Driver, values: Array, centre: Array, unit: Array) -> Pair:
        """The values for terms measured as (x - centre) / unit, and the Jacobian, lanes last."""
        xp, count = driver.xp, len(self._baseline.names)
        parts = values[count:] * centre
        sums = xp.stack([parts[run].sum(0) for run in self._runs.values()])
        args = lanes_first((values[:count], sums))
        moved, (in_values, in_sums) = driver.map(
            _shift, (self._baseline, tuple(self._runs), self._absorbing), args
        )
        target = np.repeat(range(len(self._runs)), [x.stop - x.start for x in self._runs.values()])
        in_values, in_sums = lanes_last((in_values.mT, in_sums.mT))
        upper = xp.concatenate([in_values, in_sums[:, target] * centre[None]], 1)
        picks = against(np.eye(len(unit), len(values), count, dtype=bool), upper, 2)
        jacobian = xp.concatenate([upper, xp.where(picks, unit[:, None], 0.0)])
        return xp.concatenate([moved.T, values[count:] * unit]), jacobian

    def solve(self, driver: Driver, columns: Columns, settings: Settings) -> Optimum:
        xp, count, weight = driver.xp, len(self._baseline.names), columns.filled("weight")
        design = constant(self._design(columns))
        share = constant(weight / weight.sum(-1, keepdims=True))[..., None]
        mean = (design @ share)[..., 0]
        spread = xp.sqrt((design - mean[..., None]) ** 2 @ share)[..., 0]
        unit = xp.where(spread <= 8 * epsilon(mean) * xp.abs(mean), 1.0, spread)
        centre = xp.where(self._movable, mean, 0.0)

        fixed, start = settings.fixed, settings.start
        fixed = xp.concatenate([fixed[..., :count], fixed[..., count:] * unit], -1)
        if start is not None:
            start = self._restated(driver, start.T, centre.T, unit.T)[0].T
        inner = super().solve(
            driver, columns, Settings(fixed, start, (centre, unit), settings.penalty)
        )

        if driver is TRACED or inner.values.dtype == np.float64:
            return self._for_given_terms(driver, inner, centre, unit)
        # The baseline, where every covariate is 0, can lie beyond the range of single precision.
        with standalone():
            wide = self._for_given_terms(driver, *cast_floats((inner, centre, unit), float, np))
        sizes = np.abs(wide.values[wide.values != 0])
        return (
            wide if ((sizes < 1e-30) | (sizes > 1e30)).any() else cast_floats(wide, np.float32, np)
        )

    def _for_given_terms(
        self, driver: Driver, inner: Optimum, centre: Array, unit: Array
    ) -> Optimum:
        xp = driver.xp
        # A failed member's NaN must not reach the gradients of what the batch shares.
        ok = inner.status <= Status.BOUNDARY
        found, errors = (xp.where(ok, x, 0.5) for x in (inner.values, inner.spread))
        values, jacobian = self._restated(driver, found, (-centre / unit).T, (1 / unit).T)
        moves = jacobian * errors[None]
        size = constant(abs(moves).max(1))
        moves /= xp.where(size > 0, size, 1.0)[:, None]
        unrelated = against(np.eye(len(size), dtype=bool), moves, 2)
        covariance = outer_sum(outer_sum(moves, xp.where(ok, inner.correlation, unrelated)), moves)
        error = xp.sqrt(xp.where(size > 0, diagonal(covariance), 1.0))
        judge = Loss(driver, self.chart, self._baseline, self.objective, None)
        lost = ok & ~(judge.conditions(values)[0] & xp.isfinite(size).all(0))
        outer = inner._replace(
            values=values,
            spread=size * error,
            correlation=covariance / error[:, None] / error[None],
            cause=xp.where(lost, Cause.FAR_BASELINE, inner.cause),
        )
        return conclude(outer, ok & ~lost, inner.status != Status.INVALID_DATA)


def likelihood_estimator(layout: Layout, free: tuple[int, ...], spells: bool) -> Estimator:
    if not isinstance(layout.blank, Regression):
        return Estimator(layout, free, Likelihood())
    accumulates = spells and TIME in effects_of(layout.blank).targets
    kind = RegressionEstimator if free else Estimator
    return kind(layout, free, CumulativeExposure() if accumulates else Likelihood())
