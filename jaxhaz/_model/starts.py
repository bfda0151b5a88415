"""Starts for any formula: the parameters whose hazard is most like the data's own Weibull."""

import itertools
import math
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from .._numerics.least_squares import least_squares
from .._numerics.special import Logged, log
from .._numerics.sums import total_of_costly
from .._numerics.tracing import flattened
from .._numerics.types import Array, Number
from .chart import Chart, frame_at, likely_domains
from .contract import log_hazard_at
from .domains import Domain
from .layout import Layout
from .sketch import Anchor, Sketch

if TYPE_CHECKING:
    from .base import Model

_MOST_CANDIDATES = 400


def _sizes(
    domain: Domain, typical: Logged, longest: Array, life: Logged, slope: Array
) -> list[Number]:
    """The values that a parameter might have, given the data's ages and their Weibull's scale
    (`life`) and slope. Where few units failed, that scale lies far past the longest age."""
    if domain.high == 1:
        return [0.5, 0.1, 0.9]
    far = jnp.maximum(longest, life.value)
    if domain.time is None:
        sizes: list[Number] = [1.0, 0.3, slope, typical.value, far, 1 / longest, longest**-2]
        sizes.append(jnp.exp(jnp.minimum(slope / far, 30)))  # A base, as in Makeham's c**t.
    else:
        ages = (typical.value / 8, typical.value, far if domain.time > 0 else longest)
        sizes = [age**domain.time for age in ages] if domain.time else [1.0, 0.3, 3.0]
    logarithms = [life.log, -life.log, -slope * life.log]  # The last is an intercept.
    return [0.0, *sizes, *logarithms] if domain.low < 0 else sizes


def _candidates(layout: Layout, sketch: Sketch, anchor: Anchor) -> Array:
    """Combinations of those sizes, a row each. The entries of a vector share theirs."""
    (typical, cumulative, slope), longest = anchor, 2 * sketch.longest.value
    life = Logged.exp(typical.log + jnp.clip(-cumulative.log / slope, 0, 20))
    options = [_sizes(domain, typical, longest, life, slope) for domain in likely_domains(layout)]
    counts = [len(x) for x in options]
    if math.prod(counts) <= _MOST_CANDIDATES:
        picks = np.array(list(itertools.product(*map(range, counts))))
    else:
        drawn = np.random.default_rng(0).integers(counts, size=(_MOST_CANDIDATES, len(counts)))
        picks = np.unique([np.zeros_like(counts), *drawn], axis=0)
    table = jnp.array([x for sizes in options for x in sizes], longest.dtype)
    picks = picks + np.cumsum(counts) - counts
    shared = table[np.repeat(picks, [slot.size for slot in layout.slots], axis=1)]
    # Of a vector of coefficients, such as a spline's, one alone is often nearer than all alike.
    entry = np.concatenate(
        [
            np.arange(x.size) if x.domain.low < 0 and x.size > 1 else np.full(x.size, -1)
            for x in layout.slots
        ]
    )
    alone = [shared * ((entry < 0) | (entry == i)) for i in range(min(entry.max() + 1, 3))]
    return jnp.concatenate([shared, *alone])


def _shifts(layout: Layout, sketch: Sketch, like: Array) -> Array:
    """No change, and then one in each covariate field. The hazard is to match under all of them,
    so that a start gives the covariates no effect."""
    shifts = [jnp.zeros_like(like)]
    for i, name in enumerate(layout.names):
        for column in {name, name.replace("[", "").replace("]", "")} & (
            sketch.spreads or {}
        ).keys():
            shifts.append(shifts[0].at[i].set((sketch.spreads or {})[column]))
    return jnp.stack(shifts)


def matching(partial: "Model", sketch: Sketch) -> list["Model"]:
    """The best match, then rough ones that differ among themselves. They cost a few ages each,
    not a pass over the data."""
    layout = Layout.of(partial)
    fixed, count = layout.vector(partial), len(layout.names)
    chart, held = Chart(layout.domains, tuple(range(count))), ~jnp.isnan(fixed)
    age, cumulative, slope = anchor = sketch.anchor()
    # The ends count for little, but rule out a law under which the data are impossible.
    ends = jnp.stack([sketch.first_failure.log, sketch.longest.log])
    steps = np.linspace(-1, 0.8, max(count, 2), dtype=fixed.dtype) * (1 + count / 10)
    ages = Logged.exp(jnp.concatenate([jnp.clip(age.log + steps / slope, *ends), ends]))
    weight = np.array([1.0] * len(steps) + [0.03, 0.1], fixed.dtype)
    target = log(slope) + cumulative.log + slope * (ages.log - age.log) - ages.log

    shifts = _shifts(layout, sketch, fixed)
    gaps = flattened(lambda x: weight * (log_hazard_at(layout.build(x), ages) - target), fixed)

    def misfit(values: Array) -> Array:
        return gaps(values) if len(shifts) == 1 else jax.vmap(gaps)(values + shifts).ravel()

    candidates = jnp.where(held, fixed, _candidates(layout, sketch, anchor))
    scores = jax.vmap(lambda values: total_of_costly(misfit(values) ** 2))(candidates)
    scores = jnp.where(jnp.isfinite(scores), scores, jnp.finfo(fixed.dtype).max)
    frame = frame_at(layout, candidates[jnp.argmin(scores)], age.value, misfit)

    start, lower = chart.coordinates(frame.origin, frame), chart.lower.astype(fixed.dtype)
    found = least_squares(lambda u: misfit(chart.values(u, frame)), start, lower, held)
    best = layout.build(chart.values(found, frame))
    runs = min(6 if count <= 2 else 12, len(candidates))
    # Every third run comes first, since only the first few may be followed.
    order = np.argsort(np.arange(runs) % 3, kind="stable")
    in_run = np.arange(len(candidates)) * runs // len(candidates) == order[:, None]
    spares = candidates[jnp.argmin(jnp.where(in_run, scores, jnp.inf), axis=1)]
    return [best, *(layout.build(jnp.unstack(values)) for values in jnp.unstack(spares))]
