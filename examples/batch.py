"""Fit ten thousand simulated life tests in one call, with a family written here as its hazard."""

import time

import numpy as np

import jaxhaz as jh


class Fatigue(jh.Model):
    k: float = jh.positive()
    s: float = jh.positive()

    def hazard(self, t):
        return self.k * t ** (self.k - 1) / (self.s**self.k + t**self.k)


if __name__ == "__main__":
    lives = 100 * np.exp(np.random.default_rng(0).logistic(size=(10_000, 100)) / 3)
    data = jh.Lifetimes(np.minimum(lives, 113), lives < 113)
    print(jh.fit(Fatigue, data))
    start = time.perf_counter()
    fit = jh.fit(Fatigue, data)
    each = (time.perf_counter() - start) / len(fit)
    print(
        f"\nOnce compiled: {each * 1e6:.1f} microseconds a fit, or {1 / each:,.0f} fits a second."
    )
