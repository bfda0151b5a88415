"""Maximum likelihood for a log-likelihood that the user writes."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from .._data import covariates
from .._data.columns import Columns
from .._errors import DataError
from .._model.chart import Chart, Frame
from .._model.contract import is_family
from .._model.layout import Layout, Slot, is_unset, slots_of_tree
from .._model.parameters import Parametric
from .._model.values import unchecked
from .._numerics.batching import only_if
from .._numerics.linalg import diagonal
from .._numerics.precision import as_real, is_resident, is_traced
from .._numerics.types import Array, Values
from .._results.fit import Fit, fit_of
from .._search.captured import Captured, capture
from .._search.estimator import Estimator, Settings
from .._search.objective import Cause, Objective, Targets
from .._search.problem import Fixed, held_values, solve, vector
from .run import reported

Params = TypeVar("Params")
Data = TypeVar("Data")
Rows = tuple[Array, ...]  # The start, and then the function's inputs.


class Tree(Parametric):
    """Any pytree of parameters, in the form that the search takes."""

    tree: object

    _tries = 1

    def _slots(self, prefix: str) -> Iterator[Slot]:
        return (x._replace(name=x.name or "value") for x in slots_of_tree(self.tree, prefix))

    def _title(self) -> str:
        return "The model"

    def _exposed(self) -> object:
        return self.tree

    def _at_limit(self) -> Array:
        return np.array(False)

    def requirements(self) -> dict[str, Array]:
        return {need: jnp.all(met) for need, met in super().requirements().items()}


@dataclasses.dataclass(frozen=True)
class Written(Objective[Tree, Rows]):
    name = "maximum likelihood"
    wald = True

    function: Captured
    layout: Layout

    def prepare(self, blank: Parametric, columns: Columns, targets: Targets) -> Rows:
        return tuple(targets)

    def terms(self, model: Tree, rows: Rows) -> Array:
        return -self.function(self.layout, model, rows[1:])

    def units(self, columns: Columns) -> Array:
        return jnp.asarray(
            self.function.terms if self.function.terms > 1 else np.nan, columns.lower.dtype
        )

    def length(self, rows: int) -> int:
        return max(
            self.function.terms, *(max(shape, default=1) for shape in self.function.shapes), 1
        )

    def scale(self, rows: Rows) -> Array:
        return jnp.asarray(self.length(1), rows[0].dtype)

    def evidence(self, rows: Rows) -> float:
        return np.inf

    def starts(self, partial: Tree, rows: Rows, chart: Chart) -> Sequence[Tree]:
        return [self.layout.build(rows[0])]

    def judge(self, model: Tree, columns: Columns, rows: Rows, value: Array, found: Array) -> Array:
        """A search that fails far out, at the brink of NaN, has run into an overflow."""
        values = self.layout.vector(model)
        far = ~found & jnp.isfinite(value) & (jnp.abs(values).max() > 60)

        def beyond() -> Array:
            return jnp.isnan(self.terms(self.layout.build(1.25 * values), rows).sum())

        return jnp.where(only_if(far, beyond, jnp.bool(False)), Cause.RUNAWAY, Cause.NONE)

    def frame(self, chart: Chart, origin: Array, rows: Rows) -> Frame:
        """Nothing is known of the parameters' units, so the curvature at the start shows them."""
        plain = Frame(origin, jnp.where(origin == 0, 1.0, jnp.abs(origin)))
        if not any(d.low < 0 or d.closed for d in self.layout.domains):
            return plain
        curvature = self.quadratic(chart, chart.coordinates(origin, plain), plain, rows).hessian
        width = jnp.nan_to_num(jnp.abs(diagonal(curvature) / self.scale(rows)) ** -0.5, nan=1.0)
        size = jnp.asarray(plain.size).at[np.array(chart.free)].multiply(width)
        most = 1e3 * jnp.maximum(jnp.abs(origin), 1)
        return Frame(origin, jnp.clip(size, jnp.maximum(jnp.abs(origin), 1e-8 * plain.size), most))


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
        if isinstance(x, float | list) or hasattr(x, "__array__"):
            return x if is_traced(x) or is_resident(x) else np.asarray(x)
        return x

    def numbers(x: object) -> bool:
        return isinstance(x, list) and bool(x) and all(isinstance(y, int | float) for y in x)

    leaves, structure = jax.tree.flatten(jax.tree.map(plain, data, is_leaf=numbers))
    mine = [i for i, x in enumerate(leaves) if hasattr(x, "dtype") and x.dtype.kind in "biuf"]
    if batch and (len(sets := {leaves[i].shape[:1] for i in mine}) != 1 or sets & {(), (0,)}):
        raise DataError(
            "With batch=True every array in `data` must have the data sets on its first axis, but "
            f"their shapes are {[leaves[i].shape for i in mine]}. Let the function close over "
            "whatever all the sets share."
        )

    def rebuilt(*arrays: Array) -> Data:
        given = dict(zip(mine, arrays, strict=True))
        return jax.tree.unflatten(structure, [given.get(i, x) for i, x in enumerate(leaves)])

    return [leaves[i] for i in mine], rebuilt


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
    tree = _start_of(start)
    layout, (arrays, rebuilt) = Layout.of(tree), _arrays_of(data, batch)
    held, first = held_values(layout, fixed), vector(layout.values(tree))
    function, inputs, dtype = capture(
        lambda tree, *arrays: log_likelihood(tree.tree, rebuilt(*arrays)),
        layout,
        arrays,
        batch,
        (held, first),
        dtype,
    )
    free = tuple(i for i, value in enumerate(held) if value is None)
    estimator = Estimator(layout, free, Written(function, layout))
    settings = Settings(vector(held), targets=(first, *inputs))
    return reported(fit_of(solve(estimator, None, settings, dtype)), stacklevel=3)
