import functools
import operator
from collections.abc import Sequence
from typing import Any, ClassVar, Self, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._numerics.precision import (
    Array,
    F,
    as_real,
    by_precision,
    compiled,
    epsilon,
    evaluate,
    is_traced,
)
from .._numerics.roots import invert_logs
from .._numerics.special import Logged, log1p
from . import hazards, moments, starts
from .audit import audit
from .draws import METHODS, exponentials
from .hazards import Hazards, Limits
from .layout import Layout
from .parameters import Parametric
from .shape import HazardShape, classify, scan, turning_point
from .sketch import Sketch
from .written import Formula

_WRITABLE = ("cumulative_hazard", "hazard", "from_exponential")
_INSTEAD = {
    "survival": "cumulative_hazard as -jnp.log of it",
    "cdf": "cumulative_hazard as -jnp.log1p of minus it",
    "quantile": "from_exponential(e) as the quantile at -jnp.expm1(-e)",
}
_MONOTONE = (
    "a lifetime that rises with the exponential draw. With these values the map is not "
    "monotone, so it is no quantile function: let its right side fall no faster than 1 / x"
)


def _of_ages(method: F) -> F:
    """A compiled method that also looks over a user's formula, up to the ages asked about."""
    run = compiled(method)

    @functools.wraps(method)
    def wrapper(self: "Model", t: Array) -> Array:
        result = run(self, t)
        if self._is_users() and not is_traced(result):
            t = np.asarray(t, float)
            unreached = bool(
                (np.isnan(result) & ~np.isnan(t)).any() and np.all(run(self, 0.0) >= -np.inf)
            )
            audit(self, t.max(initial=0, where=t < np.inf), 2, unreached)
        return result

    return cast(F, wrapper)


class Model(Parametric):
    """A lifetime distribution: an immutable pytree whose parameters broadcast.

    To make a family, declare its parameters and write one of `cumulative_hazard`, `hazard` or
    `from_exponential` in `jax.numpy`, for positive arguments. The rest is derived::

        class Chen(jh.Model):
            shape: float = jh.positive()
            rate: float = jh.positive()

            def cumulative_hazard(self, t):
                return self.rate * jnp.expm1(t**self.shape)

    Given Python or NumPy numbers, methods compute in float64 and return NumPy. Given any JAX
    array, as a parameter or an argument, they are ordinary JAX functions in its precision.
    """

    _formula: ClassVar[Formula | None] = None  # The hazard or its integral, if either is written.
    _inverse: ClassVar[Formula | None] = None

    def __init_subclass__(cls, **kwargs: Any) -> None:
        """Take what the author wrote as the definition, and keep the guarded public methods."""
        super().__init_subclass__(**kwargs)
        written = {name: Formula(name, vars(cls)[name]) for name in _WRITABLE if name in vars(cls)}
        if not written:
            return
        if any(base._is_defined() for base in cls.__bases__ if issubclass(base, Model)):
            raise TypeError(
                f"{cls.__name__} redefines a family whose other formulas would no longer match. "
                "Subclass jh.Model instead."
            )
        for name in written:
            delattr(cls, name)
        cls._formula = written.get("cumulative_hazard") or written.get("hazard")
        cls._inverse = written.get("from_exponential")

    @classmethod
    def _is_defined(cls) -> bool:
        derived = cls._at is Model._at and cls._time is Model._time
        return bool(cls._formula or cls._inverse or not derived)

    def __check_init__(self) -> None:
        if not self._is_defined():
            other = next((name for name in _INSTEAD if name in vars(type(self))), None)
            remedy = f" In place of {other}, write {_INSTEAD[other]}." if other else ""
            raise TypeError(
                f"{type(self).__name__} must define one of: {', '.join(_WRITABLE)}.{remedy}"
            )

    # A law that is built from others, or has no formula, overrides one or both of these two.

    def _at(self, age: Logged) -> Hazards:
        """The hazards at a positive, finite age."""
        return self._formula.hazards(self, age) if self._formula else hazards.from_map(self, age)

    def _time(self, e: Logged) -> Logged:
        """The age at which the cumulative hazard reaches a positive, finite e."""
        if self._inverse:
            return self._inverse.logged(self, e)
        root = invert_logs(lambda x: self._at(Logged.exp(x)).log_cumulative, self._broadcast(e.log))
        if self._is_integrated():  # The search stops where the quadrature does.
            reached = lax.stop_gradient(self)._at(Logged.exp(lax.stop_gradient(root) + 1e-3))
            root = jnp.where(jnp.isnan(reached.cumulative) & jnp.isfinite(root), jnp.nan, root)
        return Logged.exp(root)

    def _log_share(self, age: Logged, cause: Array) -> Array:
        """The log of a cause's share of the hazard. A law of failure from any cause has all."""
        return 0.0

    def _age_kept(self) -> Array:
        """The share of its age that a repair leaves a system."""
        return 1.0

    def _is_integrated(self) -> bool:
        return bool(self._formula and self._formula.name == "hazard")

    def _is_power_law(self) -> bool:
        """Whether it is a Weibull, however it is written."""
        formula = self._formula or self._inverse
        return bool(formula and formula.is_power_law(self))

    def requirements(self) -> dict[str, Array]:
        """Conditions beyond each parameter's own domain, by their description.

        A family may override this. Values that break one are refused, or give NaN if traced.
        """
        if self._inverse and not self._formula and not self._inverse.surely_rises(self):
            return {_MONOTONE: _rises(lax.stop_gradient(self))}
        return super().requirements()

    def starting_points(self, sketch: Sketch) -> Sequence[Self]:
        """Models to start a fit from. Here a parameter is NaN unless it is fixed.

        A family may override this. The likeliest few are followed, and the middle one is used
        where the family is a part of another. By default they are the models whose hazards are
        most like that of `sketch.anchor()`, the Weibull that the data suggest.
        """
        return starts.matching(self, sketch)  # type: ignore[return-value]

    def _matches(self) -> bool:
        """Whether its starts are the default ones, which come in order of promise."""
        return type(self).starting_points is Model.starting_points

    def _through(self, e: Array, t: Array) -> Self | None:
        """The member with ages t at exponentials e, if a formula gives it."""
        return None

    def _near(self, e: Array, t: Array, weight: Array) -> Self | None:
        """A member close to the least-squares fit of ages t to exponentials e, if one is known."""
        return None

    def _limits(self) -> Limits:
        """How the model behaves at 0 and at infinity, judged from ages that are nearly there."""
        like = self._cast(0.0).reshape((1,) * self._broadcast(0.0).ndim)
        tiny, tinier = just_after_zero(like), by_precision(like, 1e-150, 1e-35)
        ages = jnp.stack([like + age for age in (tiny, tinier, 1 / tiny, 1 / tinier)])
        log_hazard, cumulative, _ = lax.stop_gradient(self)._at(Logged.of(ages))
        change = log_hazard[1::2] - log_hazard[::2]
        drift = jnp.where(jnp.abs(change) > epsilon(like) ** 0.5, change * jnp.inf, 0.0)
        level = (cumulative[2] == cumulative[3]) & (cumulative[2] > 0)
        return Limits(drift[0], log_hazard[2] + drift[1], jnp.where(level, cumulative[2], jnp.inf))

    def _anywhere(self, t: Array) -> Hazards:
        """The hazards at any age, and NaN for invalid parameters."""
        limits, t = self._limits(), self._cast(t)
        unborn = t == -jnp.inf if self._negative_times else t <= 0
        # Where the result is replaced, so is the input: `where` would leak NaN into gradients.
        at = self._at(Logged.of(jnp.where(unborn | (t == jnp.inf), just_after_zero(t), t)))
        result = at.unborn(unborn)
        log_hazard = jnp.where(t == 0, at.log_hazard + limits.pole, result.log_hazard)
        return jax.tree.map(
            lambda last, x: self._checked(jnp.where(t < jnp.inf, x, jnp.where(t > 0, last, t))),
            Hazards.of(limits.last_log_hazard, limits.total_hazard),
            result._replace(log_hazard=log_hazard),
        )

    def _checked(self, result: Array) -> Array:
        return jnp.where(self._valid(), result, jnp.nan)

    def _end(self) -> Array:
        """The age that no unit outlives: where the map from the exponential levels off."""
        like = self._cast(0.0)
        far = by_precision(like, 80.0, 20.0)
        late, later = (self._time(Logged.exp(like + log_e)).value for log_e in (far, 2 * far))
        return jnp.where(jnp.abs(later - late) < 1000 * epsilon(like) * late, late, jnp.inf)

    @_of_ages
    def cumulative_hazard(self, t: Array) -> Array:
        """H(t), the hazard integrated up to age t."""
        return self._anywhere(t).cumulative

    @_of_ages
    def hazard(self, t: Array) -> Array:
        """The failure rate at age t among the units that have survived to it."""
        return jnp.exp(self._anywhere(t).log_hazard)

    def survival(self, t: Array, *, age: Array = None) -> Array:
        """The probability of outliving age t: the reliability. With `age`, it is that of a unit
        which has already reached that age."""
        return self._survival(t) if age is None else self._survival_from(t, age)

    @_of_ages
    def _survival(self, t: Array) -> Array:
        return jnp.exp(-self._anywhere(t).cumulative)

    @compiled
    def _survival_from(self, t: Array, age: Array) -> Array:
        return jnp.exp(
            self._anywhere(age).cumulative - self._anywhere(jnp.maximum(t, age)).cumulative
        )

    @_of_ages
    def cdf(self, t: Array) -> Array:
        """The probability of failing by age t."""
        return -jnp.expm1(-self._anywhere(t).cumulative)

    @_of_ages
    def log_prob(self, t: Array) -> Array:
        """The logarithm of the density at t."""
        at = self._anywhere(t)
        return jnp.where(at.cumulative == jnp.inf, -jnp.inf, at.log_hazard - at.cumulative)

    @compiled
    def from_exponential(self, e: Array) -> Array:
        """The age at which the cumulative hazard reaches e. It bends a unit exponential draw
        into a lifetime."""
        inside = (e > 0) & (e < jnp.inf)
        time = self._time(Logged.of(jnp.where(inside, e, 1.0))).value
        start = -jnp.inf if self._negative_times else self._beginning()
        end = lax.stop_gradient(self)._end()
        edge = jnp.where(e == 0, start, jnp.where(e == jnp.inf, end, jnp.nan))
        return self._checked(jnp.where(inside, time, edge))

    def _may_be_bounded(self) -> bool:
        """Whether its parameters may set a first or a last age, as far as its form shows."""
        ends = any(slot.domain.ends for slot in Layout.of(self).slots)
        mapped = not self._formula and type(self)._at is Model._at
        return ends or mapped or any(part._may_be_bounded() for part in self._parts())

    def _beginning(self) -> Array:
        """The age before which no unit fails."""
        return 0.0

    @compiled
    def quantile(self, p: Array) -> Array:
        """The age by which a fraction p has failed: `quantile(0.1)` is the B10 life."""
        return self.from_exponential(-log1p(-p))

    def sample(
        self,
        key: Array,
        shape: int | Sequence[int] = (),
        *,
        method: str = "plain",
        age: Array = None,
    ) -> Array:
        """Draw lifetimes, differentiably, with shape `shape` followed by the parameters'.

        Models sampled with one key and shape have common random numbers.

        Args:
            method: How draws relate along the last axis of `shape`: "plain", "antithetic" (in
                neighbouring pairs), "stratified" (one from each equal slice of probability, in
                order) or "sorted" (a plain sample, in order, at no cost of sorting).
            age: If given, draw the life that remains to a unit that has survived to it.
        """
        sizes = tuple(shape) if isinstance(shape, Sequence) else (operator.index(shape),)
        if method not in METHODS or (method != "plain" and not sizes):
            raise ValueError(f"`method` is one of {', '.join(METHODS)}, along an axis of `shape`.")
        age = None if age is None else as_real(age)
        return evaluate(_sample, self, key, age, shape=sizes, method=method)

    def _kinks(self) -> list[Array]:
        """The ages at which the law is not smooth, or nearly so. Integrals are split there."""
        return list(jnp.moveaxis(self._formula.corners(self), -1, 0)) if self._formula else []

    def exact_moment(self, order: Array) -> Array:
        """The mean of T to a power. A family may override this quadrature with a closed form."""
        return moments.moment(self, order, 0.0)

    def _central_moment(self, order: int) -> Array:
        return moments.moment(self, float(order), self.exact_moment(1.0))

    @compiled
    def moment(self, order: Array) -> Array:
        """The mean of T to a positive power."""
        return self._checked(jnp.where(order >= 0, self.exact_moment(order), jnp.nan))

    @compiled
    def mean(self) -> Array:
        """The mean time to failure."""
        return self._checked(self.exact_moment(1.0))

    @compiled
    def variance(self) -> Array:
        return self._checked(self._central_moment(2))

    @compiled
    def skewness(self) -> Array:
        return self._checked(self._central_moment(3) / self._central_moment(2) ** 1.5)

    @compiled
    def kurtosis(self) -> Array:
        """The fourth central moment over the squared variance: 3 for a normal."""
        return self._checked(self._central_moment(4) / self._central_moment(2) ** 2)

    @compiled
    def limiting_age(self) -> Array:
        """The age that no unit outlives; inf if there is none."""
        return self._checked(self._end())

    def _trend(self) -> tuple[Array, Array] | None:
        """If known, and it turns at most once: the signs of the hazard's slope, early and late."""
        return None

    def hazard_shape(self) -> Array:
        """A `HazardShape`, or an array of their codes."""
        code = evaluate(_classify, self)
        return code if code.ndim or is_traced(code) else HazardShape(int(code))

    @compiled
    def turning_point(self) -> Array:
        """The age at the bottom of a bathtub or the top of a hump; NaN for other shapes."""
        return turning_point(self)

    @compiled
    def mean_residual_life(self, t: Array) -> Array:
        """The mean life that remains to a unit that has survived to age t."""
        return self._checked(moments.mean_residual_life(self, t))


M = TypeVar("M", bound=Model)
_classify = jax.jit(classify)


@jax.jit
def _rises(model: Model) -> Array:
    time = scan(model, 400).value
    peak = lax.cummax(jnp.where(jnp.isnan(time), 0.0, time), axis=0)
    return ~(time < peak * (1 - 100 * epsilon(time))).any(0)


def just_after_zero(like: Array) -> float:
    """An age that is 0 to every purpose in any unit of time, yet has a logarithm."""
    return by_precision(like, 1e-75, 1e-25)


@functools.partial(jax.jit, static_argnames=("shape", "method"))
def _sample(model: Model, key: Array, age: Array, shape: tuple[int, ...], method: str) -> Array:
    like = model._broadcast(0.0 if age is None else age)
    e = exponentials(key, shape + like.shape, like.dtype, method, len(shape) - 1)
    if age is None:
        return model._checked(model._time(Logged.of(e)).value)
    return jnp.maximum(model.from_exponential(model.cumulative_hazard(age) + e) - age, 0)


class Hurried(Model):
    """A written hazard under the quick rule of quadrature, which gives NaN where it falls short."""

    exact: Model

    def _at(self, age: Logged) -> Hazards:
        assert self.exact._formula
        return self.exact._formula.hazards(self.exact, age, hurried=True)

    @classmethod
    def throughout(cls, model: Model) -> Model:
        def integrated(x: object) -> bool:
            return isinstance(x, Model) and x._is_integrated()

        return jax.tree.map(
            lambda x: cls._unchecked(exact=x) if integrated(x) else x, model, is_leaf=integrated
        )
