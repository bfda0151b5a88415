"""Right values, computed apart from jaxhaz. Each entry of the data files says how."""

import json
from pathlib import Path

import numpy as np
from scipy import optimize

import jaxhaz as jh

DATA = Path(__file__).parent / "data"
HARD_CASES = json.loads((DATA / "hard_cases.json").read_text())
PAPERS = json.loads((DATA / "papers.json").read_text())


def recomputed(key):
    return PAPERS[key]["values"]


def lifetimes_of(case):
    upper = [np.inf if bound is None else bound for bound in case["upper"]]
    return jh.Lifetimes.between(
        case["lower"], upper, entry=case.get("entry"), weight=case.get("weight")
    )


R_SURVIVAL = json.loads((DATA / "r_survival.json").read_text())
TURNBULL = json.loads((DATA / "lifelines_turnbull.json").read_text())


def weibull_estimate(t, event):
    x = np.log(t / t.max())

    def score(k):
        return 1 / k + x[event].mean() - np.average(x, weights=np.exp(k * x))

    shape = optimize.brentq(score, 1e-3, 1e12, xtol=1e-14, maxiter=500)
    return shape, t.max() * (np.exp(shape * x).sum() / event.sum()) ** (1 / shape)


FIELD = {
    name: {key: np.array(column) for key, column in table.items()}
    for name, table in json.loads((DATA / "field.json").read_text()).items()
}


def maximum(loglik, start):
    """By SciPy, with no derivatives: the point and the value."""
    options = {"maxiter": 20_000, "maxfev": 20_000, "xatol": 1e-9, "fatol": 1e-11}
    with np.errstate(all="ignore"):
        found = optimize.minimize(
            lambda x: np.nan_to_num(-loglik(x), nan=np.inf),
            start,
            method="Nelder-Mead",
            options=options,
        )
    return found.x, -found.fun
