"""Hazard (failure-rate) models in JAX.

The library loads on first use of a name, so that the command line can answer `--help` at once.
"""

import importlib
from typing import TYPE_CHECKING

from . import _garbage

if TYPE_CHECKING:
    from . import datasets as datasets
    from . import plots as plots
    from ._public import *  # noqa: F403
else:

    def __getattr__(name: str) -> object:
        if name in ("datasets", "plots", "numpyro"):
            return importlib.import_module(f".{name}", __name__)
        if name == "__all__" or not name.startswith("_"):
            with _garbage.collecting_later():
                public = importlib.import_module("._public", __name__)
            globals().update({x: getattr(public, x) for x in ["__all__", *public.__all__]})
            if name in globals():
                return globals()[name]
        raise AttributeError(f"module 'jaxhaz' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__getattr__("__all__"), "datasets", "plots"]
