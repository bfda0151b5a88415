"""What is compiled and when, and that no cached program gives an old answer."""

import contextlib
import contextvars
import gc
import math
import os
import subprocess
import sys
import types
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import jaxhaz as jh
from jaxhaz import _progress
from jaxhaz._numerics import calls, programs, threads

RNG = np.random.default_rng(5)
LIVES = 10 * RNG.weibull(1.5, 60)
DATA = jh.Lifetimes(np.minimum(LIVES, 12), LIVES < 12)
COMPILED = []
jax.monitoring.register_event_duration_secs_listener(
    lambda name, *_, **__: COMPILED.append(name) if "backend_compile" in name else None
)


@contextlib.contextmanager
def compiling_nothing():
    before = len(COMPILED)
    yield
    assert len(COMPILED) == before


def exponential(formula):
    class Own(jh.Model):
        rate: float = jh.positive()

        def cumulative_hazard(self, t):
            return formula(self, t)

    return Own


def test_the_counter_sees_a_compilation():
    with pytest.raises(AssertionError), compiling_nothing():
        jax.jit(lambda x: x + 0.123)(np.float32(1))


def test_another_start_or_fixed_value_compiles_nothing_and_nor_does_printing():
    jh.fit(jh.Weibull, DATA)
    with compiling_nothing():
        fit = jh.fit(jh.Weibull(3.0, 1.0), DATA)
        held = jh.fit(jh.Weibull, DATA, fixed={"shape": 1.0})
        jh.fit(jh.Weibull, DATA, fixed={"scale": 9.0})
        jh.profile_interval(fit, "shape")
        assert "stderr" in str(fit) and "fixed" in held._repr_html_()
    assert held.params["scale"] == pytest.approx(DATA.time.sum() / DATA.event.sum())


def test_another_penalty_weight_compiles_nothing():
    def rate(weight):
        return jh.fit(jh.Exponential, DATA, penalty=lambda m: weight * m.rate).params["rate"]

    rate(2.0)
    with compiling_nothing():
        assert rate(70.0) == pytest.approx(DATA.event.sum() / (DATA.time.sum() + 70))


def test_another_formula_compiles_nothing():
    table = {"a": RNG.normal(size=60), "b": RNG.random(60), "c": RNG.choice(list("xyz"), 60)}
    data = jh.Lifetimes(DATA.time, DATA.event, covariates=table)
    jh.fit(jh.AcceleratedTime(jh.Weibull, "a"), data)
    with compiling_nothing():
        for formula in ("a + log(b)", "a * b + c"):
            assert "time:a" in str(jh.fit(jh.AcceleratedTime(jh.Weibull, formula), data))


def test_a_class_defined_again_compiles_nothing_and_is_not_held():
    jh.fit(exponential(lambda m, t: m.rate * t), DATA).model.survival(1.0)
    with compiling_nothing():
        family = exponential(lambda m, t: m.rate * t)
        model = jh.fit(family, DATA).model
        assert model.survival(1.0) == pytest.approx(np.exp(-DATA.event.sum() / DATA.time.sum()))
    assert type(model) is family


def test_calls_are_made_ahead_only_while_something_compiles():
    made = []

    def triple(x):
        return 3 * x

    def failing():
        made.append("failing")
        raise ValueError

    for _ in range(2):
        with threads.compiling_ahead(failing, lambda: made.append(jax.enable_x64.value)):
            assert programs.program(triple, (), (np.float32(2),), "tiny")(np.float32(2)) == 6
        assert made == ["failing", False]


def test_the_cache_is_bounded(monkeypatch):
    monkeypatch.setattr(programs, "MOST_PROGRAMS", 3)
    monkeypatch.setattr(programs, "_entries", type(programs._entries)())
    exponential(lambda m, t: m.rate * t)(1.0).cdf(1.0)
    first = weakref.ref(next(iter(programs._entries.values())))
    for power in range(2, 6):
        assert exponential(lambda m, t, k=power: m.rate * t**k)(1.0).cumulative_hazard(2.0) == (
            pytest.approx(2**power)
        )
    gc.collect()
    assert len(programs._entries) == 3 and first() is None


def test_a_quantity_reads_its_globals_as_they_are_now():
    fit, now = jh.fit(jh.Exponential, DATA), types.SimpleNamespace(age=1.0)
    rates = np.array(jh.profile_interval(fit, "rate"))

    def survival(model):
        return model.survival(now.age)

    for now.age in (1.0, 7.0):
        assert_allclose(jh.profile_interval(fit, survival), np.exp(-now.age * rates[::-1]), 1e-6)
        assert fit.estimate(survival).value == pytest.approx(np.exp(-now.age * fit.params["rate"]))


def test_a_sweeps_estimator_reads_its_globals_as_they_are_now():
    now = types.SimpleNamespace(factor=1.0)

    def scaled(data):
        return now.factor * data.time.mean()

    found = [
        jh.sweep(jh.Exponential(1.0), sizes=5, replications=8, estimators=scaled, keep=True)
        for now.factor in (1.0, 3.0)
    ]
    assert_allclose(found[1].estimates, 3 * found[0].estimates)


def test_a_family_reads_its_globals_as_they_are_now():
    module = types.ModuleType("jaxtools")
    module.factor, module.helper = 1.0, lambda t: t

    class Scaled(jh.Model):
        rate: float = jh.positive()

        @property
        def speed(self):
            return self.rate * module.factor

        def cumulative_hazard(self, t):
            return self.speed * module.helper(t)

    def check(factor):
        rate = jh.fit(Scaled, LIVES).params["rate"]
        assert rate == pytest.approx(1 / (factor * LIVES.mean()))
        assert Scaled(1.0).cumulative_hazard(1.0) == pytest.approx(factor)

    check(1)
    module.factor = 2.0
    check(2)
    module.helper = lambda t: 3 * t
    check(6)


def test_a_corrected_rule_of_differentiation_changes_the_errors():
    def stderr(slope):
        @jax.custom_jvp
        def same(x):
            return x * 1.0

        same.defjvp(lambda x, dx: (same(*x), slope * dx[0]))
        fit = jh.fit_likelihood(lambda p, x: -((x - same(p)) ** 2) / 2, 9.0, LIVES)
        return fit.stderr["value"]

    assert stderr(1.5) == pytest.approx(60**-0.5 / 1.5)
    assert stderr(1.0) == pytest.approx(60**-0.5)


def test_a_corrected_rule_is_seen_in_a_quantitys_own_family_and_on_a_function_of_jaxs():
    fit = jh.fit(jh.Exponential, DATA)

    def stderrs(factor):
        bessel = jax.custom_jvp(jax.scipy.special.i0)
        bessel.defjvp(lambda x, dx: (bessel(*x), factor * jax.scipy.special.i1(*x) * dx[0]))
        family = exponential(lambda m, t: bessel(m.rate) * t)
        return [
            fit.estimate(lambda m: bessel(m.rate)).stderr,
            fit.estimate(lambda m: family(m.rate).cumulative_hazard(1.0)).stderr,
        ]

    for factor in (2.0, 1.0):
        assert_allclose(
            stderrs(factor), factor * special.i1(fit.params["rate"]) * fit.stderr["rate"]
        )


def test_a_context_variable_is_read_as_the_caller_set_it():
    factor = contextvars.ContextVar("factor", default=1.0)
    factor.set(2.0)
    fit = jh.fit(exponential(lambda m, t: m.rate * factor.get() * t**1.25), LIVES)
    assert fit.params["rate"] == pytest.approx(1 / (2 * np.mean(LIVES**1.25)))


def test_defaults_and_overridden_methods_read_their_globals_as_they_are_now():
    now = types.SimpleNamespace()

    class Own(jh.Model):
        rate: float = jh.positive()
        factor: float = eqx.field(static=True, default_factory=lambda: now.factor)

        def cumulative_hazard(self, t):
            return self.rate * self.factor * t

        def exact_moment(self, order):
            return math.gamma(1 + order) / (self.rate * now.factor) ** order

        def quantile(self, p):
            return -jnp.log1p(-p) / (self.rate * now.factor)

    now.factor = 1.0
    first = jh.fit(Own, LIVES)
    for now.factor in (1.0, 2.0):
        assert jh.fit(Own, LIVES).params["rate"] == pytest.approx(1 / now.factor / LIVES.mean())
        assert first.model.mean() == pytest.approx(LIVES.mean() / now.factor)
        assert first.quantile(1 - 1 / math.e).value == pytest.approx(LIVES.mean() / now.factor)


def test_a_property_may_have_the_name_of_a_method():
    class Own(exponential(lambda m, t: m.rate * t)):
        @property
        def variance(self):
            return self.rate**-2

    assert jh.fit(Own, LIVES).model.variance == pytest.approx(LIVES.mean() ** 2)


def test_a_formula_that_is_assigned_to_a_class_draws_a_warning():
    family = exponential(lambda m, t: m.rate * t)
    family.cumulative_hazard = lambda m, t: m.rate * t**2
    with pytest.warns(jh.FitWarning, match="cumulative_hazard was assigned after"):
        jh.fit(family, DATA)


def test_a_family_that_reads_a_traced_value_is_told_the_remedy():
    def rate(factor):
        return jh.fit(exponential(lambda m, t: m.rate * factor * t), DATA).params["rate"]

    with pytest.raises(TypeError, match="Make that value a parameter"):
        jax.grad(rate)(2.0)


def test_a_fit_of_a_likelihood_keeps_its_own_copy_of_the_data():
    def log_likelihood(m, x):
        return jnp.log(m.rate) - m.rate * x

    lives = LIVES.copy()
    fit = jh.fit_likelihood(log_likelihood, jh.Exponential(1.0), lives)
    lives *= 1.1
    expected = jh.profile_interval(jh.fit(jh.Exponential, LIVES), "rate")
    assert_allclose(jh.profile_interval(fit, "rate"), expected, 1e-6)


def test_arrays_that_a_function_closes_over_keep_every_digit():
    counts = np.array([5e9, 6e9, 9e9]).astype(int)
    fit = jh.fit_likelihood(lambda m, _: jnp.log(m.rate) - m.rate * counts, jh.Exponential(1e-9))
    assert fit.params["rate"] == pytest.approx(1.5e-10, rel=1e-9)

    knots = np.array([0.1, 1 / 3])
    model = exponential(lambda m, t: m.rate * jnp.maximum(t - knots, 0).sum())(1.0)
    model.cumulative_hazard(jnp.float32(1))
    assert model.cumulative_hazard(1.0) == pytest.approx(2 - knots.sum(), rel=1e-14)

    fit, t = jh.fit(jh.Exponential, DATA), np.linspace(0, 10, 30)
    area = fit.estimate(lambda m: jnp.trapezoid(m.survival(t), t)).value
    assert area == pytest.approx(np.trapezoid(np.exp(-fit.params["rate"] * t), t), rel=1e-13)


@pytest.mark.parametrize("family", [jh.LogLogistic, jh.AcceleratedTime(jh.Weibull)], ids=str)
def test_the_two_drivers_agree(family, x64):
    x = np.linspace(0, 1, 60)

    def summary(time):
        fit = jh.fit(family, jh.Lifetimes(time, DATA.event, covariates={"x": x}))
        return fit.params, fit.covariance, fit.loglik, jh.profile_interval(fit, "shape")

    traced = jax.jit(summary)(DATA.time)
    jax.tree.map(lambda a, b: assert_allclose(a, b, 1e-6), summary(DATA.time), traced)


def test_a_forecast_does_not_pad_a_ragged_stack():
    sets = [DATA] * 3 + [jh.Lifetimes(np.tile(DATA.time, 20), np.tile(DATA.event, 20))]
    stack = jh.Lifetimes.stack(sets)
    fit = jh.fit(jh.Exponential, stack)
    found = jh.forecast(fit, 2.0).value
    running = np.array([1, 1, 1, 20]) * (~DATA.event).sum()
    assert_allclose(found, running * -np.expm1(-2 * fit.params["rate"]))
    assert "columns" not in vars(jh._data.lifetimes.records(fit.data))


def test_a_bar_appears_only_when_the_work_is_long(monkeypatch, capsys):
    monkeypatch.setattr(_progress, "_watched", lambda: True)
    for after, shown in ((60.0, False), (0.0, True)):
        with _progress.progress_bar("Fitting", 2, None, after) as advance:
            advance(2)
        assert ("Fitting" in capsys.readouterr().err) == shown


def test_a_batch_shows_progress_before_its_searches_are_all_over(monkeypatch):
    counts = []
    bar = contextlib.nullcontext(counts.append)
    monkeypatch.setattr("jaxhaz._data.host.progress_bar", lambda *_, **__: bar)
    jh.fit(jh.LogLogistic, np.random.default_rng(0).weibull(1.5, (600, 30)))
    assert sum(counts) == 600 and min(counts) >= 0 and np.count_nonzero(counts) > 1


AS_A_USER = """
import signal, threading, numpy as np, jax.numpy as jnp, jaxhaz as jh
from jaxhaz._search import loss

class Own(jh.Model):
    k: float = jh.positive()
    s: float = jh.positive()
    def cumulative_hazard(self, t):
        return jnp.log1p((t / self.s) ** self.k)

signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
lives = np.random.default_rng(0).weibull(2, (40_000, 50))
print(*(x[0] for x in jh.fit(Own, lives[:12_000]).params.values()))

calls, derivatives = [], loss.Loss.derivatives
def interrupting(*args):
    calls.append(1)
    if len(calls) == 1:
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
    return derivatives(*args)
loss.Loss.derivatives = interrupting
try:
    jh.fit(Own, np.tile(lives, (5, 1)))
except KeyboardInterrupt:
    print(len(calls))
"""


@pytest.mark.skipif(os.name != "posix", reason="It sends a signal.")
def test_optimised_code_is_right_and_ctrl_c_stops_it():
    """The rest of the suite turns XLA's optimisation off. The batch would take a hundred steps."""
    env = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    output = subprocess.check_output([sys.executable, "-c", AS_A_USER], env=env, text=True)
    shape, scale, steps = map(float, output.split())
    lives = np.random.default_rng(0).weibull(2, 50)
    best = optimize.minimize(
        lambda p: -stats.fisk.logpdf(lives, p[0], scale=p[1]).sum(),
        [3, 1], method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-14},
    )  # fmt: skip
    assert_allclose([shape, scale], best.x, 1e-6)
    assert steps < 20


def scaled(factor, row):
    return factor * row.sum()


@pytest.mark.parametrize("cores", [1, 2, 3])
def test_lanes_keep_their_order_however_they_are_shared_among_calls(cores, monkeypatch):
    monkeypatch.setattr(calls, "cores", lambda: cores)
    rows = RNG.integers(0, 9, (70, 3), np.int32)
    for count in (1, 16, 17, 33, 70):
        factors = np.arange(count, dtype=np.int32)
        for members in (factors, RNG.integers(0, 70, count)):
            found = calls.Calls(16, 4, "brief")(scaled, (), factors, rows, members)
            assert list(found) == list(factors * rows[members].sum(1))
        in_place = calls.Calls(16, 4, "brief")(scaled, (), factors, rows[:count], None)
        assert list(in_place) == list(factors * rows[:count].sum(1))
        shared = np.broadcast_to(rows[0], rows.shape)
        for shares in (True, False):
            found = calls.Calls(16, 4, "brief", shares)(scaled, (), factors, shared, factors)
            assert list(found) == list(factors * rows[0].sum())


@pytest.mark.parametrize("collecting", [True, False])
def test_garbage_collection_is_left_as_it_was_found(collecting):
    class Faulty(jh.Model):
        rate: float = jh.positive()

        def cumulative_hazard(self, t):
            return np.exp(self.rate * t)

    (gc.enable if collecting else gc.disable)()
    try:
        jh.fit(exponential(lambda m, t: m.rate * t * (1.5 + collecting)), DATA)
        assert gc.isenabled() == collecting
        with pytest.raises(TypeError, match="uses numpy"):
            jh.fit(Faulty, DATA)
        assert gc.isenabled() == collecting
    finally:
        gc.enable()
