"""Traced programs, kept beside JAX's compilation cache.

That cache is looked up by the traced program, so it spares compiling but not tracing, which for a
fit takes nearly as long. Here the program is looked up by all that it is traced from.
"""

import contextlib
import hashlib
import io
import os
import pickle
import sys
import types
from collections.abc import Callable
from pathlib import Path
from types import NotImplementedType
from typing import cast

import equinox
import jax
import jaxlib
import numpy as np
from jax.export import Exported, deserialize, export

from .._atomic import replacing
from .types import Arrays, T, U

# Code that the key covers, by its source or its version. A user's own may change unseen.
_COVERED = {"jaxhaz", "equinox", "jax", "jaxlib", "numpy", "builtins", "copyreg"}
_VERSIONS = sys.version, *(package.__version__ for package in (equinox, jax, jaxlib, np))
# Read at import, since the files may be upgraded under a running process.
_SOURCE = [
    hashlib.sha256(path.read_bytes()).digest()
    for path in sorted(Path(__file__).parents[1].rglob("*.py"))
]


class _KeyPickler(pickle.Pickler):
    """Its bytes are only hashed: no pickle is stored or loaded."""

    def reducer_override(self, item: object) -> NotImplementedType:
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


def _key(identity: object, arguments: object) -> str:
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


def _seal(path: Path, content: bytes | bytearray) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def _is_private(folder: Path) -> bool:
    """An entry is code that will be run, so no one else may be able to write one."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
        if hasattr(os, "getuid") and status.st_uid != os.getuid():
            return False
        if hasattr(os, "getuid") and status.st_mode & 0o077:
            folder.chmod(0o700)
            for entry in folder.iterdir():
                entry.unlink()
    except OSError:
        return False
    return True


def _read(path: Path) -> Exported | None:
    with contextlib.suppress(Exception):  # Whatever is wrong with it, it will be replaced.
        stored = path.read_bytes()
        if stored[:32] == _seal(path, stored[32:]):
            return deserialize(bytearray(stored[32:]))
    return None


def _trace(f: Callable[[T], object], arguments: T, path: Path) -> Exported:
    leaves, tree = jax.tree.flatten(arguments)
    flat = jax.jit(lambda *leaves: tuple(cast(Arrays, f(jax.tree.unflatten(tree, leaves)))))
    content = export(flat)(*(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves)).serialize()
    with contextlib.suppress(OSError), replacing(path) as file:
        file.write(_seal(path, content) + content)
    return deserialize(content)


def kept(f: Callable[[T], U], identity: object, result: type) -> Callable[[T], U]:
    """f, to go under `jit` alone. It must be pure, `identity` must determine it, and it must
    return arrays in the named tuple `result`."""

    def kept_program(arguments: T) -> U:
        if (folder := _folder()) is None:
            return f(arguments)
        try:
            path = folder / _key(identity, arguments)
            program = _is_private(folder) and (_read(path) or _trace(f, arguments, path))
        except Exception:  # It cannot be kept. If f itself is at fault, it will say so again.
            program = False
        return result(*program.call(*jax.tree.leaves(arguments))) if program else f(arguments)

    return kept_program
