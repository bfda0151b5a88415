"""A gradient step for a network's hazard, beside the same loss written by hand."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import jaxhaz as jh

from .harness import race, report


def _hazard(net: eqx.nn.MLP, x: jax.Array, t: jax.Array) -> jax.Array:
    return jnp.exp(net(jnp.append(x, t)))


class Neural(jh.Model):
    net: eqx.nn.MLP
    x: jax.Array = jh.real(size=5)

    def hazard(self, t: jax.Array) -> jax.Array:
        return _hazard(self.net, self.x, t)


def by_hand(net: eqx.nn.MLP, x: jax.Array, t: jax.Array, nodes: int = 16) -> jax.Array:
    u, w = (y.astype(t.dtype) for y in np.polynomial.legendre.leggauss(nodes))

    def row(x: jax.Array, t: jax.Array) -> jax.Array:
        spent = jax.vmap(lambda u: _hazard(net, x, t * (u + 1) / 2))(u) @ w * t / 2
        return jnp.log(_hazard(net, x, t)) - spent

    return jax.vmap(row)(x, t)


def by_jaxhaz(net: eqx.nn.MLP, x: jax.Array, t: jax.Array) -> jax.Array:
    return jh.log_likelihood(Neural(net, x), t)


def _race(name: str, activation, tolerance: float, cost: float) -> None:
    rng = np.random.default_rng(0)
    x, t = jnp.array(rng.normal(size=(128, 5)), "f"), jnp.array(rng.exponential(size=128), "f")
    net = eqx.nn.MLP(6, "scalar", 32, 2, activation, key=jax.random.key(0))

    def steps(loss):
        step = eqx.filter_jit(eqx.filter_grad(lambda net, *data: loss(net, *data).mean()))
        return lambda: jax.block_until_ready([step(net, x, t) for _ in range(20)])

    ours, hand = race(steps(by_jaxhaz), steps(by_hand))
    assert_allclose(by_jaxhaz(net, x, t), by_hand(net, x, t, 400), tolerance, tolerance / 10)
    work = f"A gradient step of a {name} network's hazard, 128 rows"
    report(work, ours.seconds / 20, "16 nodes by hand", hand.seconds / 20, 1 / cost, ours.first)


def networks() -> None:
    _race("tanh", jnp.tanh, 1e-4, 4)
    _race("ReLU", jax.nn.relu, 1e-3, 10)


BENCHMARKS = [networks]
