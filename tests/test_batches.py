"""One function, called eagerly or under a transformation, on one data set or many."""

import subprocess
import sys
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference import weibull_estimate
from scipy import optimize, stats

import jaxhaz as jh
from jaxhaz import Lifetimes, Status
from jaxhaz._data.columns import Columns
from jaxhaz._likelihood.rows import prepare
from jaxhaz._likelihood.subsample import subsample

RNG = np.random.default_rng(0)
TIMES = 100 * RNG.weibull(1.5, (6, 40))
EVENTS = RNG.random(TIMES.shape) < 0.7


SHAPES = np.array([weibull_estimate(t, event)[0] for t, event in zip(TIMES, EVENTS, strict=True)])


def test_a_batch_is_float64_whatever_the_global_setting():
    fit = jh.fit(jh.Weibull, Lifetimes(TIMES.reshape(2, 3, 40), EVENTS.reshape(2, 3, 40)))
    assert_allclose(fit.params["shape"], SHAPES.reshape(2, 3), 1e-12)
    assert fit.covariance.shape == (2, 3, 2, 2)
    band = fit.survival([10, 20, 30, 40])
    assert_allclose(band.lower[1, 2], fit[1, 2].survival([10, 20, 30, 40]).lower)
    assert_array_equal(fit[1][2].data.time, TIMES[5])
    assert_allclose(jh.log_likelihood(fit.model, fit.data).sum(-1), fit.loglik)


@pytest.mark.parametrize(("units", "weighted"), [(100, False), (50, False), (50, True)])
def test_a_large_batch_has_the_estimates_and_the_errors_of_each_set(units, weighted):
    """Such a job has code of its own, with rows that are padded less or not at all."""
    rng, sets = np.random.default_rng(1), 400_000 // units + 1
    times, events = rng.weibull(1.5, (sets, units)), rng.random((sets, units)) < 0.7
    weights = rng.integers(3, size=times.shape) if weighted else np.ones(times.shape, int)
    fit = jh.fit(jh.Weibull, Lifetimes(times, events, weight=weights if weighted else None))
    for i in (0, sets // 2 - 1, sets // 2 + 70, sets - 1):
        t, failed = times[i].repeat(weights[i]), events[i].repeat(weights[i])
        shape, scale = weibull_estimate(t, failed)
        assert_allclose([x[i] for x in fit.params.values()], [shape, scale], 1e-10)
        spent, x = (t / scale) ** shape, np.log(t / scale)
        information = failed.sum() / shape**2 + spent @ x**2 - (spent @ x) ** 2 / spent.sum()
        assert_allclose(fit.covariance[i, 0, 0], 1 / information, 1e-5)


def test_parameters_that_could_lie_along_either_axis_are_refused():
    with pytest.raises(ValueError, match="data sets or to their units"):
        jh.log_likelihood(jh.Exponential([1.0, 2.0]), [[1, 2], [3, 4]])


def test_many_data_sets_keep_their_order():
    times = RNG.exponential(size=(9001, 30))
    assert_allclose(jh.fit(jh.Exponential, times).params["rate"], 1 / times.mean(1), 1e-12)


def test_unequal_sizes():
    sets = [RNG.exponential(size=n) for n in (5, 300, 20, 70, 1)]
    batch = Lifetimes.stack(sets)
    expected = [1 / t.mean() for t in sets]
    fit = jh.fit(jh.Exponential, batch)
    assert_allclose(fit.params["rate"], expected, 1e-12)
    assert_allclose(fit[1:3].bic, [np.log(n) - 2 * fit.loglik[i] for i, n in ((1, 300), (2, 20))])
    assert_allclose(
        jax.vmap(lambda d: jh.fit(jh.Exponential, d))(batch).params["rate"], expected, 1e-5
    )


def test_a_failed_member_gets_a_status_and_one_warning():
    events = EVENTS & (np.arange(6) != 2)[:, None]
    with pytest.warns(jh.FitWarning, match=r"1 of 6.*fit\[2\].*no failures") as caught:
        fit = jh.fit(jh.Weibull, Lifetimes(TIMES, events))
    assert len(caught) == 1 and caught[0].filename == __file__
    assert fit[2].status == Status.NO_SOLUTION and not fit[2].ok
    assert_allclose(fit.params["shape"], np.where(fit.ok, SHAPES, np.nan), 1e-12)
    assert np.isnan([*fit[2].stderr.values(), fit[2].loglik, *fit[2].survival(5.0)]).all()


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 1e-5), (np.float64, 1e-12)])
def test_traced_input_gives_statuses_in_the_callers_precision(dtype, tolerance):
    times, events = TIMES.astype(dtype), EVENTS.astype(int)
    times[0, 3], events[1, 5], events[2] = -1, 2, 0
    with jax.enable_x64(True):
        fit = jax.jit(jax.vmap(lambda t, e: jh.fit(jh.Weibull, Lifetimes(t, e))))(times, events)
        assert fit.params["shape"].dtype == dtype
        assert list(fit.status) == [Status.INVALID_DATA] * 2 + [Status.NO_SOLUTION] + [0] * 3
        assert_allclose(fit.params["shape"], [*[np.nan] * 3, *SHAPES[3:]], tolerance)


def test_constant_data_inside_someone_elses_jit():
    seen = []

    @jax.jit
    def outer(x):
        fit = jh.fit(jh.Weibull, Lifetimes(TIMES[0], EVENTS[0]))
        seen.append(fit.params["shape"])
        return fit.estimate(lambda m: x * m.shape).value

    assert outer(jnp.float32(2)) == pytest.approx(2 * SHAPES[0])
    assert seen[0] == pytest.approx(SHAPES[0], rel=1e-12)


def test_float32_on_request():
    shape = jh.fit(jh.Weibull, Lifetimes(TIMES[0], EVENTS[0]), dtype="float32").params["shape"]
    assert shape.dtype == np.float32 and shape == pytest.approx(SHAPES[0], rel=1e-5)


def test_float32_does_not_claim_that_there_is_no_maximum():
    with pytest.raises(jh.FitError, match="try float64"):
        jh.fit(jh.Lomax, TIMES[0], dtype="float32")


def test_a_fresh_process_imports_little_and_compiles_little():
    program = """
import sys, jax, numpy as np, jaxhaz as jh
events = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
rng = np.random.default_rng(0)
for size in range(5, 1001, 5):
    jh.fit(jh.Weibull, rng.weibull(2, size)).stderr
assert "jaxhaz._public" in sys.modules and not jax.config.jax_enable_x64
assert not {"pandas", "matplotlib", "optax", "rich", "scipy.stats"} & set(sys.modules)
print(sum("backend_compile" in name for name in events))
"""
    output = subprocess.run([sys.executable, "-c", program], capture_output=True, check=True)
    assert 1 <= int(output.stdout) <= 6


def test_a_batch_of_fits_is_a_pytree_with_the_batch_first():
    fit = jh.fit(jh.Weibull, Lifetimes(TIMES, EVENTS))
    assert_allclose(jax.vmap(lambda one: one.params["shape"])(fit), SHAPES, 1e-6)


def test_refused_rows_of_a_stack_are_named_by_their_place_in_it():
    batch = Lifetimes.stack([np.ones(300), [1.0, 2.0], Lifetimes([1, 2, 3], [1, 0, 1])])
    with pytest.raises(jh.DataError, match="row 1 of data set 2,"):
        jh.fit_moments(jh.Exponential, batch)


def test_small_sets_are_never_padded_to_a_large_one():
    batch = Lifetimes.stack([[1.0, 2.0]] * 2000 + [np.ones(20_000)])
    jh.fit(jh.Exponential, batch)
    tracemalloc.start()
    fit = jh.fit(jh.Exponential, batch)
    found = fit.stderr["rate"][0], fit[-1].loglik, repr(fit)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6 and found[:2] == pytest.approx((2**0.5 / 3, -20_000))


@pytest.mark.parametrize(
    ("family", "law", "binned"),
    [
        (jh.Weibull, stats.weibull_min, True),
        (jh.LogLogistic, stats.fisk, False),
        (jh.LogNormal, stats.lognorm, False),
    ],
)
def test_large_batches_which_start_in_single_precision_end_in_double(family, law, binned):
    times = 1e9 * np.random.default_rng(1).weibull(1.5, (600, 30))
    lower = np.minimum(np.floor(times / 3e8) * 3e8 if binned else times, 1.5e9)
    upper = np.where(times > 1.5e9, np.inf, lower + 3e8 * binned)
    fit = jh.fit(family, Lifetimes.between(lower, upper))
    first, second = fit.params.values()
    shape, scale = (second, np.exp(first)) if family is jh.LogNormal else (first, second)

    def loglik(a, b):
        frozen = law(shape[:, None] * np.exp(a), scale=scale[:, None] * np.exp(b))
        chance = frozen.sf(lower) - frozen.sf(upper)
        return np.log(np.where(upper > lower, chance, frozen.pdf(times))).sum(1)

    assert_allclose(fit.loglik, loglik(0, 0), 1e-12)
    for step in 1e-5 * np.eye(2):
        assert_allclose((loglik(*step) - loglik(*-step)) / 2e-5, 0, atol=5e-8)


def test_a_large_batch_takes_intervals_far_out_in_either_tail():
    times = 1e9 * np.random.default_rng(1).weibull(1.5, (600, 30))
    lower = np.floor(times / 3e8) * 3e8
    upper = lower + 3e8
    upper[0, 0], (lower[1, 0], upper[1, 0]) = 1e300, (0, 1e-30)
    fit = jh.fit(jh.Weibull, Lifetimes.between(lower, upper))
    for i in range(2):

        def loss(x, i=i):
            law = stats.weibull_min(np.exp(x[0]), scale=1e9 * np.exp(x[1]))
            return -np.log(law.cdf(np.minimum(upper[i], 1e50)) - law.cdf(lower[i])).sum()

        best = optimize.minimize(loss, [0, 0], method="Nelder-Mead", tol=1e-11)
        assert fit.loglik[i] == pytest.approx(-best.fun, abs=1e-8)


def test_a_batchs_warning_fits_no_limit_but_a_members_message_does(monkeypatch):
    with monkeypatch.context() as patch, pytest.warns(jh.FitWarning, match="no single maximum"):
        patch.setattr("jaxhaz._results.fit.limit_of", lambda *_: pytest.fail("A limit was fitted."))
        fit = jh.fit(jh.Lomax, TIMES)
    assert "in its limit, Exponential" in fit[0].message


@pytest.mark.parametrize("weighted", [False, True])
def test_the_sample_for_starts_keeps_the_extremes_and_the_weight_of_each_kind(weighted):
    rng = np.random.default_rng(2)
    times, failed = rng.weibull(1.5, 20_000), rng.random(20_000) < 0.01
    weight = rng.integers(1, 9, len(times)) * 1.0 if weighted else np.ones(len(times))
    rows = prepare(Columns(times[None], failed[None], weight=weight[None]))
    sample = jax.tree.map(lambda x: x[0], subsample(rows, 1024))
    for kind in (True, False):
        kept, own = (sample.exact == kind) & (sample.weight > 0), failed == kind
        ages, weights = sample.age.value[kept], sample.weight[kept]
        assert (ages.min(), ages.max()) == (times[own].min(), times[own].max())
        assert weights.sum() == pytest.approx(weight[own].sum())
        assert ages @ weights == pytest.approx(times[own] @ weight[own], rel=1e-12 if kind else 0.1)


def test_a_label_finds_its_data_set_behind_an_axis_of_fixed_values():
    shapes = np.array([1.0, 2.0, 3.0])
    scales = (TIMES[1] ** shapes[:, None]).mean(-1) ** (1 / shapes)
    data = Lifetimes.stack({"pump": TIMES[0], "valve": TIMES[1]})
    fit = jh.fit(jh.Weibull, data, fixed={"shape": shapes[:, None]})
    assert_allclose(fit["valve"].params["scale"], scales)
    assert_allclose(fit[["valve", "pump"]].params["scale"][:, 0], scales)
    alone = jh.fit(jh.Weibull, data[["valve"]], fixed={"shape": shapes})
    assert_allclose(alone["valve"].params["scale"], scales)


def test_changing_the_parameters_in_place_leaves_the_fit_as_it_was():
    fit = jh.fit(jh.Weibull, Lifetimes(TIMES, EVENTS))
    shapes = fit.params["shape"]
    shapes /= 24
    assert_allclose(fit.params["shape"], SHAPES, rtol=1e-7)
