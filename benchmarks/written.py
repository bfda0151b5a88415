"""What a fit costs in a batch, for families that a user writes and for the costlier built-ins."""

import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import jaxhaz as jh

from . import peers
from .harness import duration, line, measure, race, report
from .scenarios import FAMILIES


def family(method: str, formula, first=jh.positive) -> type[jh.Model]:
    """With two parameters, and no word of the unit of time."""
    fields = {"__annotations__": {"k": float, "s": float}, "k": first(), "s": jh.positive()}
    return type(jh.Model)("Own", (jh.Model,), fields | {method: lambda m, t: formula(m.k, m.s, t)})


H, h = partial(family, "cumulative_hazard"), partial(family, "hazard")
# Each with the built-in that it must equal, and its greatest cost in Rust Weibull fits.
WRITTEN = {
    "H = `(t / s) ** k`": (H(lambda k, s, t: (t / s) ** k), jh.Weibull, 1 / 10),
    "H = `log1p((t / s) ** k)`": (
        H(lambda k, s, t: jnp.log1p((t / s) ** k)), jh.LogLogistic, 1 / 4,
    ),
    "h = `k / s * (t / s) ** (k - 1)`": (
        h(lambda k, s, t: k / s * (t / s) ** (k - 1)), jh.Weibull, 1 / 4,
    ),
    "H = `s / k * (exp(k * t) - 1)`": (
        H(lambda k, s, t: s / k * (jnp.exp(k * t) - 1), jh.real), jh.Gompertz, 1 / 2,
    ),
    "H = `exp((t / s) ** k) - 1`": (H(lambda k, s, t: jnp.exp((t / s) ** k) - 1), jh.Loglog, 1 / 2),
    "h = `s * exp(k * t)`": (h(lambda k, s, t: s * jnp.exp(k * t), jh.real), jh.Gompertz, 1),
    "h = `k * t ** (k - 1) / (s**k + t**k)`": (
        h(lambda k, s, t: k * t ** (k - 1) / (s**k + t**k)), jh.LogLogistic, 1,
    ),
}  # fmt: skip
BUILT_IN = {
    "Gamma": 1, "AdditiveBathtub": 5, "ExponentiatedWeibull": 5, "GeneralizedGamma": 10,
    "Mixture": 20, "AcarGammaBathtub": 50,
}  # fmt: skip


def _against_rust(name: str, work, sets: int, cost: float):
    times, events = peers.censored_weibull(2000, 100)
    ours, rust = race(work, partial(peers.rust, times, events), 3)
    each = ours.seconds / sets
    report(f"{name}, per fit", each, "Rust Weibull", rust.seconds / 2000, 1 / cost, ours.first)
    return ours.result


def written_families() -> None:
    times, events = peers.censored_weibull(10_000, 100)

    def loglik(family, times=times, events=events):
        return jh.fit(family, jh.Lifetimes(times, events)).loglik

    for name, (own, same, cost) in WRITTEN.items():
        found = _against_rust(name, partial(loglik, own), len(times), cost)
        assert_allclose(found, loglik(same), rtol=0, atol=1e-6, equal_nan=False)
    name, (own, same, cost) = list(WRITTEN.items())[-1]
    small = times[:2000, :20], events[:2000, :20]
    found = _against_rust(f"{name} on sets of 20", partial(loglik, own, *small), 2000, cost)
    assert_allclose(found, loglik(same, *small), rtol=0, atol=1e-6, equal_nan=False)
    name, (own, same, cost) = next(iter(WRITTEN.items()))
    with jax.enable_x64(True):
        mapped = jax.jit(jax.vmap(partial(loglik, own)))
        work = lambda: np.asarray(mapped(times, events))  # noqa: E731
        found = _against_rust(f"{name} under `jit` and `vmap`", work, len(times), cost)
    assert_allclose(found, loglik(same), rtol=0, atol=1e-6, equal_nan=False)


def costly_families() -> None:
    """On draws from their own laws. A few members are checked against fits made one at a time,
    where no search is dropped."""
    rng = np.random.default_rng(0)
    warnings.simplefilter("ignore", jh.FitWarning)  # Some such samples have no maximum.
    for name, cost in BUILT_IN.items():
        draws = rng.exponential(size=(2, 1000, 100)) * [[[1]], [[7 / 3]]]
        lives, limits = FAMILIES[name].from_exponential(draws)
        data = jh.Lifetimes(np.minimum(lives, limits), lives <= limits)
        blank = jax.tree.map(lambda _: None, FAMILIES[name])
        fit = _against_rust(name, partial(jh.fit, blank, data), len(data), cost)
        alone = [jh.fit(blank, data[i : i + 1]).loglik[0] for i in range(20)]
        assert_allclose(fit.loglik[:20], alone, rtol=0, atol=1e-6)


def written_likelihood() -> None:
    times, events = peers.censored_weibull(10_000, 100)

    def weibull(p, data):
        (t, failed), k, s = data, jnp.exp(p["log shape"]), jnp.exp(p["log scale"])
        return failed * jnp.log(k / s * (t / s) ** (k - 1)) - (t / s) ** k

    start = {"log shape": 0.0, "log scale": np.log(50)}
    work = partial(jh.fit_likelihood, weibull, start, (times, events), batch=True)
    fit = _against_rust("A Weibull likelihood written by hand", work, len(times), 1)
    found = np.exp([fit.params[name][:100] for name in start]).T
    assert_allclose(found, peers.rust(times[:100], events[:100]), 1e-6)


def fifty_parameters() -> None:
    edges = np.arange(50) * 2.0
    widths = np.append(np.diff(edges), np.inf)

    class Steps(jh.Model):
        rate: jax.Array = jh.positive(size=50)

        def cumulative_hazard(self, t):
            return (self.rate * jnp.clip(t - edges, 0, widths)).sum(-1)

    (times,), (events,) = peers.censored_weibull(1, 5000)
    timing = measure(partial(jh.fit, Steps, jh.Lifetimes(times, events)), 3)
    deaths = np.histogram(times[events], [*edges, np.inf])[0]
    exposure = np.clip(times[:, None] - edges, 0, widths).sum(0)
    assert_allclose(timing.result.model.rate, deaths / exposure, 1e-6)
    line("One fit of 50 parameters to 5,000 units", *map(duration, timing[1:]), *[""] * 4)


BENCHMARKS = [written_families, written_likelihood, fifty_parameters, costly_families]
