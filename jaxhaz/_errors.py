from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from jaxhaz import Fit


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
