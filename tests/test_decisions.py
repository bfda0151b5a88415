"""From a fit to a decision: tables of parts, warranty, test plans, overhauls and trends."""

import csv
import json
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxhaz as jh
from jaxhaz._cli import main

NEVADA = jh.Lifetimes.between(
    [0, 1, 2, 1, 2, 3], [1, 2, 3, np.inf, np.inf, np.inf], weight=[7, 11, 7, 218, 241, 186]
)
RNG, slow = np.random.default_rng(3), pytest.mark.exhaustive
PARTS = {"=A1": 9 * RNG.weibull(2, 12), "007": 5 * RNG.weibull(2, 15), "C": 7 * RNG.weibull(2, 9)}


def test_a_threshold_at_the_first_failure():
    fit = jh.fit(jh.Shifted(jh.Exponential), [105, 112, 120, 133, 150, 181])
    assert_allclose([fit.params["origin"], fit.loglik], [105, -26.099425], 1e-7)
    assert fit.status == jh.Status.BOUNDARY and np.isnan(fit.stderr["origin"])
    assert jh.log_likelihood(fit.model, fit.data).sum() == pytest.approx(fit.loglik)


@pytest.mark.parametrize("offset", [0, 1e6])
def test_limits_at_a_threshold_allow_for_its_error(offset):
    lives = np.array([105, 112, 120, 133, 150, 181]) + offset
    fit = jh.fit(jh.Shifted(jh.Exponential), lives)
    mean = np.linspace(10, 120, 200_001)
    fall = fit.loglik + 6 * np.log(mean) + (lives - lives[0]).sum() / mean
    likely = mean[fall < stats.chi2.ppf(0.95, 1) / 2]
    slack = (stats.chi2.ppf(0.95, 2) / 2 - fall) * mean / 6  # How far the origin may go back.
    mean, slack = mean[slack >= 0], slack[slack >= 0]
    for p in (0.1, 0.9):
        life = 105 - mean * np.log1p(-p)
        found = jh.profile_interval(fit, lambda m, p=p: m.quantile(p))
        assert_allclose(np.subtract(found, offset), [(life - slack).min(), life.max()], 1e-4)
    assert_allclose(jh.profile_interval(fit, "rate"), 1 / likely[[-1, 0]], 1e-4)
    found = np.subtract(jh.profile_interval(fit, "origin"), offset)
    assert_allclose(found, [105 - slack.max(), 105], 1e-4)
    with pytest.warns(jh.FitWarning, match="overstate short lives"):
        fit.quantile(0.1)
    assert "unbounded" not in str(fit)


@pytest.mark.exhaustive
def test_a_forecast_for_all_time():
    fit = jh.fit(jh.Weibull, NEVADA)
    assert_allclose(jh.forecast(fit, np.inf), [645, 0, 645, 645], atol=1e-3)
    ever, long = (jh.forecast(fit, x, warranty=12, sales=[100]) for x in (np.inf, 50))
    assert_allclose(ever, long)


def test_tables_mark_fits_on_too_few_failures(tmp_path, capsys):
    path = tmp_path / "parts.csv"
    path.write_text("part,hours,failed\nA,5,1\nA,5.1,0\nB,3,1\nB,4,1\nB,7,1\n")
    fits = jh.fit(jh.Weibull, jh.read(path, by="part"))
    assert "In 1 of the fits" in str(fits) and fits[["B", "A"]].data.groups == ("B", "A")
    assert fits["B"].to_frame(quantiles=[0.5]).estimate["B50"] == fits["B"].quantile(0.5).value
    assert not main(["fit", str(path), "--by", "part", "--model", "weibull"])
    lines = capsys.readouterr().out.splitlines()
    assert [line[0] for line in lines if "too few failures" in line] == ["A"]


@pytest.mark.parametrize("scale", [1000, 500], ids=["with a root", "with none"])
def test_a_bound_needs_a_parameter_that_lengthens_lives(scale):
    with pytest.raises(ValueError, match="shape lengthens some lives and shortens others"):
        jh.life_bound(jh.Weibull, jh.Lifetimes([500] * 20, False), fixed={"scale": scale})


def test_a_bound_for_a_large_fleet_with_a_narrow_spread():
    ages = np.array([300.0, 600, 1000])
    bound = jh.life_bound(
        jh.LogNormal, jh.Lifetimes(ages, False, weight=[100] * 3), {"sigma": 0.15}
    )
    all_survive = 100 * stats.norm.logsf(np.log(ages), bound.mu, 0.15).sum()
    assert np.exp(all_survive) == pytest.approx(0.1)


def test_a_batch_has_labels_and_a_table():
    fits = jh.fit(jh.Weibull, jh.Lifetimes.stack(PARTS))
    frame, one = fits.to_frame(0.9, quantiles=[0.1]), jh.fit(jh.Weibull, PARTS["007"])
    assert list(frame.index) == list(PARTS) and list(frame.units) == [12, 15, 9]
    assert_allclose(
        frame.loc["007", ["B10", "B10 lower"]].astype(float), one.quantile(0.1, 0.9)[::2], 1e-6
    )
    assert fits["007"].params == pytest.approx(one.params)
    assert list(fits[1:].to_frame().index) == ["007", "C"]
    with pytest.raises(KeyError, match="Choose from: =A1"):
        fits["D"]


def test_a_warranty_forecast_with_sales():
    fit = jh.fit(jh.Weibull, NEVADA)
    law = stats.weibull_min(fit.params["shape"], scale=fit.params["scale"])
    ages, units = np.array([1, 2, 3, 0, -1]), np.array([218, 241, 186, 300, 400])
    by_then = law.cdf(np.clip(ages + np.arange(4)[:, None], 0, 4)) / law.sf(ages) @ units
    terms = {"warranty": 4, "sales": [300, 400]}
    each, total = (
        jh.forecast(fit, [1, 2, 3], cumulative=False, **terms),
        jh.forecast(fit, 3, **terms),
    )
    assert_allclose([*each.value, total.value], [*np.diff(by_then), np.ptp(by_then)])
    assert (each.lower <= stats.poisson.ppf(0.04, each.value)).all()
    assert (each.upper >= stats.poisson.ppf(0.96, each.value)).all()
    with pytest.raises(jh.DataError, match="event=False"):
        jh.forecast(fit, 1, ages=jh.Lifetimes([1, 2]))


def test_a_nevada_chart_has_a_test_of_fit():
    fit = jh.fit(jh.Weibull, NEVADA)
    chance = -np.expm1(-np.diff((np.arange(4) / fit.params["scale"]) ** fit.params["shape"]))
    at_risk, failed = np.array([670, 445, 193]), np.array([7, 11, 7])
    right = ((failed - at_risk * chance) ** 2 / (at_risk * chance * (1 - chance))).sum()
    assert_allclose(jh.chi_square(fit)[:3], [right, 1, stats.chi2.sf(right, 1)])


def test_a_demonstration():
    goal = {"fixed": {"shape": 2}, "reliability": 0.95, "at": 1000, "level": 0.9}
    assert jh.demonstration(jh.Weibull, **goal).units == np.ceil(np.log(0.1) / np.log(0.95))
    plan = jh.demonstration(jh.Weibull, **goal, failures=2, units=20)
    assert plan.time == pytest.approx(
        1000 * (np.log(stats.beta.ppf(0.1, 18, 3)) / np.log(0.95)) ** 0.5
    )
    times = plan.time * np.array([0.999, 1])
    assert list(jh.demonstration(jh.Weibull, **goal, failures=2, time=times).units) == [21, 20]


def test_the_interval_between_overhauls():
    found = jh.replacement_age(jh.Weibull([1.5, 0.8], 2000.0), 10_000, 3000, repair="minimal")
    best = optimize.minimize_scalar(lambda t: (10_000 + 3000 * (t / 2000) ** 1.5) / t, (1e3, 1e4))
    assert_allclose([found.age[0], found.cost_rate[0]], [best.x, best.fun], 1e-6)
    assert round(found.age[0]) == 7084 and list(found.run_to_failure) == [False, True]


def two_of_three(t):
    alive = np.exp(-((t / 0.5) ** 1.5))
    return -np.log(3 * alive**2 - 2 * alive**3)


def better_of_two(t):
    return t**5 - np.log(2 - np.exp(-(t**5)))


@slow
@pytest.mark.parametrize(
    ("model", "repairs"),
    [
        (jh.KOutOfN(2, jh.Weibull(1.5, 0.5), copies=3), two_of_three),
        (jh.ExponentiatedWeibull(5.0, 1.0, 2.0), better_of_two),
    ],
    ids=["system", "steep"],
)
def test_an_overhaul_pays_where_the_hazard_rises_for_ever(model, repairs):
    found = jh.replacement_age(model, 1, 2, repair="minimal")
    best = optimize.minimize_scalar(lambda t: (1 + 2 * repairs(t)) / t, (0.1, 0.5, 2))
    assert_allclose([found.age, found.cost_rate], [best.x, best.fun], 1e-6)


def test_the_test_of_trend():
    data = jh.Lifetimes.repairs(list("aaabbb"), [70, 90, 100, 30, 45, 50], [1, 1, 0, 1, 1, 1])
    score = (20 + 40 + 5 + 20) / np.sqrt((2 * 100**2 + 2 * 50**2) / 12)
    assert_allclose(jh.trend_test(data), [score, 2 * stats.norm.sf(score)])


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rows = [f"{name},{t},1" for name, lives in PARTS.items() for t in lives] + ["x,5,0", "y,6,0"]
    (tmp_path / "parts.csv").write_text("\n".join(["part,time,failed", *rows]))

    def run(command):
        assert main(command.split()) == 0
        return capsys.readouterr().out

    return run


def test_parts_go_to_a_workbook(run):
    shown = run(
        "fit parts.csv --by part --model weibull --b-lives 1 --level 0.8 --side lower --csv a.xlsx"
    )
    assert "2 groups (x, y)" in shown
    header, *rows = openpyxl.load_workbook("a.xlsx").active.rows
    assert {row[0].data_type for row in rows} == {"s"}
    table = {
        row[0].value: {k.value: x.value for k, x in zip(header, row, strict=True)} for row in rows
    }
    right = jh.fit(jh.Weibull, PARTS["007"]).quantile(0.01, 0.8, side="lower").lower
    assert table["007"]["B1 lower 80%"] == pytest.approx(right) and "=A1" in table


def test_a_bound_is_called_one(run):
    command = "fit parts.csv --model weibull --fix shape=2 --life-bound"
    assert json.loads(run(command + " --json"))["level"] == 0.9
    assert "90% bound" in run(command) and " estimate " not in run(command)
    run(command + " --csv bound.csv")
    (row,) = csv.DictReader(Path("bound.csv").read_text("utf-8-sig").splitlines())
    assert row["figures are"] == "90% bounds" and not row["scale stderr"]
    assert float(row["B10"]) == pytest.approx(float(row["scale"]) * np.sqrt(-np.log(0.9)))


def test_the_command_that_plans_a_test(run):
    shown = run("demonstrate weibull --fix shape=2 --reliability 0.95 --at 1000")
    assert shown.startswith("Test 45 units for 1000 each.")


@slow
def test_groups_share_one_family_or_are_pooled(run):
    assert (
        len({x["family"] for x in json.loads(run("fit parts.csv --by part --json"))["groups"]}) == 1
    )
    groups = json.loads(run("fit parts.csv --by part --pool --forecast 2 --json --plot a.png"))[
        "groups"
    ]
    b10 = {x["group"]: x["b10"]["value"] for x in groups}
    assert b10["007"] < b10["=A1"] and b10["x"] > 0 and all(x["reason"] == "" for x in groups)


@slow
def test_covariates_costs_and_tests_on_the_command_line(run, tmp_path):
    load, lives = np.repeat([1, 2], 10), RNG.weibull(3, 20) * np.repeat([9, 4], 10)
    np.savetxt("alt.csv", np.c_[lives, load], delimiter=",", header="time,load", comments="")
    command = (
        "fit alt.csv --event none --model weibull --covariates load --given load=0.5 --costs 1 9"
    )
    found = json.loads(run(command + " --json --plot a.png"))
    model = jh.fit(
        jh.AcceleratedTime(jh.Weibull), jh.Lifetimes(lives, covariates={"load": load})
    ).model
    assert found["b10"]["value"] == pytest.approx(model.given(load=0.5).quantile(0.1))
    assert found["replacement"]["age"] == pytest.approx(
        jh.replacement_age(model.given(load=0.5), 1, 9).age
    )

    (tmp_path / "r.csv").write_text("system,age,failed\n1,60,1\n1,80,1\n1,90,1\n1,95,1\n1,100,0\n")
    shown = run("fit r.csv --system system --model weibull --test --costs 5 1 --forecast 1 2")
    for words in ("first failure", "trend: 0.030", "age of overhaul", "failures from 1 to 2"):
        assert words in shown


def test_a_lower_limit_is_drawn_on_the_side_of_short_lives(run, monkeypatch):
    drawn = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: drawn.extend(figure.axes))
    load, lives = np.repeat([1, 2], 6), PARTS["=A1"] * np.repeat([1, 0.4], 6)
    np.savetxt("alt.csv", np.c_[lives, load], delimiter=",", header="time,load", comments="")
    run(
        "fit alt.csv --event none --model weibull --covariates load --given load=0.5 "
        "--side lower --plot a.png"
    )
    (band,), (line,) = drawn[1].collections, (x for x in drawn[1].lines if x.get_ls() == "--")
    age, height = line.get_xydata()[300]
    edges = band.get_paths()[0].vertices
    assert edges[edges[:, 0] == age, 1].max() > height and edges[:, 1].min() == 0
    assert "95% lower limit" in drawn[0].get_legend_handles_labels()[1]


def test_a_failure_at_the_last_age_seen_is_no_evidence_of_a_trend():
    data = jh.Lifetimes.repairs([1] * 5, [10, 50, 70, 100, 100], [1, 1, 1, 1, 0])
    assert_allclose(jh.trend_test(data).statistic, (130 - 150) / (100 * (3 / 12) ** 0.5))


def test_an_overhaul_that_only_a_far_longer_run_beats_is_named():
    law = stats.lognorm(0.25, scale=1000)
    best = optimize.minimize_scalar(lambda t: (1000 - 3000 * law.logsf(t)) / t, bounds=(100, 2000))
    with pytest.warns(jh.FitWarning, match=f"at age {best.x:.6g}, at a cost of {best.fun:.6g}"):
        found = jh.replacement_age(jh.LogNormal(np.log(1000), 0.25), 1000, 3000, repair="minimal")
    assert found.run_to_failure
