"""Traced programs, kept beside JAX's compilation cache.

That cache is looked up by the traced program, so it spares compiling but not tracing, which for a
fit takes nearly as long. Here the program is looked up by all that it is traced from.
"""

import contextlib
import hashlib
import io
import pickle
import sys
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox
import jax
import jaxlib
import numpy as np

from .._atomic import replacing

# Code that the key covers, by its source or its version. A user's own may change unseen.
_COVERED = {"jaxhaz", "equinox", "jax", "jaxlib", "numpy", "builtins", "copyreg"}
_VERSIONS = sys.version, *(package.__version__ for package in (equinox, jax, jaxlib, np))
# Read at import, since the files may be upgraded under a running process.
_SOURCE = [
    hashlib.sha256(path.read_bytes()).digest()
    for path in sorted(Path(__file__).parents[1].rglob("*.py"))
]


class _KeyPickler(pickle.Pickler):
    def reducer_override(self, item: Any) -> Any:
        named = isinstance(item, type | types.FunctionType | types.BuiltinFunctionType)
        if named and str(item.__module__).partition(".")[0] not in _COVERED:
            raise pickle.PicklingError(f"{item} is not covered.")
        return NotImplemented


def _folder() -> Path | None:
    """The compilation cache, if it is on this machine and programs have one device to run on."""
    settings = jax.config.values
    folder = settings["jax_enable_compilation_cache"] and settings["jax_compilation_cache_dir"]
    alone = jax.device_count() == 1 and settings["jax_default_device"] is None
    return Path(folder, "traced") if folder and "://" not in folder and alone and _SOURCE else None


def _key(identity: Any, arguments: Any) -> str:
    leaves, tree = jax.tree.flatten(arguments)
    context = (
        jax.default_backend(),
        sorted(jax.config.values.items()),
        [jax.typeof(x) for x in leaves],
    )
    pickler = _KeyPickler(key := io.BytesIO())
    pickler.fast = True  # So that equal objects give equal bytes, shared or not.
    pickler.dump((_SOURCE, _VERSIONS, identity, tree, repr(context)))
    return hashlib.sha256(key.getvalue()).hexdigest()


def _seal(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def _read(path: Path) -> bytes | None:
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if stored[:32] == _seal(path, stored[32:]):
            return stored[32:]
    return None


def _trace(f: Callable[[Any], Any], arguments: Any, path: Path) -> bytes:
    leaves, tree = jax.tree.flatten(arguments)
    results: list[Any] = []

    def flat(*leaves: Any) -> Any:
        results[:] = jax.tree.flatten(f(jax.tree.unflatten(tree, leaves)))
        return results[0]

    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves]
    program = jax.export.export(jax.jit(flat))(*shapes).serialize()
    content = pickle.dumps((program, results[1]))
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as file:
            file.write(_seal(path, content) + content)
    return content


def kept(f: Callable[[Any], Any], identity: Any) -> Callable[[Any], Any]:
    """f, to go under `jit` alone. It must be pure, and `identity` must determine it.

    It must return arrays in plain or named tuples: an Equinox module's structure does not pickle.
    """

    def kept_program(arguments: Any) -> Any:
        if (folder := _folder()) is None:
            return f(arguments)
        try:
            path = folder / _key(identity, arguments)
            stored, tree = pickle.loads(_read(path) or _trace(f, arguments, path))
            program = jax.export.deserialize(stored)
        except Exception:  # It cannot be kept. If f itself is at fault, it will say so again.
            return f(arguments)
        return jax.tree.unflatten(tree, program.call(*jax.tree.leaves(arguments)))

    return kept_program
