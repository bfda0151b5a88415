"""Find a table's header, and the part that each column plays."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._errors import DataError
from .sheets import Sheet, option
from .values import Column, codes, is_missing, is_number, looks_like_status

_TIME = (
    "time|times|t|duration|life|lifetime|lifetimes|ttf|tte|futime|runtime|exit|hours|hrs|cycles|"
    "seconds|minutes|days|weeks|months|years|miles|mileage|km|distance"
)
_NAMES = {
    "entry": r"(late )?entry( time| age)?|(age|time) at entry|enter|entered|truncation",
    "lower": r"(lower|left)( bound| limit| time)?|from|lo|low|interval start|last inspection",
    "upper": r"(upper|right)( bound| limit| time)?|to|hi|high|interval end",
    "survivors": r"survivors|lx|l x|number alive|surviving",
    "deaths": r"deaths|dx|d x|failures|events|number of (deaths|failures)",
    "weight": r"count|counts|n|weight|weights|quantity|qty|frequency|freq|"
    r"number in state|number of units",
    "event": r"(is |has )?(event|failed|failure|fail|dead|death|died|observed)( flag| observed)?|"
    r"(\w+ )?status|e|delta|state|outcome|f s|f or s|state f or s",
    "censored": r"(is |right )?(censored|suspended)|suspensions?|withdrawn|alive|survived|running",
    "unclear": r"cens|censor|censoring|censor(ing)? (code|flag|indicator)",
    "bounds": r"(start|stop|end|begin)( time| age)?|tstart|tstop",
    "time": rf"(.* )?({_TIME})( .*)?",
    "age": r"age( .*)?|x",
}
_SEARCHED = 50


def normal(name: Any) -> str:
    """Without letter case, punctuation or a unit in brackets."""
    name = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", unicodedata.normalize("NFKC", str(name)))
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=\S)\s*[(\[].*[)\]]", "", name).casefold()))


def usual_role(name: Any) -> str | None:
    return next((role for role, usual in _NAMES.items() if re.fullmatch(usual, normal(name))), None)


def find_header(sheet: Sheet, named: Sequence[str]) -> tuple[int, int]:
    """Which row is the header (-1 for none), and how many of its names are known."""
    rows, wanted = sheet.rows[:_SEARCHED], set(map(normal, named))

    def known(row: list[Any]) -> int:
        return sum(
            not is_number(x) and (normal(x) in wanted or usual_role(x) is not None) for x in row
        )

    numeric = [any(map(is_number, row)) for row in rows]
    scores = [
        0 if has_number else known(row) for row, has_number in zip(rows, numeric, strict=True)
    ]
    if max(scores):
        best = scores.index(max(scores))
        while scores[best + 1 : best + 2] == [scores[best]]:  # A title may use a known word too.
            best += 1
        if best + 1 < len(rows) and not numeric[best + 1] and len(rows[best + 1]) > len(rows[best]):
            best += 1
        return best, scores[best]
    width = np.median([len(row) for row in rows])
    return next((i for i, row in enumerate(rows) if numeric[i] and len(row) >= width), 1) - 1, 0


def columns_of(sheet: Sheet, named: Sequence[str], notes: list[str]) -> list[Column]:
    at = find_header(sheet, named)[0]
    rows, lines = sheet.rows[at + 1 :], np.array(sheet.lines[at + 1 :])
    if not rows:
        raise DataError("There are no rows of data below the header.")
    for row, line in zip(sheet.rows[: max(at + 1, 0)], sheet.lines, strict=False):
        if all(is_number(x) or is_missing(x) for x in row) or (
            len(row) == 1 and re.fullmatch(r"[<>]?[\d.,]+\s?\S{0,2}", row[0])
        ):
            raise DataError(
                f"Line {line}: {row[0]!r} is neither a heading nor a row of the table. Correct it."
            )
    if at > 0:
        notes.append(f"header in line {sheet.lines[at]}")
    if gaps := int((np.diff([sheet.lines[max(at, 0)], *lines]) > 1).sum()):
        notes.append(f"empty lines passed over in {gaps} place{'s' * (gaps > 1)}")
    width = max(map(len, rows))
    names = [str(x) for x in sheet.rows[at]] if at >= 0 else [str(i + 1) for i in range(width)]
    if width > len(names):
        line = lines[[len(row) > len(names) for row in rows].index(True)]
        raise DataError(
            f"Line {line} has more cells than the header's {len(names)}. Name every column, put "
            f"quotes round a number that holds a comma, or set {option('separator')}."
        )
    if min(map(len, rows)) < len(names):
        rows = [row + [""] * (len(names) - len(row)) for row in rows]
    return [Column(name, [row[i] for row in rows], lines) for i, name in enumerate(names)]


def pick(columns: Sequence[Column], name: str) -> Column:
    found = [c for c in columns if c.name == str(name)]
    found = found or [c for c in columns if normal(c.name) == normal(name)]
    if len(found) != 1:
        problem = "is more than one column" if found else "is no column"
        raise DataError(f"There {problem} {name!r} among: {', '.join(c.name for c in columns)}.")
    return found[0]


def _unsettled(columns: Sequence[Column], problem: str, *options: str) -> DataError:
    names = " and ".join(repr(c.name) for c in columns)
    return DataError(
        f"{names} {problem}. Name the right one with {' or '.join(map(option, options))}."
    )


def assign(
    columns: Sequence[Column], named: Mapping[str, Any], taken: Sequence[Column]
) -> dict[str, Column]:
    """Each role's column: the one named for it, or the only one with a usual name for it.

    A role named as "none" has no column.
    """
    roles = {role: pick(columns, name) for role, name in named.items() if str(name) != "none"}
    spare = [c for c in columns if not any(c is x for x in [*roles.values(), *taken])]
    usual = {role: [c for c in spare if usual_role(c.name) == role] for role in _NAMES}

    def settle(options: Sequence[str], *kinds: str) -> None:
        if named.keys() & set(options):
            return
        found = [(kind, column) for kind in kinds for column in usual[kind]]
        if len(found) > 1:
            raise _unsettled(
                [c for _, c in found], f"could each be the {options[0]} column", *options
            )
        roles.update(found)

    if "time" not in named:
        settle(["lower"], "lower")
        settle(["upper"], "upper")
    settle(["survivors"], "survivors")
    if "survivors" in roles:
        usual["time"] += usual.pop("age")
        settle(["deaths"], "deaths")
    else:
        for column in usual["deaths"]:
            usual[
                "event" if codes(column) <= {"0", "1"} and "upper" not in roles else "weight"
            ].append(column)
        settle(["entry"], "entry")
        settle(["weight"], "weight")
        settle(["event", "censored"], "event", "censored", "unclear")
    if usual["bounds"] and not named.keys() & {"entry", "lower", "upper"}:
        raise _unsettled(
            usual["bounds"],
            "could bound an interval, or the time under watch",
            "lower",
            "upper",
            "entry",
            "time",
        )
    if roles.keys() & {"lower", "upper"}:
        if "time" in roles or not roles.keys() >= {"lower", "upper"}:
            raise DataError(
                f"Intervals need {option('lower')} and {option('upper')}; "
                f"exact times need {option('time')} alone."
            )
        if not named.keys() & {"lower", "upper"} and usual["time"]:
            raise _unsettled(
                [*usual["time"], roles["lower"]], "could each hold the times", "time", "lower"
            )
    elif "time" not in roles:
        usual["time"] = usual["time"] or usual.get("age", [])
        settle(["time"], "time")
    spare = [c for c in spare if not any(c is x for x in roles.values())]
    if not roles.keys() & {"time", "lower"}:
        if len(spare) != 1:
            hint = (
                f" If these are decimal commas, set {option('decimal', ',')}."
                if columns[0].name == "1"
                else ""
            )
            raise DataError(
                f"No column has a usual name for the times, among: "
                f"{', '.join(c.name for c in columns)}. Name it with {option('time')}.{hint}"
            )
        roles["time"] = spare.pop()
    if not (named.keys() | roles.keys()) & {"event", "censored", "unclear", "lower", "survivors"}:
        for column in filter(looks_like_status, spare):
            raise DataError(
                f"Column {column.name!r} looks like a status. Name it with {option('event')} or "
                f"{option('censored')}, or say that all failed with {option('event', 'none')}."
            )
    return roles
