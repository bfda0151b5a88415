"""A quick, seeded part of benchmarks/stress.py."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxhaz as jh
from benchmarks.stress import trial

pytestmark = pytest.mark.filterwarnings("ignore::jaxhaz.FitWarning", "ignore::RuntimeWarning")


@pytest.mark.parametrize("name", ["Weibull", "Bathtub"])
def test_no_fit_is_silently_wrong(name):
    found = trial(name, 256, 64, 6)
    assert (found["CONVERGED"] | found["BOUNDARY"]).mean() > 0.85
    for fault in ("below the truth", "missed", "beaten", "beaten in a limit"):
        assert not found[fault].any(), fault


class RoughLomax(jh.Model):
    """Without log1p, its derivatives are noise long before it reaches its exponential limit."""

    shape: float = jh.positive()
    scale: float = jh.positive()

    def cumulative_hazard(self, t):
        return self.shape * jnp.log(1 + t / self.scale)


@pytest.mark.parametrize(("family", "shape"), [(RoughLomax, 3.0), (jh.TruncatedNormal, 0.4)])
def test_an_asymptote_never_passes_for_a_maximum(family, shape):
    """Lomax needs a spread above the mean, and the truncated normal one below it."""
    times = np.random.default_rng(0).weibull(shape, (64, 60))
    assert ((times.std(1) > times.mean(1)) == (shape < 1)).all()
    assert (jh.fit(family, times).status == jh.Status.NO_SOLUTION).all()
