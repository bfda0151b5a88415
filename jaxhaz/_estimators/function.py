"""Maximum likelihood for a log-likelihood that the user writes."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from .._data import covariates
from .._data.columns import Columns
from .._data.lifetimes import Lifetimes, records
from .._errors import DataError, warn
from .._formula.algebra import POSITIVE, UNKNOWN, Term
from .._formula.interpreter import Interpreter
from .._model.chart import Frame
from .._model.contract import is_family
from .._model.layout import Layout, Slot, is_unset, slots_of_tree
from .._model.parameters import Parametric
from .._model.values import unchecked
from .._model.written import parameter_term
from .._numerics.drivers import Driver, lanes_last
from .._numerics.linalg import diagonal
from .._numerics.newton import RUNNING, Search
from .._numerics.precision import as_real, is_float, is_resident, is_traced, module_of
from .._numerics.tracing import Captured, as_numbers, captured, is_key, type_of
from .._numerics.types import Array, Values
from .._results.fit import Fit, fit_of
from .._search.captured import traced
from .._search.estimator import Estimator, Settings
from .._search.loss import Lane, Loss
from .._search.objective import Cause, Objective, Sizes, Targets
from .._search.problem import Fixed, held_values, solve, vector
from .._search.starts import Starts
from .run import reported

Params = TypeVar("Params")
Data = TypeVar("Data")
Rows = tuple[Array, ...]  # The start, and then the function's inputs.


class Tree(Parametric):
    """Any pytree of parameters, in the form that the search takes."""

    tree: object

    def _slots(self, prefix: str) -> Iterator[Slot]:
        return (x._replace(name=x.name or "value") for x in slots_of_tree(self.tree, prefix))

    def _title(self) -> str:
        return "The model"

    def _exposed(self) -> object:
        return self.tree

    def requirements(self) -> dict[str, Array]:
        return {need: jnp.all(met) for need, met in super().requirements().items()}


def _always(x: Array) -> Callable[[], Array]:
    return lambda: x


@dataclasses.dataclass(frozen=True)
class Written(Objective[Tree, Rows]):
    name = "maximum likelihood"
    wald = True
    suspicion = Cause.RUNAWAY

    function: Captured
    shapes: tuple[tuple[int, ...], ...]  # Of its inputs: what it closes over, and then the data.
    signs: tuple[int, ...]  # The logarithms of positive inputs can be carried through the formula.

    @property
    def count(self) -> int:
        """Of its terms."""
        return int(type_of(self.function.jaxpr.outvars[0]).size)

    def rows(self, driver: Driver, layout: Layout, columns: Columns, targets: Targets) -> Rows:
        return tuple(targets)

    def terms(self, model: Tree, rows: Rows) -> Array:
        layout = Layout.of(model)
        count = len(self.function.shapes)
        data = map(jnp.reshape, rows[1 + count :], self.shapes[count:])
        inputs = [*self.function.restored(rows[1 : 1 + count]), *data]
        given = [Term(_always(x), sign) for x, sign in zip(inputs, self.signs, strict=True)]
        pairs = zip(layout.slots, layout.leaves(model), strict=True)
        given += [parameter_term(slot.domain, x) for slot, x in pairs if x is not None]
        (result,) = Interpreter().evaluate(self.function.jaxpr, given)
        shape = type_of(self.function.jaxpr.outvars[0]).shape
        return -jnp.broadcast_to(result.value, shape).ravel().astype(rows[0].dtype)

    def units(self, columns: Columns) -> Array:
        like = columns.lower[..., 0]
        return module_of(like).full_like(like, self.count if self.count > 1 else np.nan)

    def length(self, rows: int) -> int:
        return max(self.count, *(max(shape, default=1) for shape in self.shapes), 1)

    def sizes(self, rows: Rows) -> Sizes:
        count = module_of(rows[0]).full_like(rows[0][..., 0], self.length(1))
        return Sizes(count, count)

    def suspect(self, rows: Rows, values: Array, value: Array, found: Array) -> Array:
        xp = module_of(value)
        return ~found & xp.isfinite(value) & (xp.abs(values).max(0) > 60)

    def confirm(self, model: Tree, rows: Rows) -> Array:
        """A search that fails far out, at the brink of NaN, has run into an overflow."""
        return jnp.isnan(self.terms(jax.tree.map(lambda x: 1.25 * x, model), rows).sum())


class _FromOneStart(Loss):
    def given_up(self, search: Search[Lane]) -> Array:
        """A model's limit says nothing of the likelihood that the user has made of it."""
        return np.array(RUNNING)

    def starts(self, fixed: Array, own: Array) -> Starts:
        """Nothing is known of the parameters' units, so the curvature at the start shows them.
        That of a very poor start misleads: if its search fails, the values give the units."""
        xp, chart, first = self.driver.xp, self.chart, cast(Rows, self.rows)[0]
        origin = lanes_last(xp.where(chart.is_free, xp.where(xp.isnan(own), first, own), fixed))
        frame = Frame(origin, xp.where(origin == 0, 1.0, abs(origin)))
        tried, spare = [frame, frame], [False, False]
        if any(d.low < 0 or d.closed for d in chart.domains):
            point, insist = chart.coordinates(origin, frame), xp.ones(origin[0].shape, bool)
            curvature = diagonal(self.derivatives(point, self.lane(frame), insist).hessian)
            size = frame.size * chart.widened(xp.nan_to_num(xp.abs(curvature) ** -0.5, nan=1.0))
            least = xp.maximum(abs(origin), 1e-8 * frame.size)
            curved = Frame(origin, xp.clip(size, least, 1e3 * xp.maximum(abs(origin), 1)))
            tried, spare = [curved, curved, frame], [False, False, True]
        frames = jax.tree.map(lambda *xs: xp.stack([x.T for x in xs], -2), *tried)
        is_spare = xp.broadcast_to(np.array(spare), frames.origin.shape[:-1])
        return Starts(frames, ~is_spare, is_spare)


@dataclasses.dataclass(frozen=True)
class _OfFunction(Estimator):
    def loss(self, driver: Driver, columns: Columns, settings: Settings) -> Loss:
        rows = self.objective.rows(driver, self.layout, columns, settings.targets)
        return _FromOneStart(driver, self.chart, self.layout, self.objective, rows)


def _start_of(start: object) -> Tree:
    def leaf(x: object) -> object:
        if isinstance(x, type) or (is_family(x) and any(map(is_unset, x.params.values()))):
            raise TypeError("`start` needs values: give a model such as jh.Weibull(1.0, 100.0).")
        if callable(x) and not is_family(x):
            return jax.tree_util.Partial(x)
        return x if is_family(x) else as_real(cast(Values, x))

    tree = unchecked(Tree, tree=jax.tree.map(leaf, start, is_leaf=is_family))
    if not jax.tree.leaves(tree):
        raise ValueError("`start` holds no parameters.")
    return tree


def _arrays_of(data: Data, batch: bool) -> tuple[list[Array], Callable[..., Data]]:
    """The arrays in the data, and how to put the data together from them again."""

    def plain(x: object) -> object:
        if isinstance(x, covariates.Frame):
            return {str(name): plain(x[name]) for name in x.columns}
        if isinstance(x, np.ma.MaskedArray) and np.ma.is_masked(x):
            raise DataError(
                "An array in `data` is masked, which JAX would ignore. Remove those entries, or "
                "pass `x.filled(1)` with `x.mask`, and leave them out with jnp.where."
            )
        if is_key(x):
            return x
        if isinstance(x, float | list) or hasattr(x, "__array__"):
            # A copy, since the fit keeps it and the caller may reuse the buffer.
            return x if is_traced(x) or is_resident(x) else np.asarray(x).copy()
        return x

    def numbers(x: object) -> bool:
        return isinstance(x, list) and bool(x) and all(isinstance(y, int | float) for y in x)

    leaves, structure = jax.tree.flatten(jax.tree.map(plain, data, is_leaf=numbers))
    keys = {i: x.dtype for i, x in enumerate(leaves) if is_key(x)}
    leaves = [plain(as_numbers(x)) if is_key(x) else x for x in leaves]
    mine = [i for i, x in enumerate(leaves) if hasattr(x, "dtype") and x.dtype.kind in "biuf"]
    if batch and (len(sets := {leaves[i].shape[:1] for i in mine}) != 1 or sets & {(), (0,)}):
        raise DataError(
            "With batch=True every array in `data` must have the data sets on its first axis, but "
            f"their shapes are {[leaves[i].shape for i in mine]}. Let the function close over "
            "whatever all the sets share."
        )

    def rebuilt(*arrays: Array) -> Data:
        given = dict(zip(mine, arrays, strict=True))
        given |= {
            i: jax.random.wrap_key_data(jnp.asarray(given[i]), dtype=x) for i, x in keys.items()
        }
        return jax.tree.unflatten(structure, [given.get(i, x) for i, x in enumerate(leaves)])

    return [leaves[i] for i in mine], rebuilt


def _lifetimes_in(data: object) -> list[Lifetimes]:
    leaves = jax.tree.leaves(data, is_leaf=lambda x: isinstance(x, Lifetimes))
    return [x for x in leaves if isinstance(x, Lifetimes)]


def _padding(data: object, terms: int, batch: bool) -> Array | int:
    """How many of the terms are of rows with no weight, such as those that pad a stack."""
    for x in _lifetimes_in(data):
        if math.prod(x.shape[batch:]) == terms:
            return (x.weight == 0).reshape(*x.shape[:batch], -1).sum(-1)
    return 0


def fit_likelihood(
    log_likelihood: Callable[[Params, Data], ArrayLike],
    start: Params,
    data: Data = None,  # type: ignore[assignment]
    *,
    batch: bool = False,
    fixed: Fixed = None,
    dtype: DTypeLike | None = None,
) -> Fit[Params]:
    """Maximise a log-likelihood of your own, with the solver and the checks of `jh.fit`.

    The estimate is the local maximum that `start` leads to. It is differentiable in the data, and
    in whatever the function closes over.

    Args:
        log_likelihood: A JAX function of the parameters and the data. It returns a number, or
            terms that are summed. AICc and BIC take the number of terms as the sample size.
        start: Any pytree of numbers, arrays and models. A model's fields keep their domains, and
            other leaves are real. Parameters are named by their paths: "k", "base.shape", "c[0]".
        data: Any pytree, `Lifetimes` included.
        batch: Whether the first axis of every array in `data` runs over data sets.
        fixed: Parameters to hold at given values.
        dtype: The precision, as in `jh.fit`.

    Examples:
        >>> def normal(p, x):
        ...     return -((x - p["mean"]) ** 2) / 2
        >>> fit = jh.fit_likelihood(normal, {"mean": 0.0}, np.array([1.0, 2.0, 6.0]))
        >>> print(f"{fit.params['mean']:.3f}")
        3.000
    """
    if any(records(x).is_clustered for x in _lifetimes_in(data)):
        message = (
            "fit_likelihood takes its terms as independent, and ignores `cluster`. Use jh.fit."
        )
        warn(message)
    tree = _start_of(start)
    layout, (arrays, rebuilt) = Layout.of(tree), _arrays_of(data, batch)
    held, first = held_values(layout, fixed), vector(layout.values(tree))
    closed, dtype = traced(
        lambda tree, *arrays: log_likelihood(tree.tree, rebuilt(*arrays)),
        layout,
        (held, first),
        dtype,
        arrays,
        batch,
    )
    free = tuple(i for i, value in enumerate(held) if value is None)
    function, constants = captured(closed, numbers=False)
    inputs = (*constants, *(x.reshape(*x.shape[:batch], -1) for x in arrays))
    shapes = (*function.shapes, *(x.shape[batch:] for x in arrays))
    signs = tuple(
        POSITIVE if is_float(x) and not is_traced(x) and x.size and x.min() > 0 else UNKNOWN
        for x in inputs
    )
    objective = Written(function, shapes, signs)
    estimator = _OfFunction(layout, free, objective)
    settings = Settings(vector(held), targets=(first, *inputs))
    found = solve(estimator, None, settings, dtype)
    units = found.optimum.units - _padding(data, objective.count, batch)
    optimum = found.optimum._replace(units=units.astype(found.optimum.units.dtype))
    return reported(fit_of(found._replace(optimum=optimum)))
