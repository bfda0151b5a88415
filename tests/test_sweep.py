import json
import os
import socket
import subprocess
import sys
import time

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from reference import DATA
from scipy import stats

import jaxhaz as jh


def test_statistics_against_closed_forms():
    n, runs = 10, 20_000
    result = jh.sweep(
        jh.Exponential, {"rate": [1, 4]}, sizes=n, replications=runs, keep=True, block=16
    )
    frame = result.to_frame()
    rate, factor = frame["rate"], np.exp(stats.norm.ppf(0.975) / n**0.5)
    variance = rate**2 * n**2 / ((n - 1) ** 2 * (n - 2))
    for name, exact in {
        "bias": rate / (n - 1),
        "variance": variance,
        "mse": variance + (rate / (n - 1)) ** 2,
        "coverage": np.diff(stats.gamma(n).cdf([n / factor, n * factor])).item(),
    }.items():
        assert (abs(frame[name] - exact) < 4 * frame[f"{name}_stderr"]).all()
    errors = (result.estimates - rate.to_numpy()[:, None]) ** 2
    assert_allclose(frame["variance"], result.estimates.var(1, ddof=1), 1e-12)
    assert_allclose(frame["mse_stderr"], errors.std(1, ddof=1) / runs**0.5, 1e-10)
    assert_allclose(result.estimates[1], 4 * result.estimates[0])
    assert "coverage" in repr(result) and "<table" in result._repr_html_()


def test_failures_and_infinities_are_counted():
    frame = jh.sweep(
        jh.Exponential(1.0),
        sizes=[2],
        replications=4000,
        censoring=jh.CensorAt(1.0),
        estimators={
            "ml": jh.fit,
            "ifr": jh.increasing_hazard,
            "own": lambda data, model: {"seen": data.event.sum() * model.rate},
        },
        truth=lambda model: {"seen": 2 * model.cdf(1.0)},
        at=[0.99],
    ).to_frame()
    ml, ifr, own = frame.itertuples()
    assert ml.no_solution == ml.missing == 4000 - ml.converged
    assert stats.binomtest(ml.no_solution, 4000, np.exp(-2)).pvalue > 1e-3
    assert stats.binomtest(ifr.infinite, 4000, np.expm1(-0.99) ** 2).pvalue > 1e-3
    assert (ifr.quantity, ifr.truth) == ("hazard(0.99)", 1)
    assert abs(own.bias) < 4 * own.bias_stderr


def mean_life(data):
    return data.time.mean()


STUDY = {"sizes": 5, "replications": 300, "estimators": {"mean": mean_life}}


def small(**changes):
    return jh.sweep(jh.Weibull(2.0, 1.0), **{**STUDY, **changes}).to_frame()


def test_results_do_not_depend_on_the_block_size():
    pd.testing.assert_frame_equal(small(block=7), small(), rtol=1e-12)


def test_progress_shows_only_when_watched(capsys):
    small()
    assert not capsys.readouterr().err
    small(progress=True)
    assert "100%" in capsys.readouterr().err


def test_checkpoints_of_other_sweeps_are_refused(tmp_path):
    path = tmp_path / "sweep.npz"
    small(checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match="differs in seed"):
        small(checkpoint=path, seed=1)
    with pytest.raises(ValueError, match="gave other values"):
        small(checkpoint=path, estimators={"mean": lambda data: data.time.max()})
    assert path.read_bytes() == before
    with np.load(path) as archive:
        parts = dict(archive)
    parts["header"] = json.dumps({**json.loads(parts["header"].item()), "version": 2})
    np.savez(path, **parts)
    with pytest.raises(ValueError, match="newer jaxhaz"):
        small(checkpoint=path)
    path.write_bytes(before[:200])
    with pytest.raises(ValueError, match="damaged"):
        small(checkpoint=path)


def test_a_checkpoint_is_refused_after_a_change_that_spares_its_first_cell(tmp_path):
    def study(strength):
        class Own(jh.Model):
            effect: float = jh.real()

            def from_exponential(self, e):
                return e * (1 + strength * self.effect)

        return jh.sweep(
            Own, {"effect": [0.0, 1.0]}, sizes=5, replications=8, keep=True,
            estimators={"mean": lambda data: data.time.mean()}, checkpoint=tmp_path / "sweep.npz",
        ).estimates  # fmt: skip

    first = study(1.0)
    assert_allclose(first[1], 2 * first[0])
    assert_allclose(study(1.0), first)
    with pytest.raises(ValueError, match="gave other values"):
        study(2.0)


def test_a_checkpoint_is_refused_after_a_change_in_a_rare_event(tmp_path):
    def share_above(limit):
        estimators = {"rare": lambda data: data.time[0] > limit}
        path = tmp_path / "sweep.npz"
        return jh.sweep(jh.Exponential(1.0), sizes=5, estimators=estimators, checkpoint=path)

    share_above(4.0)
    with pytest.raises(ValueError, match="other values"):
        share_above(5.0)


def test_a_truth_may_bear_the_name_of_its_estimator():
    estimators = {"average": lambda data: data.time.mean()}
    study = jh.sweep(
        jh.Exponential(2.0), sizes=5, estimators=estimators, truth=lambda x: {"average": x.mean()}
    )
    assert study.to_frame()["truth"][0] == pytest.approx(0.5)


def test_a_stored_checkpoint_of_format_1_resumes(tmp_path):
    path = tmp_path / "sweep.npz"
    path.write_bytes((DATA / "checkpoint_1.npz").read_bytes())
    with np.load(path) as archive:
        assert archive["done"] == [500]
    resumed = small(checkpoint=path, replications=1000)
    pd.testing.assert_frame_equal(resumed, small(replications=1000), rtol=1e-12)


PROGRAM = """
import sys, jax, numpy as np, jaxhaz as jh
if len(sys.argv) > 3:
    address = f"127.0.0.1:{sys.argv[3]}"
    jax.distributed.initialize(address, 2, int(sys.argv[4]), coordinator_bind_address=address)
path, runs = sys.argv[1], int(sys.argv[2])
study = jh.sweep(jh.Exponential(2.0), sizes=5, replications=runs, block=1, checkpoint=path)
times = np.arange(1.0, 43).reshape(7, 6)
np.testing.assert_allclose(jh.fit(jh.Exponential, times).params["rate"], 1 / times.mean(1))
print(jax.device_count(), *study.to_frame().iloc[0][["mean", "mse", "coverage", "converged"]])
"""


def launch(*arguments, devices=1):
    env = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), "no_grpc_proxy": "127.0.0.1"}
    command = [sys.executable, "-c", PROGRAM, *map(str, arguments)]
    return subprocess.Popen(command, env=env, stdout=subprocess.PIPE, text=True)


def finish(process):
    try:
        output = process.communicate(timeout=240)[0]
    finally:
        process.kill()
    assert process.returncode == 0
    return [float(x) for x in output.splitlines()[-1].split()]


def in_one_process(replications):
    study = jh.sweep(jh.Exponential(2.0), sizes=5, replications=replications)
    return list(study.to_frame().iloc[0][["mean", "mse", "coverage", "converged"]])


@pytest.mark.exhaustive
def test_a_killed_sweep_resumes_on_several_devices(tmp_path):
    path, total = tmp_path / "sweep.npz", 200_000
    with launch(path, total) as first:
        while not path.exists() and first.poll() is None:
            time.sleep(0.005)
        first.kill()
    with np.load(path) as archive:
        assert 0 < archive["done"][0] < total
    assert_allclose(finish(launch(path, total, devices=3)), [3, *in_one_process(total)], 1e-12)


@pytest.mark.exhaustive
def test_two_hosts_give_the_answer_of_one(tmp_path):
    if not socket.gethostbyname(socket.gethostname()).startswith("127."):
        pytest.skip("JAX's collectives would listen on this host's name, which is not loopback")
    with socket.socket() as spare:
        spare.bind(("127.0.0.1", 0))
        port = spare.getsockname()[1]
    hosts = [launch(tmp_path / "sweep.npz", 1501, port, i) for i in range(2)]
    try:
        assert_allclose([finish(host) for host in hosts], [[2, *in_one_process(1501)]] * 2, 1e-12)
    finally:
        for host in hosts:
            host.kill()


@pytest.mark.parametrize(
    "work",
    [
        lambda data: jh.fit(jh.Bathtub, data).covariance,
        lambda data: jh.fit_quantiles(jh.Weibull, data).params,
        lambda data: jh.LogNormal(data.time[0, 0], 1.0).sample(jax.random.key(0), 3),
        lambda data: [
            estimator(data).hazard(1.0)
            for estimator in (
                jh.u_shaped_hazard,
                jh.grid_hazard,
                jh.kaplan_meier,
                jh.turnbull,
                jh.kernel_hazard,
            )
        ],
    ],
    ids=["likelihood", "least squares", "sampling", "nonparametric"],
)
def test_lowers_for_accelerators_with_no_host_callback(work):
    program = jax.jit(lambda times: work(jh.Lifetimes(times)))
    text = jax.export.export(program, platforms=["cuda", "tpu"])(
        np.ones((3, 8), np.float32)
    ).mlir_module()
    assert "stablehlo.multiply" in text and "stablehlo.custom_call" not in text


def test_a_round_is_capped_by_its_bytes(monkeypatch):
    module, lengths = sys.modules[jh.sweep.__module__], []
    share = module._share

    def counted(values, plan, indices):
        lengths.append(len(indices))
        return share(values, plan, indices)

    monkeypatch.setattr(module, "_share", counted)
    monkeypatch.setattr(module, "_BYTES_PER_ROUND", 2**20)
    study = {"sizes": 2, "replications": 100_000, "block": 4096}
    frame = jh.sweep(jh.Exponential(1.0), estimators=lambda x: x.time.mean(), **study).to_frame()
    assert 5 * 8 * max(lengths) <= 2**20 and frame.finite[0] == 100_000
    assert frame["mean"][0] == pytest.approx(1, abs=0.01)


@pytest.mark.exhaustive
def test_the_truth_of_a_mixture_is_in_the_order_of_its_fits():
    model = jh.Mixture(jh.Exponential(0.01), jh.Exponential(1.0), weights=[0.7, 0.3])
    frame = jh.sweep(model, sizes=200, replications=20).to_frame()
    assert_allclose(frame.truth, [1.0, 0.01, 0.3])
    assert_allclose(frame["mean"], frame.truth, rtol=0.15)


@pytest.mark.exhaustive
def test_another_family_has_the_truths_that_are_stated():
    study = jh.sweep(
        jh.Exponential(0.5),
        sizes=30,
        replications=10,
        estimators=lambda data: jh.fit(jh.Weibull, data),
        truth=lambda model: {"scale": 1 / model.rate},
    )
    assert_allclose(study.to_frame().truth, [np.nan, 2.0])


def test_a_parameter_keeps_its_column_beside_a_statistic_of_the_same_name():
    true = {"shape": 2, "scale": 1, "power": [0.5, 2]}
    study = jh.sweep(
        jh.ExponentiatedWeibull, true, sizes=5, replications=2, estimators=lambda x: x.time.mean()
    )
    frame = study.to_frame()
    assert list(frame["power"]) == [0.5, 2] and frame["test_power"].isna().all()
    assert " power " in repr(study)


def test_simulated_units_may_share_one_row_of_a_table():
    model = jh.ProportionalHazards(jh.Exponential(0.2), "arm")
    model, key = model.with_coefficients({"hazard:arm": -0.4}), jax.random.key(0)
    treated, control = (
        jh.simulate(model, key, 5, covariates=pd.Series({"arm": arm})) for arm in (1.0, 0.0)
    )
    assert list(treated.covariates["arm"]) == [1] * 5
    assert_allclose(treated.time, control.time * np.exp(0.4), 1e-6)


@pytest.mark.exhaustive
def test_several_fits_keep_their_names_and_only_like_edges_have_a_truth():
    def both(data):
        return {x: jh.fit(jh.PiecewiseExponential([x]), data) for x in (1.0, 2.0)}

    truth = jh.PiecewiseExponential([1.0], [0.2, 0.5])
    frame = jh.sweep(truth, sizes=200, replications=8, estimators={"both": both}).to_frame()
    assert list(frame["quantity"]) == [f"{x}: rates[{i}]" for x in (1.0, 2.0) for i in (0, 1)]
    assert_allclose(frame["truth"], [0.2, 0.5, np.nan, np.nan])


@pytest.mark.exhaustive
def test_a_checkpoint_is_refused_after_a_change_in_the_failures_of_its_plan(tmp_path):
    def study(failures):
        return jh.sweep(
            jh.Exponential(1.0), sizes=5, replications=8, checkpoint=tmp_path / "sweep.npz",
            censoring=[jh.CensorAt(1e-9), jh.CensorAfter(failures)],
            estimators={"mean": lambda data: data.time.mean()},
        )  # fmt: skip

    study(2)
    with pytest.raises(ValueError, match="differs in test plans"):
        study(3)
