"""Pham: the Loglog law on two helicopter parts, beside three other laws."""

from typing import Any

from _output import panels, save, show

import jaxhaz as jh

DATA = {"Blade": jh.datasets.main_rotor_blade(), "Brake": jh.datasets.rotor_brake_assembly()}
QUANTITIES = {
    "alpha": lambda model: model.shape,
    "a": lambda model: model.a,
    "MTTF": lambda model: model.mean(),
    "MRL at MTTF": lambda model: model.mean_residual_life(model.mean()),
    "R(1000)": lambda model: model.survival(1000.0),
}


def main() -> dict[str, Any]:
    results, axes = {}, iter(panels(2, 3))
    for name, data in DATA.items():
        comparison = jh.compare(data, [jh.Loglog, jh.Normal, jh.LogNormal, jh.Weibull])
        fit = comparison["Loglog"]
        show(name, [{"quantity": k, **fit.estimate(f)._asdict()} for k, f in QUANTITIES.items()])
        rows = [
            {"family": k, "mse": jh.mean_squared_error(f), "loglik": f.loglik}
            for k, f in comparison.fits.items()
        ]
        results[name] = show(f"{name}: the laws compared", rows)
        jh.plots.survival(fit, next(axes)).set_title(name)
        jh.plots.hazard(fit, next(axes)).set_title(name)
        jh.plots.comparison(comparison, next(axes)).set_title(name)
    save("pham")
    return results


if __name__ == "__main__":
    main()
