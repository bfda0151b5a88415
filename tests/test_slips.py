"""Every public function, given each other kind of public object, works or says what it wants."""

import inspect
import traceback
import warnings

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxhaz as jh

pytestmark = pytest.mark.exhaustive

LIVES = np.array([3.0, 5, 6, 8, 9, 12, 13, 17])
DATA = jh.Lifetimes(LIVES, covariates={"x": np.arange(8) % 2})
FUNCTIONS = {name: getattr(jh, name) for name in jh.__all__}
FUNCTIONS |= {f"plots.{name}": getattr(jh.plots, name) for name in jh.plots.__all__}
FUNCTIONS = {name: f for name, f in FUNCTIONS.items() if inspect.isfunction(f)}
SUBJECTS = {"data", "family", "fit", "full", "model", "result", "simple", "subject"}


@pytest.fixture(scope="module")
def kinds():
    fit = jh.fit(jh.Weibull, DATA)
    return {
        "family": jh.Weibull,
        "model": fit.model,
        "data": DATA,
        "fit": fit,
        "regression": jh.fit(jh.AcceleratedTime(jh.Weibull), DATA),
        "comparison": jh.compare(DATA, [jh.Weibull]),
        "curve": jh.kaplan_meier(DATA),
        "plan": jh.CensorAt(5.0),
    }


def is_ours(error):
    """Whether jaxhaz itself raised it, on purpose."""
    place = traceback.extract_tb(error.__traceback__)[-1]
    known = isinstance(error, TypeError | ValueError | jh.FitError)
    return known and "jaxhaz" in place.filename.split("/")[-3:-1] and place.line.startswith("raise")


@pytest.mark.parametrize(
    "name",
    [name for name, f in FUNCTIONS.items() if SUBJECTS & set(inspect.signature(f).parameters)],
)
def test_no_slip_gives_a_raw_exception(name, kinds, tmp_path):
    fit, signature = kinds["fit"], inspect.signature(FUNCTIONS[name]).parameters
    usual = kinds | {
        "simple": jh.fit(jh.Exponential, DATA), "full": fit, "result": fit, "subject": fit,
        "key": jax.random.key(0), "shape": 4, "sizes": 4, "replications": 2, "resamples": 9,
        "ahead": 1.0, "horizon": 1.0, "age": 5.0, "quantity": "shape", "by": "x", "at": 1.0,
        "planned_cost": 1, "failure_cost": 5, "reliability": 0.9, "values": np.zeros(2),
        "path": tmp_path / "a.json",
    }  # fmt: skip
    needed = [
        k
        for k, x in signature.items()
        if x.default is x.empty or k in ("resamples", "replications")
    ]
    if not usual.keys() >= set(needed):
        assert name in ("fit_likelihood", "train")  # Their data may be any pytree.
        return
    raw = []
    for argument in SUBJECTS & set(signature):
        for kind, value in kinds.items():
            try:
                with warnings.catch_warnings(action="ignore"):
                    FUNCTIONS[name](**{k: usual[k] for k in needed} | {argument: value})
            except Exception as error:
                if not is_ours(error):
                    raw.append(f"{argument}={kind}: {error!r:.90}")
            plt.close("all")
    assert raw == []
