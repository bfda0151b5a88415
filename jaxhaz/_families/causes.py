"""Failures of known cause."""

from collections.abc import Iterable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from .._data.covariates import label
from .._data.lifetimes import Lifetimes, records, relabelled
from .._errors import DataError
from .._model import moments
from .._model.base import Model, has_default_starts
from .._model.contract import Trait, hazards_at, kinks, time_at, tries_of
from .._model.domains import setting
from .._model.edges import hazards_anywhere
from .._model.parameters import Family
from .._model.sketch import Sketch
from .._model.values import broadcast, checked, in_precision, replaced
from .._numerics.precision import as_real, evaluate
from .._numerics.programs import jit
from .._numerics.special import Logged
from .._numerics.types import Array, Values
from .composite import part
from .systems import Series


class CompetingRisks(Series):
    """A unit fails of whichever cause strikes first, and the data say which one it was.

    A failure of cause j adds log hⱼ(t) to the log-likelihood, one of unknown cause log Σ hⱼ(t), and
    every unit -Σ Hⱼ(t). Parameters are named as "wear.shape".

    Args:
        **causes: A family or a model for each label in the data's `cause`.

    Examples:
        >>> data = jh.Lifetimes([2, 3, 5, 10], [1, 1, 1, 0], cause=["wear", "surge", "wear", None])
        >>> fit = jh.fit(jh.CompetingRisks(wear=jh.Exponential, surge=jh.Exponential), data)
        >>> print(f"{fit.params['wear.rate']:.2f}, {fit.model.incidence('wear', np.inf):.3f}")
        0.10, 0.667
    """

    causes: tuple[str, ...] = setting()

    def __init__(self, /, **causes: Family[Model]):
        if not causes:
            raise ValueError("Name each cause, as CompetingRisks(wear=jh.Weibull, surge=...).")
        self.components, self.causes = tuple(map(part, causes.values())), tuple(causes)

    def _place(self, cause: str) -> int:
        if label(cause) not in self.causes:
            raise ValueError(f"There is no cause {cause!r} among: {', '.join(self.causes)}.")
        return self.causes.index(label(cause))

    def incidence(self, cause: str, t: Values) -> Array:
        """The probability of failing of this cause by age t, with the others competing: ∫ hⱼ S.

        Args:
            cause: Its label.
            t: Ages.
        """
        return evaluate(_incidence, self, as_real(t), cause=self._place(cause))

    def without(self, *causes: str) -> "CompetingRisks":
        """The model if these causes were removed, and the others stayed as they are.

        Args:
            *causes: Their labels.
        """
        kept = sorted(set(range(len(self.causes))) - set(map(self._place, causes)))
        if not kept:
            raise ValueError("With no cause left, nothing would fail. Keep at least one.")
        return replaced(
            self,
            components=tuple(self.components[i] for i in kept),
            causes=tuple(self.causes[i] for i in kept),
        )

    def _log_share(self, age: Logged, cause: Array) -> Array:
        own = whole = self._at(age).log_hazard
        for i, component in enumerate(self.components):
            own = jnp.where(cause == i, hazards_at(component, age).log_hazard, own)
        return own - whole

    @property
    def _tries(self) -> int:  # type: ignore[override]
        return max(tries_of(c) if not has_default_starts(c) else 2 for c in self.components)

    def _labels(self) -> Iterable[object]:
        return self.causes

    def _traits(self) -> Trait:
        return Trait.CAUSES

    def canonical(self) -> Self:
        return replaced(self, components=tuple(c.canonical() for c in self.components))

    def _own_data(self, data: Lifetimes, fitting: bool) -> Lifetimes:
        if records(data).has_causes:
            return relabelled(data, self.causes)
        if fitting:
            raise DataError(
                "The data have no causes. Give them as Lifetimes(..., cause=labels), or fit "
                "jh.Series, whose causes are unknown."
            )
        return data

    def _diagnose(self, data: Lifetimes) -> str | None:
        seen = np.asarray(records(data).columns.cause)[np.asarray(records(data).failures) > 0]
        for i in np.setdiff1d(np.arange(len(self.causes)), seen):
            return f"the cause {self.causes[i]} has no failures. Leave it out."
        return None

    def starting_points(self, sketch: Sketch) -> list[Self]:
        """Each cause answers for its own failures, and for a share of those unknown."""
        cause = -1 if sketch.cause is None else sketch.cause
        shares = (
            jnp.where(cause < 0, 1 / len(self.causes), cause == i) for i in range(len(self.causes))
        )
        each = [
            c.starting_points(
                sketch._replace(failed=sketch.failed * share.astype(sketch.failed.dtype))
            )
            for c, share in zip(self.components, shares, strict=True)
        ]
        return [
            replaced(self, components=tuple(starts[i % len(starts)] for starts in each))
            for i in range(max(map(len, each)))
        ]


@jit
def _incidence(model: CompetingRisks, t: Array, cause: int) -> Array:
    """The mean, over the ages at which this cause alone would strike, of the others' survival."""
    own, others = model.components[cause], model.components[:cause] + model.components[cause + 1 :]
    reached = broadcast(model, hazards_anywhere(own, t).cumulative)
    begun = reached > 0
    upto = jnp.where(begun, jnp.minimum(reached, 50.0), 1e-3)
    frozen, rivals = jax.lax.stop_gradient((own, others))
    # Another cause may do all its work within a sliver of this one's range.
    levels = in_precision(model, np.array([1e-6, 0.01, 1, 8]).reshape(-1, *(1,) * upto.ndim))
    ages = [x for c in rivals for x in (*time_at(c, Logged.of(levels)).value, *kinks(c))]
    ages = [broadcast(model, x) + jnp.zeros_like(upto) for x in (*ages, *kinks(frozen))]
    cuts = list(hazards_anywhere(frozen, jnp.stack(ages)).cumulative) if ages else []
    nodes, log_weight = moments.exponential_nodes(upto, cuts, upto)
    age = moments.lives_at(own, nodes)
    usable = jnp.isfinite(age.log)
    age = Logged(*(jnp.where(usable, x, 1.0) for x in age))
    spent = sum(hazards_at(c, age).cumulative for c in others)
    terms = jnp.where(usable, jnp.exp(log_weight - spent), 0.0)
    return checked(model, jnp.where(begun, terms.sum(0), reached))
