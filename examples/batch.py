"""Fit ten thousand simulated life tests in one call."""

import numpy as np

import jaxhaz as jh

if __name__ == "__main__":
    lives = 100 * np.random.default_rng(0).weibull(1.5, size=(10_000, 100))
    print(jh.fit(jh.Weibull, jh.Lifetimes(np.minimum(lives, 113), lives < 113)))
