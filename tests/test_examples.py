"""Each example runs, at a small size, and arrives where it should."""

import importlib
import runpy
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import PAPERS, recomputed
from scipy import optimize, stats

pytestmark = pytest.mark.exhaustive

EXAMPLES = Path(__file__).parent.parent / "examples"


@pytest.fixture
def example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(EXAMPLES)
    return importlib.import_module


def test_ode_hazard(example):
    solved, closed = example("ode_hazard").main()
    assert_allclose(list(solved.params.values()), list(closed.params.values()), 1e-6)


def test_trial_power(example):
    table = example("trial_power").main()
    assert_allclose(table.power, table.Schoenfeld, atol=0.04)


def test_accelerated_plan(example, x64):
    module = example("accelerated_plan")
    plan, least = module.main()
    others = plan + np.array([[3, 0, 0], [-3, 0, 0], [0, -3, 0], [0, 0, 0.05], [0, 0, -0.05]])
    assert (jax.jit(jax.vmap(module.variance))(others) > least).all()


def test_batch(capsys):
    runpy.run_path(str(EXAMPLES / "batch.py"), run_name="__main__")
    assert "10000 CONVERGED" in capsys.readouterr().out


def test_acar(example):
    study, comparison = example("acar").main(2000)
    expected = recomputed("acar_1978/simulated/bathtub/three_percentile_ranks_5_25_45")
    assert study["no solution"][0] == pytest.approx(1 - expected["feasible"], abs=0.04)
    assert_allclose(study["mean"][::2], [expected["lambda_mean"], expected["beta_mean"]], 0.045)
    assert comparison.best is comparison["Siler"] and Path("figures/acar.png").exists()


def test_barlow_and_van_zwet(example):
    results = example("barlow_van_zwet").main(4000)
    assert len(results) == 14
    for name, rows in results.items():
        (expected,) = (e["values"] for k, e in PAPERS.items() if k.endswith(f"/table_{name}"))
        low, high = (
            np.array(expected[k], float)[np.isin(expected["x"], rows.x)]
            for k in ("mse_low", "mse_high")
        )
        assert rows.agrees.all() and rows.mse.between(low, high).all(), name


def test_farmelo(example):
    first, second, study = example("farmelo").main(500, (400,))
    one, two = (recomputed(f"farmelo_1970/randu/linear_failure_rate/table_{i}") for i in (1, 2))
    assert_allclose(
        [first.a, first.b, first["likelihood b"]],
        [one["moments_a"], one["moments_b"], one["mle_b"]],
        1e-6,
    )
    assert_allclose([second.a, second.b], [two["a_n500"], two["b_n500"]], 1e-6)
    assert study[study.quantity == "b"].sort_values("mse").estimator.iloc[-1] == "truncated normal"


def test_pham(example):
    rows = example("pham").main()["Brake"]
    assert_allclose(
        rows.mse,
        [recomputed(f"pham/rotor_brake_assembly/{x.lower()}/mle")["mse"] for x in rows.family],
        1e-6,
    )


def test_kumar_and_gupta(example):
    rows = example("kumar_gupta").main()["davis_r348_resistor"]
    assert rows["chi-square"][0] == pytest.approx(5.6753, abs=1e-4)


def test_network(example):
    ours, plain = example("network").main(4000, 30)
    assert ours > plain + 0.1


def test_fleet(example):
    fleet = example("fleet")
    for name, draws in fleet.main(20, 300).items():
        assert abs(draws.mean() - fleet.TRUTH[name]) < 3 * draws.std() < 0.4


def test_design(example):
    design = example("design")
    for cost, best in zip((design.burn_in_cost, design.b10_variance), design.main(), strict=True):
        with jax.enable_x64(True):
            assert np.argmin([cost(best * factor) for factor in (0.1, 0.99, 1, 1.01, 3)]) == 2


def test_frailty(example):
    fit = example("frailty").main()
    assert fit.loglik == pytest.approx(-332.187818, abs=1e-6)


def test_step_stress(example):
    module = example("step_stress")
    fit, data = module.main(), module.tested(300)

    def loss(x):
        clock, pace = np.append(module.STARTS, module.STOP), module.VOLTS ** x[2]
        aged = np.interp(data.time, clock, np.append(0, np.cumsum(np.diff(clock) * pace)))
        law, own = stats.weibull_min(x[0], scale=x[1]), pace[np.digitize(data.time, clock[1:-1])]
        return -np.where(data.event, law.logpdf(aged) + np.log(own), law.logsf(aged)).sum()

    best = optimize.minimize(loss, [2, 400, 3], method="Nelder-Mead", tol=1e-9)
    assert_allclose([*fit.params.values(), -fit.loglik], [*best.x, best.fun], 1e-5)


def test_smoothing(example):
    module = example("smoothing")
    tuned = module.main()

    def tally(data):
        spent = np.clip(data.time[:, None] - module.EDGES[:-1], 0, 0.5).sum(0)
        return np.histogram(data.time[data.event], module.EDGES)[0], spent

    (deaths, spent), (unseen, exposed) = tally(module.SEEN), tally(module.HELD_OUT)
    bends = np.diff(np.eye(20), 2, axis=0)

    def held_out(log_weight):
        """Newton's method on the penalised Poisson likelihood."""
        x, ridge = np.full(20, -1.5), 2 * np.exp(log_weight) * bends.T @ bends
        for _ in range(30):
            mean = spent * np.exp(x)
            x = x + np.linalg.solve(np.diag(mean) + ridge, deaths - mean - ridge @ x)
        return exposed @ np.exp(x) - unseen @ x

    best = optimize.minimize_scalar(held_out, bounds=(-2, 8))
    assert held_out(tuned) == pytest.approx(best.fun, abs=1e-3)
    with jax.enable_x64(True):
        slope = (held_out(1.0001) - held_out(0.9999)) / 2e-4
        assert_allclose(module.held_out_loss(1.0), [held_out(1.0), slope], 1e-6)


def test_neural_hazard(example):
    model, t = example("neural_hazard").main(), np.array([0.2, 1.0, 2.0, 4.0, 8.0], np.float32)
    assert_allclose(model.hazard(t), 0.04 * t + 0.6 / (1 + 2 * t), 0.12)
    assert model.survival(model.quantile(0.3)) == pytest.approx(0.7, rel=1e-4)
    draws = model.sample(jax.random.key(0), 2000)
    assert draws.dtype == np.float32 and np.mean(draws < 4) == pytest.approx(0.62, abs=0.04)
