"""Monte Carlo studies over a grid, on every device of every host."""

import dataclasses
import functools
import itertools
import os
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax.experimental import multihost_utils

from .._errors import whole_number
from .._estimators.maximum_likelihood import fit
from .._families.regression import Regression
from .._model.contract import P, reads
from .._model.draws import Method
from .._model.layout import Layout
from .._model.parameters import Family, Parametric, template
from .._numerics.bands import Side
from .._numerics.batching import block_size, round_up
from .._numerics.precision import as_real, cast_floats, standalone, widest_float
from .._numerics.threads import compiling_ahead
from .._numerics.types import Array, Values
from .._progress import progress_bar
from . import tally
from .censoring import CensorAfter, Censoring, Combined, Inspections, Plan, as_plan
from .checkpoint import Checkpoint, State
from .replication import Design, Member, Replication, Result, Truth

if TYPE_CHECKING:
    import pandas as pd

_BLOCKS_PER_ROUND = 512
_BYTES_PER_ROUND = 2**26
_PROBED = 2**15  # Numbers. A test's verdict, or another rare event, seldom differs in a few.


@dataclasses.dataclass(frozen=True, repr=False)
class Sweep:
    """A study's results: a row for each true model, size, estimator and quantity."""

    _columns: Mapping[str, Collection[object]]  # The last two are the power and its error.
    estimates: np.ndarray | None
    """With `keep`, every replication's value: a row of them for each row of `to_frame`."""

    def to_frame(self) -> "pd.DataFrame":
        """A tidy DataFrame. Statistics are over the finite estimates; the rest are counted."""
        import pandas as pd

        return pd.DataFrame(self._columns)

    @property
    def _is_of_effects(self) -> bool:
        """Power is worth showing only where some interval can hold 0."""
        power = np.array(list(self._columns.values())[-2])
        return any(":" in str(x) for x in self._columns["quantity"]) or bool(np.any(power < 0.9))

    def _shown(self) -> "pd.DataFrame":
        """Without the columns that hold nothing."""
        frame = self.to_frame().dropna(axis=1, how="all")
        counts = list(self._columns)[list(self._columns).index("finite") + 1 : -2]
        if not self._is_of_effects:
            frame = frame.drop(columns=list(self._columns)[-2:], errors="ignore")
        return frame.drop(columns=[name for name in counts if not frame[name].any()])

    def __repr__(self) -> str:
        return str(self._shown().to_string(index=False, float_format="{:.4g}".format))

    def _repr_html_(self) -> str:
        return str(self._shown().to_html(index=False, float_format="{:.4g}".format))


def _grid(model: Parametric, params: Mapping[str, Values]) -> tuple[Layout, Array]:
    if isinstance(model, Regression) and not reads(model):
        model = model.with_coefficients({name: np.asarray(x).flat[0] for name, x in params.items()})
    layout = Layout.of(model)
    options = layout.values(model)
    for name, given in params.items():
        options[layout.index(name)] = np.asarray(given)
    for name, values in zip(layout.names, options, strict=True):
        if values is None or not np.size(values):
            raise ValueError(f"Give one or more true values of {name!r} in `params`.")
        layout.check(name, np.asarray(as_real(values), float))
    return layout, np.array(list(itertools.product(*map(np.ravel, options))), float)


def _share(values: Array, plan: Plan | None, indices: Array) -> Member:
    """Each host takes an equal share of the replications."""
    hosts = jax.process_count()
    padded = np.resize(indices, round_up(len(indices), hosts)).astype(np.uint32)
    mine = padded.reshape(hosts, -1)[jax.process_index()]
    shared = cast_floats((values, plan), widest_float(), np)
    shared = jax.tree.map(lambda x: np.broadcast_to(x, (len(mine), *np.shape(x))), shared)
    return mine, *shared


def _gathered(readings: np.ndarray) -> np.ndarray:
    """Every host receives the shares of all."""
    if jax.process_count() == 1:
        return readings
    with standalone():
        return np.asarray(multihost_utils.process_allgather(readings, tiled=True))


def _kinds_and_counts(censoring: Plan | None) -> list[tuple[str, int]]:
    """What tells test plans apart, besides their arrays."""

    def count(plan: Plan | None) -> int:
        if isinstance(plan, CensorAfter):
            return plan.failures
        return plan.count if isinstance(plan, Inspections) else 0

    plans = censoring.plans if isinstance(censoring, Combined) else [censoring]
    return [(type(plan).__name__, count(plan)) for plan in plans]


def _resume(store: Checkpoint, fresh: State) -> State:
    """The first host alone reads the file. If it refuses it, every host stops."""
    if jax.process_count() == 1:
        return store.load(fresh)
    problem = None
    try:
        state = store.load(fresh) if jax.process_index() == 0 else fresh
    except ValueError as error:
        state, problem = fresh, error
    with standalone():
        state, refused = multihost_utils.broadcast_one_to_all(
            (state, np.int32(problem is not None))
        )
    if refused:
        raise problem or ValueError("The first host refused the checkpoint.")
    return jax.tree.map(np.array, state)


def sweep(
    family: Family[P],
    params: Mapping[str, Values] | None = None,
    *,
    sizes: int | Sequence[int],
    replications: int = 1000,
    estimators: Callable[..., Result] | Mapping[str, Callable[..., Result]] = fit,
    censoring: Censoring = None,
    covariates: Design = None,
    truth: Callable[[P], Truth] | None = None,
    at: Sequence[float] | None = None,
    level: float = 0.95,
    side: Side = "both",
    method: Method = "plain",
    seed: int = 0,
    keep: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    block: int | None = None,
    progress: bool | None = None,
) -> Sweep:
    """Draw and estimate, many times, for every combination of true values and sizes.

    Args:
        family: The true family or model.
        params: One or several true values for each parameter that `family` does not give.
        sizes: The units in a data set: one count or several.
        replications: For each combination.
        estimators: One, or several by name: `jh.fit` and its kin, a nonparametric estimator, or any
            JAX function of the data that returns a fit, an `Estimate`, a `Test`, an array, or a
            dict of these. If it has an argument `model` or `key`, it gets the true model or a key.
        censoring: A test plan such as `jh.CensorAt(100)`, or a list of them; by default none.
        covariates: A function of a key and a size that gives a table, or one table for every set.
        truth: A function of the true model that gives the true value of what the estimators return,
            in a dict by name if there are several. A value that bears the name of one of the true
            model's parameters is compared with that, unless it is in another family's fit.
        at: The ages at which a nonparametric hazard is judged.
        level: Of the fits' Wald intervals.
        side: Of those intervals: "both", "lower" or "upper".
        method: As in `Model.sample`. "antithetic" and "stratified" make a data set's units
            dependent, so that variance, coverage and power are not those of a real test.
        seed: A replication's draws depend on this and on its index alone, so every cell of the grid
            has common random numbers.
        keep: Whether to keep every estimate, in `.estimates`.
        checkpoint: A file in which to save progress, and from which the same sweep resumes.
        block: How many replications to vectorise. It affects the results only by rounding.
        progress: Whether to show a progress bar; by default only on a terminal.
    """
    layout, grid = _grid(template(family), params or {})
    censoring = None if censoring is None else as_plan(censoring)
    counts = [whole_number("sizes", size) for size in np.ravel(sizes).tolist()]
    replications = whole_number("replications", replications)
    block = whole_number("block", block) if block else None
    if not counts or replications >= 2**32:
        raise ValueError("Give at least one size, and fewer than 2**32 `replications`.")
    if not (callable(estimators) or isinstance(estimators, Mapping)):
        raise TypeError('Give several estimators by name, as in {"likelihood": jh.fit, ...}.')
    if not (truth is None or callable(truth)):
        raise TypeError("`truth` is a function of the true model, such as lambda model: 8.86.")
    if not isinstance(estimators, Mapping):
        estimators = {getattr(estimators, "__name__", "estimator"): estimators}
    ages = None if at is None else tuple(map(float, np.ravel(as_real(at))))
    example: Member = (
        np.zeros((), np.uint32),
        *cast_floats((grid[0], censoring), widest_float(), np),
    )
    settings = estimators, truth, ages, level, side, method, seed, covariates, example
    studies = {size: Replication(layout, size, *settings) for size in counts}
    labels = list(studies[counts[0]].labels)
    if any(list(study.labels) != labels for study in studies.values()):
        raise ValueError("The estimators must return the same quantities at every size.")
    cells = list(itertools.product(grid, counts))

    def round_of(cell: int, first: int) -> tuple[Member, int, int]:
        """This host's members, the block, and the length of the whole round. All of a cell's
        rounds are equally long, so that they share their code."""
        values, size = cells[cell]
        width = block or block_size(size, layout.work)
        most = min(_BLOCKS_PER_ROUND * width, max(_BYTES_PER_ROUND // studies[size].bytes, 1))
        length = -(-replications // -(-replications // most))
        return _share(values, censoring, first + np.arange(length)), width, length

    def run(cell: int, first: int) -> np.ndarray:
        members, width, length = round_of(cell, first)
        found = _gathered(studies[cells[cell][1]].readings(members, width))
        return found[: min(length, replications - first)]

    def draw(cell: int) -> object:
        return studies[cells[cell][1]].drawn(*round_of(cell, 0)[:2])

    others = range(1, len(counts)) if studies[counts[0]].only_draws else ()
    with compiling_ahead(*(functools.partial(draw, cell) for cell in others)):
        openings = {0: run(0, 0)}  # The first round of a cell.
    state = {
        "done": np.zeros(len(cells), int),
        "tallies": np.zeros((len(cells), len(labels), tally.WIDTH)),
        "rejections": np.zeros((len(cells), len(labels), 3)),
        "estimates": np.zeros((len(cells), len(labels), replications * keep)),
    }
    store = None
    if checkpoint is not None:
        plan_values = [np.asarray(x).tolist() for x in jax.tree.leaves(censoring)]
        identity = {
            "family": [type(layout.blank).__name__, layout.names],
            "params": grid.tolist(),
            "censoring": [type(censoring).__name__, plan_values],
            "test plans": _kinds_and_counts(censoring),
            "sizes": counts, "replications": replications, "estimators": labels,
            "level": level if side == "both" else [level, side],
            "method": method, "seed": seed, "keep": keep,
        }  # fmt: skip
        probed = max(_PROBED // openings[0][0].size, 8)
        probes = {"probe": openings[0][:probed]}
        # The first cell of a power study has no effect, and so misses a change in how that acts.
        if last := len(cells) - 1:
            openings[last] = run(last, 0)
            probes["last_probe"] = openings[last][:probed]
        store = Checkpoint(checkpoint, identity, probes)
        state = _resume(store, state)
    leader = jax.process_index() == 0
    with progress_bar("Sweep", len(cells) * replications, leader and progress) as advance:
        advance(int(state["done"].sum()))
        for cell in range(len(cells)):
            while (first := int(state["done"][cell])) < replications:
                found = openings[cell] if cell in openings and not first else run(cell, first)
                state["tallies"][cell] = tally.merge(state["tallies"][cell], tally.tally(found))
                state["rejections"][cell] += tally.rejections(found)
                if keep:
                    state["estimates"][cell, :, first : first + len(found)] = found[..., 0].T
                state["done"][cell] += len(found)
                if store is not None and leader:
                    store.save(state, final=state["done"][-1] == replications)
                advance(len(found))

    rows = [(*values, size, *label) for values, size in cells for label in labels]
    results = tally.statistics(state["tallies"].reshape(len(rows), -1))
    power = tally.power(state["rejections"].reshape(len(rows), -1))
    prefix = "test_" if power.keys() & layout.names else ""  # As for `ExponentiatedWeibull`.
    results |= {prefix + name: column for name, column in power.items()}
    heads = ("size", "estimator", "quantity")
    names = [f"true {x}" if x in (*heads, *results) else x for x in layout.names]
    columns = dict(zip((*names, *heads), zip(*rows, strict=True), strict=True))
    return Sweep(columns | results, state["estimates"].reshape(len(rows), -1) if keep else None)
