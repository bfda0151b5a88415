"""A hazard that comes from a differential equation: wear that speeds up its own growth."""

import diffrax
import jax.numpy as jnp
import numpy as np

import jaxhaz as jh


def change(t, state, model):
    """The wear grows logistically, and the hazard is in proportion to it."""
    wear, _ = state
    return model.speed * wear * (1 - wear), model.worst * wear


class Wearing(jh.Model):
    speed: float = jh.positive(time=-1)
    worst: float = jh.positive(time=-1)

    def cumulative_hazard(self, t):
        # H is a state of the equation, so one solution gives it. A fit needs forward mode.
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(change), diffrax.Tsit5(), 0.0, t, t / 64, (0.05 + 0 * t, 0 * t), self,
            adjoint=diffrax.ForwardMode(), max_steps=65, throw=False,
        )  # fmt: skip
        return solution.ys[1][0]


class Solved(jh.Model):
    """The same law in closed form."""

    speed: float = jh.positive(time=-1)
    worst: float = jh.positive(time=-1)

    def cumulative_hazard(self, t):
        return self.worst / self.speed * jnp.log1p(0.05 * jnp.expm1(self.speed * t))


def main():
    lives = Solved(0.5, 0.3).from_exponential(np.random.default_rng(0).exponential(size=100))
    fits = jh.fit(Wearing, lives), jh.fit(Solved, lives)
    print(*fits, sep="\n\n")
    return fits


if __name__ == "__main__":
    main()
