"""A hierarchical model under NUTS, with a Weibull scale for each fleet. Needs NumPyro."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions

import jaxhaz as jh
from jaxhaz.numpyro import observe

TRUTH = {"shape": 1.8, "centre": 4.0, "spread": 0.4}


def model(data: jh.Lifetimes) -> None:
    shape = numpyro.sample("shape", distributions.LogNormal(0, 1))
    centre = numpyro.sample("centre", distributions.Normal(0, 10))
    spread = numpyro.sample("spread", distributions.HalfNormal(1))
    with numpyro.plate("fleets", len(data)):
        log_scale = numpyro.sample("log_scale", distributions.Normal(centre, spread))
    observe("lives", jh.Weibull(shape, jnp.exp(log_scale)[:, None]), data)


def main(fleets: int = 40, draws: int = 1000) -> dict[str, Any]:
    scales = np.random.default_rng(0).lognormal(TRUTH["centre"], TRUTH["spread"], (fleets, 1))
    data = jh.simulate(
        jh.Weibull(TRUTH["shape"], scales), jax.random.key(0), (fleets, 30), jh.CensorAt(70.0)
    )
    sampler = numpyro.infer.MCMC(
        numpyro.infer.NUTS(model), num_warmup=draws // 2, num_samples=draws, progress_bar=False
    )
    sampler.run(jax.random.key(1), data)
    samples = {name: np.asarray(sampler.get_samples()[name]) for name in TRUTH}
    for name, x in samples.items():
        print(f"{name}: true {TRUTH[name]}, posterior {x.mean():.3f} +- {x.std():.3f}")
    return samples


if __name__ == "__main__":
    main()
