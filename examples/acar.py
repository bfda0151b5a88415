"""Acar (1978): bathtub hazards made by bending an exponential."""

import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
from _output import panels, save, show

import jaxhaz as jh

TUB = jh.AcarBathtub(rate=0.1, alpha=1.0, beta=0.05)
IRRIGATORS = jh.datasets.oral_irrigators()[:96]
LIFE_TABLE = jh.datasets.us_white_females_1969_71()


class SharpTub(jh.AcarConstruction):
    """A flat floor between steep walls. Unlike exp(-beta x), this right side keeps T rising."""

    alpha: float = jh.positive(time=-1)
    beta: float = jh.positive(time=-1)

    def left(self, x: Any) -> Any:
        return -jnp.expm1(-self.alpha * x)

    def right(self, x: Any) -> Any:
        return (1 + (self.beta * x) ** 8) ** (-1 / 8)


def shapes(ax: Any) -> None:
    for model in (TUB, SharpTub(0.1, 3.0, 0.05), jh.AcarDecreasing(0.3, 0.2)):
        jh.plots.hazard(model, ax, t=np.linspace(0.01, 19, 600))
    ax.set(title="Hazard shapes", ylim=(0, 0.8))


def table_1(replications: int, histograms: Any) -> Any:
    """The three-percentile method on samples of 50. Like Acar, keep the runs with alpha < 10."""
    study = jh.sweep(
        TUB, sizes=50, replications=replications, estimators=jh.fit_percentiles, keep=True
    )
    kept = dict(zip(TUB.params, study.estimates[:, study.estimates[1] < 10], strict=True))
    for ax, (name, values) in zip(histograms, kept.items(), strict=True):
        ax.hist(values, 30)
        ax.axvline(TUB.params[name], color="black")
        ax.set(xlabel=name, ylabel="Samples", title="Table I")
    unsolved = study.to_frame().no_solution[0] / replications
    rows = [
        {"parameter": k, "mean": x.mean(), "variance": x.var(), "no solution": unsolved}
        for k, x in kept.items()
    ]
    return show("Table I", rows)


def percentile_tables() -> None:
    ages = {0.1: 19.55, 0.25: 86.45, 0.5: 229.235, 0.75: 468.64, 0.9: 534.62}
    p = [[low, 0.5, high] for high in (0.9, 0.75) for low in (0.1, 0.25)]
    z = [[ages[x] for x in row] for row in p]
    show(
        "Table VI",
        {"p": p, **jh.fit_percentiles(jh.AcarBathtub, probabilities=p, quantiles=z).params},
    )
    z = [[22, 56, 92], [17, 56, 92], [17, 56, 109], [19, 56, 109], [17, 56, 110], [20, 56, 110]]
    p = (np.cumsum(LIFE_TABLE.weight) / 100_000)[np.array(z) - 1]
    show(
        "Table X",
        {"ages": z, **jh.fit_percentiles(jh.AcarBathtub, probabilities=p, quantiles=z).params},
    )


def least_squares(axes: Any) -> None:
    """Tables VII and VIII, and XI and XII."""
    for title, data, (left, right) in [
        ("Irrigators", IRRIGATORS, axes[:2]),
        ("Life table", LIFE_TABLE, axes[2:]),
    ]:
        fit = jh.fit_quantiles(jh.AcarBathtub, data)
        print(f"\n{title}: rho = {np.round(fit.model.rho, 4)}\n{fit}")
        jh.plots.quantiles(fit, left).set_title(title)
        jh.plots.residuals(fit, right).set_title(title)


def table_13(ax: Any) -> None:
    gammas = [1, 0.97, 0.95, 0.93, 0.9, 0.85, 0.75, 0.7]
    with warnings.catch_warnings(action="ignore", category=jh.FitWarning):  # 0.7 has no optimum.
        scan = jh.fit_quantiles(jh.AcarGammaBathtub, LIFE_TABLE, fixed={"gamma": gammas})
    show("Table XIII", {**scan.params, "gamma": gammas, "sse": scan.sse})
    print(best := jh.fit_quantiles(jh.AcarGammaBathtub, LIFE_TABLE))
    ax.plot(gammas, scan.sse, "o-", label="gamma fixed")
    ax.plot(best.params["gamma"], best.sse, "*", markersize=14, label="gamma free")
    ax.set(xlabel="gamma", ylabel="Sum of squares", title="Table XIII")
    ax.legend()


def mortality(ax: Any) -> Any:
    families = [jh.Siler, jh.GompertzMakeham, jh.AcarBathtub, jh.AcarGammaBathtub]
    comparison = jh.compare(LIFE_TABLE, families)
    print(f"\nThe life table by maximum likelihood\n{comparison}")
    jh.plots.hazard(comparison.best, ax)
    for name, fit in comparison.fits.items():
        if fit.ok and fit.aicc > comparison.best.aicc:
            jh.plots.hazard(fit.model, ax, t=np.linspace(0.1, 110, 600), label=name)
    ax.set_ylim(1e-4, 1)
    ax.set(yscale="log", title="Life table")
    ax.legend(fontsize=8)
    return comparison


def main(replications: int = 20_000) -> tuple[Any, Any]:
    axes = panels(2, 3)
    shapes(axes[0])
    study = table_1(replications, axes[3:])
    percentile_tables()
    table_13(axes[1])
    comparison = mortality(axes[2])
    save("acar")
    least_squares(panels(2, 2))
    save("acar_least_squares")
    return study, comparison


if __name__ == "__main__":
    main()
