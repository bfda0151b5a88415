"""Do intervals and p-values mean what they say? `python -m benchmarks.calibration`."""

import warnings
from typing import Any

import numpy as np
from scipy import optimize, stats

import jaxhaz as jh

from .harness import line


def intervals(data: jh.Lifetimes, model: jh.Model) -> dict[str, jh.Estimate]:
    fit, found = jh.fit(type(model), data), {}
    for name, value in fit.params.items():
        found[f"Wald {name}"] = jh.Estimate(value, np.nan, *fit.confint()[name])
        found[f"profile {name}"] = jh.Estimate(value, np.nan, *jh.profile_interval(fit, name))
    return found


def pvalues(data: jh.Lifetimes, model: jh.Model, key: Any) -> dict[str, Any]:
    tests = jh.goodness_of_fit(jh.fit(type(model), data), 199, seed=key)
    return {name: getattr(tests, name).pvalue for name in tests._fields[:3]}


def truth(model: jh.Model) -> dict[str, Any]:
    return {f"{kind} {name}": x for kind in ("Wald", "profile") for name, x in model.params.items()}


def censoring(model: jh.Model) -> jh.CensorRandomly:
    """Exponential, at the rate that censors 30%."""
    lives = model.quantile((np.arange(1000) + 0.5) / 1000)
    return jh.CensorRandomly(
        jh.Exponential(optimize.brentq(lambda rate: np.exp(-rate * lives).mean() - 0.7, 0, 1))
    )


def forecasts(units: int, stop: float, begin: float, end: float, sets: int = 2000) -> None:
    """Fleets of one age, and how many of their survivors then do fail between two ages."""
    lives = 100 * np.random.default_rng(units).weibull(1.5, (sets, units))
    with warnings.catch_warnings(action="ignore", category=jh.FitWarning):
        fit = jh.fit(jh.Weibull, jh.CensorAt(stop)(lives))
    found = jh.forecast(fit, [begin - stop, end - stop], cumulative=False)
    came = ((lives > begin) & (lives <= end)).sum(1)
    covered = ((found.lower[:, 1] <= came) & (came <= found.upper[:, 1]))[fit.ok]
    period = f", for ages {begin} to {end}" if begin > stop else ""
    error = covered.std() / len(covered) ** 0.5
    line(
        "Weibull",
        f"forecast, from {(lives <= stop).sum(1).mean():.0f} failures among {units}{period}",
        f"covers {covered.mean():.1%} ± {error:.1%} of {len(covered):,}",
    )


def main() -> None:
    line("Family", "Interval or test", "Result")
    line("---", "---", "---")
    for model in (jh.Weibull(1.5, 100.0), jh.Loglog(0.8, 100.0)):
        name, study = type(model).__name__, {"sizes": 50, "censoring": censoring(model)}
        frame = jh.sweep(
            model, replications=20_000, estimators=intervals, truth=truth, **study
        ).to_frame()
        for row in frame.itertuples():
            line(
                name,
                row.quantity,
                f"covers {row.coverage:.1%} ± {row.coverage_stderr:.1%} of {row.intervals:,}",
            )
        result = jh.sweep(
            model, replications=2_000, estimators=pvalues, keep=True, block=1, **study
        )
        for test, p in zip(result.to_frame().quantity, result.estimates, strict=True):
            distance = stats.kstest(p - 0.0025, "uniform").statistic
            line(name, test, f"rejects {np.mean(p <= 0.05):.1%} at 5%; {distance:.3f} from uniform")
    for units, stop, ahead in [(50, 40, 40), (200, 10, 20), (1000, 15, 15)]:
        forecasts(units, stop, stop, stop + ahead)
    for units, stop in [(200, 10), (1000, 15)]:
        for begin in (40, 100, 200):
            forecasts(units, stop, begin, begin + 20)


if __name__ == "__main__":
    main()
