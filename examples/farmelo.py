"""Farmelo (1970): three ways to estimate the hazard a + 2bt, one of which he could not compute."""

import itertools
from functools import partial
from typing import Any

import numpy as np
from _output import panels, save, show

import jaxhaz as jh

METHODS = {
    "moments": jh.fit_moments,
    "truncated normal": partial(jh.fit_truncated_normal, age=1.5),
    "likelihood": jh.fit,
}


def his_samples(intercepts: list[float], size: int) -> tuple[dict[str, Any], Any]:
    """His generator restarts for each case, so every row of a table is one and the same sample."""
    uniform = np.array([pow(65539, i + 2, 2**31) for i in range(size)]) / 2**31
    a, b = np.array(list(itertools.product(intercepts, np.arange(1, 11) * 0.005))).T
    return {"true a": a, "true b": b}, jh.LinearHazard(a[:, None], b[:, None]).from_exponential(
        -np.log(uniform)
    )


def main(
    replications: int = 5_000, sizes: tuple[int, ...] = (25, 100, 400, 1600)
) -> tuple[Any, ...]:
    truth, lives = his_samples([0.01, 0.02, 0.03], 100)
    likelihood = {f"likelihood {k}": x for k, x in jh.fit(jh.LinearHazard, lives).params.items()}
    first = show(
        "Table I: moments", truth | jh.fit_moments(jh.LinearHazard, lives).params | likelihood
    )
    truth, lives = his_samples([0.005, 0.015, 0.025], 500)
    second = show("Table II: truncated normal", truth | jh.fit_truncated_normal(lives, 1.5).params)

    study = jh.sweep(
        jh.LinearHazard(0.05, 0.005), sizes=sizes, replications=replications, estimators=METHODS
    )
    frame = study.to_frame()
    show(
        "The methods compared",
        frame[["size", "estimator", "quantity", "bias", "mse", "no_solution"]],
    )
    for ax, (statistic, quantity) in zip(
        panels(2, 2), itertools.product(("bias", "mse"), "ab"), strict=True
    ):
        jh.plots.sweep(study, ax, statistic=statistic, quantity=quantity)
    save("farmelo")
    return first, second, frame


if __name__ == "__main__":
    main()
