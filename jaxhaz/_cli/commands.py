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
from typing import cast

import jax
import numpy as np

import jaxhaz as jh

from .._atomic import replacing
from .._data.lifetimes import records
from .._errors import warn
from .._estimators.bound import bound_fit
from .._estimators.run import reported
from .._families.catalogue import PLAIN
from .._families.design import is_formula
from .._files.vocabulary import normal
from .._inference.compare import Comparison, rows_of
from .._model.contract import Trait, has, reads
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
from .figure import write_figure

_FAMILIES = {
    re.sub("(?<!^)(?=[A-Z])", "-", f.__name__).lower(): lambda f=f: template(f) for f in PLAIN
} | {
    "weibull3": lambda: jh.Shifted(jh.Weibull),
    "weibull-mixture": lambda: jh.Mixture(jh.Weibull, jh.Weibull),
    "weibull-series": lambda: jh.Series(jh.Weibull, jh.Weibull),
    "weibull-cured": lambda: jh.Cured(jh.Weibull),
    "spline": lambda: jh.RoystonParmar(1),
}
_NEED_A_FIT = ("save", "plot", "forecast", "pool", "costs", "test")
_NOT_CSV = (".xls", ".xlsm", ".xlsb", ".ods", ".parquet", ".json")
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
    if options.life_bound and any(getattr(options, x) for x in _NEED_A_FIT):
        raise ValueError(
            f"--life-bound is no fit, so it takes none of --{', --'.join(_NEED_A_FIT)}."
        )
    if not one_family and (options.fix or options.method != "likelihood" or options.covariates):
        raise ValueError("--fix, --method and --covariates need one --model.")
    if options.pool and not (
        options.by and options.method == "likelihood" and len(options.model or ()) < 2
    ):
        raise ValueError("--pool needs --by, at most one --model, and no --method.")
    if options.pool and (options.costs or options.test or options.sales):
        raise ValueError("With --pool, --costs, --test and --sales do not apply.")
    if options.by and options.save and len(options.model or ()) > 1:
        raise ValueError("With --by, --save needs one --model.")
    if bool(options.covariates) != bool(options.given) and (
        options.given or options.at or options.costs
    ):
        raise ValueError("Lives under --covariates need --given, and --given needs --covariates.")
    if len(dict(options.given)) < len(options.given):
        raise ValueError("--given takes one value for each covariate.")
    if options.repaired and options.costs:
        raise ValueError("--costs assumes minimal repair, so leave out --repaired.")
    if options.life_bound and options.side == "upper":
        raise ValueError("--life-bound is a lower bound on life, so leave out --side.")
    if (options.warranty is not None or options.sales) and not options.forecast:
        raise ValueError("--warranty and --sales need --forecast.")
    if options.csv and Path(options.csv).suffix.lower() in _NOT_CSV:
        warn(f"{options.csv} will hold CSV text. Only .xlsx gives a workbook.", UserWarning)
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
    if options.pool:
        family = _dressed(options, data, chosen[0] if chosen else jh.Weibull)
        on = "scale" if "scale" in family.params else "time"
        pooled = jh.RandomEffects(cast(jh.Model, family), options.by, on)
        return jh.fit(pooled, data, fixed=dict(options.fix))
    families = [_dressed(options, data, x) for x in chosen or (_DRESSED if dressed else ())]
    if len(families) != 1:
        return jh.compare(data, families or None)
    family, fixed = families[0], dict(options.fix)
    with warnings.catch_warnings(action="ignore", category=jh.FitWarning):  # The rows say it.
        if options.life_bound:
            return bound_fit(family, data, fixed, report.level_of(options))
        if options.method == "likelihood" and not (data.groups or dressed or options.covariates):
            fit: jh.Fit = fit_of(attempt(Likelihood(), family, data, fixed))
            if fit.ok or solved(fit).optimum.cause != Cause.UNBOUNDED or records(data).special:
                return reported(fit)
            fit = jh.fit_spacings(family, data, fixed=fixed)
        else:
            return _ESTIMATORS[options.method](family, data, fixed=fixed)
    warn("The likelihood is unbounded, so this fit is by the product of spacings.", UserWarning)
    return fit


def _one_family(result: Comparison) -> jh.Fit:
    """Of those with an estimate for most groups, the one whose AICs add up to least. Where a
    family has no estimate, it takes the worst AIC of the others."""
    counts = {name: np.sum(fit.ok) for name, fit in result.fits.items()}
    if not counts:
        return result[0].best
    # A family that fits even a group with one failure must not win by that alone.
    usual = [result[name] for name, n in counts.items() if n >= max(counts.values()) / 2]
    worst = np.fmax.reduce([fit.aic for fit in usual])
    return min(usual, key=lambda fit: (np.nansum(np.fmin(fit.aic, worst)), -np.sum(fit.ok)))


def _winners(result: jh.Fit | Comparison, best: jh.Fit, options: Namespace) -> list[jh.Fit]:
    """For each group, the batch that holds its fit. Among named families, each gets its best."""
    if isinstance(result, Comparison) and best.shape and options.model:
        return [result[str(rows_of(result[i])[0]["family"])] for i in range(len(best))]
    return [best] * int(np.size(best.ok))


def _given(options: Namespace, fit: jh.Fit, data: jh.Lifetimes) -> report.Given:
    schema, given = dict(reads(solved(fit).layout.blank)), {}
    names = {normal(name): name for name in schema}
    for name, value in options.given:
        if (known := names.get(normal(name))) is None:
            raise ValueError(f"There is no covariate {name!r}. Choose from: {', '.join(schema)}.")
        try:
            given[known] = value if schema[known] else float(value)
        except ValueError:
            raise ValueError(f"{known} takes a number, not {value!r}.") from None
    if given and (absent := [name for name in schema if name not in given]):
        raise ValueError(f"--given needs a value for {', '.join(absent)} too.")
    if options.b_lives and schema and not given:
        warn("--b-lives gives no lives under --covariates without --given.", UserWarning)
    if options.pool and (given or not schema):
        given[options.by] = data.groups
    return given or None


def _text(
    result: jh.Fit | Comparison, best: jh.Fit, found: list[report.Record], options: Namespace
) -> list[object]:
    ranked = [result] if isinstance(result, Comparison) else []
    summary = (
        []
        if best.shape
        else [summarise(best, solved(best), report.level_of(options), options.side)]
    )
    if "group" not in found[0]:
        lives = report.lives(found[0], options)
        return [*ranked, *summary, *([lives] if lives.rows or lives.notes else [])]
    units, failures = np.sum([(record["units"], record["failures"]) for record in found], 0)
    counts = f"{len(found)} groups: {failures:.10g} failed, {units - failures:.10g} censored."
    if records(best.data).has_repairs_or_exposure:
        counts = f"{len(found)} groups: {failures:.10g} failures."
    if ranked and not options.model:
        counts += f" {found[0]['family']} fits them best as a whole; --model chooses another."
    return [counts, *summary, report.flat(found, options)]


def fit(options: Namespace) -> None:
    _check(options)
    data = _data(options)
    with progress_bar("Fitting", None, None):
        best = result = _estimate(options, data)
        if isinstance(best, Comparison):
            best = _one_family(best) if data.groups else best.best
        given = _given(options, best, data)
        winners = _winners(result, best, options)
        tables = {id(x): x for x in winners}
        rows = {key: report.members(x, options, data, given) for key, x in tables.items()}
        found = [rows[id(x)][i] for i, x in enumerate(winners)] if best.shape else rows[id(best)]
    if data.groups:
        found = [{"group": name} | x for name, x in zip(data.groups, found, strict=True)]
    if options.json:
        document = {"source": data.origin} | ({"groups": found} if data.groups else found[0])
        if isinstance(result, Comparison) and not data.groups:
            document["ranking"] = rows_of(result)
        print(report.as_json(document))
    else:
        print(plain(data.origin or ""), end="\n" if data.groups else "\n\n")
        print(*_text(result, best, found, options), sep="\n\n")
    if all(record["reason"] for record in found):
        raise jh.FitError("No group has an estimate.")
    if options.csv:
        table = report.flat(found, options, for_file=True)
        book = options.csv.lower().endswith(".xlsx")
        with replacing(options.csv) as file:
            file.write(
                report.as_workbook(table) if book else report.as_csv(table).encode("utf-8-sig")
            )
    if options.save:
        jh.save(best, options.save)
    if options.plot:
        try:
            write_figure(result, winners, given, options)
        except jh.DataError as error:
            raise ValueError(f"--plot has no figure for this fit. {error}") from error


def demonstrate(options: Namespace) -> None:
    names = "reliability", "at", "level", "failures", "units", "time"
    asked = {name: getattr(options, name) for name in names}
    print(jh.demonstration(_family(options.model), dict(options.fix), **asked))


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
        raise ValueError("For a batch, a regression or random effects, use jh.simulate.")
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
