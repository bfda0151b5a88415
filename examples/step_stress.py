"""A step-stress test, by cumulative exposure (Nelson 1980): each step has its own pace."""

import jax.numpy as jnp
import numpy as np

import jaxhaz as jh

STARTS = np.array([0.0, 100.0, 160.0])  # Hours at which each step begins.
VOLTS = np.array([1.0, 1.5, 2.2])  # Relative to the voltage of use.
STOP = 200.0


def log_likelihood(p, data):
    pace = VOLTS ** p["power"]
    spent = jnp.clip(data.time[:, None] - STARTS, 0, np.diff(STARTS, append=np.inf))
    at_use = jh.Lifetimes(spent @ pace, data.event)
    step = (data.time[:, None] > STARTS).sum(1) - 1
    return jh.log_likelihood(p["life"], at_use) + data.event * jnp.log(pace)[step]


def tested(units: int) -> jh.Lifetimes:
    """Weibull lives of shape 2 and scale 400 at use, which shorten as the cube of the voltage."""
    lives = 400 * np.random.default_rng(0).weibull(2.0, units)
    clock = np.append(STARTS, STOP)
    aged = np.append(0, np.cumsum(np.diff(clock) * VOLTS**3))
    return jh.Lifetimes(np.interp(lives, aged, clock), lives < aged[-1])


def main(units: int = 300) -> jh.Fit:
    fit = jh.fit_likelihood(
        log_likelihood, {"life": jh.Weibull(1.0, 200.0), "power": 1.0}, tested(units)
    )
    print(fit)
    print("B10 life at use:", fit.estimate(lambda p: p["life"].quantile(0.1), scale="log"))
    return fit


if __name__ == "__main__":
    main()
