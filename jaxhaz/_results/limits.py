"""The simpler law that a family approaches, where it has no best member of its own."""

from collections.abc import Iterator

from .._data.lifetimes import Lifetimes
from .._families.altered import Cured
from .._families.composite import Composite
from .._families.linear import LinearHazard
from .._families.mixture import Mixture
from .._families.mortality import GompertzMakeham, Siler
from .._families.regression import HAZARD, TIME, Regression, effects_of
from .._families.systems import Series
from .._families.weibull import Exponential, Weibull
from .._model.contract import Trait, has, parts_of, reads
from .._model.layout import Layout
from .._model.parameters import Parametric, template
from .._model.values import replaced
from .._search.estimator import Estimator, Optimum
from .._search.objective import Cause
from .._search.problem import Solved, attempt

_CLOSE = 2e-3  # In log-likelihood. A search gives up a little short of its limit.


def _simpler(blank: Parametric) -> Iterator[Parametric]:
    """Those of fewest parameters first."""
    if isinstance(blank, Regression):
        if set(effects_of(blank).targets) <= {TIME, HAZARD}:
            yield from (replaced(blank, baseline=x) for x in _simpler(blank.baseline))
        return
    if reads(blank) or has(blank, Trait.GROUPS):
        return
    yield template(Exponential)
    yield from parts_of(blank)
    yield template(Weibull)
    if isinstance(blank, Series | Mixture) and len(parts := blank.components) > 2:
        yield from (type(blank)(*parts[:i], *parts[i + 1 :]) for i in range(len(parts)))
    if isinstance(blank, Mixture):
        yield from map(Cured, blank.components)
    if not isinstance(blank, Composite):
        yield template(LinearHazard)
    if isinstance(blank, Siler):
        yield template(GompertzMakeham)


def limit_of(estimator: Estimator, optimum: Optimum, data: Lifetimes) -> Solved | None:
    """A law is the limit if its own maximum is the likelihood that the search ran up to."""
    layout = estimator.layout
    if (
        int(optimum.cause) != Cause.RUNAWAY
        or optimum.reached is None
        or not estimator.objective.wald
    ):
        return None
    if has(layout.blank, Trait.NEEDS_LIKELIHOOD):
        return None
    for simple in dict.fromkeys(map(Layout.of, _simpler(layout.blank))):
        if len(simple.names) < len(layout.names):
            found = attempt(estimator.objective, simple.blank, data)
            if abs(float(found.optimum.objective - optimum.reached)) < _CLOSE:
                return found
    return None
