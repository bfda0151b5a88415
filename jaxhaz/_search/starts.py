"""Which starts to follow on one data set."""

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._data.columns import Covariates
from .._model.base import has_default_starts, is_power_law
from .._model.chart import Frame, frame_at
from .._model.contract import is_integrated, log_hazard_at, rotations, tries_of, typical_unit
from .._model.covariates import emptied, filled, unfilled
from .._model.layout import Layout
from .._model.parameters import Parametric
from .._model.sketch import Sketch
from .._numerics.batching import in_turn
from .._numerics.precision import module_of
from .._numerics.special import Logged
from .._numerics.sums import total_of_values
from .._numerics.types import Array
from .objective import Objective

_MOST_ROUNDS = 4


class Starts(NamedTuple):
    """The first is the user's, with whatever it leaves open taken from the second."""

    frames: Frame
    wanted: Array
    spare: Array  # Those to follow as well, if no minimum is found.


class Given(NamedTuple):
    fixed: Array  # NaN where a parameter is free.
    own: Array  # The user's start, and NaN for what it leaves open.
    evidence: Array


def starts_of(
    objective: Objective, layout: Layout, all_free: bool, _: Hashable, given: Given, rows: object
) -> Starts:
    """Few failures leave more maxima, and get more starts."""
    fixed, own, evidence = given
    partial, is_free = layout.build(fixed), jnp.isnan(fixed)

    def stacked(models: Sequence[Parametric]) -> Array:
        return jnp.where(is_free, layout.matrix(models).astype(fixed.dtype), fixed)

    # Any covariate fields hold their means while starts are sought.
    means = objective.means(rows, [name for name, _ in unfilled(partial)])
    found = objective.starts(filled(partial, means), rows, all_free)
    origins, count = stacked([emptied(x, partial) for x in found]), is_free.sum()
    middle, scant = origins[len(origins) // 2], evidence < jnp.minimum(15 * count, 50)
    tries: Array | int = tries_of(partial)
    if matched := len(origins) > 1 and has_default_starts(typical_unit(partial)):
        middle, tries = origins[0], _tries_of_matches(count, len(origins))
        if unfilled(partial) and is_integrated(partial):  # A poor start is then very slow.
            tries = 1
        scant &= not is_power_law(typical_unit(partial))
    elif len(origins) > tries:
        scores = in_turn(lambda x: total_of_values(objective.terms(layout.build(x), rows)), origins)
        origins = _promising(origins, scores, tries_of(partial), scant)
    wanted: Array = (np.arange(len(origins)) < tries) | scant
    spare = np.full(len(origins), matched)
    if steps := objective.steps(partial, rows):
        more = stacked(steps)
        origins = jnp.concatenate([origins, jnp.where(jnp.isnan(more), middle, more)])
        wanted = jnp.append(wanted, jnp.full(len(more), evidence == 0))
        spare = np.pad(spare, (0, len(more)))

    first = jnp.where(jnp.isnan(own) | ~is_free, origins[0], own)
    frames = _frames(objective.sketch(rows), layout, jnp.concatenate([first[None], origins]), means)
    return Starts(frames, jnp.append(True, wanted), jnp.append(False, spare))


def _tries_of_matches(free: Array, starts: int) -> Array:
    """Four parameters can describe two modes of failure, and so have many maxima. With a great
    many, as a spline has, the likelihood is nearly concave and each search is dear."""
    return jnp.where((free <= 2) | (free > 8), 1, jnp.where(free == 3, 5, starts))


def in_every_order(find: Callable[[Given], Starts], layout: Layout, given: Given) -> Starts:
    """Like parts start in one order, which is not enough where the fit tells them apart. So the
    starts are found again with the parts in other places, and the parts are then put back."""
    xp, found = module_of(given.fixed), [find(given)]

    def rotated(values: Array) -> list[Array]:
        models = rotations(layout.build(xp.moveaxis(values, -1, 0)))
        return [xp.stack(layout.values(x), -1) for x in models]

    held = given.fixed[..., None, :]
    for turn, fixed in enumerate(rotated(given.fixed), 1):
        (origin, size), wanted, spare = find(given._replace(fixed=fixed))
        origin = xp.where(xp.isnan(held), rotated(origin)[-turn], held)
        frames = Frame(origin[..., 1:, :], size[..., 1:, :])
        found.append(Starts(frames, wanted[..., 1:], spare[..., 1:]))
    return jax.tree.map(lambda *xs: xp.concatenate(xs, given.fixed.ndim - 1), *found)


def _promising(origins: Array, scores: Array, tries: int, scant: Array) -> Array:
    """The best of each run of neighbours: the best few of all would share one basin."""

    def best_of(runs: int) -> Array:
        in_run = np.arange(len(origins)) * runs // len(origins) == np.arange(runs)[:, None]
        return origins[jnp.argmin(jnp.where(in_run, scores, jnp.inf), axis=1)]

    scores = jnp.where(jnp.isfinite(scores), scores, jnp.finfo(scores.dtype).max)
    rounds = min(len(origins) // tries, _MOST_ROUNDS)
    return jnp.where(scant, best_of(rounds * tries), jnp.tile(best_of(tries), (rounds, 1)))


def _frames(sketch: Sketch, layout: Layout, origins: Array, means: Covariates) -> Frame:
    def log_hazards(values: Array) -> Array:
        ages = jnp.stack([sketch.first_failure.log, sketch.typical.log, sketch.longest.log])
        return log_hazard_at(typical_unit(filled(layout.build(values), means)), Logged.exp(ages))

    return jax.vmap(lambda x: frame_at(layout, x, sketch.typical.value, log_hazards))(origins)
