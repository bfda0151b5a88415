"""Choose the stresses and the allocation of an accelerated test, by gradient.

The aim is the least variance of log B10 in use. The test lasts 1,000 hours, and may not be hotter
than 180 °C.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxhaz as jh

USE, HOTTEST, UNITS = 80.0, 180.0, 100
GUESS = jh.AcceleratedTime(jh.Weibull, "I(arrhenius(celsius) - 25.6)").with_coefficients(
    {"shape": 2.0, "scale": 300.0, "time:I(arrhenius(celsius) - 25.6)": 0.7}
)


def variance(plan):
    """`plan` is the two temperatures, and the share of the units at the lower."""
    units = UNITS * jnp.stack([plan[2], 1 - plan[2]])
    information = jh.fisher_information(
        GUESS, jh.CensorAt(1000.0), units, covariates={"celsius": plan[:2]}
    )
    slopes = jax.grad(lambda m: jnp.log(m.given(celsius=USE).quantile(0.1)))(GUESS)
    gradient = jnp.stack(list(slopes.params.values()))
    return gradient @ jnp.linalg.solve(information, gradient)


def main():
    with jax.enable_x64(True):
        step, sizes = (
            jax.jit(jax.value_and_grad(lambda x: variance(x * sizes))),
            np.array([100, 100, 1]),
        )
        bounds = np.array([[USE, 170], [171, HOTTEST], [0.05, 0.95]]) / sizes[:, None]
        best = optimize.minimize(step, [1.5, 1.75, 0.5], jac=True, bounds=bounds)
    low, high, share = plan = best.x * sizes
    print(f"Test {share:.0%} of the units at {low:.0f} °C, and the rest at {high:.0f} °C.")
    print(f"The standard error of log B10 at {USE:.0f} °C will be {np.sqrt(best.fun):.3f}.")
    return plan, best.fun


if __name__ == "__main__":
    main()
