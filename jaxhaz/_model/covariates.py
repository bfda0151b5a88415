"""Fields of a family that the data's columns fill.

Until it is filled, such a field holds no number, and so is no parameter. Once filled it holds a
value for each unit, which broadcasts as a parameter does.
"""

import dataclasses
import re
from collections.abc import Callable, Iterator

import equinox as eqx
import jax

from .._data.columns import Covariates
from .._data.covariates import Schema, rebound
from .._errors import DataError, warn
from .._numerics.precision import as_real, namespace
from .._numerics.types import Array, Values
from .contract import P, is_family
from .domains import REAL, Declaration, parameter


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Unfilled:
    schema: Schema = ()  # Of the columns that will fill it. Empty until it has met data.

    def __repr__(self) -> str:
        return "<covariate>"


def _convert(value: Values | Unfilled | None) -> Array | Unfilled:
    return Unfilled() if value is None else value if isinstance(value, Unfilled) else as_real(value)


def covariate(*, size: int | None = None) -> Declaration:
    """Declare a field that the data's column of the same name fills, for each unit.

    A category is given as its place among the categories, from 0. Unless the categories are just
    two words, that draws a warning.

    Args:
        size: For a vector of covariates, its length. The data then hold a matrix of this name, with
            a row for each unit, or the columns `x[0]`, `x[1]`, ... or `x0`, `x1`, ...

    Examples:
        >>> class Waning(jh.Model):
        ...     rate: float = jh.positive()
        ...     effect: float = jh.real()
        ...     treated: float = jh.covariate()
        ...
        ...     def hazard(self, t):
        ...         return self.rate * jnp.exp(self.effect * self.treated / (1 + t))
        >>> print(f"{Waning(0.1, -1.0).given(treated=1).hazard(1.0):.4f}")
        0.0607
    """
    declared = parameter(dataclasses.replace(REAL, time=0), size).metadata
    metadata = {"domain": declared["domain"], "size": size, "covariate": True}
    return eqx.field(converter=_convert, metadata=metadata, default=None, kw_only=True)


def _changed(model: P, change: Callable[[dataclasses.Field, object], object]) -> P:
    """With a change to each covariate field, in its parts too."""

    def of_part(x: object) -> object:
        return _changed(x, change) if is_family(x) else x

    if not any(_declared(model)):
        return model
    result = object.__new__(type(model))
    for field in dataclasses.fields(model):
        value = getattr(model, field.name)
        if field.metadata.get("covariate"):
            value = change(field, value)
        elif not field.metadata.keys() & {"domain", "static"}:
            value = jax.tree.map(of_part, value, is_leaf=is_family)
        object.__setattr__(result, field.name, value)
    return result


def _declared(model: eqx.Module) -> Iterator[tuple[dataclasses.Field, object]]:
    for field in dataclasses.fields(model):
        if field.metadata.get("covariate"):
            yield field, getattr(model, field.name)
        elif not field.metadata.keys() & {"domain", "static"}:
            for part in filter(is_family, jax.tree.leaves(getattr(model, field.name), is_family)):
                yield from _declared(part)


def _columns(field: dataclasses.Field, value: Unfilled) -> Schema:
    size = field.metadata["size"]
    names = [f"{field.name}[{i}]" for i in range(size)] if size else [field.name]
    return value.schema or tuple((name, None) for name in names)


def unfilled(model: eqx.Module) -> Schema:
    """The columns that are still to fill its fields."""
    fields = ((field, x) for field, x in _declared(model) if isinstance(x, Unfilled))
    return tuple(dict.fromkeys(column for pair in fields for column in _columns(*pair)))


def covariate_columns(model: eqx.Module) -> set[str]:
    """Every name that a column for its fields might have, whether they are filled or not."""
    names = {name for field, _ in _declared(model) for name, _ in _columns(field, Unfilled())}
    return names | {name.replace("[", "").replace("]", "") for name in names}


def filled(model: P, columns: Covariates) -> P:
    def fill(field: dataclasses.Field, value: object) -> object:
        if not isinstance(value, Unfilled):
            return value
        parts = [columns[name] for name, _ in _columns(field, value)]
        xp = namespace(parts)
        return xp.stack(xp.broadcast_arrays(*parts), -1) if field.metadata["size"] else parts[0]

    return _changed(model, fill)


def emptied(model: P, like: P | None = None) -> P:
    """With every covariate field unfilled, as those of `like` are."""
    values = iter([] if like is None else [value for _, value in _declared(like)])
    return _changed(model, lambda _, x: next(values, x if isinstance(x, Unfilled) else Unfilled()))


def _doubt_categories(name: str, levels: tuple[str, ...]) -> None:
    """Two words make an indicator. The places of more, or of numbers, are seldom a measure."""
    are_places = levels == tuple(map(str, range(len(levels))))
    are_numbers = all(re.fullmatch(r"-?[\d.]+", x) for x in levels)
    if not are_places and (len(levels) > 2 or are_numbers):
        warn(
            f"The categories of {name} ({', '.join(levels)[:60]}) reach the formula as 0, 1 and so "
            "on. Give the column as the numbers that you mean.",
            UserWarning,
        )


def bound(model: P, schema: Schema) -> P:
    """With the columns of these data named in its fields, and their categories."""
    present = dict(schema)

    def bind(field: dataclasses.Field, value: object) -> object:
        if not isinstance(value, Unfilled):
            return value
        names = [name for name, _ in _columns(field, value)]
        plain = [name.replace("[", "").replace("]", "") for name in names]
        names = plain if present.keys() >= set(plain) and names[0] not in present else names
        if absent := [name for name in names if name not in present]:
            raise DataError(
                f"The data have no covariate {', '.join(absent)}. Give it as "
                "Lifetimes(..., covariates=)."
            )
        for name in () if value.schema else names:
            _doubt_categories(name, present[name] or ())
        return Unfilled(rebound(value.schema, schema) or tuple((x, present[x]) for x in names))

    return _changed(model, bind)
