"""Our coding of formulas, against Formulaic's."""

from pathlib import Path

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxhaz as jh
from jaxhaz._data.lifetimes import records
from jaxhaz._families.regression import effects_of
from jaxhaz._model.contract import for_data

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "a": RNG.choice(list("pqr"), 400), "b": RNG.choice(list("uv"), 400),
        "k": RNG.integers(3, size=400), "x": RNG.normal(size=400), "z": RNG.random(400),
    }
)  # fmt: skip
FACTORS = ["a", "b", "C(k)", "x", "z"]
CURVES = [
    "bs(x, df=5)", "bs(x, degree=2, knots=[0.0, 1.0])", "cr(x, df=4)", "poly(x, 3)", "center(x)",
    "cr(x, df=3, constraints='center')", "I(center(x) ** 2)", "I(x > 0.5)", "I(a == 'q')",
    "C(a, contr.treatment(base='r'))",
]  # fmt: skip


def design(formula, table=TABLE):
    data = jh.Lifetimes(np.ones(len(table)), covariates=table)
    terms = effects_of(for_data(jh.AcceleratedTime(jh.Weibull, formula), data)).terms
    return pd.DataFrame({x.label: x.of(records(data).columns.covariates) for x in terms})


def assert_spans_the_same(formula):
    ours = np.c_[np.ones(len(TABLE)), design(formula)]
    theirs = np.asarray(formulaic.model_matrix(formula, TABLE), float)
    ranks = [np.linalg.matrix_rank(x) for x in (ours, theirs, np.c_[ours, theirs])]
    assert ranks == [ours.shape[1]] * 3


@settings(max_examples=60)
@given(
    st.lists(
        st.lists(st.sampled_from(FACTORS), min_size=1, max_size=3, unique=True),
        min_size=1,
        max_size=4,
    )
)
def test_products_have_full_rank_and_formulaics_span(terms):
    assert_spans_the_same(" + ".join(map(":".join, terms)))


@pytest.mark.parametrize("formula", [*CURVES, "a:b", "x:a + x:b", "cr(x, df=3):z", "cr(x, df=3):a"])
def test_transforms_have_formulaics_span(formula):
    assert_spans_the_same(formula)


@pytest.mark.parametrize("formula", ["bs(x, df=5)", "poly(x, 3)"])
def test_the_columns_themselves(formula):
    assert_allclose(design(formula), formulaic.model_matrix(formula, TABLE).iloc[:, 1:], atol=1e-12)


def test_names():
    assert list(design("C(a, contr.treatment('q'))")) == ["C(a)[p]", "C(a)[r]"]
    table = pd.DataFrame({"class": list("aab"), "\N{MICRO SIGN}m": [1.0, 2, 3]})
    found = design("class + log(\N{MICRO SIGN}m)", table)
    assert list(found) == ["class[b]", "log(\N{MICRO SIGN}m)"]


def test_arrhenius_takes_celsius():
    with pytest.raises(jh.DataError, match=r"above -273\.15"):
        design("arrhenius(c)", pd.DataFrame({"c": [-300, 20]}))
    with pytest.warns(jh.FitWarning, match="kelvin"):
        design("arrhenius(c)", pd.DataFrame({"c": [353, 393]}))


def test_a_spline_is_saved_as_numbers(tmp_path):
    table = pd.read_csv(Path(__file__).parent / "data" / "gbsg.csv")
    data = jh.Lifetimes(table.years, table.status, covariates=table[["hormon", "age"]])
    fit = jh.fit(jh.AcceleratedTime(jh.Weibull, "hormon + bs(age, df=5)"), data)
    assert fit.loglik == pytest.approx(-852.388979, abs=1e-6)
    jh.save(fit.model, tmp_path / "model.json")
    one = jh.load(tmp_path / "model.json").given(table[:1])
    assert jh.log_likelihood(one, data[:1]) == pytest.approx(jh.log_likelihood(fit.model, data)[0])
