"""A batch drops needless searches, and still gives the answers of following them all."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from test_quadrature import Fatigue

import jaxhaz as jh
from jaxhaz._search import multistart
from jaxhaz._search.loss import Loss

pytestmark = pytest.mark.filterwarnings("ignore::jaxhaz.FitWarning")


def fit_and_work(monkeypatch, family, data):
    """A fit, and at how many points it took derivatives."""
    points, derivatives = [], Loss.derivatives

    def counted(self, u, *rest):
        points.append(u.shape[-1])
        return derivatives(self, u, *rest)

    with monkeypatch.context() as patch:
        patch.setattr(Loss, "derivatives", counted)
        return jh.fit(family, data), sum(points)


@pytest.mark.parametrize(
    "family",
    [
        jh.Hjorth,
        pytest.param(jh.ExponentiatedWeibull, marks=pytest.mark.exhaustive),
        pytest.param(jh.Shifted(jh.Weibull), marks=pytest.mark.exhaustive),
        pytest.param(jh.Mixture(jh.Weibull, jh.Weibull), marks=pytest.mark.exhaustive),
    ],
    ids=["Hjorth", "ExponentiatedWeibull", "Shifted", "Mixture"],
)
def test_dropping_searches_saves_work_and_changes_no_answer(monkeypatch, family):
    rng = np.random.default_rng(0)
    lives = stats.exponweib.rvs(0.6, 2.5, size=(150, 30), random_state=rng)
    data = jh.CensorAt(1.3)(lives)
    fit, work = fit_and_work(monkeypatch, family, data)
    monkeypatch.setattr(multistart, "_FEW", len(lives))
    whole, whole_work = fit_and_work(monkeypatch, family, data)
    assert whole.ok.sum() > 50 and work < whole_work
    assert_array_equal(fit.status, whole.status)
    assert_allclose(fit.loglik, whole.loglik, rtol=0, atol=1e-7)


@pytest.mark.exhaustive
def test_small_sets_of_a_written_hazard_drop_absurd_starts(monkeypatch):
    lives = 100 * np.random.default_rng(0).weibull(1.5, (150, 20))
    fit, work = fit_and_work(monkeypatch, Fatigue, lives)
    logistic = np.array([stats.logistic.fit(x) for x in np.log(lives)])
    assert_allclose([np.log(fit.params["s"]), 1 / fit.params["k"]], logistic.T, 1e-6)
    assert work < 25 * len(lives)  # Following all seven starts takes more.
