"""Limits at ages outside the fitted law's range of lives, as before an estimated origin.

A curve is level there, so the delta method would call it certain. But the ends of the range are
estimates too, so the limits are read across from those of the quantiles.
"""

import jax
import jax.numpy as jnp
import numpy as np

from .._data.columns import Covariates
from .._model.contract import for_units
from .._model.edges import hazards_anywhere
from .._model.layout import Layout
from .._model.parameters import Parametric
from .._numerics.bands import Estimate, linear, logarithmic
from .._numerics.batching import only_if
from .._numerics.programs import jit
from .._numerics.types import Array, Pair
from .._search.estimator import Optimum
from .delta import delta

_LEVELS = np.append(0, np.exp(np.arange(-30, 7, 1 / 16)))  # Of the cumulative hazard.


def _cumulative_limits(
    optimum: Optimum, at: Array, units: Covariates | None, z: Array, layout: Layout
) -> Pair:
    """The greatest H that is surely reached by each age, and the least that surely is not."""
    levels = jnp.asarray(_LEVELS, at.dtype).reshape((1,) * at.ndim + (-1,))
    units = jax.tree.map(lambda x: x[..., None], units)
    found = delta(lambda model: for_units(model, units).from_exponential(levels), layout, optimum)
    # Each scale is the more cautious on its side.
    earliest, latest = linear(*found, z[::-1]).lower, logarithmic(*found, z[::-1]).upper
    is_reached, is_ahead = latest <= at[..., None], earliest >= at[..., None]
    lower = jnp.where(is_reached, levels, 0.0).max(-1)
    upper = jnp.where(is_ahead, levels, jnp.inf).min(-1)
    return jnp.where(is_reached[..., -1], jnp.inf, lower), jnp.where(is_ahead[..., 1], 0.0, upper)


@jit
def widened(
    found: Estimate,
    is_level: Array,
    optimum: Optimum,
    at: Array,
    units: Covariates | None,
    z: Array,
    curve: str,
    layout: Layout,
) -> Estimate:
    """The limits of a survival, a cdf or a cumulative hazard. The hazard's are unknown."""
    optimum, at, units = jax.lax.stop_gradient((optimum, at, units))
    units = jax.tree.map(lambda x: x.reshape(x.shape + (1,) * at.ndim), units)
    z = z[::-1] if curve == "survival" else z

    def log_cumulative(model: Parametric) -> Array:
        """Unlike H itself, this is infinite only outside the range."""
        return hazards_anywhere(for_units(model, units), at).log_cumulative

    def mended() -> Estimate:
        least, most = _cumulative_limits(optimum, at, units, z, layout)
        lower, upper = {
            "survival": (jnp.exp(-most), jnp.exp(-least)),
            "cdf": (-jnp.expm1(-least), -jnp.expm1(-most)),
            "cumulative_hazard": (least, most),
            "hazard": (jnp.where(found.value == 0, 0.0, jnp.nan), jnp.nan),
        }[curve]
        is_outside = jnp.isinf(delta(log_cumulative, layout, optimum)[0])
        is_doubtful = is_level & is_outside & (least < most)
        pairs = zip((found.value, jnp.nan, lower, upper), found, strict=True)
        return Estimate(*(jnp.where(is_doubtful, new, old) for new, old in pairs))

    return only_if(jnp.any(is_level), mended, found)
