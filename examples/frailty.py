"""A gamma frailty that each patient's two catheters share.

The data are those of McGilchrist and Aisbett (1991), through R's survival package.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

import jaxhaz as jh


def log_likelihood(p, data):
    """The frailty, of mean 1, integrates out in closed form for each patient."""
    patient, time, infected, sex = data
    risk, variance = jnp.exp(p["sex"] * sex), jnp.exp(p["log_variance"])
    events = jax.ops.segment_sum(infected, patient, 38)
    spent = jax.ops.segment_sum(risk * p["base"].cumulative_hazard(time), patient, 38)
    hazards = jax.ops.segment_sum(infected * jnp.log(risk * p["base"].hazard(time)), patient, 38)
    shape = 1 / variance
    mixing = gammaln(shape + events) - gammaln(shape) + events * p["log_variance"]
    return hazards + mixing - (shape + events) * jnp.log1p(variance * spent)


def main() -> jh.Fit:
    table = np.loadtxt(Path(__file__).with_name("kidney.csv"), delimiter=",", skiprows=1)
    data = table[:, 0].astype(int) - 1, *table[:, 1:].T
    start = {"base": jh.Weibull(1.0, 100.0), "sex": 0.0, "log_variance": 0.0}
    fit = jh.fit_likelihood(log_likelihood, start, data)
    print(fit)
    print("Variance:", fit.estimate(lambda p: jnp.exp(p["log_variance"]), scale="log"))
    return fit


if __name__ == "__main__":
    main()
