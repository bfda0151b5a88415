"""An Equinox network predicts each unit's bathtub hazard from its covariates."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optax

import jaxhaz as jh

TEST_LENGTH = 12.0


def fleet(key: Any, units: int) -> tuple[Any, jh.Lifetimes]:
    """Poor assembly brings early failures, and load brings wear."""
    first, second = jax.random.split(key)
    x = jax.random.normal(first, (units, 3))
    assembly, load, _ = x.T
    truth = jh.Bathtub(
        0.01 * jnp.exp(-1.5 * assembly), 0.08 * jnp.exp(0.8 * load), 0.06 * jax.nn.sigmoid(load**2)
    )
    return x, jh.simulate(truth, second, units, jh.CensorAt(TEST_LENGTH))


def loss(network: Any, batch: tuple[Any, jh.Lifetimes]) -> Any:
    x, lives = batch
    model = jh.from_unconstrained(jh.Bathtub, jax.vmap(network)(x) - 2, longest=TEST_LENGTH)
    return -jh.log_likelihood(model, lives).mean()


def main(units: int = 20_000, epochs: int = 30) -> tuple[float, float]:
    keys = jax.random.split(jax.random.key(0), 4)
    seen, unseen = fleet(keys[0], units), fleet(keys[1], units)
    network = eqx.nn.MLP(3, 3, width_size=16, depth=2, activation=jnp.tanh, key=keys[2])
    network, _ = jh.train(loss, network, seen, optax.adam(3e-3), key=keys[3], epochs=epochs)
    ours = -float(loss(network, unseen))
    plain = float(jh.log_likelihood(jh.fit(jh.Bathtub, seen[1]).model, unseen[1]).mean())
    print(f"Held-out log-likelihood per unit: network {ours:.4f}, no covariates {plain:.4f}")
    return ours, plain


if __name__ == "__main__":
    main()
