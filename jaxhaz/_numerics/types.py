"""The types of what goes into the library and comes out."""

from collections.abc import Sequence
from datetime import timedelta
from types import EllipsisType
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias, TypeVar

import jax
import numpy as np


class HasArray(Protocol):
    """A NumPy, JAX, pandas or Polars array, or a NumPy number."""

    def __array__(self) -> np.ndarray: ...


# NumPy or JAX, concrete or traced: most of the library serves all four with one body of code.
Array: TypeAlias = jax.Array | np.ndarray
Number: TypeAlias = Array | float
Flag: TypeAlias = Array | np.bool_ | bool
Arrays: TypeAlias = tuple[Array, ...]  # Such as the state of a loop.
Pair: TypeAlias = tuple[Array, Array]

# What a user may pass.
Values: TypeAlias = float | HasArray | Sequence[float | HasArray | Sequence[float]]
Ages: TypeAlias = Values | timedelta | Sequence[timedelta]
Label: TypeAlias = str | int | None
Labels: TypeAlias = HasArray | Sequence[Label | Sequence[Label]]
Seed: TypeAlias = int | jax.Array
_Place: TypeAlias = int | slice | EllipsisType | HasArray | Sequence[int]
Index: TypeAlias = _Place | tuple[_Place, ...]

# The argument of a formula. Its callers pass any `Values`, and its author receives a JAX array.
# One signature serves both, and every narrower type would reject one of them.
Argument: TypeAlias = Any

T = TypeVar("T")
U = TypeVar("U")

if TYPE_CHECKING:

    class Parameter:
        """A model's field. It is given any `Values`, or None to be fitted, and holds an array."""

        def __get__(self, model: object, family: type) -> Array: ...
        def __set__(self, model: object, value: Values | None) -> None: ...

else:
    Parameter = Array
