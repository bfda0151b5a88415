"""An objective on some data sets, as a surface for the solver.

One kernel serves every choice of fixed parameters, and takes every short cut. The exact one is
compiled only when a search cannot go on without it.
"""

import copy
import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from .._model.chart import Chart, Frame
from .._model.contract import (
    Trait,
    at_limit,
    has,
    has_canonical_form,
    has_conditions,
    has_limits,
    is_integrated,
    rotations,
)
from .._model.identity import identity_of_starts
from .._model.layout import Layout
from .._model.parameters import Parametric
from .._numerics.derivatives import Jet, Quadratic
from .._numerics.drivers import TRACED, Driver, lanes_first, lanes_last, summed
from .._numerics.newton import FAR, FLAT, RUNNING, STUCK, Search, Solution, is_finite
from .._numerics.newton_step import negligible
from .._numerics.programs import Keyed
from .._numerics.types import Array, Pair, T
from . import kernels
from .kernels import Varied
from .objective import Objective, Sizes
from .penalty import Penalty, penalty_derivatives
from .starts import Given, Starts, in_every_order, starts_of

_PATIENCE = 30  # Steps after which a search that is far from its start may be given up.
_SLIGHT_GAIN = 1e-3  # In log-likelihood.


class Lane(NamedTuple):
    member: Array | None  # The place of its data set.
    frame: Frame
    scale: Array  # The objective is divided by this.
    spikes: Array  # Whether the objective has no lower bound.


@dataclasses.dataclass
class Loss:
    driver: Driver
    chart: Chart
    layout: Layout  # Of the family that the kernels see.
    objective: Objective
    rows: object
    penalty: Penalty | None = None
    quick: bool = True  # Whether to try the short cuts first.

    @functools.cached_property
    def settings(self) -> tuple[Keyed[Objective], Keyed[Layout]]:
        return Keyed(self.objective), Keyed(self.layout)

    @property
    def start_settings(self) -> tuple[object, ...]:
        return self.settings

    @functools.cached_property
    def can_spike(self) -> bool:
        return self.objective.unbounded and has(self.layout.blank, Trait.SPIKES)

    @functools.cached_property
    def sizes(self) -> Sizes:
        return self.objective.sizes(self.rows)

    def lane(self, frame: Frame) -> Lane:
        """One for each data set. Only a density is unbounded, so a spike takes an exact failure."""
        scale, evidence = self.sizes
        return Lane(self.driver.members(scale), frame, scale, self.can_spike & (evidence > 0))

    def is_up_a_spike(self, end: Solution, lane: Lane) -> Array:
        """For a user's formula, whose form does not show if it can spike: whether a search has
        failed with a huge density at a few of the failures."""
        none = self.driver.xp.zeros(end.outcome.shape, bool)
        is_unknown = has(self.layout.blank, Trait.USERS) and not self.can_spike
        if not (is_unknown and self.objective.unbounded and len(self.chart.free) > 2):
            return none

        def has_spike(x: tuple[Array, Lane]) -> Array:
            weight = self.of_rows("spiked", self.chart.values(x[0], x[1].frame), x[1].member)
            return (weight > 0) & (weight < x[1].scale / 2)

        failed = (end.outcome == STUCK) | (end.outcome == FLAT)
        return self.driver.where_needed(failed, has_spike, (end.evaluated, lane), none)

    def starts(self, fixed: Array, own: Array) -> Starts:
        """The data sets are on the first axis, here and in the result."""
        return self._starts_from(self.rows, Given(fixed, own, self.sizes.evidence))

    def _starts_from(self, rows: object, given: Given) -> Starts:
        rows = self.objective.for_starts(self.driver, rows, self.penalty is not None)
        all_free = not self.objective.wald and bool(self.chart.is_free.all())
        key = None if self.driver is TRACED else identity_of_starts(self.layout)

        def find(given: Given) -> Starts:
            return self.driver.map(starts_of, (*self.start_settings, all_free, key), given, rows)

        if self.tells_parts_apart and rotations(self.layout.blank):
            return in_every_order(find, self.layout, given)
        return find(given)

    @property
    def tells_parts_apart(self) -> bool:
        return self.penalty is not None or not self.chart.is_free[: len(self.layout.names)].all()

    def _rows_at(self, values: Array, member: Array | None) -> tuple[Array, object, Array | None]:
        """The arguments of a kernel: the family's parameters, the rows, and each lane's rows."""
        return values.T, self.rows, member

    def of_rows(self, method: str, values: Array, member: Array | None) -> Array:
        """The sum over the rows of what a method of the objective gives."""
        settings, args = (method, *self.settings), self._rows_at(values, member)
        driver = self.driver.one_by_one if is_integrated(self.layout.blank) else self.driver
        return summed(driver.map_pieces(kernels.of_rows, settings, *args))

    def of_model(self, question: Callable[[Parametric], T], values: Array) -> T:
        own = values[: len(self.layout.names)].T
        return lanes_last(self.driver.map(kernels.of_model, (question, self.settings[1]), own))

    def conditions(self, values: Array) -> Pair:
        """Whether the values are allowed, and which of them lie on a fold."""
        xp = self.driver.xp
        allowed = xp.all(self.chart.contains(values), 0)
        if not has_conditions(self.layout.blank):
            return allowed, xp.zeros(values.shape, bool)
        met, folded = self.of_model(kernels.conditions, values)
        rest = xp.zeros(values[len(folded) :].shape, bool)
        return allowed & met, xp.concatenate([folded, rest])

    def _kernel(self, jet: Jet, member: Array | None, varied: Varied, quick: bool) -> Quadratic:
        """The derivatives in the `varied` parameters."""
        settings, args = (*self.settings, varied, quick), lanes_first(jet)
        return summed(self.driver.map_pieces(kernels.quadratic, settings, args, self.rows, member))

    def _exact(self, jet: Jet, member: Array | None) -> Quadratic:
        return self._kernel(jet, member, self.chart.free, quick=False)

    def _quick(self, jet: Jet, member: Array | None) -> Quadratic:
        if self.driver is TRACED:
            return self._kernel(jet, member, self.chart.free, quick=True)
        value, gradient, hessian = self._kernel(jet, member, tuple(range(len(jet.value))), True)
        return Quadratic(value, self.chart.narrowed(gradient), self.chart.narrowed(hessian, 2))

    def compile_kernel(self, like: Array) -> None:
        """On the host, by a call for one lane. `like` holds values for each data set."""
        values = like[:1].T
        self._quick(Jet(values, values, values), np.arange(1))

    def _exact_differs(self, values: Array, member: Array | None) -> bool:
        if self.driver is not TRACED and not self.chart.is_free.all():
            return True  # The derivative in a fixed parameter may be what is not finite.
        args = self._rows_at(values, member)
        return self.driver.ask(kernels.has_short_cuts, self.settings, *args[:2])

    def _of_terms(self, jet: Jet, member: Array | None, insist: Array) -> Quadratic:
        if not self.quick:
            return self._exact(jet, member)
        try:
            found = self._quick(jet, member)
        except (NotImplementedError, ValueError):  # JAX has no derivative in a fixed parameter.
            self.quick = False
            return self._exact(jet, member)
        needed = insist & ~is_finite(found)
        if (self.driver is TRACED or needed.any()) and self._exact_differs(jet.value, member):
            careful = copy.copy(self)
            careful.driver = self.driver.one_by_one
            return self.driver.where_needed(
                needed, lambda x: careful._exact(*x), (jet, member), found
            )
        return found

    def of_penalty(self, jet: Jet, member: Array | None) -> Quadratic:
        args = lanes_first(jet), self.driver.of_members(self.penalty, member)
        return lanes_last(self.driver.map(penalty_derivatives, (self.chart.free,), args))

    def derivatives(self, u: Array, lane: Lane, insist: Array) -> Quadratic:
        jet = self.chart.jet(u, lane.frame)
        found = self._of_terms(jet, lane.member, insist)
        if self.penalty:
            found = jax.tree.map(lambda x, y: x + y, found, self.of_penalty(jet, lane.member))
        return Quadratic(*((x / lane.scale).astype(u.dtype) for x in found))

    @functools.cached_property
    def _has_canonical_form(self) -> bool:
        whole = len(self.layout.names) == len(self.chart.domains)
        return whole and has_canonical_form(self.layout.blank)

    def canonical(self, u: Array, lane: Lane) -> Array:
        if not self._has_canonical_form:
            return u
        standard = functools.partial(self.of_model, kernels.canonical_values)
        moved = self.chart.moved(u, lane.frame, standard)
        if not self.penalty:
            return moved
        # A penalty may tell the parts apart, and then their order matters.
        old, new = (
            self.of_penalty(self.chart.jet(x, lane.frame), lane.member).value for x in (u, moved)
        )
        return self.driver.xp.where(new <= old + negligible(old), moved, u)

    def is_canonical(self, values: Array) -> Array:
        """Whether the family's own parameters are in that form, whichever of them are fixed."""
        xp, own = self.driver.xp, values[: len(self.layout.names)]
        if not has_canonical_form(self.layout.blank):
            return xp.ones(own.shape[1:], bool)
        return xp.isclose(self.of_model(kernels.canonical_values, own), own, 1e-3, 0).all(0)

    @functools.cached_property
    def _has_limits(self) -> bool:
        return has_limits(self.layout.blank)

    @functools.cached_property
    def is_costly(self) -> bool:
        """Whether it is a likelihood whose steps may need the exact integral."""
        return self.objective.wald and is_integrated(self.layout.blank)

    def _has_wandered(self, search: Search[Lane]) -> Array:
        is_late = (search.state.steps > _PATIENCE) & (search.outcome == RUNNING)
        return is_late & (self.driver.xp.abs(search.state.point - search.start).max(0) > FAR)

    def given_up(self, search: Search[Lane]) -> Array:
        xp, lane, point = self.driver.xp, search.lane, search.state.point
        early: Array = np.array(RUNNING)
        if self.is_costly:
            # Far along an asymptote the integral is at its slowest. Here little is left to gain,
            # and a maximum would have a standard error larger than the way that has been come.
            step = search.state.step
            is_spent = step.gain * lane.scale < xp.minimum(step.length**2 / 2, _SLIGHT_GAIN)
            early = xp.where(self._has_wandered(search) & is_spent, FLAT, early)
        if self.can_spike:
            climbing = lane.spikes & self._has_wandered(search)
            early = xp.where(climbing, xp.where(search.progress.level, FLAT, STUCK), early)
        if self._has_limits:
            now, at_first = (
                self.of_model(at_limit, self.chart.values(u, lane.frame))
                for u in (point, search.start)
            )
            early = xp.where(now & ~at_first, FLAT, early)
        return early
