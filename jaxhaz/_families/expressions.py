"""The expressions in a formula, evaluated from a fixed list of operations.

So a formula that is read from a saved file can run nothing else.
"""

import ast
import contextlib
import keyword
import operator
import re
import unicodedata
from collections.abc import Callable, Iterator
from typing import cast

import numpy as np

from .._errors import DataError
from .._numerics.precision import epsilon, namespace
from .._numerics.types import Array
from .bases import BASES

LONGEST = 2000
ABSOLUTE_ZERO = -273.15
_UNARY = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs")


def _arrhenius(celsius: Array) -> Array:
    kelvin = celsius - ABSOLUTE_ZERO
    return 11604.518 / namespace(kelvin).where(kelvin > 0, kelvin, np.nan)


_OWN: dict[str, Callable[[Array], Array]] = {
    "arrhenius": _arrhenius,
    "I": lambda x: x,
    "C": lambda x: x,
}
_OPERATORS: dict[type, Callable[..., Array]] = {
    ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul,
    ast.Div: operator.truediv, ast.Pow: operator.pow, ast.USub: operator.neg,
    ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge,
    ast.Eq: operator.eq, ast.NotEq: operator.ne,
    ast.BitAnd: operator.mul, ast.BitOr: lambda a, b: a + b - a * b,
}  # fmt: skip
_QUOTED = r"""`[^`]*`|"[^"]*"|'[^']*'"""


def is_tied(a: Array, b: Array) -> Array:
    """Whether only rounding parts them. NumPy and XLA round 35 / 100 differently, and 0.2 in single
    precision is above 0.2. Large numbers, such as dates, keep all their digits."""
    xp = namespace(a, b)
    size, is_whole = xp.abs(b), (a == xp.round(a)) & (b == xp.round(b))
    rounding = xp.where(size < 1e4, max(4 * epsilon(xp.asarray(a - b)), 2**-24), 2**-50)
    return xp.where(is_whole, a == b, xp.abs(a - b) <= rounding * size)


def _is_awkward(name: str) -> bool:
    """Whether Python would refuse this name, or read it as another."""
    reserved = keyword.iskeyword(name) and name not in ("True", "False", "None")
    return reserved or unicodedata.normalize("NFKC", name) != name


def disguised(formula: str) -> tuple[str, dict[str, str]]:
    """With a plain name in place of each awkward one, and what each stands for."""
    names: dict[str, str] = {}

    def plain(match: re.Match[str]) -> str:
        if not _is_awkward(name := match[0].strip("`")):
            return match[0]
        names[key := f"_awkward_{name.encode().hex()}_"] = f"`{name}`"
        return key

    return re.sub(rf"{_QUOTED}|\w+", plain, formula), names


def shown(expression: str) -> str:
    """As its author wrote it."""
    if re.fullmatch("`[^`]*`", expression):
        return expression[1:-1]
    return re.sub(r"`(\w+)`", lambda m: m[1] if _is_awkward(m[1]) else m[0], expression)


@contextlib.contextmanager
def refusing(expression: str) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except DataError:
        raise
    except (SyntaxError, ValueError, TypeError, ArithmeticError, RecursionError, MemoryError):
        raise DataError(
            f"Cannot use {expression!r:.80} in a formula. It may hold columns, numbers, "
            f"arithmetic, comparisons and: {', '.join([*_OWN, *_UNARY, 'center', *BASES])}."
        ) from None


def parsed(expression: str) -> ast.expr:
    """Each of its names is a column's own, with no quotes."""
    names: dict[str, str] = {}

    def hidden(match: re.Match[str]) -> str:
        if match[0][0] != "`":
            return match[0]
        names[key := f"_quoted_{len(names)}"] = match[0][1:-1]
        return key

    with refusing(expression):
        tree = ast.parse(re.sub(_QUOTED, hidden, expression[: LONGEST + 1]).strip(), mode="eval")
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = names.get(node.id, node.id)
    return tree.body


def column_names(tree: ast.expr) -> list[ast.Name]:
    """All its names but those of functions."""
    calls = [node.func for node in ast.walk(tree) if isinstance(node, ast.Call)]
    functions = {id(node) for call in calls for node in ast.walk(call)}
    return [x for x in ast.walk(tree) if isinstance(x, ast.Name) and id(x) not in functions]


def written(tree: ast.expr) -> str:
    """The inverse of `parsed`. It uses the tree up."""
    for node in column_names(tree):
        node.id = f"`{node.id}`"
    return ast.unparse(tree)


def value_of(node: ast.expr, column: Callable[[str], Array]) -> Array:
    def value(node: ast.expr) -> Array:
        match node:
            case ast.Name(name):
                return column(name)
            case ast.Constant(int() | float() as number):
                return cast(Array, float(number))  # It takes the precision of the columns.
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](value(left), value(right))
            case ast.Compare(left, [op], [right]) if type(op) in _OPERATORS:
                a, b = value(left), value(right)
                a = namespace(a, b).where(is_tied(a, b), b, a)
                return _OPERATORS[type(op)](a, b) + 0 * (a + b)
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](value(operand))
            case ast.Call(ast.Name(name) | ast.Attribute(ast.Name("np"), name), [x], []):
                if name in _OWN:
                    return _OWN[name](value(x))
                if name in _UNARY:
                    return getattr(namespace(inner := value(x)), name)(inner)
        raise SyntaxError

    return value(node)


def evaluated(expression: str, column: Callable[[str], Array]) -> Array:
    with refusing(expression):
        return value_of(parsed(expression), column)
