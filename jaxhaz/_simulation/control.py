import jax
import jax.numpy as jnp

from .._numerics.bands import Estimate, Side, critical_value, linear
from .._numerics.precision import as_real, evaluate
from .._numerics.types import Array, Values


@jax.jit
def _regress(values: Array, control: Array, mean: Array, z: Array) -> Estimate:
    count, control = values.shape[-1], control - mean[..., None]
    x, y = (a - a.mean(-1, keepdims=True) for a in jnp.broadcast_arrays(control, values))
    varies = (control != control[..., :1]).any(-1)  # If not, it tells nothing.
    squares = jnp.where(varies, (x * x).sum(-1), jnp.inf)
    slope = (x * y).sum(-1) / squares
    noise = ((y - slope[..., None] * x) ** 2).sum(-1) / (count - 1 - varies)
    error = jnp.sqrt(noise * (1 / count + control.mean(-1) ** 2 / squares))
    return linear(values.mean(-1) - slope * control.mean(-1), error, z)


def control_variate(
    values: Values, control: Values, mean: Values, level: float = 0.95, *, side: Side = "both"
) -> Estimate:
    """The mean of some draws, sharpened by regression on others whose mean is known.

    Args:
        values: Draws, on a last axis.
        control: Draws that move with them: any simpler model sampled with the same key.
        mean: The true mean of `control`.
        level: The confidence of the limits.
        side: "both", or "lower" or "upper" for a one-sided limit.
    """
    return evaluate(_regress, *map(as_real, (values, control, mean)), critical_value(level, side))
