"""Where a computation runs: in the caller's JAX program, or on its own in float64."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from .durations import check_for_durations
from .types import Array, Index, T, U, Values


def is_traced(tree: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def known_values(x: ArrayLike) -> np.ndarray:
    """The entries that a check can look at: none, if x is traced or spread over several hosts.

    They are in NumPy, because under `jit` even a comparison of a constant JAX array is traced.
    """
    if is_traced(x) or not getattr(x, "is_fully_addressable", True):
        return np.empty(0)
    return np.ravel(np.asarray(x))


def may_be_positive(x: ArrayLike, or_zero: bool = False) -> bool:
    """Whether all that is known of x is finite and above 0."""
    known = known_values(x)
    return bool(((known >= 0 if or_zero else known > 0) & (known < np.inf)).all())


def is_resident(tree: object) -> bool:
    """Whether any of it lives on an accelerator, or on more than the one CPU device."""
    arrays = (x for x in jax.tree.leaves(tree) if isinstance(x, jax.Array) and not is_traced(x))
    return any(d.platform != "cpu" or d.id for x in arrays for d in x.devices())


def platform() -> str:
    """Of the device on which new work runs."""
    device = jax.default_device.value
    return str(getattr(device, "platform", device) or jax.default_backend()).lower()


def namespace(*arrays: object) -> ModuleType:
    """`jax.numpy` if any argument holds a JAX array, else `numpy`."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(arrays)) else np


def module_of(x: object) -> ModuleType:
    """The same for one array, and quicker."""
    return np if isinstance(x, np.ndarray | np.generic) else jnp


def constant(tree: T) -> T:
    """With no gradient. NumPy arrays stay as they are."""
    return jax.lax.stop_gradient(tree) if is_traced(tree) else tree


def widest_float() -> np.dtype:
    return np.dtype("float32" if platform() in ("tpu", "metal") else "float64")


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """Whatever the caller has set, our arrays broadcast and promote, and our matrix products keep
    every digit: by default a GPU rounds their factors to ten bits."""
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.default_matmul_precision("highest"),
    ):
        yield


@contextlib.contextmanager
def standalone(dtype: DTypeLike | None = None) -> Iterator[None]:
    """Evaluate now and at full precision, even inside someone else's `jit`.

    No traced value may enter: changing precision around one silently truncates it.
    """
    dtype = widest_float() if dtype is None else np.dtype(dtype)
    has_mesh = not jax.sharding.get_abstract_mesh().empty
    try:
        with (
            jax.core.eval_context(),
            jax.enable_x64(dtype == np.float64),
            own_settings(),
            jax.set_mesh(None) if has_mesh else contextlib.nullcontext(),
        ):
            yield
    except jax.errors.UnexpectedTracerError as error:
        raise TypeError(
            "A family reads, from outside itself, a value that jit, vmap or grad is tracing. Make "
            "that value a parameter of the family, and hold it in a fit with `fixed=`."
        ) from error


def with_automatic_sharding(f: Callable[[U], T], inputs: U, batch: int) -> T:
    """f(inputs), where the caller's mesh may have explicit axes. Each result is sharded as the
    first input is on its `batch` leading axes."""
    first = jax.typeof(jax.tree.leaves(inputs)[0])
    meshes = jax.sharding.get_abstract_mesh(), first.sharding.mesh
    mesh = next((x for x in meshes if x.explicit_axes), None)
    if mesh is None:
        return f(inputs)
    layout = jax.sharding.PartitionSpec(*first.sharding.spec[:batch] if first.ndim > batch else ())
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(f, out_sharding=layout)(inputs)


def indexed(x: Array, index: Index) -> Array:
    """x[index], which JAX refuses along an explicit axis of a mesh."""
    if not (isinstance(x, jax.Array) and jax.typeof(x).sharding.mesh.explicit_axes):
        return x[index]
    mesh = (jax.typeof(x) if is_traced(x) else x).sharding.mesh  # type: ignore[union-attr]
    whole = jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec())
    return x.at[index].get(out_sharding=whole)


def is_float(leaf: object) -> bool:
    return isinstance(leaf, float) or (
        hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating)
    )


def callers_float(tree: object) -> np.dtype:
    """The precision of the JAX arrays in `tree`; NumPy constants do not widen it."""
    floats = [x for x in jax.tree.leaves(tree) if isinstance(x, jax.Array) and is_float(x)]
    return jnp.promote_types(jnp.result_type(*floats, float if not floats else 0.0), jnp.float32)


def cast_floats(tree: T, dtype: DTypeLike, xp: ModuleType = jnp) -> T:
    return jax.tree.map(lambda x: xp.asarray(x, dtype) if is_float(x) else x, tree)


def aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An empty NumPy array that XLA's CPU reads in place. Others it would copy."""
    size = math.prod(shape) * dtype.itemsize
    memory = np.empty(size + 64, np.uint8)
    first = -memory.ctypes.data % 64
    return memory[first : first + size].view(dtype).reshape(shape)


def to_numpy(tree: T) -> T:
    return jax.tree.map(lambda x: np.array(x)[()], tree)


def as_real(values: Values) -> Array:
    """Numbers as a floating array, in JAX only if they are there already."""
    if isinstance(values, np.ndarray | jax.Array) and is_float(values):
        return values
    xp = namespace(values)
    if xp is np and not isinstance(values, int | float):
        check_for_durations(np.asarray(values))
    return xp.asarray(values, dtype=float)[()]


def evaluate(function: Callable[..., T], /, *args: object, **static: object) -> T:
    """JAX arrays in, JAX out, in their precision. Otherwise float64, returned as NumPy."""
    if namespace(args) is jnp:
        with own_settings():
            return function(*cast_floats(args, callers_float(args)), **static)
    with standalone():
        # JAX remembers how it converted an array, perhaps to 32 bits. A view is new to it.
        views = jax.tree.map(lambda x: x.view() if isinstance(x, np.ndarray) else x, args)
        return to_numpy(function(*cast_floats(views, widest_float(), np), **static))


@functools.cache
def _epsilon(dtype: np.dtype) -> float:
    return float(jnp.finfo(dtype).eps)


def epsilon(x: ArrayLike) -> float:
    return _epsilon(getattr(x, "dtype", None) or jnp.result_type(x))


def by_precision(x: ArrayLike, double: float, single: float) -> float:
    if getattr(x, "dtype", None) == np.float64 and jax.enable_x64.value:  # The quick way to tell.
        return double
    return double if jnp.result_type(x) == jnp.float64 else single


def running_maximum(x: Array) -> Array:
    """Along the last axis."""
    return (
        jax.lax.cummax(x, x.ndim - 1) if isinstance(x, jax.Array) else np.maximum.accumulate(x, -1)
    )
