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


def test_the_overview_draws_the_limits_that_are_asked_for():
    axes = jh.plots.overview(jh.fit(jh.Exponential, BLADE), level=0.975, side="lower")
    failures = BLADE.event.sum()
    highest = failures / BLADE.time.sum() * np.exp(stats.norm.ppf(0.975) / np.sqrt(failures))
    (hazards,), (survivals,) = (ax.collections[-1].get_paths() for ax in axes[0])
    assert_allclose(hazards.vertices[:, 1].max(), highest)
    t, survival = survivals.vertices[survivals.vertices[:, 1].argmin()]
    assert_allclose(survival, np.exp(-highest * t))


def test_a_level_is_not_rounded_in_a_label():
    ax = jh.plots.contours(jh.fit(jh.Weibull, BLADE), levels=[0.975])
    assert {text.get_text() for text in ax.texts} == {"97.5%"}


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


ALT = jh.Lifetimes(
    np.exp(np.random.default_rng(0).normal(np.repeat([5, 4, 3], 10), 0.4)),
    covariates={"volts": np.repeat([10, 20, 30], 10)},
)


def test_each_stress_has_a_straight_line_on_the_familys_own_paper():
    fit = jh.fit(jh.AcceleratedTime(jh.LogNormal), ALT)
    ax = jh.plots.probability(fit, by="volts", given={"volts": 5})
    lines = [line for line in ax.lines if line.get_marker() != "o"]
    assert [x.get_label() for x in lines] == [f"volts = {x}" for x in (10, 20, 30)] + [
        "In use: volts = 5"
    ]
    for line in lines:
        x, y = ax.transScale.transform(line.get_xydata()).T
        np.testing.assert_allclose(np.diff(y) / np.diff(x), np.log(10) / fit.params["sigma"], 1e-6)
    assert [x.get_color() for x in ax.lines[1:6:2]] == [x.get_color() for x in lines[:3]]


@pytest.mark.exhaustive
def test_the_overview_takes_a_regression_a_batch_and_random_effects():
    batch = jh.Lifetimes.stack({"$a$": ALT[:10], "b": ALT[10:]})
    families = jh.AcceleratedTime(jh.Weibull), jh.RandomEffects(jh.Weibull, "volts", "scale")
    fits = *(jh.fit(family, ALT) for family in families), jh.fit(jh.Weibull, batch)
    for fit, curves in zip(fits, (3, 1, 2), strict=True):
        axes = jh.plots.overview(fit)
        assert sum(line.get_linewidth() == 2 for line in axes[0, 1].lines) == curves


def test_contours_hold_the_whole_region():
    ax = jh.plots.contours(jh.fit(jh.Weibull, jh.Lifetimes([3, 5, 9, 10, 10], [1, 1, 1, 0, 0])))
    assert len(ax.collections[0].get_paths()) == 4
    for path in ax.collections[0].get_paths():
        x, y = path.vertices.T
        assert ax.get_xlim()[0] < x.min() and x.max() < ax.get_xlim()[1]
        assert ax.get_ylim()[0] < y.min() and y.max() < ax.get_ylim()[1]


def test_the_typical_covariate_counts_units_and_not_rows():
    covariates = {"load": [1.0, 2, 1, 2, 1, 2], "speed": [1.0, 1, 2, 2, 3, 3]}
    data = jh.Lifetimes([9, 5, 7, 3, 8, 2], weight=[9, 9, 1, 1, 1, 1], covariates=covariates)
    fit = jh.fit(jh.AcceleratedTime(jh.Weibull, "load + speed"), data)
    assert jh.plots.life_stress(fit, "load").get_title() == "At speed = 1"


def test_the_cells_of_the_data_lie_about_a_right_hazard():
    lives = stats.expon.ppf((np.arange(1000) + 0.5) / 1000)
    ax = jh.plots.hazard(jh.fit(jh.Exponential, lives))
    (cells,) = (line for line in ax.lines if line.get_label() == "Data, in cells")
    t, heights = cells.get_data()
    assert_allclose(heights[t < 2], 1, atol=0.05)


@pytest.mark.exhaustive
def test_a_step_stress_test_is_drawn_at_the_ages_of_a_steady_one():
    worn = stats.weibull_min.ppf((np.arange(100) + 0.5) / 100, 3, scale=1000)
    late = np.flatnonzero(worn > 800)
    data = jh.Lifetimes.spells(
        np.append(np.arange(100), late),
        np.append(np.zeros(100), np.full(len(late), 800)),
        np.append(np.minimum(worn, 800), 800 + (worn[late] - 800) / 10),
        np.append(worn < 800, np.ones(len(late), bool)),
        covariates={"volts": np.append(np.zeros(100), np.ones(len(late)))},
    )
    fit = jh.fit(jh.AcceleratedTime(jh.Weibull, "volts"), data)
    steady = 800 * np.exp(fit.params["time:volts"]) + (worn[late] - 800) / 10
    ax = jh.plots.life_stress(fit)
    volts, ages = ax.collections[0].get_offsets().T
    assert_allclose(ages[volts == 1], steady)
    assert "Still running" not in ax.get_legend_handles_labels()[1]
    ages, spent = jh.plots.probability(fit).lines[-1].get_data()
    assert_allclose(ages, steady)
    assert_allclose(spent, (worn[late] / 1000) ** 3, 0.1)


@pytest.mark.exhaustive
def test_the_line_in_use_ends_near_where_a_cured_law_levels_off():
    lives = np.append(stats.weibull_min.ppf((np.arange(30) + 0.5) / 30, 2, scale=100), [1e9] * 30)
    lives, load = np.append(lives, lives / 2), np.repeat([1.0, 2.0], 60)
    data = jh.Lifetimes(np.minimum(lives, 300), lives < 300, covariates={"load": load})
    fit = jh.fit(jh.AcceleratedTime(jh.Cured(jh.Weibull)), data)
    low, high = jh.plots.probability(fit, given={"load": 0.0}).get_xlim()
    assert 1 < low < lives.min() and 400 < high < 4000


@pytest.mark.exhaustive
def test_contours_follow_a_narrow_ridge():
    lives = np.random.default_rng(0).gamma(300, size=40)
    fit = jh.fit(jh.Gamma, lives)
    ax = jh.plots.contours(fit, levels=[0.5, 0.99])
    shape = ax.collections[0].get_paths()[0].vertices[:, 0]
    for end in (shape.min(), shape.max()):
        fallen = fit.loglik - stats.gamma.logpdf(lives, end, scale=lives.mean() / end).sum()
        assert fallen == pytest.approx(np.log(2), rel=0.1)
    assert sum(ax.collections[0].get_paths()[0].codes == 1) <= 2  # One piece, cut by its label.
