"""A fit as plain records, and those as text, JSON and CSV."""

import csv
import io
import json
import math
from argparse import Namespace
from typing import Any

import numpy as np

import jaxhaz as jh

from .._data.lifetimes import records
from .._numerics.types import Number
from .._results.fit import solved
from .._results.summary import Cell, Table, limit_names
from .._results.wald import curve

Record = dict[str, Any]  # A JSON object.


def members(fit: jh.Fit, options: Namespace) -> list[Record]:
    """One for each member."""
    level, side, ages = options.level or 0.95, options.side, options.at
    unknown = np.array(np.nan)
    ok, nothing = np.ravel(fit.ok), dict.fromkeys(fit.params, unknown)
    wald = fit.method == "maximum likelihood"
    errors, limits = (
        (fit.stderr, fit.confint(level, side=side))
        if wald
        else (nothing, dict.fromkeys(nothing, (unknown, unknown)))
    )
    found: Record = {
        "params": {k: jh.Estimate(x, errors[k], *limits[k]) for k, x in fit.params.items()}
    }
    found |= {"loglik": fit.loglik, "aicc": fit.aicc if wald else np.nan}
    if isinstance(fit.model, jh.Model):
        shape = fit.model.hazard_shape()
        turns = np.isin(shape, (jh.HazardShape.BATHTUB, jh.HazardShape.HUMP)).any()
        found["hazard_shape"] = shape
        found["turning_point"] = fit.model.turning_point() if turns else np.nan
        found |= {
            "mttf": curve(solved(fit), "moment", 1, level, None, side),
            "b10": fit.quantile(0.1, level, side=side),
        }
        found |= {
            name: {f"{t:.15g}": getattr(fit, name)(t, level, side=side) for t in ages}
            for name in ("survival", "hazard")
        }
    if options.forecast:
        found["forecast"] = {
            f"{t:.15g}": jh.forecast(fit, t, level, side=side) for t in options.forecast
        }

    def member(node: Record | jh.Estimate, i: int) -> Record:
        def entry(x: Record | jh.Estimate | Number) -> Record | float:
            if isinstance(x, jh.Estimate | dict):
                return member(x, i)
            return float(np.ravel(x)[i % np.size(x)])

        items = node if isinstance(node, dict) else node._asdict()
        return {name: entry(x) for name, x in items.items()}

    result = []
    for i, one in enumerate(fit if fit.shape else [fit]):
        head = {
            "family": solved(fit).layout.title,
            "method": fit.method,
            "status": str(one.status),
            "level": level,
        }
        counts = {"units": one.data.weight.sum(), "failures": records(one.data).failures.sum()}
        record = (
            head | member(counts, 0) | member(found, i) | {"reason": "" if ok[i] else one.message}
        )
        if "hazard_shape" in record:
            record["hazard_shape"] = (
                str(jh.HazardShape(int(record["hazard_shape"]))) if ok[i] else ""
            )
        result.append(record)
    return result


def lives(record: Record) -> Table:
    rows = {"MTTF": record["mttf"], "B10 life": record["b10"]} if "mttf" in record else {}
    rows |= {
        f"{name} at {t}": x
        for name in ("survival", "hazard")
        for t, x in record.get(name, {}).items()
    }
    rows |= {f"failures within {t}": x for t, x in record.get("forecast", {}).items()}
    title = f"Hazard shape: {record['hazard_shape']}" if "mttf" in record else ""
    if math.isfinite(record.get("turning_point", math.nan)):
        title += f", turning at {record['turning_point']:.6g}"
    header = ["quantity", "estimate", "stderr", *limit_names(record["level"])]
    return Table(header, [[name, *x.values()] for name, x in rows.items()], title)


def flat(found: list[Record]) -> Table:
    """A row for each record. Parameters get their own columns if all are of one family."""
    alike = len({record["family"] for record in found}) == 1

    def row(record: Record) -> Record:
        cells: Record = {
            k: record[k] for k in ("group", "units", "failures", "family", "status") if k in record
        }
        for name, x in record["params"].items() if alike else ():
            cells |= {name: x["value"], f"{name} stderr": x["stderr"]}
        if not alike:
            values = (f"{name}={x['value']:.6g}" for name, x in record["params"].items())
            cells["parameters"] = "" if record["reason"] else " ".join(values)
        if "mttf" in record:
            cells |= {
                "hazard": record["hazard_shape"],
                "MTTF": record["mttf"]["value"],
                "B10": record["b10"]["value"],
            }
            cells |= {
                f"{k} at {t}": x["value"]
                for k in ("survival", "hazard")
                for t, x in record[k].items()
            }
        for t, x in record.get("forecast", {}).items():
            cells |= {
                f"failures within {t}{k}": x[k.strip() or "value"] for k in ("", " lower", " upper")
            }
        return cells

    rows = [row(record) for record in found]
    notes = [f"{record.get('group')}: {record['reason']}" for record in found if record["reason"]]
    return Table(list(rows[0]), [list(cells.values()) for cells in rows], notes=notes)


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
