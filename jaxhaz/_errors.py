import inspect
import numbers
import operator
import warnings
from types import FrameType, UnionType
from typing import TYPE_CHECKING, SupportsIndex

if TYPE_CHECKING:
    from jaxhaz import Fit

_LIBRARIES = {"jaxhaz", "jax", "equinox", "contextlib"}


class DataError(ValueError):
    """The data cannot be used as given. The message names the rows, the cause and the remedy."""


class FitError(RuntimeError):
    """Valid data have no estimate, or none was found. The message names the cause.

    Attributes:
        limit: Where the family fits best in a limit that is a simpler law, the fit of that law.
            Otherwise None.
    """

    def __init__(self, message: str = "", limit: "Fit | None" = None):
        super().__init__(message)
        self.limit = limit


class FitWarning(UserWarning):
    """A result needs care: some of many fits have no estimate, or a formula is no lifetime's."""


def _is_in_a_library(frame: FrameType) -> bool:
    return str(frame.f_globals.get("__name__")).partition(".")[0] in _LIBRARIES


def warn(message: str, category: type[Warning] = FitWarning) -> None:
    """Warn at the user's own line, however many calls lie between it and here."""
    frame, stacklevel = inspect.currentframe(), 1
    while frame and frame.f_back and _is_in_a_library(frame):
        frame, stacklevel = frame.f_back, stacklevel + 1
    warnings.warn(message, category, stacklevel=stacklevel)


def kind_of(given: object) -> str:
    """What it is, for a message: "an int", "a list", "the class Weibull"."""
    if given is None:
        return "None"
    if isinstance(given, type):
        return f"the class {given.__name__}"
    name = type(given).__name__
    if name in ("ndarray", "ArrayImpl"):
        return "an array"
    return f"{'an' if name[0].lower() in 'aeio' else 'a'} {name}"


def need_kind(given: object, kind: type | UnionType, wanted: str) -> None:
    """Refuse an argument of the wrong kind, in the user's terms."""
    if isinstance(given, kind):
        return
    remedy = {"Fit": " Its model is `fit.model`.", "Comparison": " Its best fit is `.best`."}
    if wanted.startswith("data"):
        remedy = {"Fit": " Its data are `fit.data`."}
    advice = remedy.get(type(given).__name__, "")
    raise TypeError(f"Expected {wanted}, not {kind_of(given)}.{advice}")


def whole_number(name: str, given: object, least: int = 1) -> int:
    """The argument of this name as a count. People write large ones as floats, such as 1e4."""
    if isinstance(given, SupportsIndex):
        count = operator.index(given)
    elif isinstance(given, numbers.Real) and float(given).is_integer():
        count = int(float(given))
    else:
        shown = given if isinstance(given, numbers.Real) else kind_of(given)
        raise TypeError(f"`{name}` must be a whole number, not {shown}.")
    if count < least:
        raise ValueError(f"`{name}` must be at least {least}, not {count}.")
    return count
