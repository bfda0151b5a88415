"""A burn-in time and the length of a life test, each chosen by gradient descent."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from scipy.optimize import minimize

import jaxhaz as jh

TUB, WEIBULL = jh.Bathtub(0.02, 0.1, 0.05), jh.Weibull(1.5, 100.0)


def burn_in_cost(hours: Any) -> Any:
    """Of the oven, of the units that it scraps, and of failures within a warranty of 2."""
    passing = TUB.survival(hours)
    return (0.05 * hours + 1) / passing + 30 * (1 - TUB.survival(hours + 2) / passing)


def b10_variance(length: Any) -> Any:
    """Of log B10, when a budget of 10,000 buys units at 50 each and 1 for each unit of time."""
    information = jh.fisher_information(WEIBULL, jh.CensorAt(length), units=10_000 / (50 + length))
    slope = jnp.array(jax.tree.leaves(jax.grad(lambda m: jnp.log(m.quantile(0.1)))(WEIBULL)))
    return slope @ jnp.linalg.solve(information, slope)


def best(cost: Callable[[Any], Any], start: float) -> float:
    with jax.enable_x64(True):
        step = jax.jit(jax.value_and_grad(lambda u: jnp.log(cost(start * jnp.exp(u[0])))))
        return float(start * jnp.exp(minimize(step, [0.0], jac=True, tol=1e-8).x[0]))


def main() -> tuple[float, float]:
    hours, length = best(burn_in_cost, 0.1), best(b10_variance, 100.0)
    print(f"Burn in for {hours:.4f}. Run the life test for {length:.2f}.")
    return hours, length


if __name__ == "__main__":
    main()
