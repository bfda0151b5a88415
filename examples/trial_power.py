"""The power of a two-arm trial by simulation, beside Schoenfeld's (1983) formula."""

from statistics import NormalDist

import jax.numpy as jnp
import numpy as np

import jaxhaz as jh

EFFECT = -0.4  # The log of the hazard ratio.
TRUTH = jh.ProportionalHazards(jh.Exponential(0.2), "arm").with_coefficients({"hazard:arm": EFFECT})
PLAN = [jh.StaggeredEntry(accrual=2.0, follow_up=3.0), jh.CensorRandomly(jh.Exponential(0.05))]


def schoenfeld(size):
    # The information on the log of the rate is the expected number of events.
    information = jh.fisher_information(TRUTH, PLAN, size / 2, covariates={"arm": [0, 1]})
    events = information[0, 0] * 0.2**2
    return NormalDist().cdf(abs(EFFECT) * np.sqrt(events) / 2 - NormalDist().inv_cdf(0.975))


def simulated(replications=2000):
    study = jh.sweep(
        TRUTH,
        sizes=[200, 300, 400],
        replications=replications,
        covariates=lambda key, n: {"arm": jnp.arange(n) % 2},
        censoring=PLAN,
    )
    return study.to_frame().query("quantity == 'hazard:arm'")[["size", "power", "power_stderr"]]


def main(replications=2000):
    table = simulated(replications)
    table["Schoenfeld"] = [schoenfeld(size) for size in table["size"]]
    print(table.round(3).to_string(index=False))
    return table


if __name__ == "__main__":
    main()
