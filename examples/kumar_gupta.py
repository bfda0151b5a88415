"""Kumar and Gupta: the Weibull of shape 4/3 against the exponential, on Davis's grouped data."""

from typing import Any

from _output import panels, save, show

import jaxhaz as jh

SETS = ("davis_fifth_bus_motor", "davis_third_bus_motor", "davis_r348_resistor")
KNOWN = {"shape": 4 / 3}


def main() -> dict[str, Any]:
    law = jh.Weibull(4 / 3, 1.0)
    print(f"Skewness {law.skewness():.6f}, excess kurtosis {law.kurtosis() - 3:.6f}")
    results = {}
    for name, ax in zip(SETS, panels(1, 3), strict=True):
        data = getattr(jh.datasets, name)()
        fits = {
            "exponential, midpoints": jh.fit(jh.Exponential, data.midpoints()),
            "shape 4/3, midpoints": jh.fit(jh.Weibull, data.midpoints(), fixed=KNOWN),
            "exponential": jh.fit(jh.Exponential, data),
            "shape 4/3": jh.fit(jh.Weibull, data, fixed=KNOWN),
        }
        tests = {method: jh.chi_square(fit, data) for method, fit in fits.items()}
        expected = {method: test.expected for method, test in tests.items()}
        show(f"{name}: counts", {"from": data.lower, "observed": data.weight, **expected})
        rows = [
            {"fit": k, "model": fits[k].model, "chi-square": x.statistic, "p": x.pvalue}
            for k, x in tests.items()
        ]
        results[name] = show(f"{name}: tests", rows)
        model, t = fits["shape 4/3, midpoints"].model, data.lower
        show(
            f"{name}: curves", {"t": t, "reliability": model.survival(t), "hazard": model.hazard(t)}
        )
        jh.plots.survival(fits["shape 4/3"], ax, label="Shape 4/3").set_title(name)
        jh.plots.survival(fits["exponential"], ax, data=False)
    save("kumar_gupta")
    return results


if __name__ == "__main__":
    main()
