class DataError(ValueError):
    """The data cannot be used as given. The message names the rows, the cause and the remedy."""


class FitError(RuntimeError):
    """Valid data have no estimate, or none was found. The message names the cause."""


class FitWarning(UserWarning):
    """Some of many fits have no estimate. The others are unaffected."""
