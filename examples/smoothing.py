"""A smooth hazard of many steps, whose penalty is tuned by gradient on held-out data."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxhaz as jh

EDGES = np.linspace(0, 10, 21)


class Steps(jh.Model):
    log_rate: jax.Array = jh.real(size=20)

    def cumulative_hazard(self, t):
        spent = jnp.clip(t - EDGES[:-1], 0, np.append(np.diff(EDGES)[1:], np.inf))
        return (jnp.exp(self.log_rate) * spent).sum(-1)


def lives(seed: int) -> jh.Lifetimes:
    e = np.random.default_rng(seed).exponential(size=300)
    return jh.CensorAt(10.0)(jh.Hjorth(0.03, 0.4, 1.5).from_exponential(e))


SEEN, HELD_OUT = lives(0), lives(1)


def smoothed(log_weight: jax.Array) -> jh.Fit:
    def roughness(model):
        return jnp.exp(log_weight) * (jnp.diff(model.log_rate, 2) ** 2).sum()

    return jh.fit(Steps, SEEN, penalty=roughness)


@jax.jit
@jax.value_and_grad
def held_out_loss(log_weight: jax.Array) -> jax.Array:
    return -jh.log_likelihood(smoothed(log_weight).model, HELD_OUT).sum()


def main() -> float:
    log_weight = 0.0
    with jax.enable_x64(True):
        for _ in range(60):
            loss, slope = held_out_loss(log_weight)
            log_weight -= float(jnp.clip(slope, -1, 1)) / 2
    print(f"Weight {np.exp(log_weight):.3g}, held-out log-likelihood {-float(loss):.2f}")
    return log_weight


if __name__ == "__main__":
    main()
