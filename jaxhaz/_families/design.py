"""The terms of a regression, from column names or a formula.

Formulaic splits a formula into products. Whatever a term learns from the data is kept as numbers.
"""

import ast
import functools
import itertools
import math
import re
from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from .._data.covariates import label
from .._data.records import Records
from .._errors import DataError, warn
from .._numerics.precision import epsilon, namespace
from .._numerics.types import Array
from .bases import BASES, State
from .expressions import (
    ABSOLUTE_ZERO,
    LONGEST,
    column_names,
    disguised,
    evaluated,
    is_tied,
    parsed,
    refusing,
    shown,
    value_of,
    written,
)

_MOST_TERMS = 1000


class Factor(NamedTuple):
    """A number, the indicator of one category, or one column of a basis."""

    expression: str
    level: float | None = None  # The category's code, or the number that is taken as one.
    levels: tuple[float, ...] = ()  # Where numbers are taken as categories, all of them.
    basis: tuple[str, State, int] | None = None  # Its name, what it has learnt, and the column.

    def of(self, columns: Mapping[str, Array]) -> Array:
        plain = self.expression in columns
        x = columns[self.expression] if plain else evaluated(self.expression, columns.__getitem__)
        if self.basis:
            return BASES[self.basis[0]].column(x, *self.basis[1:])
        if self.level is None:
            return x
        if not self.levels:
            return (x == self.level).astype(x.dtype)
        xp, levels = namespace(x), np.array(self.levels, x.dtype)
        if not np.diff(levels).all():
            raise DataError(
                f"The categories of {shown(self.expression)} are too long for {x.dtype} to keep "
                "apart. Give them as text."
            )
        cuts = (levels[1:] + levels[:-1]) / 2
        place = np.searchsorted(cuts, x) if xp is np else (x[..., None] > cuts).sum(-1)
        is_known = is_tied(x, xp.asarray(levels)[place])
        return xp.where(is_known, (place == self.levels.index(self.level)).astype(x.dtype), np.nan)


class Term(NamedTuple):
    target: str
    label: str
    factors: tuple[Factor, ...]

    def of(self, columns: Mapping[str, Array]) -> Array:
        first, *rest = (factor.of(columns) for factor in self.factors)
        return math.prod(rest, start=first)


# A term of a formula as it is saved: its label, and the fields of each factor.
Resolved = tuple[str, tuple[tuple[object, ...], ...]]


def is_formula(text: str, columns: Collection[str]) -> bool:
    return text not in columns and bool(re.search(r"[()+*:/`{~^]| - ", text))


def columns_in(expression: str, columns: Collection[str] = ()) -> list[str]:
    return (
        [expression] if expression in columns else [x.id for x in column_names(parsed(expression))]
    )


@functools.lru_cache(maxsize=64)
def products(formula: str) -> list[tuple[str, ...]]:
    """The expressions that each of its terms multiplies."""
    from formulaic import Formula
    from formulaic.errors import FormulaicError

    if (
        len(formula) > LONGEST
        or formula.count("*") > 12
        or re.search(r"\)\s*(\*\*|\^)\s*([5-9]|\d\d)", formula)
    ):
        raise DataError(f"A formula may have {LONGEST} characters, 12 stars and powers up to 4.")
    text, names = disguised(formula.strip().removeprefix("~"))
    try:
        terms = list(Formula(text))
        found = [
            tuple(
                re.sub(r"\w+", lambda word: names.get(word[0], word[0]), f.expr)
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


Coding = list[tuple[str, Factor]]  # The columns that an expression gives, with their labels.


def _seen(node: ast.expr, data: Records) -> np.ndarray:
    """Its values in the data."""
    if not data.checked:
        raise DataError(
            f"The formula must see the values of {ast.unparse(node)}, so they cannot be traced. "
            "Give a table like them to `with_coefficients`, or give categories as text."
        )
    parts = [(x.covariates or {}, x.filled("weight") > 0) for x in data.parts]
    return np.concatenate([np.asarray(value_of(node, x.__getitem__))[rows] for x, rows in parts])


class _Learning(ast.NodeTransformer):
    """Puts numbers in place of the mean in `center`, and of a category in a comparison."""

    def __init__(self, data: Records) -> None:
        self.data, self.schema, self.compared = data, dict(data.schema), set[int]()
        self.changed = False

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        match node:
            case ast.Compare(ast.Name(name), [ast.Eq() | ast.NotEq()], [ast.Constant(level)]):
                if levels := self.schema[name]:
                    node.comparators = [ast.Constant(_place(name, list(levels), level))]
                    self.compared.add(id(node.left))
                    self.changed = True
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        match self.generic_visit(node):
            case ast.Call(ast.Name("center"), [x], []):
                self.changed = True
                return ast.BinOp(x, ast.Sub(), ast.Constant(float(_seen(x, self.data).mean())))
            case ast.Call(ast.Name("arrhenius"), [x], []) if self.data.checked:
                if -ABSOLUTE_ZERO <= (values := _seen(x, self.data)).min() <= values.max() < 600:
                    message = f"`arrhenius` takes degrees Celsius, and {ast.unparse(x)} looks like "
                    remedy = "kelvin. If it is, subtract 273.15."
                    warn(message + remedy)
        return node


def _place(name: str, levels: list[str], level: object) -> int:
    if label(level) not in levels:
        raise DataError(f"{name} has no category {level!r}. Choose from: {', '.join(levels)}.")
    return levels.index(label(level))


def _reference(options: list[ast.expr]) -> object:
    """The category that the further arguments of `C` put first."""
    match options:
        case [ast.Call(ast.Name("Treatment") | ast.Attribute(ast.Name("contr"), "treatment")) as x]:
            return _reference([*x.args, *(y.value for y in x.keywords)])
        case [ast.List([first, *_])] | [first]:
            return ast.literal_eval(first)
    raise SyntaxError


def _coding(expression: str, data: Records) -> tuple[Coding, bool]:
    """Its columns, and whether they are the categories of one, with the reference first."""
    learning, name, options = _Learning(data), shown(expression), None
    match node := learning.visit(parsed(expression)):
        case ast.Call(ast.Name("C"), [x, *rest], keywords):
            node, options = x, [*rest, *(y.value for y in keywords)]
            name = f"C({ast.unparse(x)})" if options else name
    if isinstance(node, ast.Name) and (declared := learning.schema[node.id]):
        column = node.id
        coding = [(x, Factor(column, float(i))) for i, x in enumerate(declared)]
    elif any(learning.schema[x.id] for x in column_names(node) if id(x) not in learning.compared):
        raise DataError(f"{name} does arithmetic on a category. Give it numbers.")
    elif options is not None:
        seen = np.unique(_seen(node, data))
        rounding = np.where(seen % 1 == 0, 0, 4 * epsilon(seen) * np.abs(seen))
        is_new = np.diff(seen, prepend=-np.inf) > rounding
        levels, text = tuple(seen[is_new].tolist()), written(node)
        coding = [(label(x), Factor(text, x, levels)) for x in levels]
    elif (
        isinstance(node, ast.Call) and (kind := getattr(node.func, "id", "")) in BASES and node.args
    ):
        settings = {str(x.arg): ast.literal_eval(x.value) for x in node.keywords}
        values, more = _seen(node.args[0], data), map(ast.literal_eval, node.args[1:])
        (state, count), text = BASES[kind].learn(values, *more, **settings), written(node.args[0])
        return [
            (f"{name}[{i + 1}]", Factor(text, basis=(kind, state, i))) for i in range(count)
        ], False
    else:
        value_of(node, lambda _: np.ones(1))  # To refuse now what cannot be evaluated.
        return [(name, Factor(written(node) if learning.changed else expression))], False
    if options:
        coding.insert(0, coding.pop(_place(name, [x for x, _ in coding], _reference(options))))
    return [(f"{name}[{x}]", factor) for x, factor in coding], True


def _spanning(categories: list[str], spanned: set[frozenset[str]]) -> list[dict[str, bool]]:
    """Products that span what these categories add to what is `spanned`, which then grows.

    Each says of its categories whether they keep their reference. This is patsy's method: a product
    with a category that lacks its reference, and the same without that category, merge into one.
    """
    sizes = range(len(categories) + 1)
    subsets = [x for n in sizes for x in itertools.combinations(categories, n)]
    parts = [dict.fromkeys(x, False) for x in subsets if frozenset(x) not in spanned]
    spanned.update(map(frozenset, subsets))
    while True:
        for short, long in itertools.combinations(parts, 2):
            extra = [x for x in long if x not in short]
            if len(extra) == 1 and short.items() <= long.items() and not long[extra[0]]:
                long[extra[0]] = True
                parts.remove(short)
                break
        else:
            return parts


def _with_constants(terms: list[tuple[str, ...]]) -> list[tuple[str, ...]]:
    """A natural spline spans the constant, so its product with z holds z alone too."""
    if not any(x.startswith("cr(") for term in terms for x in term):
        return terms

    def columns(term: tuple[str, ...]) -> frozenset[str]:
        return frozenset(name for x in term for name in columns_in(x))

    found, present = [], set(map(columns, terms))
    for term in terms:
        splines = [x for x in term if x.startswith("cr(") and "constraints" not in x]
        if len(splines) > 8:
            raise DataError("A term of a formula may multiply at most 8 splines.")
        for count in range(len(splines), 0, -1):
            for dropped in itertools.combinations(splines, count):
                rest = tuple(x for x in term if x not in dropped)
                if rest and columns(rest) not in present:
                    present.add(columns(rest))
                    found.append(rest)
        found.append(term)
    return found


def resolved(formula: str, data: Records) -> Iterator[Resolved]:
    terms, count, codings = _with_constants(products(formula)), 0, {}
    for expression in dict.fromkeys(x for term in terms for x in term):
        with refusing(expression):
            codings[expression] = _coding(expression, data)
    spanned: dict[frozenset[str], set[frozenset[str]]] = {frozenset(): {frozenset()}}
    for term in terms:
        categories = [x for x in term if codings[x][1]]
        numbers = frozenset(term).difference(categories)
        if len(categories) > 8:
            raise DataError("A term of a formula may multiply at most 8 categories.")
        for whole in _spanning(categories, spanned.setdefault(numbers, set())):
            used = [x for x in term if x in numbers or x in whole]
            options = [codings[x][0][0 if whole.get(x, True) else 1 :] for x in used]
            if (count := count + math.prod(map(len, options))) > _MOST_TERMS:
                raise DataError(f"The formula has over {_MOST_TERMS} terms. Use fewer categories.")
            for parts in itertools.product(*options):
                yield (
                    ":".join(name for name, _ in parts),
                    tuple(x[: 4 if x.basis else 3] for _, x in parts),
                )
