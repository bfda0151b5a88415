"""Map a function over many members, in pieces that suit the hardware."""

import functools
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jax.sharding import Mesh, PartitionSpec

from .kept import kept
from .precision import Array, standalone

Member = Callable[[Any], Any]

USUAL_WORK = 18


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def block_size(rows: int, work: int = USUAL_WORK) -> int:
    """How many members to vectorise, of so many rows with so many passes over each. On a CPU few:
    they stay in cache, and a slow member holds back only its own block."""
    return max(1, 76_800 // (rows * work) if on_cpu() else 2**22 // rows)


def round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


def power_of_four(count: int) -> int:
    return 1 << round_up((count - 1).bit_length(), 2)


def map_blocks(f: Member, members: Any, block: int) -> Any:
    """`vmap` within blocks and a loop across them, over the leading axis."""
    count = len(jax.tree.leaves(members)[0])
    if count == 1:
        return jax.tree.map(lambda y: y[None], f(jax.tree.map(lambda x: x[0], members)))
    if count <= block:
        return jax.vmap(f)(members)

    def split(x: Array) -> Array:
        padding = [(0, round_up(count, block) - count)] + [(0, 0)] * (x.ndim - 1)
        return jnp.pad(x, padding, mode="edge").reshape(-1, block, *x.shape[1:])

    results = lax.map(lambda part: map_blocks(f, part, block), jax.tree.map(split, members))
    return jax.tree.map(lambda y: y.reshape(y.shape[0] * block, *y.shape[2:])[:count], results)


@custom_vmap
def _for_any_member(flag: Array) -> Array:
    return flag


_for_any_member.def_vmap(lambda _, batched, flags: (_for_any_member(flags.any(0)), False))


def choose(condition: Array, a: Any, b: Any) -> Any:
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), a, b)


def only_if(needed: Array, compute: Callable[[], Any], otherwise: Any) -> Any:
    """Like `lax.cond`, but under `vmap` too it costs nothing unless some member needs it."""
    return lax.cond(
        _for_any_member(needed), lambda: choose(needed, compute(), otherwise), lambda: otherwise
    )


def _compiler_options(large: bool, threaded: bool) -> dict[str, Any]:
    """For large work, the widest vectors. For small, the code generator that compiles in half
    the time, in the one release of JAX that still has it."""
    if not on_cpu():
        return {}
    if not (large or threaded):
        old = jax.__version_info__[:2] == (0, 10)
        return {"xla_cpu_use_fusion_emitters": False} if old else {}
    wide = {
        "xla_cpu_prefer_vector_width": 512,
        "xla_cpu_experimental_ynn_fusion_type": "",
        "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    }
    # Where each core has a call of its own, XLA's threads would only get in its way.
    alone = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
    return wide | alone if threaded else wide


@functools.lru_cache(maxsize=256)
def _compile(f: Member, block: int, sharded: bool, threaded: bool, keep: bool) -> Member:
    mapped: Member = functools.partial(map_blocks, f, block=block)
    if sharded:
        mesh, rows = Mesh(np.array(jax.local_devices()), ("members",)), PartitionSpec("members")
        mapped = jax.shard_map(mapped, mesh=mesh, in_specs=rows, out_specs=rows, check_vma=False)
    elif keep:
        mapped = kept(mapped, (f, block))
    return jax.jit(mapped, compiler_options=_compiler_options(block == 1, threaded))


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(f: Member, items: Iterable[Any]) -> Iterator[Any]:
    """f of each item, in order. XLA gives small work one core, so one CPU gets many threads."""
    pool = ThreadPoolExecutor(_cores() if on_cpu() and jax.local_device_count() == 1 else 1)
    try:
        yield from pool.map(f, items)
    finally:
        pool.shutdown(cancel_futures=True)


def map_host(
    f: Member,
    members: Any,
    block: int,
    dtype: Any,
    prepare: Member = lambda x: x,
    work: int = USUAL_WORK,
    keep: bool = False,
) -> Any:
    """Map a hashable f over NumPy members on all local devices, with few distinct shapes.

    `prepare` runs on the host, on each piece before it is sent. `keep` lets a later process skip
    tracing f, which must then have no side effect.
    """
    count = len(jax.tree.leaves(members)[0])
    devices = jax.local_device_count() if count > 1 else 1
    share = -(-count // devices)
    # Light work has large blocks, and a call costs as much as one of them.
    fewest, most = (3, 10) if work <= 3 else (6, 6)
    many = on_cpu() and share >= 2 * fewest * block
    blocks = most if share >= 1.75 * most * block * _cores() else fewest
    rows = devices * (blocks * block if many else min(block, power_of_four(share)))
    function = _compile(f, block, devices > 1, many, keep)

    def call(first: int) -> Any:
        whole = first + rows <= count
        index = slice(first, first + rows) if whole else np.arange(first, first + rows) % count
        piece = prepare(jax.tree.map(lambda x: x[index], members))
        with standalone(dtype):
            return jax.tree.map(np.asarray, function(piece))

    pieces = [call(0)] if count <= rows else list(in_threads(call, range(0, count, rows)))
    return jax.tree.map(lambda *ys: np.concatenate(ys)[:count], *pieces)
