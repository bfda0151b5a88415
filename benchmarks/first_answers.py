"""How long a new process takes to its first answer, with no cache on disk.

The unit is a process that imports lifelines and fits one Weibull, timed in turn with each job.
"""

import compileall
import os
import statistics
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.testing import assert_allclose
from scipy import optimize, special

import jaxhaz as jh
from examples import trial_power

from . import peers
from .harness import bound, python, report

DATA = """
import numpy as np
rng = np.random.default_rng(0)
lives = 100 * rng.weibull(1.5, (10_000, 100))
t, e = np.minimum(lives, 113), lives < 113
"""
UNIT = "import lifelines; answer = lifelines.WeibullFitter().fit(t[0], e[0]).rho_"
OURS = "import jax.numpy as jnp, jaxhaz as jh; data = jh.Lifetimes(t, e)\n"
ONE = "fit = jh.fit(jh.Weibull, data[0]); print(fit, fit.quantile(0.1))\n"
SHAPE = "answer = np.ravel(fit.params['shape'])[0]"
WRITTEN = """
class Own(jh.Model):
    shape: float = jh.{}()
    s: float = jh.positive()
    def {}(self, t):
        return {}
fit = jh.fit(Own, data)
"""
HUMPED = "self.shape * t ** (self.shape - 1) / (self.s**self.shape + t**self.shape)"
WITH_COVARIATE = """
class Own(jh.Model):
    shape: float = jh.positive()
    scale: float = jh.positive()
    effect: float = jh.real()
    a: float = jh.covariate()
    def hazard(self, t):  # The `where` keeps it from being known as a Weibull.
        scale = self.scale * jnp.exp(self.effect * self.a)
        return jnp.where(t > 0, self.shape / scale * (t / scale) ** (self.shape - 1), 0)
fit = jh.fit(Own, jh.Lifetimes(lives, covariates=table)); print(fit)
"""
WANING = """
class Waning(jh.Model):
    rate: float = jh.positive()
    effect: float = jh.real()
    a: float = jh.covariate()
    def hazard(self, t):
        return self.rate * jnp.exp(self.effect * self.a * jnp.exp(-t / 10))
fit = jh.fit(Waning, jh.Lifetimes(lives, covariates=table)); print(fit)
"""
TABLE = """
x = rng.normal(size=(3, {rows}))
table = dict(a=x[0], b=x[1], c=x[2], lot=np.arange({rows}) % 300)
lives = rng.weibull(1.5, {rows}) * np.exp(x[0])
"""


class Job(NamedTuple):
    name: str
    program: str  # It sets `answer`,
    expected: str  # and this gives the same by other means.
    most: float  # In units.
    tolerance: float = 1e-6


WEIBULL = "peers.rust(t[:1], e[:1])[0, 0]"
JOBS = [
    Job("One Weibull fit, printed, and its B10", ONE + SHAPE, WEIBULL, 1.25),
    Job(
        "That, then survival, the mean, a profile, a bootstrap and another size",
        ONE + "fit.survival(50); fit.estimate(lambda m: m.mean()); jh.bootstrap(fit)\n"
        "jh.profile_interval(fit, 'shape'); jh.fit(jh.Weibull, lives[:4].ravel())\n" + SHAPE,
        WEIBULL,
        3,
    ),
    Job("10,000 Weibull fits", "fit = jh.fit(jh.Weibull, data)\n" + SHAPE, WEIBULL, 1.5),
    Job(
        "10,000 fits of a written log-logistic H",
        WRITTEN.format("positive", "cumulative_hazard", "jnp.log1p((t / self.s) ** self.shape)")
        + SHAPE,
        "peers.rust(t[:1], e[:1], 'loglogistic')[0, 0]",
        2.5,
    ),
    Job(
        "10,000 fits of a written Gompertz h",
        WRITTEN.format("real", "hazard", "self.s * jnp.exp(self.shape * t)")
        + "answer = fit.loglik[0]",
        "jh.fit(jh.Gompertz, jh.Lifetimes(t[0], e[0])).loglik",
        2.5,
    ),
    Job(
        "10,000 fits of a written log-logistic h, as in the README",
        WRITTEN.format("positive", "hazard", HUMPED) + SHAPE,
        "peers.rust(t[:1], e[:1], 'loglogistic')[0, 0]",
        2.5,
    ),
    Job(
        "Three formulas in turn on 700 rows",
        TABLE.format(rows=700) + "for formula in ('a * b + c', 'a + b', 'a'):\n"
        "    family = jh.AcceleratedTime(jh.Weibull, formula)\n"
        "    fit = jh.fit(family, jh.Lifetimes(lives, covariates=table)); print(fit)\n" + SHAPE,
        "regression(700, ['a'])",
        2,
    ),
    Job(
        "`compare`",
        "ranking = jh.compare(data[0]); print(ranking); fit = ranking['Weibull']\n" + SHAPE,
        WEIBULL,
        3,
    ),
    Job(
        "A sweep of three sizes, 2,000 replications each",
        "study = jh.sweep(jh.Weibull(1.5, 100.0), sizes=[20, 50, 100], replications=2000)\n"
        "print(study); answer = round(study.to_frame()['mean'][4], 1)",
        "1.5",
        3,
    ),
    Job(
        "10,000 lognormal fits",
        "answer = jh.fit(jh.LogNormal, data).params['sigma'][0]",
        "peers.rust(t[:1], e[:1], 'lognormal')[0, 1]",
        2.5,
    ),
    Job(
        "A ragged stack of 1,000 Weibull sets of 20 to 1,000",
        "sizes = [100, *rng.integers(20, 1000, 999)]\n"
        "sets = [jh.Lifetimes(t[i:].ravel()[:n], e[i:].ravel()[:n]) for i, n in enumerate(sizes)]\n"
        "fit = jh.fit(jh.Weibull, jh.Lifetimes.stack(sets))\n" + SHAPE,
        WEIBULL,
        2.5,
    ),
    Job(
        "A bootstrap of the three-parameter bathtub",
        "answer = jh.bootstrap(jh.fit(jh.Bathtub, data[0])).original.loglik",
        "jh.fit(jh.Bathtub, jh.Lifetimes(t[0], e[0])).loglik",
        2.5,
    ),
    Job(
        "10,000 gamma fits",
        "answer = jh.fit(jh.Gamma, data).loglik[0]",
        "jh.fit(jh.Gamma, jh.Lifetimes(t[0], e[0])).loglik",
        4,
    ),
    *(
        Job(
            f"1,000 fits of `{family}`",
            f"answer = jh.fit(jh.{family}, data[:1000]).loglik[0]",
            f"jh.fit(jh.{family}, jh.Lifetimes(t[0], e[0])).loglik",
            2.5,
        )
        for family in ("GompertzMakeham", "ExponentiatedWeibull", "GeneralizedGamma")
    ),
    Job(
        "A written h(t, x) on 700 rows: an effect that wanes",
        TABLE.format(rows=700) + WANING + "answer = fit.params['effect']",
        "waning()",
        2.5,
    ),
    Job(
        "The same, with a hazard that has a `where` and is infinite at 0",
        TABLE.format(rows=700) + WITH_COVARIATE + SHAPE,
        "regression(700, ['a'])",
        2.5,
    ),
    Job(
        "A power study of three sizes, 2,000 trials each",
        "from examples.trial_power import simulated; table = simulated(); print(table)\n"
        "answer = table.power.iloc[1]",
        "trial_power.schoenfeld(300)",
        4,
        tolerance=0.05,
    ),
    Job(
        "A category of 300 levels on 5,000 rows",
        TABLE.format(rows=5000) + "family = jh.AcceleratedTime(jh.Weibull, 'a + C(lot)')\n"
        "fit = jh.fit(family, jh.Lifetimes(lives, covariates=table)); print(fit)\n" + SHAPE,
        "regression(5000, ['a', 'lot'])",
        3,
    ),
]
REPORT = "\nprint('\\n', answer, open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"


def regression(rows: int, names: list[str]) -> float:
    """The Weibull's shape, by the Rust peer."""
    from survival import regression as rust

    found: dict = {}
    exec(DATA + TABLE.format(rows=rows), found)
    table = found["table"]
    intercepts = np.eye(300)[table["lot"]] if "lot" in names else np.ones(rows)
    data = rust.SurvregData(found["lives"], np.ones(rows, np.int32), np.c_[intercepts, table["a"]])
    return np.exp(-rust.survreg_fit(data, rust.SurvregDistribution("weibull")).coefficients[-1])


def waning() -> float:
    """The effect, by SciPy, from H in terms of the exponential integral."""
    found: dict = {}
    exec(DATA + TABLE.format(rows=700), found)
    t, a = found["lives"], found["table"]["a"]

    def profile(effect: float) -> float:
        now = effect * a * np.exp(-t / 10)
        return len(t) * np.log((special.expi(effect * a) - special.expi(now)).sum()) - now.sum()

    return optimize.minimize_scalar(profile, (-2, -0.5), tol=1e-10).x


def run_alone(program: str) -> tuple[float, float, float]:
    """Its answer, its peak memory in MiB, and its time."""
    env = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    output, seconds = python("-W", "ignore", "-c", DATA + program + REPORT, env=env)
    answer, memory = map(float, output.splitlines()[-1].split())
    return answer, memory / 1024, seconds


def first_answers() -> None:
    compileall.compile_dir(Path(jh.__file__).parent, quiet=1)  # As installing did for the peers.
    known = {"peers": peers, "jh": jh, "regression": regression}
    known |= {"waning": waning, "trial_power": trial_power}
    exec(DATA, known)
    for job in JOBS:
        ours, units = zip(
            *((run_alone(OURS + job.program), run_alone(UNIT)) for _ in range(3)), strict=True
        )
        assert_allclose([run[0] for run in ours], eval(job.expected, known), job.tolerance)
        seconds, unit = (statistics.median(run[2] for run in x) for x in (ours, units))
        report(job.name, seconds, "one lifelines fit", unit, 1 / job.most)
    memory = max(run[1] for run in ours)
    bound("… its peak memory", f"{memory:.0f} MiB", "1 GiB", memory < 1024)


BENCHMARKS = [first_answers]
