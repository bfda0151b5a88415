import numpy as np

from .._data.lifetimes import records
from .._inference.compare import Comparison
from .._model.contract import Trait, has
from .._results.fit import Fit
from .._simulation.sweep import Sweep
from ._common import DATA, Axes, axes, literal, single, title
from ._curves import cumulative_hazard, hazard, survival
from ._diagnostics import probability, residuals
from ._field import incidence, mean_failures


def comparison(result: Comparison, ax: Axes | None = None) -> Axes:
    """How far each family's AICc is behind the best, with its weight.

    Args:
        result: From `jh.compare`.
        ax: The Matplotlib axes to draw on; by default new ones.
    """
    best, frame = result.best, result.to_frame()
    ax = axes(ax, xlabel="AICc above the best")
    behind = np.nan_to_num(frame.aicc - best.aicc, posinf=0)
    bars = ax.barh(np.arange(len(frame)), behind, tick_label=[literal(x) for x in frame.family])
    notes = np.where(frame.reason == "", [f"weight {w:.2f}" for w in frame.weight], "no estimate")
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


def overview(result: Fit | Comparison, ax: np.ndarray | None = None) -> np.ndarray:
    """Four panels: hazard, survival, Weibull paper, and the residuals or the ranking.

    Args:
        result: One fit, or a comparison.
        ax: A 2 by 2 array of axes; by default new ones.
    """
    fit = single(result.best if isinstance(result, Comparison) else result)
    if ax is None:
        import matplotlib.pyplot as plt

        figure, ax = plt.subplots(2, 2, figsize=(10, 6.6), layout="constrained")
        figure.suptitle(literal(f"{title(fit)} by {fit.method}, {fit.data.weight.sum():g} units"))
    first, second, third, last = np.ravel(ax)
    hazard(fit, first)
    special = records(fit.data).special
    (
        mean_failures
        if "system" in special
        else incidence
        if has(fit.model, Trait.CAUSES)
        else survival
    )(fit, second)
    (cumulative_hazard if special else probability)(fit, third)
    if isinstance(result, Comparison):
        comparison(result, last)
    elif special:
        last.set_axis_off()
    else:
        residuals(fit, last)
    return ax
