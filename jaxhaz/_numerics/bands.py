"""Confidence limits from a standard error, formed on a scale that keeps them in range."""

import functools
import math
from collections.abc import Callable
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .precision import Array


class Estimate(NamedTuple):
    """A quantity with its standard error and confidence limits."""

    value: Array
    stderr: Array
    lower: Array
    upper: Array


def critical_value(level: float) -> float:
    if not 0 < level < 1:
        raise ValueError(f"`level` is a probability such as 0.95, not {level}.")
    return NormalDist().inv_cdf((1 + level) / 2)


def over_batch(f: Callable[..., Any], batch: tuple[int, ...]) -> Callable[..., Any]:
    return functools.reduce(lambda g, _: jax.vmap(g), batch, f)


def linear(value: Array, error: Array, z: float) -> Estimate:
    return Estimate(value, error, value - z * error, value + z * error)


def logarithmic(value: Array, error: Array, z: float) -> Estimate:
    """Limits that are symmetric in the logarithm, so stay positive."""
    inside = (value > 0) & (value < math.inf)
    factor = jnp.exp(z * jnp.where(inside, error / jnp.where(inside, value, 1.0), 0.0))
    return Estimate(value, error, value / factor, value * factor)


def logistic(value: Array, error: Array, z: float) -> Estimate:
    """Limits that are symmetric in the log odds, so stay between 0 and 1."""
    odds = logarithmic(value / (1 - value), error / (1 - value) ** 2, z)
    return Estimate(value, error, 1 / (1 + 1 / odds.lower), 1 / (1 + 1 / odds.upper))


SCALES = {"linear": linear, "log": logarithmic, "logit": logistic}


def survival_band(cumulative: Array, error: Array, z: float) -> Estimate:
    band, value = logarithmic(cumulative, error, z), jnp.exp(-cumulative)
    error = jnp.where(value == 0, 0.0, value * error)
    return Estimate(value, error, jnp.exp(-band.upper), jnp.exp(-band.lower))
