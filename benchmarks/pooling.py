"""Random effects: how fast, and how well they cover."""

import warnings
from functools import partial

import numpy as np
from numpy.testing import assert_allclose

import jaxhaz as jh

from .first_answers import OURS, UNIT, run_alone
from .harness import bound, line, measure, race, report

PARTS = jh.RandomEffects(jh.Weibull, by="part", on="scale")


def parts(groups: int, units: int, stop: float, seed: int = 0) -> tuple[np.ndarray, jh.Lifetimes]:
    """Each group's true scale, and the data."""
    rng = np.random.default_rng(seed)
    scales = 100 * np.exp(rng.normal(0, 0.5, groups))
    lives = scales.repeat(units) * rng.weibull(1.5, groups * units)
    labels = {"part": np.arange(groups).repeat(units)}
    return scales, jh.Lifetimes(np.minimum(lives, stop), lives < stop, covariates=labels)


def random_effects() -> None:
    program = OURS + (
        "u = rng.normal(0, 0.5, 10_000).repeat(20); t = lives.ravel()[:200_000] * np.exp(u)\n"
        "groups = {'g': np.arange(200_000) // 20}\n"
        "data = jh.Lifetimes(np.minimum(t, 30), t < 30, covariates=groups)\n"
        "answer = jh.fit(jh.RandomEffects(jh.Weibull, 'g', 'scale'), data).params['variance:scale']"
    )
    runs = [(run_alone(program), run_alone(UNIT)) for _ in range(3)]
    (variance, memory, cold), (_, _, unit) = np.median(runs, 0)
    assert_allclose(variance, 0.25, 0.1)
    few, many = (measure(partial(jh.fit, PARTS, parts(n, 20, 30)[1]), 2) for n in (10**4, 10**5))
    work = "10,000 groups of 20 with a normal effect"
    report(f"{work}, in a new process", cold, "one lifelines fit", unit, 1 / 4)
    bound("… its peak memory", f"{memory:.0f} MiB", "1 GiB", memory < 1024)
    report("… warm", few.seconds, "one lifelines fit", unit, 1 / 0.7)
    ratio = many.seconds / few.seconds
    bound("… with ten times the groups", f"{ratio:.1f} times", "12", ratio <= 12)


def gamma_frailty() -> None:
    from surpyval import Weibull, Frailty  # noqa: I001

    data = parts(1000, 20, 30)[1]
    labels = data.covariates["part"]
    ours, theirs = race(
        partial(jh.fit, jh.RandomEffects(jh.Weibull, "part", "hazard", "gamma"), data),
        lambda: Frailty(Weibull).fit(data.time, c=1 - data.event, groups=labels),
        3,
    )
    assert_allclose(ours.result.params["variance:hazard"], theirs.result.theta, 1e-3)
    report(
        "A gamma frailty, 1,000 groups of 20",
        ours.seconds,
        "surpyval",
        theirs.seconds,
        None,
        ours.first,
    )


def pooled_coverage() -> None:
    """500 groups of 30 units, with about two failures each, ten times over."""
    covered, none, pooled, apart = [], [], [], []
    for seed in range(10):
        scales, data = parts(500, 30, 14.5, seed)
        truth, events = jh.Weibull(1.5, scales).quantile(0.1), data.event.reshape(500, 30)
        b10 = jh.fit(PARTS, data).quantile(0.1, 0.9, given={"part": np.arange(500)})
        with warnings.catch_warnings(action="ignore", category=jh.FitWarning):
            each = jh.fit(jh.Weibull, jh.Lifetimes(data.time.reshape(500, 30), events))
        covered += list((b10.lower < truth) & (truth < b10.upper))
        none += list(~events.any(1))
        pooled += list(np.log(b10.value / truth))
        apart += list(np.log(each.model.quantile(0.1) / truth))
    share, bare = np.mean(covered), np.mean(np.array(covered)[none])
    figure = f"{share:.1%}; {bare:.1%} of the {np.mean(none):.0%} with no failure"
    bound("Coverage of 90% limits on each group's B10", figure, "87 to 93%", 0.87 <= share <= 0.93)
    errors = (np.sqrt(np.nanmean(np.square(x))) for x in (pooled, apart))
    figure = "{:.2f} pooled; {:.2f} apart, where there is an estimate".format(*errors)
    line("… root mean square error of log B10", figure, *[""] * 5)


BENCHMARKS = [random_effects, gamma_frailty, pooled_coverage]
