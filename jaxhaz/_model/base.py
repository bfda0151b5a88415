import functools
from collections.abc import Callable, Sequence
from typing import ClassVar, Self, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._data.columns import Covariates
from .._errors import warn
from .._numerics.batching import only_if
from .._numerics.precision import as_real, by_precision, epsilon, evaluate, is_traced
from .._numerics.programs import jit
from .._numerics.roots import invert_integral, invert_logs
from .._numerics.special import Logged, log1p
from .._numerics.types import Argument, Array, Number, Pair, Values
from .._numerics.uniform import need_key
from . import hazards, identity, moments, starts  # noqa: F401 (`identity` registers families.)
from .audit import audit, warn_of_lost_moment
from .contract import Trait, formula_of, has, is_integrated, last_age, parts_of, time_at
from .covariates import filled, unfilled
from .draws import METHODS, Method, exponentials, sizes_of
from .edges import hazards_anywhere
from .hazards import Hazards
from .layout import Layout
from .parameters import Parametric
from .shape import HazardShape, classify, scan, turning_point
from .sketch import Sketch
from .values import (
    F,
    broadcast,
    checked,
    compiled,
    in_precision,
    is_allowed,
    need_values,
    unchecked,
)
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
    run = cast(Callable[..., Array], compiled(method))

    @functools.wraps(method)
    def wrapper(self: "Model", t: Array) -> Array:
        result = run(self, t)
        if has(self, Trait.USERS) and not is_traced(result):
            t = np.asarray(t, float)
            lost = (np.isnan(result) & ~np.isnan(t)).any()
            unreached = bool(lost and np.all(evaluate(jit(is_allowed), self)))
            audit(self, t.max(initial=0, where=t < np.inf), unreached)
        return result

    return cast(F, wrapper)


def _of_whole_life(method: F) -> F:
    """A compiled moment, which says why if that of a user's family is NaN."""
    run = cast(Callable[..., Array], compiled(method))

    @functools.wraps(method)
    def wrapper(self: "Model", *args: Values, **named: Values) -> Array:
        result = run(self, *args, **named)
        lost = has(self, Trait.USERS) and not is_traced(result) and np.isnan(result).any()
        asked = all(np.all(np.asarray(x) >= 0) for x in (*args, *named.values())) if lost else False
        if asked and np.all(evaluate(jit(is_allowed), self)):
            warn_of_lost_moment(self)
        return result

    return cast(F, wrapper)


class Model(Parametric):
    """A lifetime distribution: an immutable pytree whose parameters broadcast.

    To make a family, declare its parameters and write one of `cumulative_hazard`, `hazard` or
    `from_exponential` in `jax.numpy`, for positive arguments. The rest is derived.

    Given Python or NumPy numbers, methods compute in float64 and return NumPy. Given any JAX
    array, as a parameter or an argument, they are ordinary JAX functions in its precision.

    Examples:
        >>> class Chen(jh.Model):
        ...     shape: float = jh.positive()
        ...     rate: float = jh.positive()
        ...
        ...     def cumulative_hazard(self, t):
        ...         return self.rate * (jnp.exp(t**self.shape) - 1)
        >>> print(f"{Chen(0.5, 0.1).hazard(4.0):.4f}")
        0.1847
    """

    _formula: ClassVar[Formula | None] = None  # The hazard or its integral, if either is written.
    _inverse: ClassVar[Formula | None] = None

    def __init_subclass__(cls, **kwargs: bool) -> None:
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
        for name in vars(type(self)).keys() & _WRITABLE:
            warn(
                f"{type(self).__name__}.{name} was assigned after the class was made, so fits and "
                "the other methods ignore it. Write it in the class, and define that again."
            )

    # A law that is built from others, or has no formula, overrides one or both of these two.

    def _at(self, age: Logged) -> Hazards:
        return self._formula.hazards(self, age) if self._formula else hazards.from_map(self, age)

    def _time(self, e: Logged) -> Logged:
        if self._inverse:
            return self._inverse.logged(self, e)

        def with_slope(x: Array) -> Pair:
            at = self._at(Logged.exp(x))
            # Past a pole, as in 1 / (a - t), the formula turns negative: life has ended.
            ended = jnp.isnan(at.log_hazard) & ~jnp.isnan(at.cumulative)
            spent = jnp.where(ended, jnp.inf, at.log_cumulative)
            return spent, jnp.exp(at.log_hazard + x - at.log_cumulative)

        target = broadcast(self, e.log)
        if is_integrated(self):
            return Logged.exp(invert_integral(with_slope, target))
        return Logged.exp(invert_logs(lambda x: self._at(Logged.exp(x)).log_cumulative, target))

    def _for_units(self, covariates: Covariates | None) -> "Model":
        return filled(self, covariates or {})

    def _typical_unit(self) -> "Model":
        return filled(self, {name: np.zeros(()) for name, _ in unfilled(self)})

    def _multipliers(self) -> tuple[str, ...]:
        return (
            self._formula.multipliers(self._typical_unit(), list(self.params))
            if self._formula
            else ()
        )

    def _log_share(self, age: Logged, cause: Array) -> Number:
        return 0.0

    def _age_kept(self) -> Number:
        return 1.0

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

    def _through(self, e: Array, t: Array) -> "Model | None":
        return None

    def _near(self, e: Array, t: Array, weight: Array) -> "Model | None":
        return None

    def _end(self) -> Array:
        """Where the map from the exponential levels off."""
        like = in_precision(self, 0.0).reshape((1,) * broadcast(self, 0.0).ndim)
        far = by_precision(like, 80.0, 20.0)
        late, later = self._time(Logged.exp(jnp.stack([like + far, like + 2 * far]))).value
        return jnp.where(jnp.abs(later - late) < 1000 * epsilon(like) * late, late, jnp.inf)

    @_of_ages
    def cumulative_hazard(self, t: Argument) -> Array:
        """H(t), the hazard integrated up to age t."""
        return hazards_anywhere(self, t).cumulative

    @_of_ages
    def hazard(self, t: Argument) -> Array:
        """The failure rate at age t among the units that have survived to it."""
        return jnp.exp(hazards_anywhere(self, t).log_hazard)

    def survival(self, t: Values, *, age: Values | None = None) -> Array:
        """The probability of outliving age t: the reliability.

        Args:
            t: Ages.
            age: If given, the probability is that of a unit which has already reached this age.
        """
        return self._survival(t) if age is None else self._survival_from(t, age)

    @_of_ages
    def _survival(self, t: Values) -> Array:
        return jnp.exp(-hazards_anywhere(self, t).cumulative)

    @compiled
    def _survival_from(self, t: Values, age: Values) -> Array:
        return jnp.exp(
            hazards_anywhere(self, age).cumulative
            - hazards_anywhere(self, jnp.maximum(as_real(t), as_real(age))).cumulative
        )

    @_of_ages
    def cdf(self, t: Values) -> Array:
        """The probability of failing by age t."""
        return -jnp.expm1(-hazards_anywhere(self, t).cumulative)

    @_of_ages
    def log_prob(self, t: Values) -> Array:
        """The logarithm of the density at t."""
        at = hazards_anywhere(self, t)
        return jnp.where(at.cumulative == jnp.inf, -jnp.inf, at.log_hazard - at.cumulative)

    @compiled
    def from_exponential(self, e: Argument) -> Array:
        """The age at which the cumulative hazard reaches e. It bends a unit exponential draw
        into a lifetime."""
        inside = (e > 0) & (e < jnp.inf)
        time = self._time(Logged.of(jnp.where(inside, e, 1.0))).value
        start = -jnp.inf if has(self, Trait.NEGATIVE_TIMES) else self._beginning()
        frozen, never = lax.stop_gradient(self), broadcast(self, jnp.full((), jnp.inf, time.dtype))
        end = only_if(
            (e == jnp.inf).any(), lambda: jnp.asarray(last_age(frozen), time.dtype), never
        )
        edge = jnp.where(e == 0, start, jnp.where(e == jnp.inf, end, jnp.nan))
        return checked(self, jnp.where(inside, time, edge))

    def _beginning(self) -> Number:
        return 0.0

    @compiled
    def quantile(self, p: Values) -> Array:
        """The age by which a fraction p has failed: `quantile(0.1)` is the B10 life."""
        return self.from_exponential(-log1p(-as_real(p)))

    def sample(
        self,
        key: jax.Array,
        shape: int | Sequence[int] = (),
        *,
        method: Method = "plain",
        age: Values | None = None,
    ) -> Array:
        """Draw lifetimes, differentiably, with shape `shape` followed by the parameters'.

        Models sampled with one key and shape have common random numbers.

        Args:
            key: A JAX random key.
            shape: How many draws, on one axis or several.
            method: How draws relate along the last axis of `shape`: "plain", "antithetic" (in
                neighbouring pairs), "stratified" (one from each equal slice of probability, in
                order) or "sorted" (a plain sample, in order, at no cost of sorting).
            age: If given, draw the life that remains to a unit that has survived to it.
        """
        need_key(key)
        sizes = sizes_of(shape)
        if method not in METHODS or (method != "plain" and not sizes):
            raise ValueError(f"`method` is one of {', '.join(METHODS)}, along an axis of `shape`.")
        age = None if age is None else as_real(age)
        return evaluate(_sample, self, key, age, shape=sizes, method=method)

    def _kinks(self) -> list[Number]:
        return list(jnp.moveaxis(self._formula.corners(self), -1, 0)) if self._formula else []

    def exact_moment(self, order: Number) -> Array:
        """The mean of T to a power. A family may override this quadrature with a closed form."""
        return moments.moment(self, order, 0.0)

    def _central_moment(self, order: int) -> Array:
        return moments.moment(self, float(order), self.exact_moment(1.0))

    @_of_whole_life
    def moment(self, order: Values) -> Array:
        """The mean of T to a positive power."""
        order = as_real(order)
        return checked(self, jnp.where(order >= 0, self.exact_moment(order), jnp.nan))

    @_of_whole_life
    def mean(self) -> Array:
        """The mean time to failure."""
        return checked(self, self.exact_moment(1.0))

    def _restricted_mean(self, t: Array) -> Array:
        return moments.restricted_mean(self, t)

    @compiled
    def restricted_mean(self, t: Values) -> Array:
        """The mean life up to a finite age t: the area under the survival curve."""
        t = as_real(t)
        return checked(self, jnp.where(t < jnp.inf, self._restricted_mean(t), jnp.nan))

    @_of_whole_life
    def variance(self) -> Array:
        """The variance of the life."""
        return checked(self, self._central_moment(2))

    @compiled
    def skewness(self) -> Array:
        """The third central moment over the variance to the power 3/2."""
        return checked(self, self._central_moment(3) / self._central_moment(2) ** 1.5)

    @compiled
    def kurtosis(self) -> Array:
        """The fourth central moment over the squared variance: 3 for a normal."""
        return checked(self, self._central_moment(4) / self._central_moment(2) ** 2)

    @compiled
    def limiting_age(self) -> Array:
        """The age that no unit outlives; inf if there is none."""
        return checked(self, self._end())

    def _trend(self) -> tuple[Number, ...] | None:
        return None

    def hazard_shape(self) -> HazardShape | Array:
        """A `HazardShape`, or an array of their codes."""
        need_values(self)
        code = evaluate(_classify, self)
        return code if code.ndim or is_traced(code) else HazardShape(int(code))

    @compiled
    def turning_point(self) -> Array:
        """The age at the bottom of a bathtub or the top of a hump; NaN for other shapes."""
        return turning_point(self)

    @_of_whole_life
    def mean_residual_life(self, t: Values) -> Array:
        """The mean life that remains to a unit that has survived to age t."""
        return checked(self, moments.mean_residual_life(self, as_real(t)))


M = TypeVar("M", bound=Model)
_classify = jit(classify)


@jit
def _rises(model: Model) -> Array:
    time = scan(model, 400).value
    peak = lax.cummax(jnp.where(jnp.isnan(time), 0.0, time), axis=0)
    return ~jnp.any(time < peak * (1 - 100 * epsilon(time)), 0)


def is_power_law(model: Parametric) -> bool:
    """Whether it is a Weibull, however it is written."""
    if not isinstance(model, Model):
        return False
    formula = model._formula or model._inverse
    return bool(formula and formula.is_power_law(model))


def has_default_starts(model: Parametric) -> bool:
    """Those come in order of promise."""
    return type(model).starting_points is Model.starting_points


def may_be_bounded(model: Parametric) -> bool:
    """Whether its parameters may set a first or a last age, as far as its form shows."""
    ends = any(slot.domain.ends for slot in Layout.of(model).slots) or has(model, Trait.BOUNDED)
    mapped = isinstance(model, Model) and not model._formula and type(model)._at is Model._at
    return ends or mapped or any(map(may_be_bounded, parts_of(model)))


@jit
def _sample(
    model: Model, key: Array, age: Array | None, shape: tuple[int, ...], method: str
) -> Array:
    like = broadcast(model, 0.0 if age is None else age)
    e = exponentials(key, shape + like.shape, like.dtype, method, len(shape) - 1)
    if age is None:
        return checked(model, time_at(model, Logged.of(e)).value)
    return jnp.maximum(model.from_exponential(model.cumulative_hazard(age) + e) - age, 0)


class Quick(Model):
    """A formula under quick rules, such as for quadrature, which give NaN where they fall short."""

    exact: Model

    def _traits(self) -> Trait:
        return Trait.QUICK

    def _at(self, age: Logged) -> Hazards:
        assert self.exact._formula
        return self.exact._formula.hazards(self.exact, age, quick=True)

    @classmethod
    def throughout(cls, model: Model) -> Model:
        return jax.tree.map(
            lambda x: unchecked(cls, exact=x) if formula_of(x) else x,
            model,
            is_leaf=lambda x: bool(formula_of(x)),
        )
