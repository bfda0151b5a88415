"""A user's program, which `make lint` gives to mypy. An ignore that is not needed is an error."""

from typing import assert_type

import jax
import jax.numpy as jnp
import numpy as np

import jaxhaz as jh

Array = jax.Array | np.ndarray


class Chen(jh.Model):
    shape: float = jh.positive()
    rate: float = jh.positive()

    def cumulative_hazard(self, t: jax.Array) -> jax.Array:
        return self.rate * jnp.expm1(t**self.shape)


def results_are_known(data: jh.Lifetimes) -> None:
    fit = jh.fit(jh.Weibull, data, fixed={"shape": 2.0})
    assert_type(fit.model, jh.Weibull)
    assert_type(fit.model.shape, Array)
    assert_type(fit.params, dict[str, Array])
    assert_type(fit.quantile(0.1).lower, Array)
    assert_type(fit.estimate(lambda model: model.scale, side="lower"), jh.Estimate)
    assert_type(jh.fit(Chen, [1.0, 2.0, 4.0])[0].model, Chen)
    assert_type(jh.life_bound(jh.Weibull, data, {"shape": 2.0}), jh.Weibull)
    assert_type(jh.Weibull(1.5, [10.0, 20.0]).survival(5), Array)
    assert_type(jh.kaplan_meier(data).survival_band([1, 2]).upper, Array)

    regression = jh.fit(jh.AcceleratedTime(jh.LogNormal, "log(volts)"), data)
    assert_type(regression.model.given(volts=5), jh.Model)
    written = jh.fit_likelihood(lambda p, x: -((x - p["mean"]) ** 2), {"mean": 0.0}, np.ones(3))
    assert_type(written.model, dict[str, float])


def wrong_calls_are_caught(data: jh.Lifetimes) -> None:
    fit = jh.fit(jh.Weibull, data)
    jh.fit("weibull", data)  # type: ignore[arg-type]
    jh.fit(jh.Weibull, data, fix={"shape": 2.0})  # type: ignore[call-arg]
    jh.Weibull(shape=1.5, scale="100")  # type: ignore[arg-type]
    fit.quantile(0.1, side="left")  # type: ignore[arg-type]
    print(fit.model.rate)  # type: ignore[attr-defined]
    print(fit.quantile(0.1).low)  # type: ignore[attr-defined]
