"""Maximum likelihood with covariates, whatever their number and their units."""

import dataclasses
import itertools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._data.columns import Columns, Covariates
from .._data.status import Status
from .._families.regression import Regression, effects_of, movable, restated, stretches_time, under
from .._likelihood import terms as likelihood
from .._likelihood.terms import Rows
from .._model.base import Model
from .._model.chart import Chart, Frame
from .._model.values import is_allowed, replaced
from .._numerics.derivatives import Quadratic, Vector, term_derivatives
from .._numerics.linalg import inverse
from .._numerics.types import Array
from .estimator import Estimator, Optimum, Settings, conclude
from .likelihood import Likelihood
from .objective import Cause

# In place of the covariates, rows hold the design: standardised values, a row for each term.
_DESIGN = "design"


def _design(rows: Rows) -> Array:
    assert rows.covariates
    return rows.covariates[_DESIGN]


def _sums(model: Regression, rows: Rows) -> dict[str, Array]:
    return effects_of(model).sums(model.coefficients, _design(rows))


@dataclasses.dataclass(frozen=True)
class _OnDesign(Likelihood[Regression]):
    def _units(self, model: Regression, rows: Rows) -> Model:
        return under(model.baseline, _sums(model, rows))

    def starts(self, partial: Regression, rows: Rows, chart: Chart) -> Sequence[Regression]:
        """Where the covariates only stretch time, least squares on log time is nearly right."""
        # Not `self.sketch`, whose histogram of long data has no row for each of the design's.
        sketch, design = likelihood.sketch(rows), _design(rows)
        if not (
            chart.is_free.all() and stretches_time(partial) and movable(partial, chart.free).all()
        ):
            return partial.starting_points(sketch)
        weighted = design * (sketch.weight / sketch.weight.sum())
        gram = weighted @ design.T + 1e-4 * jnp.eye(len(design), dtype=design.dtype)
        slopes = inverse(gram) @ (weighted @ (sketch.log_time - sketch.typical.log))
        effect = slopes @ design
        entry = None if sketch.log_entry is None else sketch.log_entry - effect
        starts = partial.starting_points(
            sketch._replace(log_time=sketch.log_time - effect, log_entry=entry)
        )
        return [replaced(start, coefficients=tuple(slopes)) for start in starts]

    def derivatives(self, chart: Chart, u: Array, frame: Frame, rows: Rows) -> Quadratic:
        """A unit depends on the coefficients only through its few effects, so autodiff takes
        those, and matrix products do the rest."""
        terms, design = effects_of(chart.layout.blank).terms, _design(rows)
        first = len(chart.layout.names) - len(terms)
        own = sum(i < first for i in chart.free)
        effects = _sums(chart.model(u, frame), rows)

        def local(v: Vector) -> Array:
            model = chart.model([*v[:own], *u[own:]], frame)
            return self._of_units(
                under(model.baseline, dict(zip(effects, v[own:], strict=True))), rows
            )

        value, slope, curve = term_derivatives(local, [*u[:own], *effects.values()], lambda x: x)
        blocks = [jnp.ones_like(design[:1])] * own
        for target in effects:
            mine = np.array([i for i in chart.free[own:] if terms[i - first].target == target], int)
            blocks.append(design[mine - first] * frame.size[mine, None])

        def product(a: int, b: int) -> Array:
            if a < own:  # Its block is a row of ones.
                return (blocks[b] @ curve[a, b])[None]
            return (blocks[a] * curve[a, b]) @ blocks[b].T

        parts = {
            (a, b): product(a, b)
            for a, b in itertools.combinations_with_replacement(range(len(blocks)), 2)
        }
        places = range(len(blocks))
        hessian = jnp.block(
            [[parts[a, b] if a <= b else parts[b, a].T for b in places] for a in places]
        )
        return Quadratic(
            value.sum(), jnp.concatenate([blocks[a] @ slope[a] for a in places]), hessian
        )


@dataclasses.dataclass(frozen=True)
class RegressionEstimator(Estimator):
    """Fits on standardised covariates, and restates the answer for the given ones."""

    def solve(self, columns: Columns, extras: Settings) -> Optimum:
        blank, share = self.layout.blank, columns.filled("weight") / columns.filled("weight").sum()
        design = jnp.stack([term.of(columns.covariates or {}) for term in effects_of(blank).terms])
        mean = lax.stop_gradient(design @ share)
        spread = lax.stop_gradient(jnp.sqrt((design - mean[:, None]) ** 2 @ share))
        constant = spread <= 8 * jnp.finfo(mean.dtype).eps * jnp.abs(mean)
        unit = jnp.where(constant, 1.0, spread)
        centre = jnp.where(movable(blank, self.free), mean, 0.0)

        def moved(values: Array, centre: Array, unit: Array) -> Array:
            return self.layout.vector(restated(self.layout.build(values), centre, unit))

        def back(values: Array) -> Array:
            return moved(values, -centre / unit, 1 / unit)

        fixed = extras.fixed * jnp.append(jnp.ones(len(extras.fixed) - len(unit), unit.dtype), unit)
        start = None if extras.start is None else moved(extras.start, centre, unit)
        standard: Covariates = {_DESIGN: (design - centre[:, None]) / unit[:, None]}
        assert isinstance(self.objective, Likelihood)
        estimator = Estimator(self.layout, self.free, _OnDesign(self.objective.zeros))
        restoring = -centre / unit, 1 / unit
        penalty = extras.penalty and dataclasses.replace(extras.penalty, restoring=restoring)
        settings = Settings(fixed, start, penalty=penalty)
        inner = estimator.solve(columns._replace(covariates=standard), settings)

        # A failed member's NaN must not reach the gradients of what the batch shares.
        ok = inner.status <= Status.BOUNDARY
        found, errors = (jnp.where(ok, x, 0.5) for x in (inner.values, inner.spread))
        moves = jax.jacfwd(back)(found) * errors
        size = lax.stop_gradient(jnp.abs(moves).max(1))
        moves /= jnp.where(size > 0, size, 1.0)[:, None]
        covariance = (
            moves @ jnp.where(ok, inner.correlation, np.eye(len(size), dtype=bool)) @ moves.T
        )
        error = jnp.sqrt(jnp.where(size > 0, jnp.diagonal(covariance), 1.0))
        values = back(found)
        lost = ok & ~(is_allowed(self.layout.build(values)) & jnp.isfinite(size).all())
        outer = inner._replace(
            values=values,
            spread=size * error,
            correlation=covariance / error[:, None] / error,
            cause=jnp.where(lost, Cause.FAR_BASELINE, inner.cause),
        )
        return conclude(outer, ok & ~lost, inner.status != Status.INVALID_DATA)
