"""A network of age alone, trained as a hazard in float32, finds a bathtub."""

import equinox as eqx
import jax
import jax.numpy as jnp
import optax

import jaxhaz as jh

TRUTH = jh.Hjorth(0.04, 0.6, 2.0)


class Neural(jh.Model):
    net: eqx.nn.MLP

    def hazard(self, t):
        return jnp.exp(self.net(jnp.stack([t / 5, jnp.log1p(t)])) - 1)


def loss(model: Neural, batch: jh.Lifetimes) -> jax.Array:
    return -jh.log_likelihood(model, batch).mean()


def main(units: int = 8000, epochs: int = 150) -> Neural:
    keys = jax.random.split(jax.random.key(0), 3)
    data = jh.simulate(TRUTH, keys[0], units, jh.CensorAt(10.0))
    model = Neural(eqx.nn.MLP(2, "scalar", 16, 1, activation=jnp.tanh, key=keys[1]))
    optimizer = optax.adam(optax.cosine_decay_schedule(0.05, 4 * epochs))
    model, _ = jh.train(
        loss, model, data, optimizer, key=keys[2], epochs=epochs, batch_size=units // 4
    )
    ages = jnp.array([0.2, 2.0, 8.0])
    print(f"Hazard at {ages}: network {model.hazard(ages)}, truth {TRUTH.hazard(ages)}")
    return model


if __name__ == "__main__":
    main()
