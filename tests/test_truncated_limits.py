"""Under truncation a family can tend to a power law, which no member of it beats.

In logs, the ages past entry or short of the horizon are then exponential. A truncated normal law
has a maximum exactly when those gaps vary less than the exponential's do.
"""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxhaz as jh

pytestmark = pytest.mark.filterwarnings("ignore:.*have no estimate")
GAPS = np.random.default_rng(1).exponential(0.5, (200, 20))
SPREAD = GAPS.std(1) / GAPS.mean(1)
DATA = {
    "entry": jh.Lifetimes(7 * np.exp(GAPS), entry=7),
    "horizon": jh.Lifetimes(7 * np.exp(-GAPS), horizon=7),
}


@pytest.mark.parametrize("start", [jh.LogNormal, jh.LogNormal(1.5, 0.2), jh.LogNormal(-1.0, 3.0)])
@pytest.mark.parametrize("kind", DATA)
def test_a_lognormal_fit_is_ok_exactly_where_there_is_a_maximum(kind, start):
    fits = jh.fit(start, DATA[kind])
    assert not fits.ok[SPREAD > 1].any()
    assert fits.ok[SPREAD < 0.995].all()


def test_a_hazard_that_tends_to_zero_has_not_reached_an_edge():
    """As b falls with a = 0, the density before the horizon tends to one that rises in a line."""
    ages = 7 * np.random.default_rng(1).uniform(size=(200, 20)) ** 0.4
    fits = jh.fit(jh.LinearHazard, jh.Lifetimes(ages, horizon=7))
    at_limit = np.log(2 * ages / 49).sum(1)
    assert 10 < fits.ok.sum() < 100
    assert (fits.loglik > at_limit + 1e-7)[fits.ok].all()


def test_a_log_logistic_maximum_is_found_though_the_start_knows_nothing_of_early_life():
    time, fits = DATA["entry"].time, jh.fit(jh.LogLogistic, DATA["entry"])
    power_law = -20 * np.log(GAPS.mean(1)) - 20 - np.log(time).sum(1)

    def loss(u, t):
        z, at_entry = np.exp(u[0]) * (np.log(t) - u[1]), np.exp(u[0]) * (np.log(7) - u[1])
        return -(u[0] - np.log(t) + z - 2 * np.logaddexp(0, z) + np.logaddexp(0, at_entry)).sum()

    tops = np.array([-optimize.minimize(loss, [1, 2], t).fun for t in time])
    has_maximum = tops > power_law + 1e-4
    assert has_maximum.sum() > 100
    assert_allclose(fits.loglik[has_maximum], tops[has_maximum], atol=1e-6)


def truncated(kind, unit):
    rng = np.random.default_rng(0)
    if kind == "entry":
        entry = rng.uniform(0.1, 5, (300, 5))
        return jh.Lifetimes(unit * (entry + rng.exponential(5, entry.shape)), entry=unit * entry)
    return jh.Lifetimes(unit * 7 * rng.uniform(size=(600, 20)) ** 0.8, horizon=unit * 7)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "family, kind", [(jh.AdditiveSquareBathtub, "entry"), (jh.Bathtub, "horizon")]
)
def test_a_maximum_does_not_depend_on_the_unit_of_time_as_rounding_does(family, kind):
    fits, others = (jh.fit(family, truncated(kind, unit)) for unit in (1, 3.7))
    assert fits.ok.mean() > 0.5
    assert_allclose(fits.loglik, others.loglik + fits.data.shape[1] * np.log(3.7), atol=1e-6)
