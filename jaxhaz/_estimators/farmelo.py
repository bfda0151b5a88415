"""Farmelo's (1970) estimate of a linear hazard from a fitted truncated normal."""

import dataclasses
from typing import cast

import jax.numpy as jnp
from jax.typing import DTypeLike

from .._data.columns import Columns
from .._data.lifetimes import Data, as_lifetimes
from .._data.status import Status
from .._families.linear import LinearHazard
from .._families.normal import TruncatedNormal
from .._model.layout import Layout
from .._model.parameters import template
from .._numerics.drivers import Driver
from .._numerics.precision import as_real, may_be_positive
from .._numerics.types import Array, Pair, Values
from .._results.fit import Fit, fit_of
from .._search.estimator import Estimator, Optimum, Settings, conclude
from .._search.likelihood import Likelihood
from .._search.objective import Cause, Objective
from .._search.problem import solve, vector
from .run import reported


@dataclasses.dataclass(frozen=True)
class Secant(Objective):
    name = "a fitted truncated normal"


def _secant(args: Pair, _: None) -> Array:
    """The line's parameters, from the normal's and the second age."""
    values, age = args
    first, later = _normal().build(list(values)).hazard(jnp.stack([0 * age, age]))
    return jnp.stack([first, (later - first) / (2 * age)])


def _normal() -> Layout[TruncatedNormal]:
    return Layout.of(template(TruncatedNormal))


@dataclasses.dataclass(frozen=True)
class ThroughTruncatedNormal(Estimator):
    @property
    def separable(self) -> bool:
        return True

    def solve(self, driver: Driver, columns: Columns, settings: Settings) -> Optimum:
        xp, age = driver.xp, cast(Array, settings.targets)[..., 0]
        normal = Estimator(_normal(), (0, 1), Likelihood())
        inner = normal.solve(driver, columns, Settings(settings.fixed))
        ok = inner.status == Status.CONVERGED
        line = inner._replace(
            values=driver.map(_secant, (), (xp.where(ok, inner.values, 1.0).T, age)).T,
            spread=xp.full_like(inner.spread, jnp.nan),
            cause=xp.where(inner.cause == Cause.RUNAWAY, Cause.NO_ROOT, inner.cause),
        )
        return conclude(line, ok & (age > 0), (inner.status != Status.INVALID_DATA) & (age > 0))


def fit_truncated_normal(
    data: Data, age: Values, *, dtype: DTypeLike | None = None
) -> Fit[LinearHazard]:
    """A `LinearHazard` through the hazard of a fitted truncated normal at 0 and at `age`.

    For complete data the normal is Cohen's estimate, which exists only if the standard deviation
    is below the mean. The method is not consistent, since that hazard is convex: it is here to be
    compared with `jh.fit`.

    Args:
        data: `Lifetimes`, or bare failure times.
        age: The second age at which the two hazards meet.
        dtype: The precision, as in `jh.fit`.
    """
    age = as_real(age)
    if not may_be_positive(age):
        raise ValueError(f"`age` must be finite and above 0, not {age}.")
    estimator = ThroughTruncatedNormal(Layout.of(template(LinearHazard)), (0, 1), Secant())
    settings = Settings(vector([None, None]), targets=age[..., None])
    return reported(fit_of(solve(estimator, as_lifetimes(data), settings, dtype)))
