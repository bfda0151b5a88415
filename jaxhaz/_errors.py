import inspect
import warnings
from types import FrameType, UnionType
from typing import TYPE_CHECKING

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


def need_kind(given: object, kind: type | UnionType, wanted: str) -> None:
    """Refuse an argument of the wrong kind, in the user's terms."""
    if isinstance(given, kind):
        return
    name = f"the class {given.__name__}" if isinstance(given, type) else f"a {type(given).__name__}"
    remedy = {"Fit": " Its model is `fit.model`.", "Comparison": " Its best fit is `.best`."}
    if wanted.startswith("data"):
        remedy = {"Fit": " Its data are `fit.data`."}
    raise TypeError(f"Expected {wanted}, not {name}.{remedy.get(type(given).__name__, '')}")
