"""Map a function over many members, in pieces that suit the hardware."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.typing import DTypeLike

from .precision import own_settings, platform, standalone
from .programs import Effort, Keyed, program
from .threads import cores, in_threads
from .types import Array, T, U

USUAL_WORK = 18


def on_cpu() -> bool:
    return platform() == "cpu"


def is_one_cpu() -> bool:
    """Whether new work goes to a single CPU device."""
    return on_cpu() and (jax.default_device.value is not None or jax.local_device_count() == 1)


def block_size(rows: int, work: int = USUAL_WORK) -> int:
    """How many members to vectorise, of so many rows with so many passes over each. On a CPU few:
    they stay in cache, and a slow member holds back only its own block."""
    return max(1, 76_800 // (rows * work) if on_cpu() else 2**22 // rows)


def round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


def evened(count: int, block: int) -> int:
    """A block of about this size that leaves least to pad, since padding copies every member."""
    near = range(min(-(-3 * block // 4), count), min(4 * block // 3, count) + 1)
    return min(near, key=lambda size: (-count % size, abs(size - block)))


def power_of_four(count: int) -> int:
    return 1 << round_up((count - 1).bit_length(), 2)


def map_blocks(f: Callable[[T], U], members: T, block: int) -> U:
    """`vmap` within blocks and a loop across them, over the leading axis."""
    count = len(jax.tree.leaves(members)[0])
    if count == 1:
        return jax.tree.map(lambda y: y[None], f(jax.tree.map(lambda x: x[0], members)))
    if count <= block:
        return jax.vmap(f)(members)

    def split(x: Array) -> Array:
        padding = [(0, round_up(count, block) - count)] + [(0, 0)] * (x.ndim - 1)
        return jnp.pad(x, padding, mode="edge").reshape(-(-count // block), block, *x.shape[1:])

    results = lax.map(lambda part: map_blocks(f, part, block), jax.tree.map(split, members))
    return jax.tree.map(lambda y: y.reshape(y.shape[0] * block, *y.shape[2:])[:count], results)


@custom_vmap
def _for_any_member(flag: Array) -> Array:
    return flag


_for_any_member.def_vmap(lambda _, batched, flags: (_for_any_member(flags.any(0)), False))


def when_mapped(one: Callable[[T], U], many: Callable[[T], U]) -> Callable[[T], U]:
    """`one`, but under any nest of `vmap`s it is `many`, of all the members on a first axis."""

    def filled(size: int, batched: list[object], members: T) -> T:
        def fill(has: bool, x: Array) -> Array:
            return x if has else jnp.broadcast_to(x, (size, *jnp.shape(x)))

        return jax.tree.map(fill, batched[0], members)

    def of_many(size: int, batched: list[object], members: T) -> tuple[U, object]:
        found = flat(filled(size, batched, members))
        return found, jax.tree.map(lambda _: True, found)

    def of_more(size: int, batched: list[object], members: T) -> tuple[U, object]:
        members = filled(size, batched, members)
        count = size * jax.tree.leaves(members)[0].shape[1]
        found = flat(jax.tree.map(lambda x: x.reshape(count, *x.shape[2:]), members))
        found = jax.tree.map(lambda y: y.reshape(size, count // size, *y.shape[1:]), found)
        return found, jax.tree.map(lambda _: True, found)

    single, flat = custom_vmap(one), custom_vmap(own_settings()(many))
    single.def_vmap(of_many)
    flat.def_vmap(of_more)
    return single


def in_blocks(f: Callable[[T], U], block: int) -> Callable[[T], U]:
    """f, which a wide `vmap` then runs a block at a time, within the cache."""
    once = jax.jit(f)  # To trace it once.

    def many(members: T) -> U:
        return map_blocks(once, members, evened(len(jax.tree.leaves(members)[0]), block))

    return when_mapped(once, many)


def in_turn(f: Callable[[T], U], members: T) -> U:
    """Map work whose length varies. On a CPU no member then waits for another."""
    return lax.map(f, members) if on_cpu() else jax.vmap(f)(members)


def choose(condition: Array, a: T, b: T) -> T:
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), a, b)


def while_each(going: Callable[[T], Array], advance: Callable[[T], T], state: T, like: Array) -> T:
    """`lax.while_loop`, for a state that soon differs among the members just as `like` does.

    `vmap` would trace the loop again for each part of the state that it found to differ.
    """
    either = like.ravel()[0] > 0
    return lax.while_loop(going, advance, jax.tree.map(lambda x: lax.select(either, x, x), state))


def only_if(needed: Array, compute: Callable[[], T], otherwise: T) -> T:
    """Like `lax.cond`, but under `vmap` too it costs nothing unless some member needs it."""
    return lax.cond(
        _for_any_member(needed), lambda: choose(needed, compute(), otherwise), lambda: otherwise
    )


def _over_members(f: Callable[[T], U], block: int, mesh: Mesh | None, members: T) -> U:
    mapped: Callable[[T], U] = functools.partial(map_blocks, f, block=block)
    if mesh:
        rows = PartitionSpec("members")
        mapped = jax.shard_map(mapped, mesh=mesh, in_specs=rows, out_specs=rows, check_vma=False)
    return mapped(members)


def _run(
    f: Keyed[Callable[[T], U]], block: int, mesh: Mesh | None, effort: Effort, members: T
) -> U:
    return program(_over_members, (f, block, mesh), (members,), effort)(*jax.tree.leaves(members))


def _mesh(devices: Sequence[object]) -> Mesh | None:
    return Mesh(np.array(devices), ("members",)) if len(devices) > 1 else None


def map_host(
    f: Callable[[T], U],
    members: T,
    block: int,
    dtype: DTypeLike,
    prepare: Callable[[T], T] = lambda x: x,
    work: int = USUAL_WORK,
) -> U:
    """Map a hashable f over NumPy members on all local devices, with few distinct shapes.

    `prepare` runs on the host, on each piece before it is sent.
    """
    count = len(jax.tree.leaves(members)[0])
    chosen = jax.default_device.value is not None
    devices = jax.local_device_count() if count > 1 and not chosen else 1
    share = -(-count // devices)
    # Light work has large blocks, and a call costs as much as one of them.
    fewest, most = (3, 10) if work <= 3 else (6, 6)
    many = on_cpu() and share >= 2 * fewest * block
    blocks = most if share >= 1.75 * most * block * cores() else fewest
    # Half blocks share a few out more evenly among the cores.
    few = min(-(-block // 2) if on_cpu() else block, power_of_four(share))
    rows = devices * (blocks * block if many else few)
    # Optimising takes longer than thousands of tiny calls.
    small: Effort = "tiny" if count == 1 and block * work >= 256 else "small"
    busy = many or (on_cpu() and share > block > 1)
    threaded: Effort = "brief" if share <= 2**13 else "threaded"
    effort: Effort = threaded if busy else "large" if block == 1 else small
    mesh = _mesh(jax.local_devices()[:devices])
    with standalone(dtype):
        keyed = Keyed(f)

    def call(first: int) -> U:
        whole = first + rows <= count
        index = slice(first, first + rows) if whole else np.arange(first, first + rows) % count
        piece = prepare(jax.tree.map(lambda x: x[index], members))
        with standalone(dtype):
            return jax.tree.map(np.asarray, _run(keyed, block, mesh, effort, piece))

    pieces = list(in_threads(call, range(0, count, rows)))
    return jax.tree.map(lambda *ys: np.concatenate(ys)[:count], *pieces)


def map_in_place(f: Callable[[T], U], members: T, block: int, prepare: Callable[[T], T]) -> U:
    """Map a hashable f over members on the devices where they live. Only results come back."""
    leaves = jax.tree.leaves(members)
    homes = (x.devices() for x in leaves if isinstance(x, jax.Array))
    devices = sorted(max(homes, key=lambda x: (len(x), max(d.id for d in x))), key=lambda d: d.id)
    count, whole = len(leaves[0]), Mesh(np.array(devices), ("members",))
    mesh = _mesh(devices) if count > 1 else None
    extra = round_up(count, len(devices)) - count if mesh else 0

    def placed(x: Array) -> Array:
        if extra:
            x = jax.device_put(x, NamedSharding(whole, PartitionSpec()))
            x = jnp.pad(x, [(0, extra)] + [(0, 0)] * (x.ndim - 1), mode="edge")
        # A single data set goes to one device.
        return jax.device_put(
            x, NamedSharding(mesh, PartitionSpec("members")) if mesh else devices[0]
        )

    with jax.default_device(devices[0]):
        found = _run(Keyed(f), block, mesh, "large", prepare(jax.tree.map(placed, members)))
    return jax.tree.map(lambda y: y[:count], jax.device_get(found))
