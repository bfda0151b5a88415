"""Maximum marginal likelihood for random effects, checked by a finer rule of quadrature."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import numpy as np

from .._data.columns import Columns
from .._data.planning import for_pieces_of
from .._data.spells import may_have_merged, places_of
from .._data.status import Status
from .._errors import DataError
from .._families.random_effects import RandomEffects
from .._likelihood.marginal import Groups, of_groups
from .._likelihood.rows import Rows
from .._likelihood.terms import terms
from .._model.base import Model
from .._model.chart import Frame
from .._model.layout import Layout
from .._numerics.drivers import TRACED, Driver, Host
from .._numerics.group_rules import FINEST, rule
from .._numerics.precision import by_precision, constant
from .._numerics.types import Array, Pair
from .estimator import Estimator, Optimum, Settings, conclude
from .likelihood import Likelihood
from .loss import Loss
from .objective import Cause
from .regression import likelihood_estimator
from .starts import Starts

_PLACE = "\0place"  # Among the covariates: that of each row's group within its piece.
_ROWS_FOR_A_GROUP = 4  # A piece has room for one group in so many rows.


@dataclasses.dataclass(frozen=True)
class _Marginal(Likelihood[RandomEffects]):
    fineness: int = 0
    most_groups: int | None = None  # In a piece, if the rows are packed.

    def law(self, model: RandomEffects, rows: Rows) -> Model:
        """For the checks of single rows, an effect of 0 is enough."""
        return super().law(model.baseline, rows)  # type: ignore[arg-type]

    def terms(self, model: RandomEffects, rows: Rows) -> Array:
        given, count = rows.covariates or {}, len(rows.weight)
        if self.most_groups:
            groups = Groups(given[_PLACE], self.most_groups)
        else:
            groups = Groups(places_of(given[model.by]), count)
        return -of_groups(model, terms, rows, groups, self.fineness)

    def quick_terms(self, model: RandomEffects, rows: Rows) -> Array:
        """A short cut's NaN would be taken for a node at which the data are impossible."""
        return self.terms(model, rows)


def _packing(labels: np.ndarray, width: int) -> Pair:
    """For one data set's rows, in order of group: where each goes, and its group's place there."""
    sizes = np.unique(labels, return_counts=True)[1]
    firsts, places, at, place = [], [], 0, 0
    for size in sizes.tolist():
        if at % width + size > width or place == width // _ROWS_FOR_A_GROUP or not at % width:
            at, place = -(-at // width) * width, 0
        firsts.append(at)
        places.append(place)
        at, place = at + size, place + 1
    shift = np.repeat(firsts - (np.cumsum(sizes) - sizes), sizes)
    return np.arange(len(labels)) + shift, np.repeat(places, sizes)


def _packed(rows: Rows, by: str) -> tuple[Rows, int]:
    """NumPy rows in pieces of one width, with each group whole in one piece."""
    labels = np.asarray((rows.covariates or {})[by])
    present = [np.flatnonzero(x > 0) for x in rows.weight]
    orders = [x[np.argsort(y[x], kind="stable")] for x, y in zip(present, labels, strict=True)]
    ordered = [y[x] for x, y in zip(orders, labels, strict=True)]
    largest = max(np.unique(x, return_counts=True)[1].max(initial=1) for x in ordered)
    width = max(128, 1 << int(largest - 1).bit_length())
    packings = [_packing(x, width) if len(x) else (x.astype(int),) * 2 for x in ordered]
    length = (max(at.max(initial=0) for at, _ in packings) // width + 1) * width
    source, place, used = (np.zeros((len(labels), length), kind) for kind in (int, np.int32, bool))
    for i, (order, (at, places)) in enumerate(zip(orders, packings, strict=True)):
        source[i, at], place[i, at], used[i, at] = order, places, True
    rows = jax.tree.map(lambda x: np.take_along_axis(x, source, -1), rows)
    covariates = (rows.covariates or {}) | {_PLACE: place}
    return rows._replace(weight=rows.weight * used, covariates=covariates), width


@dataclasses.dataclass(kw_only=True)
class _FromOneLaw(Loss):
    """It starts from the fit in which all groups are alike, whose errors show each unit."""

    alike: Callable[[], Optimum]

    def starts(self, fixed: Array, own: Array) -> Starts:
        xp, blank, alike = self.driver.xp, self.layout.blank, self.alike()
        sizes = xp.where(alike.spread > 0, alike.spread * self.sizes.scale**0.5, 1.0)
        sizes = xp.where(alike.on_edge, xp.maximum(abs(alike.values), 1e-3), sizes)
        one, names, domains = xp.ones_like(sizes[0]), self.layout.names, self.layout.domains
        signed = {x: sizes[i] ** 2 for i, x in enumerate(names[: len(sizes)]) if domains[i].low < 0}
        units = xp.stack(
            [*(signed.get(target, one) for target in blank.on), one][: len(blank.spread)]
        )
        origin = xp.concatenate([alike.values, 0.2 * units[:2], 0 * units[2:]])
        usual = xp.where(self.chart.is_free, origin.T, fixed).astype(fixed.dtype)
        origins = xp.stack([xp.where(xp.isnan(own) | ~self.chart.is_free, usual, own), usual], -2)
        size = xp.broadcast_to(xp.concatenate([sizes, units]).T[..., None, :], origins.shape)
        every = xp.ones(origins.shape[:-1], bool)
        return Starts(Frame(origins, size), every, ~every)


@dataclasses.dataclass(frozen=True)
class PooledEstimator(Estimator):
    fineness: int = 0  # Of the first rule to try.

    def _alike(self, driver: Driver, columns: Columns, settings: Settings) -> Optimum:
        layout = Layout.of(self.layout.blank.baseline)
        count = len(layout.names)
        free = tuple(i for i in self.free if i < count)
        estimator = likelihood_estimator(layout, free, spells=False)
        return estimator.solve(driver, *constant((columns, Settings(settings.fixed[..., :count]))))

    def loss(self, driver: Driver, columns: Columns, settings: Settings) -> Loss:
        objective = _Marginal(self.fineness)
        rows, pieces = objective.rows(driver, self.layout, columns, ()), driver
        if isinstance(driver, Host):
            rows, width = _packed(rows, self.layout.blank.by)
            most = max(int((rows.covariates or {})[_PLACE].max()) + 1, 8)
            objective = _Marginal(self.fineness, 1 << (most - 1).bit_length())
            nodes = rule(self.layout.blank.law, len(self.layout.blank.on), self.fineness)[1]
            pieces = for_pieces_of(
                driver, width, rows.weight.size * len(nodes), self.work * len(nodes)
            )
        alike = functools.partial(self._alike, driver, columns, settings)
        return _FromOneLaw(
            pieces, self.chart, self.layout, objective, rows, settings.penalty, alike=alike
        )

    def solve(self, driver: Driver, columns: Columns, settings: Settings) -> Optimum:
        """The host goes on to finer rules until two agree. Traced code has one try."""
        xp, fineness = driver.xp, max(self.fineness, driver is TRACED)
        by = self.layout.blank.by
        merged = may_have_merged((columns.covariates or {})[by])
        if isinstance(driver, Host) and merged.any():
            raise DataError(f"The labels of {by} are too long for float32. Give them as text.")
        own, finer = (dataclasses.replace(self, fineness=x) for x in (fineness, fineness + 1))
        loss = finer.loss(driver, *constant((columns, settings)))

        def by_finer_rule(values: Array) -> Array:
            return loss.of_rows("terms", constant(values), driver.members(values[0]))

        with driver.compiling_ahead(lambda: by_finer_rule(settings.fixed.T)):
            optimum = Estimator.solve(own, driver, columns, settings)
        if len(self.layout.blank.on) == 2 and self.chart.is_free[-1]:
            idle = (optimum.values[-3:-1] == 0).all(0)  # The correlation then means nothing.
            rho = xp.where(idle, 0.0, optimum.values[-1:])
            optimum = optimum._replace(values=xp.concatenate([optimum.values[:-1], rho]))
        ok, better = optimum.status <= Status.BOUNDARY, by_finer_rule(optimum.values)
        error = xp.abs(better - constant(optimum.objective)) / loss.sizes.scale
        doubtful = (optimum.status == Status.NOT_CONVERGED) | (optimum.cause == Cause.RUNAWAY)
        # A rule's own error can stall the search. With two effects, the finest rules cost too much
        # to spend on data that may have no maximum.
        doubtful &= own.fineness < 2 or len(self.layout.blank.on) == 1
        again = (ok & (error > by_precision(error, 1e-7, 1e-4))) | doubtful
        if isinstance(driver, Host) and finer.fineness < FINEST:

            def refitted(members: Array) -> Optimum:
                return finer.solve(driver, *driver.of_members((columns, settings), members))

            first = optimum._replace(objective=xp.where(ok, better, optimum.objective))
            return driver.where_needed(again, refitted, driver.members(ok), first)
        valid = (optimum.status != Status.INVALID_DATA) & ~merged
        return conclude(optimum, ok & valid & (error < 1e-4), valid)
