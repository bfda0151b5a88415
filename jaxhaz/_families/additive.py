"""Bathtubs as a sum of a falling, a constant and a rising hazard (Acar 1978, 2.50 and 3.11)."""

from typing import Self

import jax.numpy as jnp

from .._model.base import Model
from .._model.domains import nonnegative, positive
from .._model.sketch import Sketch, for_each
from .._model.values import unchecked
from .._numerics.special import diluted
from .._numerics.types import Argument, Array, Parameter


class _Additive(Model):
    early: Parameter = nonnegative(time=0)
    offset: Parameter = positive(time=1)
    wearout: Parameter = nonnegative(time=-2)
    random: Parameter = nonnegative(time=-1)

    def _falling(self, t: Array, offset: Array) -> Array:
        """The integral of the falling hazard, for `early` = 1."""
        raise NotImplementedError

    def requirements(self) -> dict[str, Array]:
        return {"some hazard above 0": self.early + self.wearout + self.random > 0}

    def cumulative_hazard(self, t: Argument) -> Array:
        falling = self.early * self._falling(t, self.offset)
        return falling + (self.wearout * t / 2 + self.random) * t

    def starting_points(self, sketch: Sketch) -> list["_Additive"]:
        age, cumulative, _ = sketch.anchor()
        t, first, longest = age.value, sketch.first_failure.value, sketch.longest.value

        def start(place: Array, share: Array, wearing: Array) -> _Additive:
            offset = first * (t / first) ** jnp.clip(place, 0, 1) * 4 ** jnp.minimum(place, 0)
            offset *= (longest / t) ** (place > 1) * 4 ** jnp.maximum(place - 2, 0)
            early = share * cumulative.value / self._falling(t, offset)
            rest = (1 - share) * cumulative.value / t
            return type(self)(early, offset, 2 * wearing * rest / longest, (1 - wearing) * rest)

        # The hazard may fall within the first life or over them all, and any part may be absent.
        mixes = (0.2, 0.5), (0.8, 1.0)
        settings = [(x, *mix) for x in (-2, 0, 0.5, 1, 2) for mix in mixes]
        return for_each(start, [*settings, (3, 0.5, 1.0), (1, 0.0, 0.5)], t.dtype)


class AdditiveBathtub(_Additive):
    """h = early / (t + offset) + wearout t + random. Acar's symbols are A, alpha, B and lambda.

    Args:
        early: The weight of the falling part. Like `wearout` and `random`, it may be 0.
        offset: An age that keeps the falling part finite at 0.
        wearout: The slope of the rising part.
        random: The constant part.
    """

    def _falling(self, t: Array, offset: Array) -> Array:
        return jnp.log1p(t / offset)


class AdditiveSquareBathtub(_Additive):
    """h = early / (t + offset)^2 + wearout t + random: early failures die away sooner.

    Args:
        early: The weight of the falling part. Like `wearout` and `random`, it may be 0.
        offset: An age that keeps the falling part finite at 0.
        wearout: The slope of the rising part.
        random: The constant part.
    """

    early: Parameter = nonnegative(time=1)

    def _falling(self, t: Array, offset: Array) -> Array:
        return 1 / (offset * (1 + offset / t))


class Hjorth(Model):
    """h = delta t + theta / (1 + beta t) (Hjorth 1980): a bathtub if 0 < delta < theta beta.

    Args:
        delta: The slope of the rising part. Like the others, it may be 0.
        theta: The falling part at age 0.
        beta: How fast that part falls.
    """

    delta: Parameter = nonnegative(time=-2)
    theta: Parameter = nonnegative(time=-1)
    beta: Parameter = nonnegative(time=-1)

    def requirements(self) -> dict[str, Array]:
        return {"delta or theta above 0": self.delta + self.theta > 0}

    def cumulative_hazard(self, t: Argument) -> Array:
        return self.delta * t**2 / 2 + self.theta * diluted(self.beta, t)

    def starting_points(self, sketch: Sketch) -> list[Self]:
        starts = unchecked(AdditiveBathtub).starting_points(sketch)
        *falling, flat = starts
        return [
            *(type(self)(2 * s.wearout, s.early / s.offset, 1 / s.offset) for s in falling),
            type(self)(flat.wearout, flat.random, 0.0),
        ]
