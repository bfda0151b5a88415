import csv
import json
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from test_small_data import AIRCRAFT

import jaxhaz as jh
from jaxhaz._cli import main
from jaxhaz._cli.arguments import parser


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def command(line):
        try:
            code = main(line.split())
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return command


def test_help_does_not_import_jax():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "jaxhaz", "fit", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert "--by" in done.stdout and "jaxlib" not in done.stderr and "numpy" not in done.stderr


def test_ranking_summary_figure_and_saved_fit(run, tmp_path):
    code, out, err = run("fit main_rotor_blade --plot a.png --save a.json --at 1000")
    assert (code, err) == (0, "")
    assert all(
        word in out for word in ("52 failed", "-430.8222", "MTTF", "B10 life", "survival at 1000")
    )
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG") and jh.load("a.json").ok


def test_json_with_a_fixed_parameter(run):
    found = json.loads(run("fit davis_fifth_bus_motor --model Weibull --fix shape=4/3 --json")[1])
    assert found["params"]["scale"]["value"] == pytest.approx(39.20727)
    assert found["mttf"]["value"] == pytest.approx(stats.weibull_min(4 / 3, scale=39.20727).mean())
    assert (found["hazard_shape"], found["failures"], found["turning_point"]) == (
        "increasing",
        78,
        None,
    )


def test_simulate_and_fit_again(run):
    assert run("simulate weibull shape=2 scale=10 -n 1000 --censor-at 12 -o a.csv")[0] == 0
    assert run("fit a.csv --model weibull --method quantiles --save a.json")[0] == 0
    assert_allclose(list(jh.load("a.json").params.values()), [2, 10], 0.08)
    lives = np.loadtxt(run("simulate a.json -n 1000 --seed 1")[1].splitlines()[1:], delimiter=",")
    assert stats.kstest(jh.load("a.json").model.cdf(lives[:, 0]), "uniform").pvalue > 0.01
    assert "weibull3" in run("models")[1]


def test_a_thousand_unequal_groups(run, tmp_path):
    rng = np.random.default_rng(0)
    groups = {f"g{i}": rng.exponential(size=3 + i % 50) for i in range(999)}
    rows = [f"{name},{t!r},1" for name, times in groups.items() for t in times.tolist()]
    (tmp_path / "a.csv").write_text("\n".join(["site,time,event", *rows, "=$a_{\x1b[1m$,5,0"]))
    code, out, _ = run("fit a.csv --by site --model exponential --csv b.csv")
    table = list(csv.DictReader((tmp_path / "b.csv").read_text("utf-8-sig").splitlines()))
    assert_allclose(
        [float(row["rate"]) for row in table[:-1]], [1 / t.mean() for t in groups.values()]
    )
    assert code == 0 and "no failures" in out and "\x1b" not in out
    assert table[-1]["status"] == "NO_SOLUTION" and table[-1]["group"].startswith("'=")


def test_each_group_gets_its_best_family(run, tmp_path):
    p = (np.arange(20) + 0.5) / 20
    rows = [
        f"{name},{t}" for name, k in (("$x^$", 1), ("_b", 4)) for t in stats.weibull_min.ppf(p, k)
    ]
    (tmp_path / "a.csv").write_text("\n".join(["site,time", *rows]))
    code, out, _ = run(
        "fit a.csv --by site --model exponential --model weibull --json --plot a.svg"
    )
    assert code == 0 and [g["family"] for g in json.loads(out)["groups"]] == [
        "Exponential",
        "Weibull",
    ]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit absent.csv", "absent.csv: No such file"),
        ("fit aarset --model weibul", "Did you mean weibull?"),
        ("fit aarset --model weibull --fix k=1", "no parameter 'k'"),
        ("fit aarset --fix shape", "NAME=NUMBER"),
        ("fit aarset --method moments", "need one --model"),
        ("fit aarset --plot no/a.png", "folder that exists"),
        ("fit a.csv --csv a.csv", "already the data"),
        ("fit a.csv --model weibull", "one instant"),
        ("simulate weibull shape=2", "Give every parameter"),
        ("fit a.csv --model weibull --repaired --costs 1 2", "assumes minimal repair"),
        ("fit a.csv --model weibull --covariates x --given x=1 x=2", "one value for each"),
        ("", "required"),
    ],
)
def test_errors_are_one_line(run, tmp_path, line, message):
    (tmp_path / "a.csv").write_text("7\n7\n")
    code, out, err = run(line)
    assert code and not out and message in err and err.count("\n") == 1


@pytest.mark.exhaustive
def test_small_data(run, tmp_path):
    (tmp_path / "a.csv").write_text("hours\n" + "\n".join(map(str, AIRCRAFT)))
    code, out, err = run("fit a.csv --model weibull3")
    assert code == 0 and "spacings" in err
    assert float(out.split("origin")[1].split()[0]) == pytest.approx(10.33, abs=0.005)
    code, out, _ = run("fit a.csv --model exponential --method ranks --json")
    e = -np.log1p(-(np.arange(1, 16) - 0.3) / 15.4)
    assert json.loads(out)["params"]["rate"]["value"] == pytest.approx(e @ e / (e @ AIRCRAFT))
    (tmp_path / "b.csv").write_text("hours,status,count\n1000,S,3")
    code, out, _ = run("fit b.csv --model weibull --fix shape=2 --life-bound")
    assert code == 0 and f"{1000 * (3 / np.log(10)) ** 0.5:.7g}" in out and "no estimate" in out


@pytest.mark.exhaustive
def test_field_data(run, tmp_path):
    (tmp_path / "a.csv").write_text(
        "Installed,Removed,Status,Mode,Volts\n01/02/2020,03/02/2020,F,seal,1\n"
        "01/02/2020,04/02/2020,F,shaft,2\n01/02/2020,06/02/2020,F,seal,3\n01/02/2020,,S,,2\n"
    )
    line = "fit a.csv --until 2020-02-11 --dayfirst --model exponential --json "
    code, out, _ = run(line + "--cause Mode --forecast 5 --side upper --level 0.9 --plot a.png")
    found = json.loads(out)
    assert code == 0 and found["params"]["seal.rate"]["value"] == pytest.approx(2 / 20)
    assert found["forecast"]["5"]["value"] == pytest.approx(-np.expm1(-5 * 3 / 20))
    code, out, _ = run(line + "--covariates log(volts) --plot a.png")
    assert code == 0 and "time:log(volts)" in json.loads(out)["params"]
    (tmp_path / "b.csv").write_text("id,age,status\na,3,1\na,5,1\na,9,0\nb,11,0")
    code, out, _ = run("fit b.csv --system id --model exponential --repaired --fix repair=0 --json")
    assert code == 0 and json.loads(out)["params"]["rate"]["value"] == pytest.approx(2 / 20)


@pytest.mark.exhaustive
def test_the_check_of_devices(run):
    code, out, _ = run("devices --sets 2")
    assert code == 0 and out.count("yes") == 4


@pytest.mark.exhaustive
def test_a_pooled_regression_forecasts_each_group_apart(run, tmp_path):
    rng = np.random.default_rng(0)
    site, load = np.repeat(["a", "b", "c"], 30), rng.normal(0, 1, 90)
    lives = np.repeat([20, 100, 200], 30) * np.exp(0.3 * load) * rng.weibull(2, 90)
    rows = zip(site, load, np.minimum(lives, 120), 1 * (lives < 120), strict=True)
    lines = ["site,load,hours,failed", *(",".join(map(str, row)) for row in rows)]
    (tmp_path / "fleet.csv").write_text("\n".join(lines))
    code, out, _ = run(
        "fit fleet.csv --model weibull --by site --pool --covariates load --forecast 1e6 --json"
    )
    # So far ahead, every survivor of a group fails.
    found = [group["forecast"]["1000000"]["value"] for group in json.loads(out)["groups"]]
    assert code == 0
    assert_allclose(found, (lives >= 120).reshape(3, 30).sum(-1), atol=1e-6)


@pytest.mark.exhaustive
def test_groups_of_repaired_systems_count_their_systems(run, tmp_path):
    rows = [
        f"{site},{site}{engine},{age + engine},{int(age < 50)}"
        for site in "ab"
        for engine in range(3)
        for age in (10, 25, 40, 50)
    ]
    (tmp_path / "log.csv").write_text("\n".join(["site,engine,age,failed", *rows]))
    line = "fit log.csv --system engine --by site --model weibull"
    assert "2 groups: 18 failures." in run(line)[1]
    assert [group["units"] for group in json.loads(run(line + " --json")[1])["groups"]] == [3, 3]


def test_a_repeated_option_adds_to_its_list(run, tmp_path):
    rows = [f"{t},{s},{t % 2},{t % 5}" for t, s in zip(range(1, 13), "xyz" * 4, strict=True)]
    (tmp_path / "a.csv").write_text("\n".join(["time,status,u,v", *rows]))
    options = "--failed x --failed y --covariates u --covariates v --given u=1 --given v=2"
    asked = "--at 3 --at 4 --b-lives 1 --b-lives 50"
    found = json.loads(run(f"fit a.csv --model weibull --json {options} {asked}")[1])
    assert found["failures"] == 8 and {"time:u", "time:v"} < found["params"].keys()
    assert list(found["survival"]) == ["3", "4"]
    assert [name for name in found if name.startswith("b")] == ["b1", "b50"]


FIRST_OPTIONS = """--help --model --fix --method --by --covariates --at --repaired --life-bound
--forecast --level --side --plot --json --csv --save --time --event --censored --lower --upper
--entry --weight --survivors --horizon --cause --system --deaths --exposure --start --end --failed
--dayfirst --no-dayfirst --skip-incomplete --until --unit --decimal --separator --encoding
--sheet"""


def test_an_abbreviation_that_once_worked_keeps_its_meaning():
    options, parse = FIRST_OPTIONS.split(), parser().parse_args
    switches = [
        "--repaired",
        "--life-bound",
        "--json",
        "--dayfirst",
        "--no-dayfirst",
        "--skip-incomplete",
    ]
    values = {"--fix": ["shape=2"], "--method": ["moments"], "--side": ["lower"]}
    for option in options[1:]:
        value = [] if option in switches else values.get(option, ["0.5"])
        whole = parse(["fit", "file", option, *value])
        for short in (option[:length] for length in range(3, len(option))):
            if sum(x.startswith(short) for x in options) == 1:
                assert parse(["fit", "file", short, *value]) == whole


@pytest.mark.exhaustive
def test_a_figure_for_numbers_that_are_categories(run, tmp_path):
    lines = [f"{t},{temp}" for temp in (40, 80) for t in (100 / temp, 300 / temp, 700 / temp)]
    (tmp_path / "a.csv").write_text("\n".join(["hours,temp", *lines]))
    code, _, err = run("fit a.csv --model weibull --covariates C(temp) --plot a.png")
    assert (code, err) == (0, "") and (tmp_path / "a.png").exists()


@pytest.mark.exhaustive
def test_exposure_has_no_count_of_units_and_has_a_figure_under_covariates(run, tmp_path):
    bands = [f"{dose},{age},{dose * age // 5},1000" for dose in (1, 2) for age in range(40, 90, 10)]
    (tmp_path / "a.csv").write_text("\n".join(["dose,age,deaths,exposure", *bands]))
    groups = json.loads(run("fit a.csv --model gompertz --by dose --json")[1])["groups"]
    assert [(x["units"], x["failures"]) for x in groups] == [(None, 60), (None, 120)]
    code, _, err = run("fit a.csv --model gompertz --covariates dose --plot a.png")
    assert (code, err) == (0, "") and (tmp_path / "a.png").exists()


@pytest.mark.exhaustive
def test_a_large_group_counts_though_one_family_has_no_estimate_for_it(tmp_path, capsys):
    rng = np.random.default_rng(0)
    lives, entries = 100 * np.exp(2 * rng.normal(size=5000)), rng.uniform(170, 200, 5000)
    rows = [f"main,{t},{x}" for t, x in zip(lives, entries, strict=True) if t > x][:1000]
    rows += [f"trial,{t},0" for t in (40, 150, 300, 520, 900, 1700)]
    (path := tmp_path / "lots.csv").write_text("\n".join(["lot,time,entry", *rows]))
    main(["fit", str(path), "--by", "lot", "--json"])
    assert json.loads(capsys.readouterr().out)["groups"][0]["family"] in ("Weibull", "Loglog")
