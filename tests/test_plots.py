import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxhaz as jh

BLADE = jh.datasets.main_rotor_blade()


@pytest.fixture(autouse=True)
def _close():
    yield
    plt.close("all")


@pytest.mark.parametrize(
    "data",
    [BLADE, jh.Lifetimes.between([0, 1, 2, 4, 6, 3], [3, 2, 5, 7, np.inf, 3])],
    ids=["exact", "overlapping"],
)
def test_the_overview_draws_the_fit(data):
    fit = jh.fit(jh.Weibull, data)
    axes = jh.plots.overview(fit)
    axes[0, 0].figure.canvas.draw()
    t, survival = axes[0, 1].lines[-1].get_data()
    assert_allclose(
        survival, stats.weibull_min.sf(t, fit.params["shape"], scale=fit.params["scale"])
    )
    assert all(ax.get_xlabel() and ax.get_ylabel() for ax in axes.ravel())


def test_axes_stay_sane_where_the_hazard_is_infinite():
    assert (
        0.5
        < jh.plots.hazard(jh.Bathtub(0.01, 0.1, 0.05), t=np.linspace(0, 20, 600)).get_ylim()[1]
        < 20
    )
    assert jh.plots.cumulative_hazard(jh.increasing_hazard(BLADE)).get_ylim()[1] < 10


def test_contours_lie_where_the_likelihood_has_fallen():
    fit = jh.fit(jh.Weibull, BLADE)
    (shape, scale) = jh.plots.contours(fit, levels=[0.95]).collections[0].get_paths()[0].vertices.T
    fallen = fit.loglik - stats.weibull_min.logpdf(BLADE.time[:, None], shape, scale=scale).sum(0)
    assert_allclose(fallen, stats.chi2.ppf(0.95, 2) / 2, 0.02)


def test_given_axes_are_returned_and_names_stay_plain():
    ax = plt.subplots()[1]
    assert jh.plots.total_time_on_test(BLADE, ax) is ax
    assert jh.plots.survival(jh.Exponential(1.0), ax, label=r"_$\frac$") is ax
    ax.figure.canvas.draw()
    assert "frac" in ax.get_legend().get_texts()[-1].get_text()
