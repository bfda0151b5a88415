import numpy as np

from .._data.covariates import Table
from .._data.lifetimes import Lifetimes, records
from .._errors import need_kind
from .._inference.compare import Comparison
from .._model.contract import Trait, has, reads
from .._numerics.bands import Side, opposite, percent
from .._results.fit import Fit, solved
from .._simulation.sweep import Sweep
from ._common import DATA, Axes, axes, literal, single, title
from ._curves import cumulative_hazard, hazard, survival
from ._diagnostics import residuals
from ._field import incidence, mean_failures
from ._probability import probability
from ._series import series_of

_MOST_NAMED = 40


def comparison(result: Comparison, ax: Axes | None = None) -> Axes:
    """How far each family's AICc is behind the best, with its weight.

    Args:
        result: From `jh.compare`.
        ax: The Matplotlib axes to draw on; by default new ones.
    """
    need_kind(result, Comparison, "the result of jh.compare")
    best, frame = result.best, result.to_frame()
    ax = axes(ax, xlabel="AICc above the best")
    behind = np.nan_to_num(frame.aicc - best.aicc, posinf=0)
    bars = ax.barh(np.arange(len(frame)), behind, tick_label=[literal(x) for x in frame.family])
    notes = np.where(frame.reason == "", [f"weight {w:.2f}" for w in frame.weight], "no estimate")
    notes = np.where((frame.reason == "") & (frame.aicc == np.inf), "too few units", notes)
    ax.bar_label(bars, notes, padding=4, color=DATA)
    ax.set(xlim=(0, 1.4 * behind.max() or 1), ylim=(len(frame) - 0.4, -0.6))
    ax.grid(False, axis="y")
    return ax


def sweep(
    result: Sweep,
    ax: Axes | None = None,
    *,
    statistic: str = "mse",
    quantity: str | None = None,
    x: str = "size",
) -> Axes:
    """A statistic of one quantity, with two Monte Carlo errors, against the size or a true value.

    There is a line for each estimator and each combination of whatever else varies.

    Args:
        result: From `jh.sweep`.
        ax: The Matplotlib axes to draw on; by default new ones.
        statistic: A column of its frame.
        quantity: By default the first.
        x: "size", or the name of a parameter.
    """
    need_kind(result, Sweep, "the result of jh.sweep")
    frame = result.to_frame()
    quantity = quantity or frame.quantity[0]
    settings = list(frame.columns[: list(frame.columns).index("quantity")])
    if quantity not in set(frame.quantity) or statistic not in frame or x not in settings:
        raise ValueError(
            f"Choose `quantity` from {set(frame.quantity)}, `x` from {settings}, "
            "and `statistic` from the frame's columns."
        )
    frame = frame[frame.quantity == quantity].sort_values(x)
    ax = axes(ax, xlabel=x, ylabel=f"{statistic.replace('mse', 'MSE')} of {quantity}")
    varying = [name for name in settings if name != x and frame[name].nunique() > 1] or [
        "estimator"
    ]
    for key, part in frame.groupby(varying):
        label = ", ".join(
            v if k == "estimator" else f"{k} {v:g}" for k, v in zip(varying, key, strict=True)
        )
        errors = 2 * part.get(f"{statistic}_stderr", 0)
        ax.errorbar(part[x], part[statistic], errors, marker="o", capsize=3, label=literal(label))
    if x == "size" and statistic in ("mse", "variance"):
        ax.set(xscale="log", yscale="log")
        ax.set_xticks(frame[x].unique(), frame[x].unique())
        ax.set_xticks([], minor=True)
    ax.legend()
    return ax


def effects(
    fit: Fit, ax: Axes | None = None, *, on: str | None = None, level: float = 0.95
) -> Axes:
    """Each group's random effect, ranked, with its limits.

    Args:
        fit: One fit of `jh.RandomEffects`.
        ax: The Matplotlib axes to draw on; by default new ones.
        on: Which of two effects; by default the first.
        level: The confidence of the limits.
    """
    table, model = single(fit).effects(level), fit.model
    if (on := on or model.on[0]) not in model.on:
        raise ValueError(f"`on` must be one of: {', '.join(model.on)}.")
    suffix = f":{on}" if len(model.on) > 1 else ""
    table = table.sort_values("effect" + suffix)
    value, lower, upper = (table[name + suffix] for name in ("effect", "lower", "upper"))
    rank, named = np.arange(1, len(table) + 1), len(table) <= _MOST_NAMED
    ax = axes(
        ax,
        xlabel=f"Effect on {on}, with {percent(level)} limits",
        ylabel=model.by if named else f"Rank of {model.by}",
    )
    clear = (lower > 0) | (upper < 0)
    ax.hlines(
        rank, lower, upper, np.where(clear, "C3", "0.7").tolist(), linewidth=1.5 if named else 0.6
    )
    ax.plot(value, rank, "o", markersize=4 if named else 1.5, color="C0")
    ax.axvline(0, color=DATA, linewidth=1)
    if named:
        ax.set_yticks(rank, [literal(str(x)) for x in table.index], fontsize="small")
    return ax


def _size(data: Lifetimes) -> str:
    held = records(data)
    if held.has_repairs_or_exposure or held.has_spells:  # Here a row is no unit.
        return f"{np.sum(held.failures_in_each):g} failures"
    return f"{data.weight.sum():g} units"


def overview(
    result: Fit | Comparison,
    ax: np.ndarray | None = None,
    *,
    given: Table | None = None,
    level: float = 0.95,
    side: Side = "both",
) -> np.ndarray:
    """Four panels: hazard, survival, probability paper, and the residuals or the ranking.

    Args:
        result: One fit, a regression, a batch of a few, or a comparison.
        ax: A 2 by 2 array of axes; by default new ones.
        given: For a regression, the covariates to draw the curves at.
        level: The confidence of the limits.
        side: "both", or "lower" or "upper" for a one-sided limit on life. A lower limit on life is
            drawn as an upper one on the hazard and on the share that has failed.
    """
    fit = result.best if isinstance(result, Comparison) else result
    series_of(fit, given)  # To refuse before there is a figure.
    if ax is None:
        import matplotlib.pyplot as plt

        figure, ax = plt.subplots(2, 2, figsize=(10, 6.6), layout="constrained")
        figure.suptitle(literal(f"{title(fit)} by {fit.method}, {_size(fit.data)}"))
    first, second, third, last = np.ravel(ax)
    held, family = records(fit.data), solved(fit).layout.blank
    plain = not (fit.shape or reads(family) or has(family, Trait.GROUPS))
    on_failure = opposite(side)
    hazard(fit, first, given=given, level=level, side=on_failure)
    if plain and "system" in held.special:
        mean_failures(fit, second, level=level, side=on_failure)
    elif plain and has(family, Trait.CAUSES):
        incidence(fit, second)
    else:
        survival(fit, second, given=given, level=level, side=side)
    failing = cumulative_hazard if held.special else probability
    failing(fit, third, given=given, level=level, side=on_failure)
    if isinstance(result, Comparison):
        comparison(result, last)
    elif has(family, Trait.GROUPS) and not fit.shape:
        effects(fit, last, level=level)
    elif held.special or held.has_spells:
        last.set_axis_off()
    else:
        residuals(fit, last)
    return ax
