"""`Lifetime` beside NumPyro's own Weibull."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro import handlers
from numpyro.contrib.control_flow import cond, scan
from numpyro.infer.util import log_density

import jaxhaz as jh
from jaxhaz.numpyro import Lifetime

SCALES, DATA = jnp.array([1.0, 5.0]), jnp.array([[1.0, 1.0], [5.0, 5.0]])


@pytest.fixture(autouse=True)
def _as_numpyro_needs():
    with jax.numpy_rank_promotion("allow"):
        yield


def ours(shape, scale):
    return Lifetime(jh.Weibull(shape, scale))


def theirs(shape, scale):
    return dist.Weibull(scale, shape)


def scanned(law, shape=2.0):
    def step(_, given):
        with numpyro.plate("units", 2):
            numpyro.sample("t", law(shape, given[0]), obs=given[1])
        return None, None

    scan(step, None, (SCALES, DATA))


def observed(distribution):
    numpyro.sample("t", distribution, obs=DATA)


def subsampled(law):
    with numpyro.plate("units", 10, subsample_size=2):
        observed(law(2.0, SCALES))


def branched(law):
    cond(True, lambda s: observed(law(2.0, s)), lambda s: observed(law(3.0, s)), SCALES)


PROGRAMS = {
    "scan": scanned,
    "scan with a vector": lambda law: scanned(law, jnp.array([2.0, 3.0])),
    "subsample": subsampled,
    "cond": branched,
    "scale": handlers.scale(lambda law: observed(law(2.0, SCALES)), 3.0),
    "mask": handlers.mask(lambda law: observed(law(2.0, SCALES)), DATA > 2),
    "expand": lambda law: observed(law(2.0, SCALES).expand((2, 2)).to_event(1)),
    "transform": lambda law: observed(
        dist.TransformedDistribution(law(2.0, SCALES), dist.transforms.ExpTransform().inv)
    ),
    "mixture": lambda law: observed(
        dist.MixtureSameFamily(dist.Categorical(jnp.array([0.3, 0.7])), law(2.0, SCALES))
    ),
    "general mixture": lambda law: observed(
        dist.MixtureGeneral(dist.Categorical(jnp.array([0.3, 0.7])), [law(2.0, 1.0), law(1.0, 4.0)])
    ),
    "censored": lambda law: observed(dist.RightCensoredDistribution(law(2.0, 4.0), DATA > 2)),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_the_density_is_that_of_numpyros_weibull(name):
    found, expected = (
        log_density(handlers.seed(PROGRAMS[name], 0), (law,), {}, {})[0] for law in (ours, theirs)
    )
    assert found == pytest.approx(float(expected), rel=1e-5)


def test_draws_have_numpyros_shapes():
    def shapes(law):
        mixed = dist.MixtureSameFamily(dist.Categorical(jnp.ones(2) / 2), law(2.0, SCALES))
        stacked = jax.vmap(lambda s: law(2.0, s).sample(jax.random.key(0), (4,)))(SCALES)
        return [
            x.sample(jax.random.key(0), (3,)).shape
            for x in (mixed, law(2.0, SCALES).expand((4, 2)))
        ], stacked.shape

    assert shapes(ours) == shapes(theirs)


def test_a_support_ends_where_the_law_does():
    support = Lifetime(jh.Bathtub(0.01, 0.1, [0.05, 0.0])).support
    assert support(jnp.array([21.0, 21.0])).tolist() == [False, True]
    onto, x = dist.biject_to(support), jnp.array([9.0, 9.0])
    assert support(onto(x)).all() and np.isfinite(support.feasible_like(x)).all()
    assert_allclose(onto.inv(onto(x)), x, 1e-3)
    slopes = jnp.diagonal(jax.jacfwd(onto)(x))
    assert_allclose(onto.log_abs_det_jacobian(x, onto(x)), np.log(slopes), 1e-4)
    assert not Lifetime(jh.Shifted(jh.Weibull(2.0, 1.0), 3.0)).support(2.0)
