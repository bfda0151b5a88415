"""Which starts to follow on one data set."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._model.base import has_default_starts, is_power_law
from .._model.contract import tries_of, typical_unit
from .._model.parameters import Parametric
from .._numerics.batching import in_turn
from .._numerics.types import Array, Flag
from .search import Search

_MOST_ROUNDS = 4


class Starts(NamedTuple):
    origins: Array
    wanted: Array
    spare: Array  # Those to follow as well, if no minimum is found.
    ahead: Array | None = None  # The coordinates that a scout has reached; NaN for none.

    def then(self, others: "Starts") -> "Starts":
        return jax.tree.map(lambda *pair: jnp.concatenate(pair), self, others)


def starts_of(search: Search, fixed: Array, own: Array | None) -> Starts:
    """Few failures leave more maxima, and get more starts. `own` is the user's start, with
    NaN for what it leaves open."""
    layout, count = search.chart.layout, len(search.chart.free)
    partial = layout.build(fixed)

    def stacked(models: Sequence[Parametric]) -> Array:
        values = jnp.stack([layout.vector(x).astype(fixed.dtype) for x in models])
        return jnp.where(search.chart.is_free, values, fixed)

    origins = stacked(search.objective.starts(partial, search.sketched, search.chart))
    middle, evidence = origins[len(origins) // 2], search.objective.evidence(search.rows)
    scant, tries = evidence < min(15 * count, 50), tries_of(partial)
    if matched := len(origins) > 1 and has_default_starts(typical_unit(partial)):
        middle, tries = origins[0], 5 if 2 < count <= 8 else 1
        scant &= not is_power_law(typical_unit(partial))
    elif len(origins) > tries:
        origins = _promising(search, origins, tries, scant)
    wanted: Array = np.arange(len(origins)) < tries
    wanted = wanted if wanted.all() else wanted | scant
    starts = Starts(origins, wanted, np.full(len(origins), matched))
    if steps := search.objective.steps(partial, search.rows):
        more = jnp.where(jnp.isnan(stacked(steps)), middle, stacked(steps))
        wanted = jnp.full(len(more), evidence == 0)
        starts = starts.then(Starts(more, wanted, np.zeros(len(more), bool)))
    if own is not None:
        first = jnp.where(jnp.isnan(own) | ~search.chart.is_free, origins[0], own)
        starts = Starts(first[None], np.ones(1, bool), np.zeros(1, bool)).then(starts)
    return starts


def _promising(search: Search, origins: Array, tries: int, scant: Flag) -> Array:
    """The best of each run of neighbours: the best few of all would share one basin."""

    def score(origin: Array) -> Array:
        model = search.chart.layout.build(origin)
        return search.objective.total(lambda x: search.objective.terms(model, x).sum(), search.rows)

    def best_of(runs: int) -> Array:
        in_run = np.arange(len(origins)) * runs // len(origins) == np.arange(runs)[:, None]
        return origins[jnp.argmin(jnp.where(in_run, scores, jnp.inf), axis=1)]

    scores = in_turn(score, origins)
    scores = jnp.where(jnp.isfinite(scores), scores, jnp.finfo(scores.dtype).max)
    rounds = min(len(origins) // tries, _MOST_ROUNDS)
    return jnp.where(scant, best_of(rounds * tries), jnp.tile(best_of(tries), (rounds, 1)))
