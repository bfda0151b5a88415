"""The one cache of compiled programs. It is bounded, and keyed by what each program computes."""

import collections
import contextlib
import dataclasses
import functools
import os
import threading
from collections.abc import Callable, Hashable
from typing import Generic, Literal, ParamSpec

import equinox as eqx
import jax
import numpy as np
from jax.tree_util import PyTreeDef

from .._garbage import collecting_later
from .forms import Form, form
from .precision import platform
from .threads import allowed_cores, start_compiling_ahead
from .tracing import ClosesOverTracerError
from .types import T

Option = bool | int | str
# The work ahead of a program.
Effort = Literal[
    "tiny",  # A few calls on a few numbers.
    "small",  # One thread's calls, on few data sets.
    "large",  # One call at a time, which XLA may share among the cores.
    "brief",  # Calls on every core, for about as long as compiling takes.
    "threaded",  # Many calls on every core.
    "heavy",  # The same, of a kernel with few parameters.
]
Arguments = ParamSpec("Arguments")

MOST_PROGRAMS = 128
_TINY = 1024  # Numbers in a call, up to which optimising takes longer than thousands of calls.
# This code generator compiles in half the time, in the one release of JAX that still has it.
_QUICK = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__[:2] == (0, 10) else {}
_PLAIN: dict[str, Option] = {
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
}
_WIDE: dict[str, Option] = {**_PLAIN, "xla_cpu_prefer_vector_width": 512}
_UNOPTIMISED: dict[str, Option] = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion,simplify-while-loops,"
    "while-loop-constant-sinking,while-loop-trip-count-annotator,cpu-parallel-task-assigner",
}
# Where each core has a call of its own, XLA's threads would only get in its way.
_THREADED: dict[str, Option] = {
    **_WIDE,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    # By default the code is cut into 32 parts, and each part costs time to set up.
    "xla_cpu_parallel_codegen_split_count": min(allowed_cores(), 32),
}
# Higher levels take a quarter longer to compile, and gain nothing. A user's own choice stands.
_LEVEL = "xla_backend_optimization_level"
_LIGHT: dict[str, Option] = {} if _LEVEL in os.environ.get("XLA_FLAGS", "") else {_LEVEL: 1}
_OPTIONS: dict[Effort, dict[str, Option]] = {
    "tiny": {**_QUICK, **_PLAIN, **_UNOPTIMISED},
    "small": {**_QUICK},
    "brief": {**_QUICK, **_THREADED, **_LIGHT},
    "large": _WIDE,
    "threaded": _THREADED,
    "heavy": {**_QUICK, **_THREADED},
}
_FORMS: dict[Effort, Form] = {"tiny": Form.SHORTEST}
_FORMS |= {"brief": Form.ONE_LOOP, "heavy": Form.UNROLLED} if _QUICK else {}


@functools.cache
def _supported(options: tuple[tuple[str, Option], ...]) -> dict[str, Option]:
    """Those that this release of XLA still has. They only save time."""
    try:
        with jax.core.eval_context():
            jax.jit(lambda: None, compiler_options=dict(options)).lower().compile()
    except jax.errors.JaxRuntimeError:
        each = (_supported((option,)) for option in options if len(options) > 1)
        return {name: value for found in each for name, value in found.items()}
    return dict(options)


@functools.singledispatch
def identity(x: object) -> Hashable:
    """Equal for two settings only if they lead to the same program. Families register theirs."""
    if dataclasses.is_dataclass(x) and not isinstance(x, type):
        fields = (field.name for field in dataclasses.fields(x) if field.compare)
        return type(x), *(identity(getattr(x, name)) for name in fields)
    return x


@identity.register
def _(x: tuple) -> Hashable:
    return tuple(map(identity, x))


@identity.register
def _(x: PyTreeDef) -> Hashable:
    return _structure(x.unflatten([0.0] * x.num_leaves))


def _has_identity(node: object) -> bool:
    if not isinstance(node, eqx.Module):
        return False
    return identity.dispatch(type(node)) is not identity.dispatch(object)


def _structure(tree: object) -> Hashable:
    nodes, outline = jax.tree.flatten(tree, is_leaf=_has_identity)
    return outline, *(identity(x) for x in nodes if isinstance(x, eqx.Module))


class Keyed(Generic[T]):
    """A setting with its identity worked out once, since that traces any family of a user's."""

    def __init__(self, value: T) -> None:
        self.value = value

    @functools.cached_property
    def key(self) -> Hashable:
        try:
            return identity(self.value)
        except ClosesOverTracerError:
            return object()


@identity.register
def _(x: Keyed) -> Hashable:
    return x.key


class _Entry:
    """A compiled function of flat arguments."""

    def __init__(self, effort: Effort | None) -> None:
        self.source = threading.local()  # What to trace, which only a call in progress holds.
        self.first_call, self.is_ready = threading.RLock(), False
        options = _supported(tuple(_OPTIONS[effort].items())) if effort else None
        source = self.source
        self.jitted = jax.jit(lambda *leaves: source.function(*leaves), compiler_options=options)


_entries: collections.OrderedDict[object, _Entry] = collections.OrderedDict()
_lock = threading.Lock()


def _entry(key: object, effort: Effort | None) -> _Entry:
    with _lock:
        entry = _entries.get(key)
        if entry is None:
            entry = _entries[key] = _Entry(effort)
            if len(_entries) > MOST_PROGRAMS:
                _entries.popitem(last=False)
        _entries.move_to_end(key)
        return entry


def program(
    f: Callable[..., T],
    settings: tuple[object, ...],
    like: tuple[object, ...],
    effort: Effort | None,
) -> Callable[..., T]:
    """f(*settings, *args), compiled, as a function of the leaves of `args` that are `like` these.

    f must read nothing that can change but its arguments. With an `effort`, the result cannot be
    called under a transformation.
    """
    leaves = jax.tree.leaves(like)
    structure = jax.tree.structure(like)
    plain = [x.value if isinstance(x, Keyed) else x for x in settings]
    effort = effort if platform() == "cpu" else None

    def function(*leaves: object) -> T:
        with form(_FORMS.get(effort, Form.VECTORISED) if effort else form.value):
            return f(*plain, *jax.tree.unflatten(structure, leaves))

    types = tuple((np.shape(x), getattr(x, "dtype", type(x))) for x in leaves)
    try:
        key: object = f, identity(settings), _structure(like), types, jax.enable_x64.value, effort
    except ClosesOverTracerError:
        return function
    entry = _entry(key, effort)

    def call(*leaves: object) -> T:
        entry.source.function = function
        try:
            if entry.is_ready:
                return entry.jitted(*leaves)
            # Other threads wait for this one to compile.
            with entry.first_call, collecting_later():
                if effort and not entry.is_ready:
                    entry.jitted.lower(*leaves)  # JAX keeps this, and the rest needs no Python.
                    start_compiling_ahead()
                result = entry.jitted(*leaves)
                entry.is_ready = True
                return result
        finally:
            entry.source.function = None

    return call


def _with_keywords(
    f: Callable[..., T], keywords: tuple[tuple[str, object], ...], *args: object
) -> T:
    return f(*args, **dict(keywords))


def jit(f: Callable[Arguments, T]) -> Callable[Arguments, T]:
    """Like `jax.jit`, for a function that may be given a user's family. Keywords are static."""

    @functools.wraps(f)
    def wrapper(*args: Arguments.args, **keywords: Arguments.kwargs) -> T:
        leaves = jax.tree.leaves(args)
        concrete = not any(isinstance(x, jax.Array) for x in leaves)
        tiny = concrete and sum(map(np.size, leaves)) <= _TINY
        settings = f, tuple(keywords.items())
        with jax.core.eval_context() if tiny else contextlib.nullcontext():
            return program(_with_keywords, settings, args, "tiny" if tiny else None)(*leaves)

    return wrapper
