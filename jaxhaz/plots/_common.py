import numpy as np
from matplotlib.axes import Axes as Axes
from matplotlib.typing import ColorType

from .._data import risk
from .._data.lifetimes import Lifetimes, records
from .._numerics.bands import Estimate, Side, percent
from .._numerics.types import Array
from .._results.fit import Fit, solved
from .._results.summary import plain

DATA = "0.35"


def axes(ax: Axes | None, **labels: str) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(layout="constrained")[1]
    ax.set(**{key: literal(text) for key, text in labels.items()})
    ax.grid(True, alpha=0.25)
    return ax


def shade(ax: Axes, x: Array, band: Estimate, color: ColorType, label: str | None) -> None:
    """An open side is filled as far as the curve goes."""
    upper = np.where(
        band.upper == np.inf,
        2 * np.max(band.value, where=np.isfinite(band.value), initial=0),
        band.upper,
    )
    ax.fill_between(x, band.lower, upper, color=color, alpha=0.18, linewidth=0, label=label)


def name_of_limits(level: float, side: Side) -> str:
    return f"{percent(level)} " + ("limits" if side == "both" else f"{side} limit")


def literal(text: str) -> str:
    """A name that Matplotlib neither reads as mathematics nor hides from a legend."""
    text = plain(text).replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def title(subject: object) -> str:
    return solved(subject).layout.title if isinstance(subject, Fit) else type(subject).__name__


def single(fit: Fit) -> Fit:
    if solved(fit).optimum.status.shape:
        raise TypeError("This figure takes one fit: choose `fit[i]`.")
    solved(fit).need_lifetimes("This figure")
    if not fit.ok:
        raise ValueError(f"There is nothing to plot. {fit.message}")
    return fit


def has_intervals(data: Lifetimes) -> bool:
    return bool((data.event & (data.upper > data.lower) & (data.weight > 0)).any())


def first_entry(data: Lifetimes) -> float:
    return float(risk.first_entry(records(data).columns))


def exits(data: Lifetimes) -> Array:
    return risk.exits(records(data).columns)[data.weight > 0]
