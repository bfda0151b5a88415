"""From a user's arguments to a solved problem, with any failure left in its status."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from .._data.joining import is_split_by, joined
from .._data.lifetimes import Data, Lifetimes, records, verified
from .._data.wrapper import run
from .._errors import FitError, kind_of
from .._families.altered import Shifted
from .._families.random_effects import RandomEffects
from .._families.regression import Regression, warn_of_changing_pace
from .._model.contract import Trait, for_data, has, own_data, reads
from .._model.covariates import emptied
from .._model.layout import Layout
from .._model.parameters import Family, Parametric, template
from .._numerics.precision import as_real, is_traced, namespace
from .._numerics.tracing import captured
from .._numerics.types import Array, Values
from .captured import traced
from .estimator import Estimator, Optimum, Settings
from .jumps import refuse_moving_steps
from .likelihood import Likelihood
from .objective import Objective, Targets
from .penalty import Penalty
from .pooled import PooledEstimator
from .regression import likelihood_estimator
from .robust import warn_of_few_clusters, with_robust_errors
from .threshold import ThresholdEstimator

Fixed = Mapping[str, Values] | None


class Solved(NamedTuple):
    """What a `Fit` holds."""

    optimum: Optimum
    data: Lifetimes | None
    settings: Settings
    estimator: Estimator

    @property
    def layout(self) -> Layout:
        return self.estimator.layout

    @property
    def is_penalised(self) -> bool:
        return self.optimum.degrees is not None

    def need_lifetimes(self, what: str) -> None:
        if self.data is None:
            raise TypeError(f"{what} needs a family fitted to Lifetimes, not jh.fit_likelihood.")

    @property
    def is_at_first_failure(self) -> Array:
        """Which members have their origin there."""
        is_shifted = isinstance(self.layout.blank, Shifted)
        return is_shifted & self.optimum.on_edge[..., -1] & (self.optimum.values[..., -1] > 0)

    def need_wald(self) -> None:
        if not self.estimator.objective.wald:
            raise FitError(
                f"A fit by {self.estimator.objective.name} has no Wald covariance and no AIC, "
                "which need the likelihood's maximum. Use jh.bootstrap(fit) for its errors and "
                "intervals."
            )

    def settings_again(self) -> Settings:
        """To run the estimator with once more."""
        if self.is_penalised and self.settings.penalty is None:
            raise FitError("A saved or pickled fit does not hold its penalty. Fit it again.")
        return self.settings


def vector(values: Sequence[Array | None]) -> Array:
    """Parameters on a last axis, with NaN for those not given."""
    if is_traced(values):
        xp = namespace(values)
        dtype = xp.result_type(*(x for x in values if is_traced(x)))
    else:
        xp, dtype = np, np.float64
    arrays = [xp.asarray(np.nan if x is None else x, dtype) for x in values]
    return xp.stack(xp.broadcast_arrays(*arrays), axis=-1)


def held_values(layout: Layout, fixed: Fixed) -> list[Array | None]:
    """For each parameter, its fixed value or None. A vector may be fixed whole, by its name."""
    if fixed and not hasattr(fixed, "items"):
        raise TypeError(
            f"`fixed` must be a dict of values by name, not {kind_of(fixed)}. "
            f"The parameters are {', '.join(layout.names)}."
        )
    held: list[Array | None] = [None] * len(layout.names)
    vectors = {slot.name: slot.size for slot in layout.slots if len(slot.shape) == 1}
    for name, value in (fixed or {}).items():
        each = {name: as_real(value)}
        if name in vectors:
            if each[name].shape[-1:] != (vectors[name],):
                raise ValueError(f"Give {vectors[name]} fixed values of {name}, on a last axis.")
            each = {f"{name}[{i}]": each[name][..., i] for i in range(vectors[name])}
        for key, x in each.items():
            held[layout.index(key)] = x
            if not is_traced(x):
                layout.check(key, x)
    return held


def attempt(
    objective: Objective,
    family: Family[Parametric],
    data: Data,
    fixed: Fixed = None,
    targets: Targets = (),
    dtype: DTypeLike | None = None,
    penalty: Callable[..., ArrayLike] | None = None,
) -> Solved:
    data = verified(data)
    if isinstance(family, RandomEffects) and is_split_by(data, family.by):
        data = joined(data, family.by)
    model = for_data(emptied(template(family)), data)
    data = own_data(model, data, fitting=True)
    layout = Layout.of(model)
    if not objective.wald and (reads(model) or has(model, Trait.NEEDS_LIKELIHOOD)):
        raise TypeError(f"{layout.title} is fitted by likelihood: use jh.fit.")
    held, start = held_values(layout, fixed), layout.values(model)
    given = any(value is not None for value in start)
    settings = Settings(vector(held), vector(start) if given else None, targets)
    if penalty is not None:
        rows = None if records(data).checked else records(data).columns
        others = [x for x in jax.tree.leaves((rows, held, start)) if is_traced(x)]
        closed, dtype = traced(penalty, layout, others, dtype)
        function, inputs = captured(closed)
        settings = settings._replace(penalty=Penalty(function, layout, inputs))
    free = tuple(i for i, value in enumerate(held) if value is None)
    if objective.wald:
        refuse_moving_steps(layout, free, data)
        warn_of_changing_pace(model, data)
    elif objective.positions is not None:
        records(data).warn_if_first_entrants_all_fail()
    if isinstance(model, RandomEffects):
        estimator: Estimator = PooledEstimator(layout, free, objective)
    elif isinstance(model, Regression):
        estimator = likelihood_estimator(layout, free, records(data).has_spells)
    elif isinstance(model, Shifted) and objective.wald and held[-1] is None:
        estimator = ThresholdEstimator(layout, free, objective)
    else:
        estimator = Estimator(layout, free, objective)
    return solve(estimator, data, settings, dtype)


def solve(
    estimator: Estimator, data: Lifetimes | None, settings: Settings, dtype: DTypeLike | None = None
) -> Solved:
    data = None if data is None else verified(data)
    try:
        optimum = run(estimator, data, settings, dtype)
    except (NotImplementedError, TypeError, ValueError) as error:
        if re.search("custom_vjp|custom_lin", str(error)):
            raise TypeError(
                "A fit needs second derivatives in forward mode, which a `custom_vjp` function "
                "does not give. Write it with jax.custom_jvp, or give Diffrax "
                "adjoint=diffrax.ForwardMode(). jh.train needs only gradients."
            ) from error
        if not re.search("gradient with respect|Differentiation rule", str(error)):
            raise
        raise TypeError(
            f"JAX cannot differentiate a function in this formula ({error}). Fix the parameters "
            "that it takes, or write the `hazard` without it."
        ) from error
    objective = estimator.objective
    if (
        data is not None
        and records(data).is_clustered
        and isinstance(objective, Likelihood)
        and objective.wald
    ):
        warn_of_few_clusters(estimator.layout.blank, data)
        optimum = with_robust_errors(optimum, estimator.layout, objective, data)
    batch = optimum.status.shape

    def spread(x: Array) -> Array:
        return x if x.shape[:-1] == batch else namespace(x).broadcast_to(x, batch + x.shape[-1:])

    return Solved(optimum, data, jax.tree.map(spread, settings), estimator)
