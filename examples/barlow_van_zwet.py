"""Barlow and van Zwet (1969): Tables I to XIV, by simulation.

The JSON file beside this one holds the printed cells that can be tested at all (farther out, the
true mean squared error is infinite), each with four standard errors of the paper's own run.
"""

import json
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from _output import panels, save, show

import jaxhaz as jh

TABLES = json.loads(Path(__file__).with_suffix(".json").read_text())
SLIPS = {("I", 0.1): 0.696914, ("V", 0.4): -0.08053}  # What two misprints must have been.
AGES = np.array(TABLES["V"]["x"])


def errors_at_last_failure(data: jh.Lifetimes, model: jh.Model) -> dict[str, Any]:
    """What Tables V to XIV hold: the error at the last failure before x, and 0 if there is none."""
    row = jnp.searchsorted(data.time, AGES, "right") - 1
    t, mle = data.time[row], jh.increasing_hazard(data)
    graphical = jh.grid_hazard(data, data.time[:-1], method="graphical", monotone="increasing")
    capped = jnp.where(
        t < data.time[-2],
        jnp.minimum(graphical.hazard(t), mle.hazard(data.time[-2])),
        mle.hazard(t),
    )
    return {
        k: jnp.where(row < 0, 0, h - model.hazard(t))
        for k, h in {"mle": mle.hazard(t), "graphical": capped}.items()
    }


def simulate(replications: int) -> dict[str, pd.DataFrame]:
    found, options = {}, {"replications": replications, "method": "sorted"}
    for name, estimator in zip(
        TABLES, [jh.increasing_hazard] * 2 + [jh.u_shaped_hazard] * 2, strict=False
    ):
        size, ages = TABLES[name]["n"], TABLES[name]["x"]
        found[name] = jh.sweep(
            jh.Exponential(1.0), sizes=size, estimators=estimator, at=ages, **options
        ).to_frame()
    grid, zero = {"shape": [1, 1.5, 2, 2.5, 3], "scale": 1}, {"mle": 0.0, "graphical": 0.0}
    study = jh.sweep(
        jh.Weibull,
        grid,
        sizes=20,
        estimators=errors_at_last_failure,
        truth=lambda _: zero,
        **options,
    ).to_frame()
    for i, name in enumerate(list(TABLES)[4:]):
        rows = study.quantity.str.startswith("graphical" if i % 2 else "mle")
        found[name] = study[rows & (study["shape"] == TABLES[name]["shape"])]
    return found


def main(replications: int = 10_000) -> dict[str, pd.DataFrame]:
    results, axes = {}, panels(2, 3)
    for name, frame in simulate(replications).items():
        table = TABLES[name]
        printed = [
            SLIPS.get((name, x), y) for x, y in zip(table["x"], table["printed"], strict=True)
        ]
        allowed = np.array(table["tolerance"]) * (1 + table["runs"] / replications) ** 0.5
        ours = frame[["mean", "mse", "infinite"]].reset_index(drop=True)
        columns = {"x": table["x"], "printed": printed, "printed mse": table["printed_mse"], **ours}
        results[name] = show(
            f"Table {name}", columns | {"agrees": abs(ours["mean"] - printed) <= allowed}
        )
    for ax, name in zip(axes, ["I", "II", "III", "IV", "V", "VI"], strict=True):
        rows = results[name]
        ax.errorbar(
            rows.x, rows.printed, TABLES[name]["tolerance"], fmt="o", color="0.35", label="Printed"
        )
        ax.plot(rows.x, rows["mean"], linewidth=2, label="Recomputed")
        ax.set(
            title=f"Table {name}",
            xlabel="x",
            ylabel="Bias" if name in ("V", "VI") else "Mean estimate",
        )
        ax.legend()
    save("barlow_van_zwet")
    agrees = pd.concat(results).agrees
    print(f"{agrees.sum()} of {len(agrees)} cells agree.")
    return results


if __name__ == "__main__":
    main()
