import argparse
import functools
import math
from fractions import Fraction
from typing import NoReturn

COLUMNS = {
    "time": "the ages at failure or last sight",
    "event": 'the status, where yes means failed ("none" if all failed)',
    "censored": "the status, where yes means still running",
    "lower": "the starts of intervals",
    "upper": "the ends of intervals",
    "entry": "the ages at which watching began",
    "weight": "the number of units in each row",
    "survivors": "the survivors of a life table",
    "horizon": "the ages by which units had to fail to be in the table",
    "cause": "the cause of each failure: fits the model to each cause",
    "system": "the system of each row, in a table of repairs",
    "deaths": "the deaths in each band of age",
    "exposure": "the time lived in each band of age",
    "start": "the dates on which units began to age",
    "end": "the dates of failure or last sight",
}
FORMATS = {
    "until": "the date to which units with no end have run",
    "unit": "for dates (days, by default) and durations (hours)",
    "decimal": '"." or ","',
    "separator": 'one character, "tab" or "space"',
    "encoding": "such as cp1250",
    "sheet": "the sheet of a workbook",
}
# Scripts may rely on these abbreviations, though other options now begin in the same way.
_ABBREVIATIONS = {
    "b": "by",
    "co": "covariates",
    "p": "plot",
    "sa": "save",
    "t": "time",
    "w": "weight",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxhaz: error: {message}. See {self.prog} --help.\n")


def _assignment(text: str) -> tuple[str, float]:
    name, _, value = text.rpartition("=")
    try:
        if name:
            return name.strip(), float(Fraction(value) if "/" in value else value)
    except (ValueError, ZeroDivisionError):
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not NAME=NUMBER")


def _age(text: str) -> float:
    try:
        if 0 <= float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not an age of 0 or more")


def _percent(text: str) -> float:
    if 0 < (value := _age(text.upper().removeprefix("B"))) < 100:
        return value
    raise argparse.ArgumentTypeError(f"{text!r} is not a percentage between 0 and 100")


def _setting(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not (name and equals):
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=VALUE")
    return name.strip(), value.strip()


def parser() -> argparse.ArgumentParser:
    top = _Parser(prog="jaxhaz", description="Fit hazard (failure-rate) models to lifetime data.")
    commands = top.add_subparsers(
        dest="command", required=True, metavar="{fit,demonstrate,models,simulate,devices}"
    )

    fit = commands.add_parser("fit", help="rank families on a file, and summarise the best")
    add = fit.add_argument
    # A repeated option adds to its list, where argparse would drop the earlier values.
    add_list = functools.partial(add, nargs="+", action="extend", default=[])
    add(
        "file",
        help='a text, workbook or Parquet file, "-" for standard input, or a built-in data set',
    )
    add("--model", action="append", metavar="NAME", help="fit this family; repeat to rank several")
    add(
        "--fix",
        action="append",
        default=[],
        type=_assignment,
        metavar="NAME=VALUE",
        help="hold a parameter",
    )
    add(
        "--method",
        choices=[
            "likelihood",
            "quantiles",
            "percentiles",
            "moments",
            "spacings",
            "ranks",
            "ranks-on-y",
        ],
        default="likelihood",
    )
    add("--by", metavar="COLUMN", help="fit each group, and print a row for each")
    add("--pool", action="store_true", help="with --by, let the groups borrow strength")
    add_list(
        "--given",
        type=_setting,
        metavar="NAME=VALUE",
        help="the covariates at which to give lives",
    )
    add_list(
        "--b-lives",
        type=_percent,
        metavar="PERCENT",
        help="the ages by which so many have failed: 10, by default",
    )
    add_list(
        "--covariates",
        metavar="COLUMN",
        help="accelerated-time regression, on columns or a formula",
    )
    add_list(
        "--at",
        type=_age,
        metavar="T",
        help="give survival and hazard at these ages",
    )
    add("--repaired", action="store_true", help="with --system, fit how good the repairs are")
    add("--life-bound", action="store_true", help="give the lower bound on life, for a --fix shape")
    add_list(
        "--forecast",
        type=_age,
        metavar="T",
        help="the failures to expect within these spans",
    )
    add("--warranty", type=_age, metavar="T", help="in a forecast, the age at which claims end")
    add_list(
        "--sales",
        type=_age,
        metavar="N",
        help="in a forecast, the units to ship in each unit of age",
    )
    add(
        "--costs",
        nargs=2,
        type=float,
        metavar=("PLANNED", "FAILURE"),
        help="give the best age of replacement, or for repairs that of overhaul",
    )
    add("--test", action="store_true", help="test the fit, or for repairs the trend")
    add("--level", type=float, help="of limits: 0.95, or 0.9 for --life-bound")
    add("--side", choices=["both", "lower", "upper"], default="both", help="of limits")
    add("--plot", metavar="PATH", help="write the overview figure (png, pdf or svg)")
    add("--json", action="store_true", help="print JSON in place of tables")
    add("--csv", metavar="PATH", help="write the estimates, a row for each group (csv or xlsx)")
    add("--save", metavar="PATH", help="write the fit, for jh.load or jaxhaz simulate")
    add = fit.add_argument_group(
        "reading, if the usual names and forms do not settle it"
    ).add_argument
    for name, meaning in COLUMNS.items():
        add(f"--{name}", metavar="COLUMN", help=meaning)
    add(
        "--failed",
        nargs="+",
        action="extend",
        metavar="VALUE",
        help="the status that means a failure",
    )
    add("--dayfirst", action=argparse.BooleanOptionalAction, help="whether 03/04 is in April")
    add("--skip-incomplete", action="store_true", help="leave out rows with an empty cell")
    for name, meaning in FORMATS.items():
        add(f"--{name}", help=meaning)
    for short, name in _ABBREVIATIONS.items():
        adding = add_list if name == "covariates" else fit.add_argument
        adding(f"--{short}", dest=name, help=argparse.SUPPRESS)

    add = commands.add_parser(
        "demonstrate", help="plan a test that shows a reliability"
    ).add_argument
    add("model", help="a family's name")
    add(
        "--fix",
        action="append",
        default=[],
        type=_assignment,
        metavar="NAME=VALUE",
        help="all but one parameter",
    )
    add("--reliability", type=float, required=True, help="the chance of survival to show")
    add("--at", type=_age, required=True, metavar="T", help="the age at which to show it")
    add("--level", type=float, default=0.9, help="the confidence: 0.9, by default")
    add("--failures", type=int, default=0, help="how many units may fail")
    add("--units", type=int, help="how many are tested, to learn the time")
    add("--time", type=_age, metavar="T", help="how long they are tested, to learn the units")

    commands.add_parser("models", help="list the families and the built-in data sets")

    add = commands.add_parser("simulate", help="draw data from a model, as CSV").add_argument
    add("model", help="a family's name, or a saved model or fit")
    add("values", nargs="*", type=_assignment, metavar="NAME=VALUE", help="its parameters")
    add("-n", "--units", type=int, default=100)
    add("--censor-at", type=_age, metavar="T", help="stop the test at this time")
    add("--seed", type=int, default=0)
    add("-o", "--output", metavar="PATH", help="by default, standard output")
    add = commands.add_parser(
        "devices", help="check a GPU's answers and time against the CPU's"
    ).add_argument
    add("--sets", type=int, default=10_000, help="how many data sets to fit")
    return top
