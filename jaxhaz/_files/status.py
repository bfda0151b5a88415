"""From a column of statuses to what became of each unit."""

import re

import numpy as np

from .._errors import DataError
from . import vocabulary as words
from .column import Cell, Column, code, option
from .report import Report

RUNNING, FAILED, LEFT, INTERVAL = range(4)
KNOWN = words.FAILED | words.RUNNING | words.LEFT | words.INTERVAL
_YES, _NO = words.YES | words.FOREIGN_YES, words.NO | words.FOREIGN_NO
_REMEDY = f"Say which value means a failure with {option('failed')}."


def in_words(column: Column) -> bool:
    """Whether its values can only be statuses, whatever its name."""
    found = column.codes
    telling = {x for x in found if len(x) > 1} - {"left", "right", "ok", "active", "complete"}
    return (bool(telling) and found <= KNOWN) or found == words.PASS_FAIL.keys()


def partly_in_words(column: Column) -> bool:
    """Whether it tells failed units from running ones in words, whatever else it holds."""
    found = {x for x in column.codes if len(x) > 1} - {"right", "complete"}
    return bool(found & words.FAILED and found & words.RUNNING)


def in_letters(column: Column) -> bool:
    """Whether it holds F beside S or C, under a name that gives them no other meaning."""
    found = column.codes
    is_other = re.search(words.NOT_STATUS, words.normal(column.name))
    return {"f"} < found <= {"f", "s", "c"} and not is_other


def looks_like_status(column: Column) -> bool:
    found = column.codes
    letters = found <= words.FAILED | words.RUNNING - {"right"}
    return len(found) > 1 and (found <= words.YES | words.NO or letters)


def no_failure(causes: Column) -> set[str]:
    """Among causes, the labels of units still running. C is none if it follows B."""
    found = {code(x) for x in causes.distinct}
    return found & (words.RUNNING | {"0"}) - ({"c"} if "b" in found else set())


def doubt_letters(causes: Column, report: Report) -> None:
    if letters := sorted(x for x in no_failure(causes) if len(x) == 1):
        report.warn(
            f"In {causes.name!r}, {letters[0].upper()} is read as a unit still running. If it is a "
            f"cause, give it a longer label, or name a status with {option('event')}."
        )


def _meant(failed: object) -> set[str]:
    return set(map(code, np.ravel(np.asarray(failed, object))))


def is_ticked(column: Column, failed: object) -> bool:
    """Whether a blank means no, because nothing else does."""
    marks = words.TICKS if failed is None else _meant(failed)
    found = {code(x) for x in column.distinct} - {""}
    return len(found) == 1 and found <= marks


def _legend(column: Column) -> dict[str, int]:
    """From a name such as "Status (1 = failed)"."""
    pairs = re.findall(
        r"(-?\w+)\s*[=:]\s*([a-z]+(?: [a-z]+\b(?!\s*[=:]))?)", words.bracketed(column.name)
    )
    stated = {key: int(word in words.FAILED) for key, word in pairs if word in KNOWN}
    if len(stated) == 1 and len(others := column.codes - stated.keys()) == 1:
        stated[others.pop()] = 1 - sum(stated.values())
    return stated


def _of_word(word: str, otherwise: int) -> int:
    return LEFT if word in words.LEFT else INTERVAL if word in words.INTERVAL else otherwise


def _as_told(column: Column, failed: object, report: Report) -> dict[str, int]:
    found, meant = {code(x) for x in column.distinct}, _meant(failed)
    if absent := [x for x in np.ravel(np.asarray(failed, object)) if code(x) not in found]:
        problem = (
            f"Column {column.name!r} never holds {', '.join(map(repr, absent))}, only: "
            f"{', '.join(sorted(found)[:8])}. Check {option('failed')}."
        )
        if not meant & found:
            raise DataError(problem)
        report.warn(problem)
    doubtful = words.VAGUE | words.LEFT | words.INTERVAL | {"-1"} | words.FAILED - {"f"}
    if odd := (found - meant) & doubtful:
        report.warn(
            f"In column {column.name!r}, {' and '.join(map(repr, sorted(odd)))} is read as still "
            f"running. If it is not, correct it, or add it to {option('failed')}."
        )
    unknown = (found - meant - words.VAGUE) & words.MISSING
    return {x: _of_word(x, FAILED) if x in meant else RUNNING for x in found - unknown}


def _meanings(column: Column, role: str) -> tuple[dict[str, int], str]:
    """Of the codes that can mean one thing, and what is the matter with any other."""
    found, unknown = column.codes, "{} is not a status that is known here. " + _REMEDY
    if (stated := _legend(column)) and found <= stated.keys():
        return stated, unknown
    # Under a name such as "failed", F may answer no. Under "censored", both meanings agree.
    states = re.search(r"status|state|outcome|\bf (or )?s\b|type", words.normal(column.name))
    if found == {"f"} and not (states or role in ("censored", "cause")):
        return {}, "{} could mean false or failed. " + _REMEDY
    if role == "cause":
        running = no_failure(column)
        return {x: int(x not in running) for x in found}, unknown
    if found == words.PASS_FAIL.keys():
        return words.PASS_FAIL, unknown
    if found <= {"1", "2"} and "2" in found:
        return {"1": 0}, "codes 1 and 2 could run either way (in R, 2 is a failure). " + _REMEDY
    if len(found & KNOWN) >= len(found & (_YES | _NO)):
        return {x: _of_word(x, int(x in words.FAILED)) for x in KNOWN}, unknown
    if role == "unclear":
        return {}, "under this name, {} could mean failed or censored. " + _REMEDY
    return {x: int((x in _YES) == (role == "event")) for x in _YES | _NO}, unknown


def statuses(column: Column, role: str, failed: object, report: Report) -> np.ndarray:
    """`role` says whether yes means an "event" or "censored", or that this is "unclear"."""
    column.check()
    if column.is_blank:
        raise DataError(
            f"The status in {column.name!r} is empty in every row. Fill it in, or say that all "
            f"failed with {option('event', 'none')}."
        )
    if is_ticked(column, failed) and (failed is not None or role in ("event", "censored")):
        yes = int(failed is not None or role == "event")
        return column.each(lambda x: 1 - yes if x == "" else yes, np.int8)
    if failed is None:
        meanings, problem = _meanings(column, role)
        if role == "cause" and not column.codes <= KNOWN:
            doubt_letters(column, report)
    else:
        meanings, problem = _as_told(column, failed, report), ""
    if failed is None and not column.is_flag and column.could_count and np.nanmax(column.rough) > 2:
        problem = (
            f"{{}} is no status. If the column is a count of failures at each time, name it with "
            f"{option('weight')}. If they were found at inspections, give each interval with "
            f"{option('lower')} and {option('upper')}, and add the units still running. " + _REMEDY
        )

    def one(cell: Cell) -> int:
        if code(cell) in meanings:
            return meanings[code(cell)]
        if code(cell) in words.MISSING:
            raise ValueError(
                f"the status is {cell or 'empty'}. Fill it in, or set {option('skip_incomplete')}. "
                f"If every blank is a unit still running, set {option('failed')}."
            )
        raise ValueError(problem.format(f"{cell!r:.60}"))

    return column.each(one, np.int8)
