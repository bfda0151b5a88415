"""The part that each column plays, judged by its values as well as its name."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from .._errors import DataError
from . import census, dates, status
from . import vocabulary as words
from .column import Column, option
from .report import Report
from .vocabulary import normal

STATUSES = ("event", "censored", "unclear", "cause")
_LARGEST_CODE = 9  # Of a status. A column that is wholly above this measures something.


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


def _kind(column: Column) -> str | None:
    """What its name says, unless its values say otherwise."""
    kind, name, numeric = column.kind, normal(column.name), column.is_numeric
    if dates.holds_dates(column) or (not column.sample and "date" in name):
        ends, starts = (re.search(pattern, name) for pattern in (words.END, words.START))
        return "end" if ends else "start" if starts else "date"
    timed = numeric or column.mostly(lambda x: dates.clock(x) is not None)
    if kind in ("use", "last good", "exposure", "horizon", "measurement") and not timed:
        return None
    if kind == "use" and (column.is_flag or ("year" in name and np.nanmin(column.rough) > 1900)):
        return None
    if kind in ("failures", "failed count", "running count", "at risk", "weight") and not numeric:
        kind = {"failures": "event", "weight": "weight" if name in ("count", "n") else None}.get(
            kind
        )
    if kind == "weight" and name not in ("count", "counts", "n") and column.numbers_the_rows:
        return "identity" if re.search(r"s$", name) else kind
    if name == "c" and not (column.codes and column.codes <= {"-1", "0", "1", "2"} | status.KNOWN):
        return None
    if name in words.SYMBOLS and numeric:
        values = column.rough[np.isfinite(column.rough)]
        if (values % 1).any() or (values > _LARGEST_CODE).all():
            return "measurement"
    return kind


class _Casting:
    """Gives out the columns that the user has not named."""

    def __init__(self, named: Mapping[str, str], roles: dict[str, Column], spare: list[Column]):
        self.named, self.roles = named, roles
        self.kinds = {column: _kind(column) for column in spare} | dates.serial_pair(spare)

    def of(self, *kinds: str | None) -> list[Column]:
        return [column for column, kind in self.kinds.items() if kind in kinds]

    def has(self, *roles: str) -> bool:
        """Whether any is filled, or the user has said that there is none."""
        return bool((self.named.keys() | self.roles.keys()) & set(roles))

    def give(self, role: str, found: Sequence[Column], *options: str) -> None:
        if self.has(role, *options) or not found:
            return
        if len(found) > 1:
            raise _unsettled(found, f"could each be the {role} column", *(options or [role]))
        self.roles[role] = found[0]
        del self.kinds[found[0]]

    def pass_over_blanks(self) -> None:
        """A wholly blank column plays a part only if it is needed and no other can play it."""
        filled = {kind for column, kind in self.kinds.items() if not column.is_blank}
        is_dated = "start" in filled or self.has("start")
        for column in [c for c in self.kinds if c.is_blank]:
            kind = self.kinds[column]
            if is_dated and kind == "event" and not filled & {"end", "time", "use"}:
                kind = self.kinds[column] = "end"
            if kind in ("event", "unclear", "failures"):
                rivals = {*STATUSES[:3], "failures", "failed count", "upper", "end", "survivors"}
                is_needed = not any(map(status.in_words, self.kinds))
            elif kind in ("lower", "upper"):
                rivals = {kind}
                is_needed = bool(filled & {"lower", "upper"} or self.has("lower", "upper"))
            elif kind == "time":
                rivals, is_needed = {"time", "use", "lower", "end"}, True
            elif column.kind == "use":
                rivals, is_needed = {"time", "use", "lower", "end", "age"}, True
            else:
                rivals, is_needed = {"end"}, kind == "end"
            if not is_needed or filled & rivals:
                del self.kinds[column]

    def side_by_side(self) -> None:
        """The ages of the failures in one column, and of the units still running in another."""

        def lists(usual: str) -> list[Column]:
            kinds = ("failures", "event", "censored", "time", "use", "age", None)
            named = (c for c in self.of(*kinds) if re.search(usual, normal(c.name)))
            return [c for c in named if not c.is_flag and (c.is_numeric or not c.sample)]

        running = lists(r"censor|susp|run ?out|unfailed|surviv|running")
        failed = [c for c in lists(r"fail|death") if c not in running]
        others = set(self.of("time", "use", "age", "lower", "bounds")) - {*failed, *running}
        if failed and running and not others and not self.has("time", "lower", "start", "end"):
            self.give("failure times", failed, "time")
            self.give("running times", running, "time")
            counts = self.of("weight")
            for role, times in (("failed count", failed[0]), ("running count", running[0])):
                beside = [c for c in counts if (c.missing == times.missing).all()]
                self.give(role, self.of(role) or beside[:1], "weight")
                counts = self.of("weight")

    def time_lived(self) -> None:
        """Alone, "policy years" are the lives. Beside ages and deaths they are an exposure."""
        counted = any(not c.is_flag for c in self.of("failures", "failed count"))
        every = [*self.kinds, *self.roles.values()]
        has_ages = any(c.kind == "age" or normal(c.name).startswith("age ") for c in every)
        is_banded = has_ages or self.of("lower") or self.has("lower", "deaths")
        if (
            (counted or self.has("deaths"))
            and is_banded
            and not self.of("censored", "running count")
        ):
            for column in self.of("time", "use"):
                if re.search(words.TIME_LIVED, normal(column.name)) and not self.of("exposure"):
                    self.kinds[column] = "exposure"

    def ages(self, is_dated: bool, report: Report) -> None:
        """`is_dated` says that an option applies to dates only, so that these give the ages."""
        if not self.has("time", "end"):
            for role in ("lower", "upper"):
                self.give(role, self.of(role))
        if self.of("bounds") and not self.has("entry", "lower", "upper", "start", "end"):
            problem = "could bound an interval, or the time under watch"
            raise _unsettled(self.of("bounds"), problem, "lower", "upper", "entry", "time")
        if not self.has("lower") and (last := self.of("last good")) and not self.has("time"):
            self.give("lower", last)
            self.give("upper", self.of("time") or self.of("use"))
            if "upper" not in self.roles:
                del self.roles["lower"]
        if self.roles.keys() & {"lower", "upper"}:
            if "lower" in self.roles and normal(self.roles["lower"].name) == "last inspection":
                self.give("upper", self.of("time"))
            self._check_interval()
        elif not self.has("time"):
            self._time(is_dated, report)

    def _check_interval(self) -> None:
        if "time" in self.roles or not self.roles.keys() >= {"lower", "upper"}:
            raise DataError(
                f"Intervals need {option('lower')} and {option('upper')}; "
                f"exact times need {option('time')} alone."
            )
        if not self.named.keys() & {"lower", "upper"} and self.of("time"):
            both = [*self.of("time"), self.roles["lower"]]
            raise _unsettled(both, "could each hold the times", "time", "lower")

    def _time(self, is_dated: bool, report: Report) -> None:
        table = self.has("survivors", "exposure") or self.of("survivors", "exposure")
        ages = [c for c in self.of("age") if normal(c.name) != "t"] if table else []
        has_dates = bool(self.of("start") and self.of("end"))
        by_dates = self.has("start", "end") or (has_dates and is_dated)
        if not by_dates and (found := ages or self.of("time")):
            return self.give("time", found)
        if by_dates or has_dates:
            for role in ("start", "end"):
                self.give(role, self.of(role))
                if role not in self.roles:
                    raise DataError(f"Name the column of {role} dates with {option(role)}.")
            return None
        use, weak = self.of("use"), self.of("age")
        weak = [c for c in weak if normal(c.name) == "t"] or weak
        calendar = [
            c for c in use if weak and c.rough.max() <= words.CALENDAR.get(normal(c.name), -1)
        ]
        lone = [c for c in self.of("failures") if not c.is_flag and len(self.kinds) == 1]
        counted = [c for c in use if re.fullmatch(words.COUNTED_USE, normal(c.name))]
        found = [c for c in use if c not in calendar + counted]
        found = found or weak or counted or self.of("other time", "stated time") or lone
        if not found and len(unknown := self.of(None, "identity", "date")) == 1:
            found = unknown if len(self.kinds) - len(self.of(*STATUSES, "weight")) <= 2 else []
            found = [c for c in found if c.kind is None or len(self.kinds) == 1]
        self.give("time", found)
        if not (chosen := self.roles.get("time")):
            return None
        rivals = [c for c in counted if c is not chosen]
        if chosen.kind != "use" and normal(chosen.name).startswith("age"):
            others = (c for c in self.of(None, "use") if c.is_numeric)
            rivals += [c for c in others if len(c.codes or "...") > 2]
        if rivals:
            report.warn(
                f"The times are read from {chosen.name!r}, but {rivals[0].name!r} could hold "
                f"them. Name the right one with {option('time')}."
            )
        return None

    def death_counts(self) -> list[Column]:
        """The columns that could count the deaths beside a count of survivors."""
        others = [c for c in self.of("event", "cumulative") if c.could_count]
        others = [c for c in others if re.search(words.DEATHS, normal(c.name))]
        return self.of("failures", "failed count") or others[:1]

    def census(self, groups: Sequence[Column], report: Report) -> None:
        age = self.roles.get("time") or self.roles.get("lower")
        if not age or self.has("survivors", "exposure", "weight", "system", *STATUSES):
            return
        deaths = self.roles.get("deaths") or next(iter(self.death_counts()), None)
        if found := census.survivors(age, self.kinds, deaths, groups, report):
            if "time" not in self.roles:
                raise DataError(
                    f"Column {found.name!r} counts the same units again in each interval. Name it "
                    f"with {option('survivors')}, and the ages of those counts with "
                    f"{option('time')}."
                )
            self.give("survivors", [found])

    def counts(self) -> None:
        """Of failures, and perhaps of units still running, at each time."""
        failed, running = self.of("failures", "failed count"), self.of("running count")
        running += [c for c in self.of("censored") if c.could_count]
        flags = [c for c in self.of("event") if c.could_count]
        if running and flags and not failed and not all(c.is_flag for c in running + flags):
            failed = flags
        if failed and running and not self.has("weight", *STATUSES) and not self.of("weight"):
            self.give("failed count", failed, "weight")
            return self.give("running count", running, "weight")
        for column in failed:
            status_known = (
                self.of(*STATUSES[:3]) or self.has(*STATUSES[:3]) or "upper" in self.roles
            )
            self.kinds[column] = "event" if column.is_flag and not status_known else "weight"
        given = self.has("weight")
        self.give("weight", self.of("weight"))
        if not given and self.roles.get("weight") in failed and self.of("at risk", "exposure"):
            raise DataError(
                f"{self.roles['weight'].name!r} counts failures out of "
                f"{self.of('at risk', 'exposure')[0].name!r}, so the other units matter too. Give "
                f"a row with its count to the failed and to the running, or name "
                f"{option('survivors')}. To use the failures alone, name {option('weight')}."
            )
        return None

    def status(self) -> None:
        if self.has(*STATUSES[:3]):
            return
        found = self.of(*STATUSES[:3]) or list(filter(status.in_words, self.kinds))
        if len(found) > 1:
            raise _unsettled(found, "could each be the event column", "event", "censored")
        modes = [c for c in self.of("cause") if c.codes and status.no_failure(c)]
        for column in found or modes[:1]:
            kind = self.kinds.pop(column)
            role = kind if kind in STATUSES else "event"
            self.roles["mode" if role == "cause" else role] = column
        if found or modes or self.has("lower", "failed count", "cause"):
            return
        letters = list(filter(status.in_letters, self.kinds))
        if self.has("end"):
            end = self.roles.get("end")
            if end and not end.missing.any() and not re.search(words.FAILURE, normal(end.name)):
                self.give("event", letters)
            return
        ends = [c for c in self.of("end") if re.search(words.FAILURE, normal(c.name))]
        if len(ends) == 1 and ends[0].missing.any():
            return self.give("failure date", ends)
        if letters and list(filter(status.looks_like_status, self.kinds)) == letters:
            return self.give("event", letters)
        for column in filter(status.looks_like_status, self.kinds):
            raise DataError(
                f"Column {column.name!r} looks like a status. Name it with {option('event')} or "
                f"{option('censored')}, or say that all failed with {option('event', 'none')}."
            )
        # The status is then refused at its first unknown word, and not left aside.
        return self.give("event", list(filter(status.partly_in_words, self.kinds)))


def _no_times(columns: Sequence[Column], separator: str) -> DataError:
    problem = (
        f"No column has a usual name for the times, among: {', '.join(c.name for c in columns)}. "
        f"Name it with {option('time')}, or dates with {option('start')} and {option('end')}."
    )
    is_split = separator == "," and [c.name for c in columns] == ["1", "2"]
    if is_split and all(str(x).isdigit() for c in columns for x in c.sample):
        problem += f" If these are decimal commas, set {option('decimal', ',')}."
    return DataError(problem)


def assign(
    columns: Sequence[Column],
    named: Mapping[str, str],
    taken: Sequence[Column],
    separator: str,
    is_dated: bool,
    report: Report,
) -> tuple[dict[str, Column], dict[Column, str | None]]:
    """Each role's column, and the kinds of those left over. A role named "none" has no column."""
    roles = {role: pick(columns, name) for role, name in named.items() if name != "none"}
    cast = _Casting(named, roles, [c for c in columns if c not in [*roles.values(), *taken]])
    cast.side_by_side()
    if "failure times" in roles:
        return roles, cast.kinds
    cast.pass_over_blanks()
    cast.time_lived()
    cast.ages(is_dated, report)
    if not roles.keys() & {"time", "lower", "end"}:
        raise _no_times(columns, separator)
    cast.give("survivors", cast.of("survivors"))
    cast.census(taken, report)
    if "survivors" in roles:
        cast.give("deaths", cast.death_counts())
        return roles, cast.kinds
    counted = [c for c in cast.of("failures", "failed count") if not c.is_flag]
    if "exposure" in roles or (
        cast.of("exposure")
        and (counted or "deaths" in roles)
        and not cast.has("weight", "exposure")
    ):
        cast.give("exposure", cast.of("exposure"))
        cast.give("deaths", cast.of("failures", "failed count", "event"))
        if "deaths" not in roles:
            raise DataError(f"Exposure needs the deaths in it. Name them with {option('deaths')}.")
        return roles, cast.kinds
    if "deaths" in roles:
        raise DataError(
            f"{option('deaths')} goes with {option('exposure')} or {option('survivors')}."
        )
    for role in ("entry", "horizon"):
        cast.give(role, cast.of(role))
    cast.counts()
    cast.status()
    return roles, cast.kinds
