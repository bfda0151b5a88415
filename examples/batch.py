"""Fit the rotor blade data, then a batch of simulated life tests."""

import numpy as np

import jaxhaz as jh

fit = jh.fit(jh.Loglog, jh.datasets.main_rotor_blade())
mttf = fit.estimate(lambda model: model.mean())
print(fit, f"\nMTTF {mttf.value:.1f} hours (95%: {mttf.lower:.1f} to {mttf.upper:.1f})\n")

lives = 100 * np.random.default_rng(0).weibull(1.5, size=(10_000, 100))
print(jh.fit(jh.Weibull, jh.Lifetimes(np.minimum(lives, 113), lives < 113)))
