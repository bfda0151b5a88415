"""The likelihood of a regression, and its derivatives in the coefficients.

A unit depends on the coefficients only through its few effects. The kernel gives each row's
derivatives in those, and matrix products do the rest, so a new formula compiles nothing.
"""

import dataclasses
import itertools
from typing import cast

import jax
import numpy as np

from .._families.regression import (
    Regression,
    effects_of,
    under,
)
from .._likelihood.rows import Rows, sketch
from .._likelihood.terms import terms
from .._model.base import Model
from .._model.chart import Frame
from .._model.layout import Layout
from .._numerics.derivatives import Jet, Quadratic, Vector, term_derivatives
from .._numerics.drivers import lanes_first, lanes_last, summed
from .._numerics.linalg import applied, inverse
from .._numerics.special import Logged
from .._numerics.sums import total_of_costly
from .._numerics.types import Array, Pair
from .kernels import Varied, varying
from .likelihood import Likelihood
from .loss import Loss
from .starts import Given, Starts

EFFECT = "\0effect "  # No column's name can begin so.


@dataclasses.dataclass(frozen=True)
class UnderEffects(Likelihood[Model]):
    """Among the covariates, the rows hold the effect on each target."""

    targets: tuple[str, ...] = ()

    def law(self, model: Model, rows: Rows) -> Model:
        given = rows.covariates or {}
        return under(model, {x: given[EFFECT + x] for x in self.targets}, given)

    def quick_terms(self, model: Model, rows: Rows) -> Array:
        """One for each row, since each has its own effects."""
        return -terms(self.law(model, rows), rows, quick=True)


@dataclasses.dataclass(frozen=True)
class CumulativeExposure(Likelihood[Regression]):
    """Under accelerated time a spell depends on those before it, so rows have no terms apart."""

    separable = False


@dataclasses.dataclass(frozen=True)
class ExposureOnDesign(CumulativeExposure):
    """Among the covariates, the rows hold the standardised value of each term."""

    def law(self, model: Regression, rows: Rows) -> Model:
        given = rows.covariates or {}
        values = (given[f"{EFFECT}{i}"] for i in range(len(model.coefficients)))
        return under(model.baseline, effects_of(model).sums(model.coefficients, values), given)


def _row_derivatives(
    objective: UnderEffects, layout: Layout, varied: Varied, quick: bool, jet: Jet, rows: Rows
) -> tuple[Quadratic, Pair]:
    """Those in the baseline, summed. Then, for each row, the first derivatives in each effect,
    and the second in it and in each parameter or effect."""
    own, of_rows = len(varied), objective.quick_terms if quick else objective.terms
    names = [EFFECT + target for target in objective.targets]
    baseline, among_the_rest = varying(jet, varied)

    def local(v: Vector) -> Array:
        effects = (rows.covariates or {}) | dict(zip(names, v[own:], strict=True))
        model = layout.build(among_the_rest(v[:own]))
        return of_rows(model, rows._replace(covariates=effects))

    assert rows.covariates
    at = [*baseline.each(), *(Jet.of(rows.covariates[x]) for x in names)]
    value, slope, curve = term_derivatives(local, at, lambda x: x)
    totals = map(total_of_costly, (value, slope[:own], curve[:own, :own]))
    return Quadratic(*totals), (slope[own:], curve[own:])


def runs_of(layout: Layout) -> dict[str, slice]:
    """The terms that act on each target. They are neighbours."""
    targets = [term.target for term in effects_of(layout.blank).terms]
    return {x: slice(targets.index(x), targets.index(x) + targets.count(x)) for x in targets}


@dataclasses.dataclass(kw_only=True)
class RegressionLoss(Loss):
    """Its `layout` is the baseline's, and its `chart` has the coefficients too."""

    design: Array  # For each data set, the values of each term in each row.
    runs: dict[str, slice]
    stretches: bool  # Whether the covariates are centred, and only stretch time.

    def _rows_at(self, values: Array, member: Array | None) -> tuple[Array, Rows, None]:
        own = len(self.layout.names)
        rows, design = self.driver.of_members((cast(Rows, self.rows), self.design), member)
        weights = values[own:].T[..., None, :]
        effects = {
            EFFECT + target: (weights[..., run] @ design[..., run, :])[..., 0, :]
            for target, run in self.runs.items()
        }
        return values[:own].T, rows._replace(covariates=(rows.covariates or {}) | effects), None

    def _kernel(self, jet: Jet, member: Array | None, varied: Varied, quick: bool) -> Quadratic:
        xp, own = self.driver.xp, len(self.layout.names)
        inner = tuple(i for i in varied if i < own)
        baseline = lanes_first(Jet(*(x[:own] for x in jet)))
        rows = self._rows_at(jet.value, member)[1]
        design = self.driver.of_members(self.design, member)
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
        slopes = applied(inverse(lanes_last(gram)), moments).T
        effect = (slopes[..., None, :] @ self.design)[..., 0, :]

        def moved(x: object) -> object:
            return Logged(x.value * xp.exp(-effect), x.log - effect) if isinstance(x, Logged) else x

        return slopes, jax.tree.map(moved, rows, is_leaf=lambda x: isinstance(x, Logged))

    def starts(self, fixed: Array, own: Array) -> Starts:
        xp, count = self.driver.xp, len(self.layout.names)
        slopes, rows = self._least_squares() if self.stretches else (0.0, self.rows)
        given = Given(fixed[..., :count], own[..., :count], self.sizes.evidence)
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
    def tells_parts_apart(self) -> bool:
        """Not if each part has as many effects on the same parameters."""
        sizes = {name: run.stop - run.start for name, run in self.runs.items()}
        effects: dict[str, list[int]] = {}
        for name in self.layout.names:
            part, _, parameter = name.partition(".")
            if parameter:
                effects.setdefault(part, []).append(sizes.get(name, 0))
        return super().tells_parts_apart or len(set(map(tuple, effects.values()))) > 1

    @property
    def start_settings(self) -> tuple[object, ...]:
        """Those of the baseline alone, whose program is then shared."""
        return Likelihood(), self.settings[1]
