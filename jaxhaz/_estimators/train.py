"""Minibatch training, for models too large for Newton's method."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from .._data.lifetimes import Lifetimes, records
from .._errors import DataError, FitError
from .._numerics.types import Array, T, U
from .._numerics.uniform import need_key
from .._progress import progress_bar

if TYPE_CHECKING:
    import optax

_SPELLS = " Under accelerated time a spell needs those before it, so put all the rows in one batch."


def _has_spells(x: object) -> bool:
    return isinstance(x, Lifetimes) and records(x).has_spells


def train(
    loss: Callable[[T, U], ArrayLike],
    params: T,
    data: U,
    optimizer: "optax.GradientTransformation",
    *,
    key: jax.Array,
    epochs: int = 100,
    batch_size: int = 256,
    progress: bool | None = None,
) -> tuple[T, np.ndarray]:
    """Minimise a loss by minibatches with an Optax optimiser, in JAX's current precision.

    It returns the trained parameters and each epoch's mean loss.

    Args:
        loss: A JAX function of the parameters and a batch.
        params: Any pytree, whose floating arrays are trained.
        data: Any pytree with the units on the first axis, such as `(features, lifetimes)`.
        optimizer: Such as `optax.adam(0.01)`.
        key: A JAX random key.
        epochs: Each shuffles the units into whole batches.
        batch_size: Units in each step.
        progress: Whether to show a progress bar; by default only on a terminal.
    """
    import optax

    need_key(key)
    optimizer = optax.with_extra_args_support(optimizer)
    data = jax.tree.map(jnp.asarray, data)
    lengths = {x.shape[:1] for x in jax.tree.leaves(data)}
    if len(lengths) != 1 or () in lengths:
        raise DataError(
            f"The arrays in `data` must share a first axis, but have {sorted(lengths)}."
        )
    if batch_size < 1:
        raise ValueError(f"`batch_size` must be at least 1, not {batch_size}.")
    ((count,),) = lengths
    size = min(batch_size, count)
    has_spells = any(map(_has_spells, jax.tree.leaves(data, _has_spells)))
    params = jax.tree.map(lambda x: np.asarray(x) if isinstance(x, float) else x, params)
    trained, rest = eqx.partition(params, eqx.is_inexact_array)

    @jax.jit
    def epoch(state: tuple[T, object], data: U, key: Array) -> tuple[tuple[T, object], Array]:
        def step(state: tuple[T, object], rows: Array) -> tuple[tuple[T, object], Array]:
            drawn = jax.tree.map(lambda x: x[rows], data, is_leaf=_has_spells)
            batch = data if has_spells and size == count else drawn

            def on_batch(params: T) -> ArrayLike:
                return loss(eqx.combine(params, rest), batch)

            value, gradient = jax.value_and_grad(on_batch)(state[0])
            # A line search or a schedule may need more than the gradient.
            updates, memory = optimizer.update(
                gradient, state[1], state[0], value=value, grad=gradient, value_fn=on_batch
            )
            return (eqx.apply_updates(state[0], updates), memory), value

        order = jax.random.permutation(key, count)[: count - count % size]
        state, values = jax.lax.scan(step, state, order.reshape(-1, size))
        finite = jnp.array([jnp.isfinite(x).all() for x in jax.tree.leaves(state[0])]).all()
        return state, jnp.where(finite, values.mean(), jnp.nan)

    trained = jax.tree.map(jnp.asarray, trained)
    state, losses = (trained, optimizer.init(trained)), []
    with progress_bar("Training", epochs, progress) as advance:
        for number in range(epochs):
            state, value = epoch(state, data, jax.random.fold_in(key, number))
            if not np.isfinite(value):
                raise FitError(
                    f"The loss or its gradient was not finite in epoch {number + 1}. Lower the "
                    "learning rate; for a support that ends, give jh.from_unconstrained `longest`."
                    + _SPELLS
                    * (has_spells and size < count)
                )
            losses.append(float(value))
            advance(1)
    return eqx.combine(state[0], rest), np.array(losses)
