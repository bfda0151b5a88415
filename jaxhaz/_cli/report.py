"""A fit as plain records, and those as text, JSON and CSV."""

import csv
import io
import itertools
import json
import math
import re
from argparse import Namespace
from collections.abc import Mapping
from typing import Any

import numpy as np

import jaxhaz as jh

from .._data.lifetimes import records
from .._inference.chi_square import ChiSquare
from .._numerics.bands import percent
from .._numerics.types import Labels, Number, Values
from .._results.fit import solved
from .._results.messages import has_few_failures
from .._results.significance import Test
from .._results.summary import Cell, Table, limit_names

Record = dict[str, Any]  # A JSON object.
Given = Mapping[str, Values | Labels | str] | None
_MOST_REASONS = 8
_FEW_FAILURES = "too few failures"


def level_of(options: Namespace) -> float:
    return options.level or (0.9 if options.life_bound else 0.95)


def _answers(fit: jh.Fit, options: Namespace, data: jh.Lifetimes, given: Given) -> Record:
    """What is asked of a fit beyond its parameters. Each is an array over the members."""
    level, side = level_of(options), options.side
    found: Record = {}
    law = fit.model
    if isinstance(law, jh.Regression) and given:
        law = law.given(given)
    if isinstance(law, jh.Model):
        shape = law.hazard_shape()
        turns = np.isin(shape, (jh.HazardShape.BATHTUB, jh.HazardShape.HUMP)).any()
        found |= {"hazard_shape": shape, "turning_point": law.turning_point() if turns else np.nan}
    if isinstance(law, jh.Model) or given:
        found["mttf"] = fit.mean(level, side=side, given=given)
        for x in options.b_lives or [10]:
            found[f"b{x:g}"] = fit.quantile(x / 100, level, side=side, given=given)
        found |= {
            name: {
                f"{t:.15g}": getattr(fit, name)(t, level, side=side, given=given)
                for t in options.at
            }
            for name in ("survival", "hazard")
        }
    if options.forecast:
        ends = sorted(set(options.forecast))
        asked = {"side": side, "warranty": options.warranty, "sales": options.sales}
        asked["given"] = {options.by: data.groups} if options.pool else None
        for name, cumulative in (("forecast", True), ("periods", False))[: min(len(ends), 2)]:
            counts = jh.forecast(fit, ends, level, cumulative=cumulative, **asked)
            found[name] = {
                f"{t:.15g}": jh.Estimate(*(x[..., i] for x in counts)) for i, t in enumerate(ends)
            }
    repaired = "system" in records(fit.data).special
    if options.costs:
        best = jh.replacement_age(law, *options.costs, repair="minimal" if repaired else "renewal")
        found["overhaul" if repaired else "replacement"] = {
            "age": best.age,
            "cost_rate": best.cost_rate,
        }
    if options.test:
        name, test = _test(fit)
        found["test"] = {name: {"statistic": test.statistic, "pvalue": test.pvalue}}
    return found


def _test(fit: jh.Fit) -> tuple[str, Test | ChiSquare]:
    if "system" in records(fit.data).special:
        return "Laplace's test of trend", jh.trend_test(fit.data)
    if any(part.upper is not None for part in records(fit.data).parts):
        return "Chi-square test of fit", jh.chi_square(fit)
    return "Anderson-Darling test of fit", jh.goodness_of_fit(fit).anderson_darling


def _member(node: Record | jh.Estimate, i: int) -> Record:
    def entry(x: Record | jh.Estimate | Number) -> Record | float:
        if isinstance(x, jh.Estimate | dict):
            return _member(x, i)
        return float(np.ravel(x)[i % np.size(x)])

    items = node if isinstance(node, dict) else node._asdict()
    return {name: entry(x) for name, x in items.items()}


def _units(data: jh.Lifetimes) -> float:
    """A repaired system is one unit, however many rows it has. Exposure does not count them."""
    if "exposure" in records(data).special:
        return math.nan
    systems = records(data).systems
    return float(data.weight.sum() if systems is None else systems)


def members(fit: jh.Fit, options: Namespace, data: jh.Lifetimes, given: Given) -> list[Record]:
    """One for each data set. A pooled fit is one fit of them all."""
    level, unknown = level_of(options), np.array(np.nan)
    wald = fit.method == "maximum likelihood"
    errors = fit.stderr if wald else dict.fromkeys(fit.params, unknown)
    limits = (
        fit.confint(level, side=options.side) if wald else dict.fromkeys(errors, (unknown,) * 2)
    )
    units = [_units(part) for part in data] if data.groups else _units(data)
    found: Record = {"units": units, "failures": records(data).failures_in_each}
    found["params"] = {k: jh.Estimate(x, errors[k], *limits[k]) for k, x in fit.params.items()}
    found |= {"loglik": fit.loglik, "aicc": fit.aicc if wald else np.nan}
    found |= _answers(fit, options, data, given)

    result, few = [], np.ravel(has_few_failures(solved(fit), each=1))
    for i, one in enumerate(fit if fit.shape else [fit] * np.size(units)):
        head: Record = {
            "family": solved(fit).layout.title,
            "method": fit.method,
            "status": str(one.status),
        }
        head |= {"level": level, "side": "lower" if options.life_bound else options.side}
        record = head | _member(found, i) | {"reason": "" if one.ok else one.message}
        if few[i % len(few)]:
            record["caution"] = _FEW_FAILURES
        if "hazard_shape" in record:
            shape = jh.HazardShape(int(record["hazard_shape"])) if one.ok else ""
            record["hazard_shape"] = str(shape)
        if "mttf" in record and "system" in records(data).special:
            record["lives_are"] = "the times to a new system's first failure"
        result.append(record)
    return result


def _quantities(record: Record, b_life: str) -> dict[str, Record]:
    """Each estimate with limits, by its label."""
    first, rows = "lives_are" in record, {}
    if "mttf" in record:
        rows["mean time to first failure" if first else "MTTF"] = record["mttf"]
    for name in filter(re.compile(r"b[\d.]").match, record):
        rows[name.upper() + (" of first failure" if first else b_life)] = record[name]
    for name in ("survival", "hazard"):
        rows |= {f"{name} at {t}": x for t, x in record.get(name, {}).items()}
    rows |= {f"failures within {t}": x for t, x in record.get("forecast", {}).items()}
    periods = record.get("periods", {})
    spans = itertools.pairwise(["0", *periods])
    return rows | {f"failures from {a} to {b}": periods[b] for a, b in spans}


def _decisions(record: Record) -> dict[str, float]:
    found = {f"p of {name}": x["pvalue"] for name, x in record.get("test", {}).items()}
    for name in record.keys() & {"replacement", "overhaul"}:
        found |= {
            f"best age of {name}": record[name]["age"],
            "cost per unit of age": record[name]["cost_rate"],
        }
    return found


def lives(record: Record, options: Namespace) -> Table:
    title = f"Hazard shape: {record['hazard_shape']}" if "hazard_shape" in record else ""
    if math.isfinite(record.get("turning_point", math.nan)):
        title += f", turning at {record['turning_point']:.6g}"
    if options.given:
        title = f"At {', '.join(map(' = '.join, options.given))}. {title}"
    rows = _quantities(record, " life")
    notes = [f"{name}: {x:.6g}" for name, x in _decisions(record).items()]
    if options.given and options.forecast:
        notes.append("The failures are those of the file's own units, each at its own covariates.")
    if options.life_bound:
        header = ["quantity", f"{percent(record['level'])} bound"]
        return Table(header, [[name, x["value"]] for name, x in rows.items()], title, notes)
    header = ["quantity", "estimate", "stderr", *limit_names(record["level"])]
    return Table(header, [[name, *x.values()] for name, x in rows.items()], title, notes)


def _reasons(found: list[Record]) -> list[str]:
    """Each reason once, with the groups that it holds for."""
    groups: dict[str, list[str]] = {}
    for record in found:
        if record["reason"]:
            groups.setdefault(record["reason"], []).append(str(record.get("group")))
    ranked = sorted(groups.items(), key=lambda x: -len(x[1]))
    notes = [
        f"{len(names)} groups ({', '.join(names[:3])}{', ...' * (len(names) > 3)}): {reason}"
        if names[1:]
        else f"{names[0]}: {reason}"
        for reason, names in ranked[:_MOST_REASONS]
    ]
    others = sum(len(names) for _, names in ranked[_MOST_REASONS:])
    return notes + [f"{others} more groups have no estimate: see --json."] * bool(others)


def flat(found: list[Record], options: Namespace, for_file: bool = False) -> Table:
    """A row for each record. Parameters get their own columns if all are of one family.

    Programs read a file by its headings, so there a bound is marked in a column of its own.
    """
    alike = len({record["family"] for record in found}) == 1
    sides = [
        x for x in ("lower", "upper") if options.side in ("both", x) and not options.life_bound
    ]
    cautions = sum("caution" in record for record in found)
    level = percent(level_of(options))
    kind = f" {level} bound" if options.life_bound and not for_file else ""

    def row(record: Record) -> Record:
        heads = ("group", "units", "failures", "family", "status")
        cells: Record = {k: record[k] for k in heads if k in record}
        if cautions:
            cells["caution"] = record.get("caution", "")
        if not alike:
            values = (f"{name}={x['value']:.6g}" for name, x in record["params"].items())
            cells["parameters"] = "" if record["reason"] else " ".join(values)
        for name, x in record["params"].items() if alike and not options.pool else ():
            cells |= {name: x["value"]} | ({} if kind else {f"{name} stderr": x["stderr"]})
        if "hazard_shape" in record:
            cells["hazard"] = record["hazard_shape"]
        for name, x in _quantities(record, "").items():
            cells[name + kind] = x["value"]
            counted = name.startswith("failures")  # A forecast's limits keep their plain names.
            for side in ("lower", "upper") if counted else () if x is record.get("mttf") else sides:
                cells[f"{name} {side}" + ("" if counted else f" {level}")] = x[side]
        if options.life_bound and for_file:
            cells["figures are"] = f"{level} bounds"
        return cells | _decisions(record)

    rows = [row(record) for record in found]
    notes = _reasons(found)
    if cautions:
        notes.append(
            f"In {cautions} of the fits there are fewer failures than parameters, so their "
            "estimates and limits are poor. Use --fix for a shape that is known, or --pool."
        )
    return Table(list(rows[0]), [list(cells.values()) for cells in rows], notes=notes)


def as_workbook(table: Table) -> bytes:
    """Text is written as text, so that a spreadsheet neither runs it nor takes it for a number."""
    import xlsxwriter

    output = io.BytesIO()
    with xlsxwriter.Workbook(output, {"in_memory": True}) as book:
        sheet = book.add_worksheet("Estimates")
        for i, row in enumerate([table.header, *table.rows]):
            for j, x in enumerate(row):
                if isinstance(x, str) or math.isinf(x):
                    sheet.write_string(i, j, str(x))
                elif not math.isnan(x):
                    sheet.write_number(i, j, x)
        sheet.freeze_panes(1, 1)
        sheet.autofit()
    return output.getvalue()


def as_csv(table: Table) -> str:
    def text(x: Cell) -> Cell:
        if not isinstance(x, str):
            return "" if math.isnan(x) else x
        # A spreadsheet would run a name that starts like a formula.
        return "'" + x if x.lstrip().startswith(("=", "+", "-", "@")) else x

    output = io.StringIO()
    csv.writer(output, lineterminator="\n").writerows(
        map(text, row) for row in [table.header, *table.rows]
    )
    return output.getvalue()


def as_json(document: Record) -> str:
    """Strict JSON: NaN is null, and infinity is "inf"."""

    def strict(node: object) -> object:
        if isinstance(node, dict):
            return {name: strict(x) for name, x in node.items()}
        if isinstance(node, list):
            return [strict(x) for x in node]
        if isinstance(node, float) and not math.isfinite(node):
            return None if math.isnan(node) else str(node)
        return node

    return json.dumps(strict(document), indent=2)
