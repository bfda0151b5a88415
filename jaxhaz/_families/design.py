"""The terms of a regression, from column names or a formula.

Formulaic parses a formula. Its expressions are evaluated here, from a fixed list of transforms, so
that one read from a saved file can run nothing else.
"""

import ast
import functools
import itertools
import math
import operator
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import NamedTuple, cast

import numpy as np

from .._data.covariates import Schema, label
from .._data.lifetimes import Lifetimes, records
from .._errors import DataError
from .._numerics.precision import namespace
from .._numerics.types import Array

_LONGEST, _MOST_TERMS = 2000, 1000
_UNARY = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs")
_OWN: dict[str, Callable[[Array], Array]] = {
    "arrhenius": lambda celsius: 11604.518 / (celsius + 273.15),
    "I": lambda x: x,
    "C": lambda x: x,
}
_OPERATORS: dict[type, Callable[..., Array]] = {
    ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul,
    ast.Div: operator.truediv, ast.Pow: operator.pow, ast.USub: operator.neg,
}  # fmt: skip


def _evaluated(expression: str, column: Callable[[str], Array]) -> Array:
    quoted = re.findall(r"`([^`]*)`", expression)
    names = {f"_quoted_{i}": name for i, name in enumerate(quoted)}
    counter = itertools.count()
    refusal = DataError(
        f"Cannot use {expression!r:.80} in a formula. It may hold columns, numbers, arithmetic "
        f"and: {', '.join([*_OWN, *_UNARY])}."
    )

    def value(node: ast.expr) -> Array:
        match node:
            case ast.Name(name):
                return column(names.get(name, name))
            case ast.Constant(int() | float() as number):
                return cast(Array, float(number))  # It takes the precision of the columns.
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](value(left), value(right))
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](value(operand))
            case ast.Call(ast.Name(name) | ast.Attribute(ast.Name("np"), name), [x], []):
                if name in _OWN:
                    return _OWN[name](value(x))
                if name in _UNARY:
                    return getattr(namespace(inner := value(x)), name)(inner)
        raise refusal

    try:
        text = re.sub(r"`[^`]*`", lambda _: f"_quoted_{next(counter)}", expression[: _LONGEST + 1])
        with np.errstate(all="ignore"):
            return value(ast.parse(text.strip(), mode="eval").body)
    except (SyntaxError, ArithmeticError, RecursionError, MemoryError):
        raise refusal from None


class Factor(NamedTuple):
    """A number, or the indicator of one category."""

    expression: str
    level: float | None = None  # The category's code, or the number that is taken as one.
    levels: tuple[float, ...] = ()  # Where numbers are taken as categories, all of them.

    def of(self, columns: Mapping[str, Array]) -> Array:
        plain = self.expression in columns
        x = columns[self.expression] if plain else _evaluated(self.expression, columns.__getitem__)
        if self.level is None:
            return x
        xp = namespace(x)
        known = xp.isin(x, np.array(self.levels, x.dtype)) if self.levels else True
        return xp.where(known, (x == self.level).astype(x.dtype), np.nan)


class Term(NamedTuple):
    target: str
    label: str
    factors: tuple[Factor, ...]

    def of(self, columns: Mapping[str, Array]) -> Array:
        first, *rest = (factor.of(columns) for factor in self.factors)
        return math.prod(rest, start=first)


# A term of a formula as it is saved: its label, and the fields of each factor.
Resolved = tuple[str, tuple[tuple[str, float | None, tuple[float, ...]], ...]]


def is_formula(text: str, columns: Collection[str]) -> bool:
    return text not in columns and bool(re.search(r"[()+*:/`{~^]| - ", text))


def columns_in(expression: str, columns: Collection[str] = ()) -> list[str]:
    if expression in columns:
        return [expression]
    found: list[str] = []
    _evaluated(expression, lambda name: found.append(name) or np.ones(1))  # type: ignore[func-returns-value]
    return found


@functools.lru_cache(maxsize=64)
def products(formula: str) -> list[tuple[str, ...]]:
    """The expressions that each of its terms multiplies."""
    from formulaic import Formula
    from formulaic.errors import FormulaicError

    if (
        len(formula) > _LONGEST
        or formula.count("*") > 12
        or re.search(r"\)\s*(\*\*|\^)\s*([5-9]|\d\d)", formula)
    ):
        raise DataError(f"A formula may have {_LONGEST} characters, 12 stars and powers up to 4.")
    try:
        terms = list(Formula(formula.strip().removeprefix("~")))
        found = [
            tuple(
                f.expr
                if f.eval_method.value == "python" or f.expr.isidentifier() or f.expr == "1"
                else f"`{f.expr}`"
                for f in term.factors
            )
            for term in terms
        ]
    except (FormulaicError, SyntaxError, AttributeError) as error:
        reason = (
            str(error).splitlines()[0]
            if isinstance(error, FormulaicError)
            else "give only its right side"
        )
        raise DataError(f"Cannot read the formula {formula!r}: {reason}") from None
    if ("1",) not in found:
        raise DataError("The family's own parameters are the intercept. Leave out `- 1` and `+ 0`.")
    return [x for x in found if x != ("1",)]


def of_column(target: str, name: str, levels: tuple[str, ...] | None) -> Iterator[Term]:
    if levels is None:
        yield Term(target, name, (Factor(name),))
    for code, level in enumerate((levels or ())[1:], 1):
        yield Term(target, f"{name}[{level}]", (Factor(name, code),))


def _codings(expression: str, data: Lifetimes, schema: Schema) -> list[tuple[str, Factor]] | None:
    """If it is a category, each level with its label."""
    used, name = columns_in(expression), expression.strip("`")
    declared = [levels for column, levels in schema if column in used and levels]
    if declared and not re.fullmatch(r"(C\()?(\w+|`[^`]*`)\)?", expression):
        raise DataError(f"{expression} does arithmetic on a category. Give it numbers.")
    if declared:
        return [(f"{name}[{x}]", Factor(expression, float(i))) for i, x in enumerate(declared[0])]
    if not expression.startswith("C("):
        return None
    if not records(data).checked:
        raise DataError(
            f"{expression} cannot find its categories in traced data. Give them as text."
        )
    values = np.asarray(Factor(expression).of(records(data).columns.covariates or {}))
    levels = tuple(np.unique(values[np.asarray(data.weight) > 0]).tolist())
    return [(f"{name}[{label(x)}]", Factor(expression, x, levels)) for x in levels]


def resolved(formula: str, data: Lifetimes) -> Iterator[Resolved]:
    """A category loses its first level wherever the term without it is there to take it up."""
    terms, count = products(formula), 0
    present = set(map(frozenset, [*terms, ()]))
    for term in terms:
        options = []
        for expression in term:
            levels = _codings(expression, data, records(data).schema)
            if levels is None:
                options.append([(expression.strip("`"), Factor(expression))])
            else:
                options.append(levels[frozenset(term) - {expression} in present :])
        if (count := count + math.prod(map(len, options))) > _MOST_TERMS:
            raise DataError(f"The formula has over {_MOST_TERMS} terms. Use fewer categories.")
        for parts in itertools.product(*options):
            yield ":".join(name for name, _ in parts), tuple(tuple(factor) for _, factor in parts)  # type: ignore[misc]
