"""Fit several families to the same data, and rank them."""

import dataclasses
import functools
import html
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, overload

import numpy as np

from .._data.joining import is_split_by, joined
from .._data.lifetimes import Data, records, verified
from .._data.status import Status
from .._errors import FitError, need_kind, warn
from .._families.bathtub import Bathtub
from .._families.gamma import Gamma
from .._families.heavy_tailed import LogLogistic
from .._families.loglog import Loglog
from .._families.mortality import Gompertz
from .._families.normal import LogNormal
from .._families.random_effects import RandomEffects
from .._families.weibull import Exponential, Weibull
from .._model.base import Model
from .._model.contract import reads
from .._model.layout import Layout
from .._model.parameters import Family, Parametric, template
from .._model.shape import HazardShape
from .._numerics.threads import in_threads
from .._numerics.types import Array, Index
from .._results.fit import Fit, fit_of, solved
from .._results.summary import Table
from .._search.likelihood import Likelihood
from .._search.problem import attempt
from .goodness import need_like_causes

if TYPE_CHECKING:
    import pandas as pd

Row = dict[str, str | float | tuple[int, ...]]
DEFAULT_FAMILIES = (Exponential, Weibull, LogNormal, LogLogistic, Gamma, Gompertz, Loglog, Bathtub)


def _text(x: object) -> str:
    return f"{x:.3f}" if isinstance(x, float) else str(x)


@dataclasses.dataclass(frozen=True, repr=False)
class Comparison:
    """Families ranked by AICc. `comparison["Weibull"]` is a fit; in a batch, `[i]` is a member."""

    fits: dict[str, Fit]
    _errors: dict[str, str]  # Of the families that could not even be tried.
    _shapes: dict[str, Array]

    @overload
    def __getitem__(self, index: str) -> Fit[Parametric]: ...
    @overload
    def __getitem__(self, index: Index) -> "Comparison": ...
    def __getitem__(self, index: str | Index) -> "Fit[Parametric] | Comparison":
        if isinstance(index, str):
            if index in self._errors:
                raise FitError(self._errors[index])
            return self.fits[index]
        fits = {name: fit[index] for name, fit in self.fits.items()}
        return Comparison(fits, self._errors, {k: x[index] for k, x in self._shapes.items()})

    @property
    def _batch(self) -> tuple[int, ...]:
        return next((fit.shape for fit in self.fits.values()), ())

    @functools.cached_property
    def _ranked(self) -> list[str]:
        if self._batch:
            raise TypeError("Each data set of a batch has its own ranking: take `comparison[i]`.")
        ok = {name: (fit.aicc, fit.aic) for name, fit in self.fits.items() if fit.ok}
        return sorted(ok, key=ok.__getitem__)

    @property
    def best(self) -> Fit:
        """The fit of least AICc."""
        if not self._ranked:
            raise FitError(f"No family has an estimate. {self._rows()[0]['reason']}")
        return self.fits[self._ranked[0]]

    def _rows(self) -> list[Row]:
        if self._batch:
            places = np.ndindex(self._batch)
            return [{"set": i if i[1:] else i[0], **row} for i in places for row in self[i]._rows()]
        scores = np.array([self.fits[name].aicc for name in self._ranked])
        # With too few units for any AICc the order is by AIC, and there are no weights.
        with np.errstate(invalid="ignore"):
            odds = np.exp((scores.min(initial=np.inf) - scores) / 2)
            weights = dict(zip(self._ranked, odds / odds.sum(), strict=True))
        rows = []
        for name in dict.fromkeys([*self._ranked, *self.fits, *self._errors]):
            fit, shaped = self.fits.get(name), name in weights and name in self._shapes
            rows.append({
                "family": name,
                "parameters": np.nan if fit is None else len(solved(fit).estimator.free),
                **{score: getattr(fit, score, np.nan) for score in ("loglik", "aicc", "bic")},
                "weight": weights.get(name, 0.0),
                "hazard": str(HazardShape(int(self._shapes[name]))) if shaped else "",
                "status": str(Status.INVALID_DATA if fit is None else fit.status),
                "reason": self._errors[name] if fit is None else "" if fit.ok else fit.message,
            })  # fmt: skip
        return rows

    def to_frame(self) -> "pd.DataFrame":
        """A DataFrame with a row for each family, the best first, for each data set."""
        import pandas as pd

        return pd.DataFrame(self._rows())

    def _table(self) -> Table:
        rows = self._rows()
        reasons = [str(row.pop("reason")) for row in rows]
        cells = [
            [x if isinstance(x, float) and key != "weight" else _text(x) for key, x in row.items()]
            for row in rows
        ]
        return Table(list(rows[0]), cells, notes=[reason for reason in reasons if reason])

    def __repr__(self) -> str:
        return f"<Comparison of batch shape {self._batch}>" if self._batch else str(self._table())

    def _repr_html_(self) -> str:
        return html.escape(repr(self)) if self._batch else self._table().html()


def rows_of(comparison: Comparison) -> list[Row]:
    """Its table, the best family first."""
    return comparison._rows()


def compare(
    data: Data,
    families: Sequence[Family[Parametric]] | Mapping[str, Family[Parametric]] | None = None,
) -> Comparison:
    """Fit each family by maximum likelihood, and rank them by AICc.

    A family that has no estimate is a marked row, with its reason.

    Args:
        data: `Lifetimes`, or bare failure times.
        families: A list, or a dict that gives them your own names. By default: Exponential,
            Weibull, LogNormal, LogLogistic, Gamma, Gompertz, Loglog and Bathtub.

    Examples:
        >>> ranking = jh.compare(jh.datasets.main_rotor_blade(), [jh.Exponential, jh.Loglog])
        >>> print(list(ranking.to_frame().family))
        ['Loglog', 'Exponential']
    """
    data = verified(data)
    if not records(data).checked:
        raise TypeError(
            "jh.compare needs concrete data. Under a transformation, use each fit's aicc."
        )
    if families is not None:
        need_kind(families, Iterable, "a list of families, such as [jh.Weibull, jh.Gamma]")
    if not isinstance(families, Mapping):
        models = [
            template(family) for family in (DEFAULT_FAMILIES if families is None else families)
        ]
        names = [Layout.of(model).title for model in models]
        families = {
            name + (f" #{names[: i + 1].count(name)}" if names.count(name) > 1 else ""): model
            for i, (name, model) in enumerate(zip(names, models, strict=True))
        }
    if not families:
        raise ValueError("Give at least one family.")

    if records(data).is_clustered:
        warn(
            "AICc takes the units as independent. In clusters, or under sampling weights, it "
            "favours too many parameters, and its weights are too sure."
        )
    for family in families.values():
        if isinstance(family, RandomEffects) and is_split_by(data, family.by):
            data = joined(data, family.by)  # Every family must be fitted to the same data.

    def one(family: Family[Parametric]) -> tuple[Fit | Exception, HazardShape | Array | None]:
        try:
            fit: Fit[Parametric] = fit_of(attempt(Likelihood(), family, data))
            if isinstance(model := fit.model, Model) and not reads(model):
                return fit, model.hazard_shape()
            return fit, None
        except Exception as error:  # A user's family may fail in any way; the rest must go on.
            return error, None

    results = dict(zip(families, in_threads(one, list(families.values())), strict=True))
    fits = {name: fit for name, (fit, _) in results.items() if isinstance(fit, Fit)}
    need_like_causes(fits.values())
    return Comparison(
        fits,
        {name: f"{name}: {e}" for name, (e, _) in results.items() if isinstance(e, Exception)},
        {name: np.asarray(shape) for name, (_, shape) in results.items() if shape is not None},
    )
