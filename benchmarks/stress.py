"""Is a fit ever silently wrong? `python -m benchmarks.stress [float32] [family ...]`."""

import multiprocessing
import sys
import warnings
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxhaz as jh
from jaxhaz._model.contract import Trait, has
from jaxhaz._model.layout import Layout

from .harness import line
from .scenarios import FAMILIES, USERS, Array, scenarios

# The costlier a family's fits, the fewer.
SETS = dict.fromkeys(FAMILIES, 1200) | {
    name: count
    for count, names in {
        7200: "Exponential Weibull LogNormal LogLogistic Lomax Normal LinearHazard Gompertz Loglog "
        "AcarDecreasing PiecewiseExponential RoystonParmar",
        2400: "Bathtub ModifiedWeibull",
        400: "Siler Series Parallel Mixture RoughSeries RoughMixture",
        120: "GeneralizedGamma AcarGammaBathtub",
    }.items()
    for name in names.split()
}
SEARCHED = 40


def _search(loss: Any, truth: Array, size: Array, rng: Any) -> tuple[float, bool]:
    """SciPy's best of six starts, and whether that is a clear maximum away from every limit."""

    def f(x: Array) -> Array:
        value, gradient = loss(truth + size * x)
        return (
            (float(value), size * np.asarray(gradient))
            if np.isfinite([value, *gradient]).all()
            else (1e30, 0 * x)
        )

    starts = [0 * truth, *rng.normal(0, 1.5, (5, len(truth)))]
    best = min((optimize.minimize(f, x, jac=True, tol=1e-7) for x in starts), key=lambda r: r.fun)
    curvature = (
        np.array([f(best.x + h)[1] - f(best.x - h)[1] for h in 1e-5 * np.eye(len(truth))]) / 2e-5
    )
    clear = np.abs(best.jac).max() < 1e-4 and np.linalg.eigvalsh(curvature + curvature.T)[0] > 2e-3
    return -best.fun, bool(clear)


def _by_scipy(model: jh.Model, data: jh.Lifetimes, truth: jh.Model, count: int, rng: Any) -> Array:
    """For the first sets, the best log-likelihood, and whether it is a clear maximum."""
    loss = jax.jit(
        jax.value_and_grad(
            lambda u, d: -jh.log_likelihood(jh.from_unconstrained(model, u), d).sum()
        )
    )
    timed = [domain.low < 0 and bool(domain.time) for domain in Layout.of(model).domains]
    centres, found = jh.to_unconstrained(truth)[:, 0], np.full((len(data), 2), np.nan)
    with jax.enable_x64(True):
        for i, centre in enumerate(centres[:count]):
            one = partial(loss, d=jax.tree.map(jnp.asarray, data[i]))
            found[i] = _search(one, centre, np.where(timed, np.abs(centre), 1), rng)
    return found[:, 0], found[:, 1] == 1


def _in_another_unit(data: jh.Lifetimes) -> jh.Lifetimes:
    """This changes the rounding, and nothing else."""
    lower, upper, entry = (3.7 * x for x in (data.lower, data.upper, data.entry))
    return jh.Lifetimes.between(lower, upper, entry=entry, weight=data.weight)


def trial(
    name: str, sets: int, largest: int, searched: int, dtype: Any = np.float64
) -> dict[str, Array]:
    """For each data set, what became of it."""
    rng, model = np.random.default_rng([largest, *name.encode()]), FAMILIES[name]
    small = largest <= 64
    sizes = np.geomspace(5 if small else 65, largest, sets).astype(int)
    data, truth, own = scenarios(model, rng.permutation(sizes), largest, rng)
    family = USERS.get(name, Layout.of(model).blank)
    fit = jh.fit(family, data, dtype=dtype)
    if dtype != np.float64:
        twin = jh.fit(family, data)
    else:  # Edges and knots are in the data's own unit.
        twin = fit if has(model, Trait.CLOCK) else jh.fit(family, _in_another_unit(data))
    loglik, slack = fit.loglik, 1e-5
    if dtype != np.float64:
        widened = jax.tree.map(lambda x: x.astype(float)[:, None], fit.model)
        loglik, slack = jh.log_likelihood(widened, data).sum(1), 1e-2
    spikes = has(model, Trait.SPIKES)
    again = jh.fit(jax.tree.map(lambda x: x[:, 0], truth), data) if small or spikes else fit
    below = fit.ok & own & ~(loglik >= jh.log_likelihood(truth, data).sum(1) - slack)
    # A search from the truth can only rise. If it changes nothing, it went up a spike.
    by_spike = below & spikes & (np.abs(again.loglik - loglik) < slack)
    best, clear = _by_scipy(model, data, truth, searched, rng)
    beaten = fit.ok & (best > loglik + 10 * slack)
    return {
        "ok": fit.ok,
        "NO_SOLUTION": fit.status == jh.Status.NO_SOLUTION,
        "NOT_CONVERGED": fit.status == jh.Status.NOT_CONVERGED,
        "below the truth": below & ~by_spike,
        "truth by a spike": by_spike,
        "restart: lower": again.ok & fit.ok & (again.loglik > loglik + slack),
        "restart: missed": again.ok & ~fit.ok,
        "ok by rounding": fit.ok & ~twin.ok,
        "SciPy: lower": beaten & clear,
        "SciPy: missed": clear & ~fit.ok,
        "SciPy: limit": beaten & ~clear,
    }


def _counts(name: str, dtype: Any) -> dict[str, int]:
    warnings.simplefilter("ignore")
    if dtype == np.float32:
        parts = [trial(name, SETS[name] // 6, 64, 0, dtype)]
    else:
        parts = [trial(name, SETS[name], 64, SEARCHED), trial(name, 2 + SETS[name] // 240, 5000, 0)]
    keys = [key for key in parts[0] if dtype == np.float64 or "SciPy" not in key]
    return {key: sum(int(part[key].sum()) for part in parts) for key in keys}


def main(arguments: list[str]) -> None:
    dtype = np.float32 if "float32" in arguments else np.float64
    names = [name for name in arguments if name != "float32"] or list(FAMILIES)
    names.sort(key=lambda name: has(FAMILIES[name], Trait.SPIKES))
    # A process for each family, since compiled code is never unloaded.
    with multiprocessing.get_context("spawn").Pool(maxtasksperchild=1) as pool:
        for name, row in zip(names, pool.imap(partial(_counts, dtype=dtype), names), strict=True):
            if name == names[0]:
                line("Family", *row)
                line(*["---"] * (len(row) + 1))
            line(name + " †" * has(FAMILIES[name], Trait.SPIKES), *map(str, row.values()))


if __name__ == "__main__":
    main(sys.argv[1:])
