import contextlib
import difflib
import functools
import os
import re
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

import jaxhaz as jh

from .._atomic import replacing
from .._data.lifetimes import records
from .._estimators.bound import bound_fit
from .._estimators.run import reported
from .._families.catalogue import PLAIN
from .._families.design import is_formula
from .._files.vocabulary import normal
from .._inference.compare import Comparison, rows_of
from .._model.contract import Trait, has
from .._model.layout import Layout
from .._model.parameters import Family, Parametric, template
from .._numerics.bands import critical_value
from .._progress import progress_bar
from .._results.fit import fit_of, solved
from .._results.summary import Table, plain, summarise
from .._search.likelihood import Likelihood
from .._search.objective import Cause
from .._search.problem import attempt
from . import report
from .arguments import COLUMNS, FORMATS
from .devices import compare_devices

_FAMILIES = {
    re.sub("(?<!^)(?=[A-Z])", "-", f.__name__).lower(): lambda f=f: template(f) for f in PLAIN
} | {
    "weibull3": lambda: jh.Shifted(jh.Weibull),
    "weibull-mixture": lambda: jh.Mixture(jh.Weibull, jh.Weibull),
    "weibull-series": lambda: jh.Series(jh.Weibull, jh.Weibull),
    "weibull-cured": lambda: jh.Cured(jh.Weibull),
    "spline": lambda: jh.RoystonParmar(1),
}
_DRESSED = (jh.Exponential, jh.Weibull, jh.LogNormal)  # To rank for causes or for repairs.


def _bare(name: str) -> str:
    return re.sub("[^a-z0-9]", "", name.lower())


def _family(name: str) -> jh.Model:
    for known, make in _FAMILIES.items():
        if _bare(known) == _bare(name):
            return make()
    near = "".join(
        f" Did you mean {x}?" for x in difflib.get_close_matches(name.lower(), _FAMILIES, 1)
    )
    raise ValueError(f"There is no model {name!r}.{near} See `jaxhaz models`.")


def _data(options: Namespace) -> jh.Lifetimes:
    keys = [*COLUMNS, *FORMATS, "by", "covariates", "failed", "dayfirst", "skip_incomplete"]
    reading = {key: getattr(options, key) for key in keys}
    name = options.file.replace("-", "_")
    if name not in jh.datasets.__all__ or os.path.exists(options.file):
        return jh.read(options.file, **reading)
    if any(reading.values()):
        raise ValueError("A built-in data set has no columns to name or to group by.")
    data = getattr(jh.datasets, name)()
    data.origin = f"Built-in data set {name}."
    return data


def _check(options: Namespace) -> None:
    """Refuse at once what would otherwise fail after the fitting."""
    one_family = len(options.model or ()) == 1
    critical_value(0.95 if options.level is None else options.level)
    if options.life_bound and not (one_family and options.method == "likelihood"):
        raise ValueError("--life-bound needs one --model, and no --method.")
    if options.life_bound and (options.save or options.plot or options.forecast):
        raise ValueError("--life-bound is no fit to --save, --plot or --forecast.")
    if not one_family and (options.fix or options.method != "likelihood" or options.covariates):
        raise ValueError("--fix, --method and --covariates need one --model.")
    if options.by and options.save and not one_family:
        raise ValueError("With --by, --save needs one --model.")
    if options.covariates and (options.at or (options.plot and options.by)):
        raise ValueError("With --covariates, --at does not apply, nor --plot with --by.")
    outputs = [Path(path) for path in (options.plot, options.save, options.csv) if path]
    for path in outputs:
        if not path.parent.is_dir() or path.is_dir():
            raise ValueError(f"Cannot write {path}: name a file in a folder that exists.")
        paths = [other.resolve() for other in [*outputs, Path(options.file)]]
        if paths.count(path.resolve()) > 1 and (path.is_file() or not path.exists()):
            raise ValueError(f"{path} is already the data or another output. Choose another name.")
    if options.plot and Path(options.plot).suffix.lower() not in (".png", ".pdf", ".svg", ".jpg"):
        raise ValueError("The name after --plot must end in .png, .pdf, .svg or .jpg.")


_ESTIMATORS: dict[str, Callable[..., jh.Fit]] = {
    "likelihood": jh.fit,
    "quantiles": jh.fit_quantiles,
    "percentiles": jh.fit_percentiles,
    "moments": jh.fit_moments,
    "spacings": jh.fit_spacings,
    "ranks": jh.fit_ranks,
    "ranks-on-y": functools.partial(jh.fit_ranks, on="y"),
}


def _dressed(options: Namespace, data: jh.Lifetimes, family: Family[jh.Model]) -> Parametric:
    """The family, as it applies to these data."""
    model = template(family)
    if causes := records(data).causes:
        model = jh.CompetingRisks(**dict.fromkeys(causes, family))
    if options.repaired:
        model = jh.Repaired(family)
    if options.covariates:
        known = {normal(name): name for name, _ in records(data).schema}
        usual = (
            x if is_formula(x, known.values()) and " (" not in x else known.get(normal(x), x)
            for x in options.covariates
        )
        return jh.AcceleratedTime(model, list(usual))
    return model


def _estimate(options: Namespace, data: jh.Lifetimes) -> jh.Fit | Comparison:
    chosen = [_family(name) for name in options.model or ()]
    dressed = records(data).causes or options.repaired
    families = [_dressed(options, data, x) for x in chosen or (_DRESSED if dressed else ())]
    if len(families) != 1:
        return jh.compare(data, families or None)
    family, fixed = families[0], dict(options.fix)
    with warnings.catch_warnings(action="ignore", category=jh.FitWarning):  # The rows say it.
        if options.life_bound:
            return bound_fit(family, data, fixed, options.level or 0.9)
        if options.method == "likelihood" and not (data.groups or dressed or options.covariates):
            fit: jh.Fit = fit_of(attempt(Likelihood(), family, data, fixed))
            if fit.ok or solved(fit).optimum.cause != Cause.UNBOUNDED or records(data).special:
                return reported(fit, 1)
            fit = jh.fit_spacings(family, data, fixed=fixed)
        else:
            return _ESTIMATORS[options.method](family, data, fixed=fixed)
    warnings.warn(
        "The likelihood is unbounded, so this fit is by the product of spacings.", stacklevel=1
    )
    return fit


def _winners(result: jh.Fit | Comparison, groups: tuple[str, ...]) -> list[jh.Fit]:
    """For each group the batch that holds its best fit, or else the first family's failure."""
    if isinstance(result, jh.Fit):
        return [result] * len(groups)
    return [result[str(rows_of(result[i])[0]["family"])] for i in range(len(groups))]


def _plot(
    result: jh.Fit | Comparison,
    winners: list[jh.Fit],
    groups: tuple[str, ...] | None,
    options: Namespace,
) -> None:
    from matplotlib.figure import Figure

    figure = Figure((10, 6.6), layout="constrained")
    if groups:
        shown = [
            (name, fit[i])
            for i, (name, fit) in enumerate(zip(groups, winners, strict=True))
            if fit.ok[i]
        ]
        figure.suptitle(f"{min(len(shown), 10)} of {len(groups)} groups")
        for draw, ax in zip(
            (jh.plots.hazard, jh.plots.survival), figure.subplots(1, 2), strict=True
        ):
            for name, member in shown[:10]:
                draw(member, ax, label=name, data=False)
    else:
        best = result if isinstance(result, jh.Fit) else result.best
        if options.covariates:
            first, *_, last = np.tile(figure.subplots(1, 1 + bool(options.forecast)), 2)
            jh.plots.life_stress(best, ax=first)
        else:
            last = jh.plots.overview(result, figure.subplots(2, 2))[1, 1]
        if options.forecast:
            last.clear()
            last.set_axis_on()
            limits = {"level": options.level or 0.95, "side": options.side}
            jh.plots.forecast(best, max(options.forecast), last, **limits)
    path = options.plot
    with replacing(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=100)


def fit(options: Namespace) -> None:
    _check(options)
    data = _data(options)
    winners, groups = [], data.groups
    with progress_bar("Fitting", None, None):
        result = _estimate(options, data)
        if groups:
            winners = _winners(result, groups)
            tables = {
                key: report.members(batch, options)
                for key, batch in {id(w): w for w in winners}.items()
            }
            found = [{"group": name} | tables[id(winners[i])][i] for i, name in enumerate(groups)]
            best = winners[0]
        else:
            best = result if isinstance(result, jh.Fit) else result.best
            found = report.members(best, options)
    ranked = [] if groups or isinstance(result, jh.Fit) else [result]
    if options.json:
        document = {"source": data.origin} | ({"groups": found} if groups else found[0])
        print(report.as_json(document | ({"ranking": rows_of(ranked[0])} if ranked else {})))
    elif groups:
        units, failures = np.sum([(record["units"], record["failures"]) for record in found], 0)
        counts = f"{len(groups)} groups: {failures:.10g} failed, {units - failures:.10g} censored."
        print(plain(data.origin or ""), counts, "", report.flat(found), sep="\n")
    else:
        shown = summarise(best, solved(best), options.level or 0.95, options.side)
        blocks = [plain(data.origin or ""), *ranked, shown]
        blocks += [report.lives(found[0])] if "mttf" in found[0] or options.forecast else []
        print(*blocks, sep="\n\n")
    if all(record["reason"] for record in found):
        raise jh.FitError("No group has an estimate.")
    if options.csv:
        with replacing(options.csv) as file:
            file.write(report.as_csv(report.flat(found)).encode("utf-8-sig"))
    if options.save:
        jh.save(best, options.save)
    if options.plot:
        _plot(result, winners, groups, options)


def models(options: Namespace) -> None:
    layouts = {name: Layout.of(make()) for name, make in _FAMILIES.items()}
    rows = [[name, ", ".join(layout.names), layout.title] for name, layout in layouts.items()]
    print(
        Table(
            ["--model", "parameters", "in Python"],
            rows,
            notes=["Data sets: " + ", ".join(jh.datasets.__all__)],
        )
    )


def _model(options: Namespace) -> jh.Model:
    saved = os.path.isfile(options.model) or options.model.endswith(".json")
    model = jh.load(options.model) if saved else _family(options.model)
    model = model.model if isinstance(model, jh.Fit) else model
    layout, values = Layout.of(model), model.params | dict(options.values)
    if not isinstance(model, jh.Model) or any(np.ndim(x) for x in values.values()):
        raise ValueError("Simulate from one model: not a batch, nor a regression.")
    for name, value in values.items():
        if value is None:
            raise ValueError(
                f"Give every parameter, as {' '.join(f'{x}=...' for x in layout.names)}"
            )
        layout.check(name, value)
    model = layout.build([np.float64(x) for x in values.values()])
    model.__check_init__()
    return model


def simulate(options: Namespace) -> None:
    model = _model(options)
    if not 0 < options.units <= 10**8:
        raise ValueError("--units must be from 1 to 100,000,000.")
    if has(model, Trait.NEEDS_LIKELIHOOD):
        raise ValueError("For causes use jh.simulate, and for repairs jh.simulate_repairs.")
    with jax.enable_x64(True):
        lives = np.asarray(model.sample(jax.random.key(options.seed), options.units))
    if options.censor_at is None and np.isinf(lives).any():
        raise ValueError("Under this model some units never fail. Set --censor-at.")
    data = (
        jh.Lifetimes(lives) if options.censor_at is None else jh.CensorAt(options.censor_at)(lives)
    )
    rows = (
        f"{t!r},{e:d}\n".encode()
        for t, e in zip(data.time.tolist(), data.event.tolist(), strict=True)
    )
    with (
        replacing(options.output)
        if options.output
        else contextlib.nullcontext(sys.stdout.buffer) as file
    ):
        file.write(b"time,event\n")
        file.writelines(rows)


def devices(options: Namespace) -> None:
    if not compare_devices(options.sets):
        raise RuntimeError("The device's answers differ from the CPU's. Please report this.")
