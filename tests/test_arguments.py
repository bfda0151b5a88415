"""A slip in a setting gets an error that names the setting."""

import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_array_equal

import jaxhaz as jh

KEY, MODEL = jax.random.key(0), jh.Weibull(2.0, 10.0)
LIVES = np.array([3.0, 5, 6, 8, 9, 12, 13, 17])
DATA = jh.Lifetimes(LIVES)


@pytest.fixture(scope="module")
def fit():
    return jh.fit(jh.Weibull, DATA)


WITH_A_KEY = {
    "sample": lambda key: MODEL.sample(key, 3),
    "simulate": lambda key: jh.simulate(MODEL, key, 3),
    "simulate_repairs": lambda key: jh.simulate_repairs(MODEL, key, 5.0),
    "StaggeredEntry": lambda key: jh.StaggeredEntry(1.0, 2.0)(LIVES, key),
    "CensorRandomly": lambda key: jh.CensorRandomly(MODEL)(LIVES, key),
    "train": lambda key: jh.train(lambda w, x: w * x.sum(), 1.0, LIVES, optax.sgd(0.1), key=key),
}


@pytest.mark.parametrize("name", WITH_A_KEY)
def test_a_seed_or_several_keys_are_refused_as_a_key(name):
    for seed, kind in [(100, "an int"), (np.random.default_rng(0), "a Generator")]:
        with pytest.raises(TypeError, match=rf"not {kind}. Make one with `jax.random.key\(0\)`"):
            WITH_A_KEY[name](seed)
    for key in (KEY, jax.random.PRNGKey(0)):
        with pytest.raises(ValueError, match=r"one key, not an array of shape \(2,\)"):
            WITH_A_KEY[name](jax.random.split(key))


def test_both_forms_of_a_key_draw_alike():
    assert_array_equal(MODEL.sample(jax.random.PRNGKey(0), 3), MODEL.sample(KEY, 3))


WITH_A_COUNT = [
    ("shape", lambda n: MODEL.sample(KEY, n)),
    ("shape", lambda n: jh.simulate(MODEL, KEY, (2, n))),
    ("resamples", lambda n: jh.resample(DATA, n)),
    ("systems", lambda n: jh.simulate_repairs(MODEL, KEY, 5.0, n)),
    ("max_failures", lambda n: jh.simulate_repairs(MODEL, KEY, 5.0, max_failures=n)),
    ("sizes", lambda n: jh.sweep(MODEL, sizes=[n])),
    ("replications", lambda n: jh.sweep(MODEL, sizes=5, replications=n)),
    ("block", lambda n: jh.sweep(MODEL, sizes=5, block=n)),
    ("failures", jh.CensorAfter),
    ("count", lambda n: jh.Inspections(1.0, n)),
    ("k", lambda n: jh.KOutOfN(n, MODEL, copies=3)),
    ("copies", lambda n: jh.KOutOfN(1, MODEL, copies=n)),
]


@pytest.mark.parametrize(("name", "call"), WITH_A_COUNT)
def test_a_count_must_be_whole_and_not_negative(name, call):
    for count, shown in [(2.5, "2.5"), (np.nan, "nan"), (np.inf, "inf"), ("3", "a str")]:
        with pytest.raises(TypeError, match=f"`{name}` must be a whole number, not {shown}"):
            call(count)
    with pytest.raises(ValueError, match=f"`{name}` must be at least [01], not -1"):
        call(-1)


def test_a_count_may_be_written_as_a_float():
    assert_array_equal(MODEL.sample(KEY, 3.0), MODEL.sample(KEY, 3))
    assert jh.resample(DATA, 1e1).shape == (10, 8)
    assert jh.CensorAfter(np.float32(4)) == jh.CensorAfter(4)


def test_a_number_is_refused_in_place_of_a_function_a_dict_or_a_model(fit):
    with pytest.raises(TypeError, match="`penalty` must be a function of the model, not a float"):
        jh.fit(jh.Weibull, DATA, penalty=0.1)
    with pytest.raises(TypeError, match=r"`fixed` must be a dict.* are shape, scale"):
        jh.fit(jh.Weibull, DATA, fixed=2.0)
    with pytest.raises(TypeError, match="a function of the model, not a float"):
        jh.profile_interval(fit, MODEL.shape.item())
    with pytest.raises(TypeError, match=r"a model as the `downtime`.* not a float"):
        jh.simulate_repairs(MODEL, KEY, 5.0, downtime=0.5)
    with pytest.raises(TypeError, match="`censoring` is a test plan"):
        jh.goodness_of_fit(fit, censoring=20.0)
    with pytest.raises(TypeError, match=r"a list of families.* not the class Weibull"):
        jh.compare(DATA, jh.Weibull)
