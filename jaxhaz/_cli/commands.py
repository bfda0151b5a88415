import contextlib
import difflib
import os
import re
import sys
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxhaz as jh

from .._atomic import replacing
from .._families.catalogue import PLAIN
from .._model.layout import Layout
from .._model.parameters import template
from .._progress import progress_bar
from .._results.summary import Table, plain
from . import report
from .arguments import COLUMNS, FORMATS

_FAMILIES = {
    re.sub("(?<!^)(?=[A-Z])", "-", f.__name__).lower(): lambda f=f: template(f) for f in PLAIN
} | {
    "weibull3": lambda: jh.Shifted(jh.Weibull),
    "weibull-mixture": lambda: jh.Mixture(jh.Weibull, jh.Weibull),
    "weibull-series": lambda: jh.Series(jh.Weibull, jh.Weibull),
    "weibull-cured": lambda: jh.Cured(jh.Weibull),
    "spline": lambda: jh.RoystonParmar(1),
}


def _bare(name: str) -> str:
    return re.sub("[^a-z0-9]", "", name.lower())


def _family(name: str) -> Any:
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
    if not one_family and (options.fix or options.method != "likelihood" or options.covariates):
        raise ValueError("--fix, --method and --covariates need one --model.")
    if options.by and options.save and not one_family:
        raise ValueError("With --by, --save needs one --model.")
    if options.covariates and (options.plot or options.at):
        raise ValueError("--plot and --at do not apply with --covariates.")
    outputs = [Path(path) for path in (options.plot, options.save, options.csv) if path]
    for path in outputs:
        if not path.parent.is_dir() or path.is_dir():
            raise ValueError(f"Cannot write {path}: name a file in a folder that exists.")
        paths = [other.resolve() for other in [*outputs, Path(options.file)]]
        if paths.count(path.resolve()) > 1 and (path.is_file() or not path.exists()):
            raise ValueError(f"{path} is already the data or another output. Choose another name.")
    if options.plot and Path(options.plot).suffix.lower() not in (".png", ".pdf", ".svg", ".jpg"):
        raise ValueError("The name after --plot must end in .png, .pdf, .svg or .jpg.")


def _estimate(options: Namespace, data: jh.Lifetimes) -> Any:
    families = options.model and [_family(name) for name in options.model]
    if not families or len(families) > 1:
        return jh.compare(data, families)
    family = jh.AcceleratedTime(families[0]) if options.covariates else families[0]
    estimator = jh.fit if options.method == "likelihood" else getattr(jh, f"fit_{options.method}")
    with warnings.catch_warnings(action="ignore", category=jh.FitWarning):  # The rows say it.
        return estimator(family, data, fixed=dict(options.fix))


def _winners(result: Any, groups: tuple[str, ...]) -> list[jh.Fit]:
    """For each group the batch that holds its best fit, or else the first family's failure."""
    if isinstance(result, jh.Fit):
        return [result] * len(groups)
    fallback = next(iter([*result.fits, *result._errors]))
    return [result[next(iter(result[i]._ranked), fallback)] for i in range(len(groups))]


def _plot(result: Any, winners: list[jh.Fit], groups: Any, path: str) -> None:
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
        jh.plots.overview(result, figure.subplots(2, 2))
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
                key: report.records(batch, options.at)
                for key, batch in {id(w): w for w in winners}.items()
            }
            found = [{"group": name} | tables[id(winners[i])][i] for i, name in enumerate(groups)]
            best = winners[0]
        else:
            best = result if isinstance(result, jh.Fit) else result.best
            found = report.records(best, options.at)
    ranked = not groups and not isinstance(result, jh.Fit)
    if options.json:
        document = {"source": data.origin} | ({"groups": found} if groups else found[0])
        print(report.as_json(document | ({"ranking": result._rows()} if ranked else {})))
    elif groups:
        units, failures = np.sum([(record["units"], record["failures"]) for record in found], 0)
        counts = f"{len(groups)} groups: {failures:.10g} failed, {units - failures:.10g} censored."
        print(plain(data.origin or ""), counts, "", report.flat(found), sep="\n")
    else:
        blocks = [plain(data.origin or ""), *[result] * ranked, best]
        blocks += [report.lives(found[0])] if "mttf" in found[0] else []
        print(*blocks, sep="\n\n")
    if all(record["reason"] for record in found):
        raise jh.FitError("No group has an estimate.")
    if options.csv:
        with replacing(options.csv) as file:
            file.write(report.as_csv(report.flat(found)).encode("utf-8-sig"))
    if options.save:
        jh.save(best, options.save)
    if options.plot:
        _plot(result, winners, groups, options.plot)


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


def _model(options: Namespace) -> Any:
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
