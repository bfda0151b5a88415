"""Put off the collection of garbage during work that makes many objects and frees few."""

import contextlib
import gc
import threading
from collections.abc import Iterator

_lock = threading.Lock()
_found: list[bool] = []  # Whether collection was on, as each pause that is in progress began.


@contextlib.contextmanager
def collecting_later() -> Iterator[None]:
    """While JAX imports or traces, Python would search its whole heap again and again."""
    with _lock:
        _found.append(gc.isenabled())
        gc.disable()
    try:
        yield
    finally:
        with _lock:
            if _found.pop() and not _found:
                gc.enable()
