"""Right values, computed apart from jaxhaz. Each entry of the data files says how."""

import json
from pathlib import Path

import numpy as np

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
