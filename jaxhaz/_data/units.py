"""Units of time, for data that come as dates or durations."""

import re

from .._errors import DataError

SECONDS = {
    "milliseconds": 1e-3, "seconds": 1.0, "minutes": 60.0, "hours": 3600.0, "days": 86_400.0,
    "weeks": 604_800.0, "months": 2_629_800.0, "years": 31_557_600.0,
}  # fmt: skip
_SPELLINGS = {
    "milliseconds": "ms|msecs?|milliseconds?",
    "seconds": "s|secs?|seconds?",
    "minutes": "mins?|minutes?",
    "hours": "h|hrs?|hours?|std",
    "days": "d|days?",
    "weeks": "w|wks?|weeks?",
    "months": "mos?|mths?|months?",
    "years": "y|yrs?|years?",
}


def time_unit(text: str) -> str | None:
    """The full name of a unit of time, however it is spelt."""
    text = text.strip(" .").lower()
    return next((name for name, usual in _SPELLINGS.items() if re.fullmatch(usual, text)), None)


def known_unit(text: str) -> str:
    if not (name := time_unit(str(text))):
        raise DataError(f"`unit` must be one of {', '.join(SECONDS)}, not {text!r}.")
    return name
