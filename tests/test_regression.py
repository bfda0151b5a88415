import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from reference import R_SURVIVAL
from scipy import optimize, stats

import jaxhaz as jh
from jaxhaz import Lifetimes

LUNG = R_SURVIVAL["lung"]
TABLE = pd.DataFrame({"age": LUNG["age"], "sex": LUNG["sex"], "ecog": pd.Categorical(LUNG["ecog"])})


def lung(table=TABLE):
    return Lifetimes(LUNG["time"], LUNG["event"], covariates=table)


def real_data(name):
    motors = R_SURVIVAL["imotor"]
    table = pl.DataFrame({"temp": motors["temp"]})
    return (
        lung() if name == "lung" else Lifetimes(motors["time"], motors["event"], covariates=table)
    )


@pytest.mark.parametrize("name", ["lung", "imotor"])
@pytest.mark.parametrize(
    ("law", "family"),
    [
        ("weibull", jh.Regression(jh.Weibull, scale=None)),
        ("lognormal", jh.AcceleratedTime(jh.LogNormal)),
    ],
    ids=["weibull", "lognormal"],
)
def test_against_survreg(name, law, family):
    fit, expected = jh.fit(family, real_data(name)), R_SURVIVAL[name][law]
    values, errors = (np.array(list(x.values())) for x in (fit.params, fit.stderr))
    # survreg gives the intercept, the coefficients and the log of the spread.
    if law == "weibull":
        order, slope = (
            [1, *range(2, len(values)), 0],
            np.append(1 / values[:2], np.ones(len(values) - 2)),
        )
        values[:2] = -np.log(values[0]), np.log(values[1])
    else:
        order, slope = (
            [0, *range(2, len(values)), 1],
            np.where(np.arange(len(values)) == 1, 1 / values, 1),
        )
        values[1] = np.log(values[1])
    assert_allclose(values[order], expected["coefficients"], 1e-7)
    assert_allclose((errors * slope)[order], expected["stderr"], 1e-5)
    assert fit.loglik == pytest.approx(expected["loglik"][0], abs=1e-8)
    assert jh.log_likelihood(fit.model, fit.data).sum() == pytest.approx(fit.loglik)
    if (name, law) == ("imotor", "weibull"):
        assert_allclose(
            (np.sqrt(np.diag(jh.sandwich(fit))) * slope)[order], expected["robust"], 1e-5
        )


def test_the_three_forms_of_a_weibull_agree():
    scale = jh.fit(jh.Regression(jh.Weibull, scale=None), lung())
    hazard = jh.fit(jh.ProportionalHazards(jh.Weibull), lung())
    assert list(scale.params)[2:5] == ["scale:age", "scale:sex", "scale:ecog[1]"]
    assert hazard.params["hazard:sex"] == pytest.approx(
        -scale.params["shape"] * scale.params["scale:sex"]
    )
    new = pd.DataFrame({"age": [50, 70, 60], "sex": [1, 2, 1], "ecog": [0, 2, 1]})
    band = scale.survival([100, 400], given=new)
    assert_allclose(hazard.survival([100, 400], given=new), band, 1e-5)
    p = scale.params
    life = p["scale"] * np.exp(70 * p["scale:age"] + 2 * p["scale:sex"] + p["scale:ecog[2]"])
    assert_allclose(band.value[1], stats.weibull_min.sf([100, 400], p["shape"], scale=life))
    assert hazard.model.given(age=70, sex=2, ecog=2).quantile(1 - np.exp(-1)) == pytest.approx(life)
    with pytest.raises(jh.DataError, match=r"unknown.*0, 1, 2, 3"):
        scale.model.given(age=70, sex=2, ecog=9)


@pytest.mark.parametrize(
    "family",
    [
        jh.Regression(jh.Weibull, scale=None),
        jh.AcceleratedTime(jh.LogNormal),
        jh.ProportionalHazards(jh.Weibull),
    ],
    ids=["scale", "time", "hazard"],
)
def test_answers_do_not_depend_on_the_covariates_units(family):
    plain = jh.fit(family, lung())
    other = jh.fit(family, lung(TABLE.assign(age=1e9 * (TABLE.age + 2000), sex=1e-9 * TABLE.sex)))
    age = next(name for name in plain.params if name.endswith(":age"))
    assert other.loglik == pytest.approx(plain.loglik, abs=1e-8)
    assert_allclose(
        [1e9 * other.params[age], 1e9 * other.stderr[age]],
        [plain.params[age], plain.stderr[age]],
        1e-5,
    )


def test_covariates_on_two_parameters_with_a_fixed_coefficient_in_a_batch():
    rng = np.random.default_rng(0)
    x, z = rng.normal(3, 1, (2, 60))
    times = rng.weibull(np.exp(0.2 * z), (2, 60)) * np.exp(0.5 * x - z)
    family = jh.Regression(jh.Weibull, scale=["x", "z"], shape="z")
    fit = jh.fit(family, Lifetimes(times, covariates={"x": x, "z": z}), fixed={"scale:x": 0.5})

    def loss(b):
        return -stats.weibull_min.logpdf(
            times[1], np.exp(b[0] + b[3] * z), scale=np.exp(b[1] + 0.5 * x + b[2] * z)
        ).sum()

    peer = optimize.minimize(loss, [0, 0, -1, 0.2], tol=1e-10)
    assert fit.loglik[1] == pytest.approx(-peer.fun, abs=1e-7)
    assert_allclose(list(fit[1].params.values()), [*np.exp(peer.x[:2]), 0.5, *peer.x[2:]], 1e-4)
    assert fit[1].stderr["scale:x"] == 0


@pytest.mark.exhaustive
def test_gradient_through_a_regression(x64):
    data = real_data("imotor")

    def effect(shift):
        moved = Lifetimes(
            data.time,
            data.event,
            covariates={"temp": data.covariates["temp"] + shift * np.arange(40)},
        )
        return jh.fit(jh.Regression(jh.Weibull, scale=None), moved).params["scale:temp"]

    assert jax.grad(effect)(0.0) == pytest.approx((effect(1e-4) - effect(-1e-4)) / 2e-4, rel=1e-5)


def test_bad_covariates_are_named():
    family = jh.Regression(jh.Weibull, scale=None)
    with pytest.raises(jh.FitError, match="sex is collinear with age"):
        jh.fit(family, lung(TABLE.assign(sex=12 * TABLE.age + 5)))
    with pytest.raises(jh.FitError, match="sex is constant"):
        jh.fit(family, lung(TABLE.assign(sex=0.1)))
    with pytest.raises(jh.DataError, match=r"`age` is missing.*row 0"):
        lung(TABLE.assign(age=TABLE.age.shift()))
    with pytest.raises(jh.DataError, match="no covariate weight"):
        jh.fit(jh.AcceleratedTime(jh.Weibull, "weight"), lung())
    with pytest.raises(jh.DataError, match="no covariates"):
        jh.fit(family, [1, 2, 3])
    none_failed = Lifetimes(
        LUNG["time"], np.array(LUNG["event"]) * (TABLE.ecog != 3), covariates=TABLE
    )
    with pytest.raises(jh.FitError, match="category ecog = 3 has no failures"):
        jh.fit(family, none_failed)


@pytest.mark.parametrize("absent", [0, 2])
def test_a_category_that_a_slice_lacks_is_named(absent):
    with pytest.raises(jh.FitError, match=rf"ecog = {absent} has no rows"):
        jh.fit(jh.AcceleratedTime(jh.Weibull), lung()[np.asarray(TABLE.ecog != absent)])
