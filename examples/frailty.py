"""A gamma frailty that each patient's two catheters share.

The data are those of McGilchrist and Aisbett (1991), through R's survival package.
"""

from pathlib import Path

import pandas as pd

import jaxhaz as jh


def main() -> jh.Fit:
    table = pd.read_csv(Path(__file__).with_name("kidney.csv"))
    data = jh.Lifetimes(table.time, table.status, covariates=table[["id", "age", "sex"]])
    regression = jh.ProportionalHazards(jh.Weibull, "age + sex")
    fit = jh.fit(jh.RandomEffects(regression, by="id", on="hazard", law="gamma"), data)
    print(fit, fit.effects().nlargest(3, "effect"), sep="\n\n")
    print(f"\nNo frailty: p = {jh.likelihood_ratio(jh.fit(regression, data), fit).pvalue:.3f}")
    return fit


if __name__ == "__main__":
    main()
