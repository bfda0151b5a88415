"""From the one formula that a family's author wrote to the hazards at any age."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr

from .._formula import algebra
from .._formula.algebra import ONE, POSITIVE, UNKNOWN, Term
from .._formula.interpreter import Interpreter
from .._formula.units import powers_of_time
from .._formula.watch import is_partly_hidden, watch_of
from .._numerics import fixed_rules, special
from .._numerics.adaptive import antiderivative, expectation
from .._numerics.batching import only_if
from .._numerics.features import Watch
from .._numerics.precision import cast_floats, is_float
from .._numerics.special import Logged
from .._numerics.tracing import trace
from .._numerics.types import Array, Number, Pair, T
from .contract import Trait, has, typical_unit
from .covariates import unfilled
from .domains import Domain
from .hazards import Hazards
from .layout import Layout
from .values import broadcast, in_precision

if TYPE_CHECKING:
    from .base import Model

_MOST_APART = 4096  # Ages at which a network's hazard is integrated one by one.
# The powers of time that a formula's argument and its result carry.
_POWERS = {"hazard": (1, -1), "cumulative_hazard": (1, 0), "from_exponential": (0, 1)}


def parameter_term(domain: Domain, value: Array) -> Term:
    sign = UNKNOWN if domain.low < 0 else algebra.NONNEGATIVE if domain.edge == 0 else POSITIVE
    term = Term(lambda: value, sign)
    if domain.high == 1 and not domain.closed:
        term.logarithm = lambda: Term(lambda: special.log(value), -POSITIVE)
    return term


def _variable(x: Logged, sign: int, linear: bool = False) -> Term:
    """The formula's argument. Slopes are taken in its logarithm, unless they are `linear`."""
    term = Term(lambda: x.value, sign, lambda: ONE if linear else term)
    log = Term(lambda: x.log, UNKNOWN, lambda: ONE / term if linear else ONE)
    term.logarithm = lambda: log
    return term


def _of_cumulative(written: Term, t: Term) -> Sequence[Term]:
    """The log of the hazard, H, and its log."""
    cumulative = algebra.rounded_up_to_zero(written)
    return (written.slope / t.slope).log, cumulative, cumulative.log


def _vectorised(f: Callable[..., T], model: "Model", *xs: Array) -> T:
    """f of one model and of scalars, with each broadcast only where it must be."""
    layout = Layout.of(model)
    leaves = layout.leaves(model)
    shapes = [*(slot.batch(x) for slot, x in zip(layout.slots, leaves, strict=True))]
    shapes += map(jnp.shape, xs)
    batch = np.broadcast_shapes(*shapes)

    def flat(*args: Array) -> T:
        return f(layout.structure.unflatten(args[: len(leaves)]), *args[len(leaves) :])

    for axis in range(1, len(batch) + 1):
        if batch[-axis] != 1:
            mapped = [len(shape) >= axis and shape[-axis] != 1 for shape in shapes]
            flat = jax.vmap(flat, [0 if x else None for x in mapped])
    squeezed = layout.reshaped(model, lambda shape: tuple(n for n in shape if n != 1))
    found = flat(*layout.leaves(squeezed), *map(jnp.squeeze, xs))
    return jax.tree.map(lambda y: y.reshape(batch + y.shape[sum(n != 1 for n in batch) :]), found)


def _for_each_model(f: Callable[["Model", Array], Array], model: "Model", x: Array) -> Array:
    """f of one model and of a vector of all the x that it meets."""
    layout, x = Layout.of(model), broadcast(model, x)
    batch = layout.batch(model)
    own = [x.ndim - len(batch) + i for i, n in enumerate(batch) if n != 1]
    moved = jnp.moveaxis(x, own, range(len(own)))
    places = np.arange(math.prod(batch)).reshape(batch)
    table = moved.reshape(places.size, -1)
    found = _vectorised(lambda one, i: f(one, table[i]), model, places)
    return jnp.moveaxis(found.reshape(moved.shape), range(len(own)), own)


@dataclasses.dataclass(frozen=True)
class Formula:
    """A method of a family, as its author wrote it."""

    name: str
    function: Callable[["Model", Array], Array]

    def _traced(self, model: "Model", like: Array) -> ClosedJaxpr:
        def scalar(model: "Model", x: Array) -> Array:
            result = self.function(model, x)
            if jnp.size(result) != 1:
                raise TypeError(
                    f"{title} gives shape {jnp.shape(result)} for one argument. It must give one "
                    "number: sum over the last axis of a vector."
                )
            return (jnp.reshape(result, ()) if jnp.ndim(result) else result) * 1.0

        title = f"{type(model).__name__}.{self.name}"
        if columns := [name for name, _ in unfilled(model)]:
            raise TypeError(f"{title} needs the covariate {', '.join(columns)}: use `given`.")
        try:
            return trace(scalar, model, jax.ShapeDtypeStruct((), like.dtype))
        except jax.errors.TracerBoolConversionError:
            remedy = "branches on a value: write jnp.where, jnp.maximum or jnp.minimum instead"
        except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError):
            remedy = "uses numpy, scipy or math: write it with jax.numpy or jax.scipy instead"
        raise TypeError(f"{title} {remedy}.")

    def _run(
        self, model: "Model", x: Term, like: Array, quick: bool = False
    ) -> tuple[Term, Interpreter]:
        """The formula's result, and what was seen on the way."""
        layout, interpreter = Layout.of(model), Interpreter(quick)
        pairs = zip(layout.slots, layout.leaves(model), strict=True)
        parameters = [parameter_term(slot.domain, x) for slot, x in pairs if x is not None]
        (result,) = interpreter.run(self._traced(model, like), [*parameters, x])
        interpreter.whole = result
        if interpreter.may_take_log_of_zero and has(model, Trait.USERS):
            result = algebra.level_at_zero(result)
        return result, interpreter

    def _read(
        self,
        model: "Model",
        x: Logged,
        forms: Callable[[Term, Term], Sequence[Term]],
        quick: bool = False,
    ) -> list[Array]:
        def one(model: "Model", value: Array, log: Array) -> list[Array]:
            signed = has(model, Trait.NEGATIVE_TIMES) and self.name != "from_exponential"
            variable = _variable(Logged(value, log), UNKNOWN if signed else POSITIVE, signed)
            terms = forms(self._run(model, variable, value, quick)[0], variable)
            return [jnp.asarray(term.value, value.dtype) for term in terms]

        x = Logged(*(in_precision(model, y) for y in x))
        model = jax.tree.map(lambda y: jnp.asarray(y, x.log.dtype) if is_float(y) else y, model)
        return _vectorised(one, model, *x)

    def _examined(self, model: "Model", question: Callable[[Term, Interpreter], bool]) -> bool:
        """What the formula's form shows, whatever its parameters are."""
        answers, layout = [], Layout.of(model)

        def ask(values: Array, x: Array) -> None:
            result, seen = self._run(layout.build(values), _variable(Logged(x, x), POSITIVE), x)
            answers.append(not seen.may_jump and question(result, seen))

        jax.eval_shape(ask, np.ones(len(layout.names), np.float32), np.float32(1))
        return answers[0]

    def may_jump(self, model: "Model") -> bool:
        return not self._examined(model, lambda *_: True)

    def has_corners(self, model: "Model") -> bool:
        return not self._examined(model, lambda _, seen: not seen.has_corners)

    def is_power_law(self, model: "Model") -> bool:
        return self._examined(model, lambda y, _: y.positive and not y.log.slope.derive)

    def may_be_indeterminate(self, model: "Model") -> bool:
        """Whether it may divide by a difference of its parameters, and so be 0/0."""
        return self._examined(model, lambda _, seen: bool(seen.divided_by))

    def least_difference(self, model: "Model") -> Array:
        """Of those that it divides by, as a share of the things subtracted. Zeros are left out."""

        def one(model: "Model", one: Array) -> Array:
            seen = self._run(model, _variable(Logged(one, 0 * one), POSITIVE), one)[1]
            ratios = [jnp.ravel(jnp.divide(b.value, a.value)) for a, b in seen.divided_by]
            found = jnp.abs(1 - jnp.concatenate(ratios))
            return jnp.min(found, where=found > 0, initial=jnp.inf)

        return _vectorised(one, jax.tree.map(jnp.asarray, model), in_precision(model, 1.0))

    def multipliers(self, model: "Model", names: Sequence[str]) -> tuple[str, ...]:
        """The first of these parameters that the formula is in proportion to, if any."""
        layout, found = Layout.of(model), []

        def ask(values: Array, x: Array) -> None:
            member = layout.build(values)
            closed = self._traced(member, x)
            pairs = [
                (s, y) for s, y in zip(layout.slots, layout.leaves(member), strict=True) if s.size
            ]
            for name in (
                s.name
                for s, _ in pairs
                if s.name in names and s.domain.high > 1 and s.domain.low == 0
            ):
                terms = [
                    _variable(Logged(y, y), POSITIVE)
                    if s.name == name
                    else parameter_term(s.domain, y)
                    for s, y in pairs
                ]
                seen = Interpreter()
                (result,) = seen.run(closed, [*terms, Term(lambda: x, POSITIVE)])
                if not seen.may_jump and result.log.slope.number == 1:
                    found.append(name)

        jax.eval_shape(ask, np.ones(len(layout.names), np.float32), np.float32(1))
        return tuple(found[:1])

    def surely_rises(self, model: "Model") -> bool:
        is_hazard = self.name == "hazard"
        return self._examined(model, lambda y, _: (y if is_hazard else y.slope).sign > 0)

    def corners(self, model: "Model") -> Array:
        """On a last axis, the ages that the formula compares its argument with; inf for none."""

        def one(model: "Model", one: Array) -> Array:
            ages = [jnp.zeros(0, one.dtype)]
            for linear in (True, False):
                x = _variable(
                    Logged(0 * one, one) if linear else Logged(one, 0 * one), POSITIVE, linear
                )
                for gap in self._run(model, x, one)[1].corners:
                    if abs(gap.sign) == POSITIVE:  # As in `t > 0`, which holds at every age.
                        continue
                    if gap.derive and not gap.slope.derive and gap.slope.number != 0:
                        root = jnp.ravel(-gap.value / jnp.asarray(gap.slope.value, one.dtype))
                        ages.append(root if linear else jnp.exp(root))
            found = jnp.concatenate(ages).astype(one.dtype)
            return jnp.where(found > 0, found, jnp.inf)

        return _vectorised(one, jax.tree.map(jnp.asarray, model), in_precision(model, 1.0))

    def logged(self, model: "Model", x: Logged) -> Logged:
        return Logged(*self._read(model, x, lambda y, _: (y, y.log)))

    def with_slope(self, model: "Model", x: Logged) -> list[Array]:
        return self._read(model, x, lambda y, t: (y, y.slope / t.slope))

    def _of_power_law(self, model: "Model", age: Logged) -> Hazards:
        """Where t h(t) is a power of t, H is t h(t) over that power."""

        def forms(hazard: Term, t: Term) -> Sequence[Term]:
            rise = hazard * t
            return hazard.log, rise, rise.log, rise.log.slope

        log_hazard, rise, log_rise, power = self._read(model, age, forms)
        diverges = power <= 0
        power = jnp.where(diverges, 1.0, power)
        found = rise / power, log_rise - special.log(power)
        return Hazards(log_hazard, *(jnp.where(diverges, jnp.inf, x) for x in found))

    def hazards(self, model: "Model", age: Logged, quick: bool = False) -> Hazards:
        """The `quick` forms give NaN where they are not enough."""
        if self.name == "cumulative_hazard":
            return Hazards(*self._read(model, age, _of_cumulative, quick))
        if self.is_power_law(model):
            return self._of_power_law(model, age)

        def integral(model: "Model", x: Array) -> Array:
            if quick:
                return fixed_rules.up_to_each(self._integrand(model, x), x)
            f, watch = self._per_log_age(model), self._watch(model, x)
            # One march serves all the ages of one model, but a gradient through it is costly.
            if not (len(x) <= _MOST_APART if has_network else len(x) == 1 and is_batch):
                return antiderivative(f, watch, x)
            found, sound = jax.vmap(functools.partial(fixed_rules.up_to_one, f, watch))(x)
            return only_if(~jnp.all(sound), lambda: self._adaptive(model, x), found)

        is_batch = math.prod(Layout.of(model).batch(model)) > 1
        has_network = any(slot.shared for slot in Layout.of(model).slots)
        cumulative = _for_each_model(integral, model, age.log)
        log_hazard = self.logged(model, age).log
        return Hazards(log_hazard, cumulative, special.guarded_log(cumulative))

    def quick_total(self, model: "Model", age: Logged, weight: Array) -> Array:
        """The weighted sum of the quick H of one model, over a vector of ages."""
        units = weight.sum()
        share = weight / jnp.where(units > 0, units, 1.0)
        return units * fixed_rules.mean_up_to(self._integrand(model, age.log), age.log, share)

    def _integrand(self, model: "Model", like: Array) -> fixed_rules.Integrand:
        frozen, corners = lax.stop_gradient(model), self.corners(model)
        finite = corners < jnp.inf
        cuts = jnp.where(finite, special.log(jnp.where(finite, corners, 1.0)), jnp.inf)
        functions = self._per_log_age(model), self._per_log_age(frozen)
        return fixed_rules.Integrand(*functions, self._watch(frozen, like), cuts.astype(like.dtype))

    def _per_log_age(self, model: "Model") -> Callable[[Array], Array]:
        """The slope of H in log t."""

        def forms(y: Term, t: Term) -> list[Term]:
            return [y * t if self.name == "hazard" else y.slope]

        return lambda x: self._read(model, Logged.exp(x), forms)[0]

    def _watch(self, model: "Model", like: Array) -> Watch:
        model, like = cast_floats(model, like.dtype), jnp.zeros((), like.dtype)
        return watch_of(self._traced(model, like), jax.tree.leaves(model), like)

    def _adaptive(self, model: "Model", x: Array) -> Array:
        """A gradient would otherwise set memory aside for this, even where it is not run."""

        @jax.checkpoint
        def integral(model: "Model", x: Array) -> Array:
            return antiderivative(self._per_log_age(model), self._watch(model, x), x)

        return integral(model, x)

    def _one(self, model: "Model") -> "Model":
        """Any member, to show the formula's form."""
        layout = Layout.of(model)
        return layout.build(np.ones(len(layout.names), np.float32))

    def powers_of_time(self, model: "Model") -> dict[str, float | None]:
        """The likely unit of each parameter that is a single number, by its name."""
        one = typical_unit(self._one(model))
        layout = Layout.of(one)
        slots = [x for x, y in zip(layout.slots, layout.leaves(one), strict=True) if y is not None]
        closed = self._traced(one, np.ones((), np.float32))
        powers = powers_of_time(closed, [x.domain.low < 0 for x in slots], *_POWERS[self.name])
        return {x.name: power for x, power in zip(slots, powers, strict=True) if x.size == 1}

    def is_partly_hidden(self, model: "Model") -> bool:
        one, like = self._one(model), np.ones((), np.float32)
        return is_partly_hidden(self._traced(one, like), jax.tree.leaves(one), like)

    def is_uneven(self, model: "Model") -> bool:
        """Whether its moments need the care that is taken over the hazard's own integral."""
        if has(model, Trait.NEGATIVE_TIMES) or not has(model, Trait.USERS):
            return False
        watch = self._watch(self._one(model), np.ones((), np.float32))
        if self.name == "hazard":
            return not (watch.is_idle or self.is_power_law(model))
        return watch.can_repeat

    def moment(
        self,
        model: "Model",
        order: Number,
        centre: Number,
        after: Number = 0.0,
        before: Number = np.inf,
    ) -> Array:
        """E (T - centre)^order over the lives that end `before` an age, given that T > after."""

        def one(model: "Model", order: Array, centre: Array, *ends: Array) -> Array:
            def power(x: Array) -> Pair:
                gap = jnp.exp(x) - centre
                size = jnp.where(gap == 0, jnp.finfo(x.dtype).tiny, jnp.abs(gap))
                return jnp.where((gap < 0) & (order % 2 == 1), -1.0, 1.0), order * jnp.log(size)

            start, end = (
                jnp.where(x > 0, jnp.log(jnp.where(x > 0, x, 1.0)), -jnp.inf) for x in ends
            )
            return expectation(
                self._per_log_age(model), self._watch(model, start), power, start, end
            )

        like = in_precision(model, order + centre + after + before)
        numbers = (jnp.asarray(x, like.dtype) for x in (order, centre, after, before))
        return _vectorised(one, cast_floats(model, like.dtype), *numbers)
