"""Work on every core, in a way that Ctrl-C can stop."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor

import jax
import numpy as np

from .precision import own_settings, platform
from .types import T, U

_worker = threading.local()


def cores() -> int:
    """XLA gives a small call one core, so the one CPU device gets a thread for each."""
    if platform() != "cpu" or jax.local_device_count() > 1 or hasattr(_worker, "stop"):
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def stop_if_asked() -> None:
    """Python interrupts only the main thread, so long work in another must call this often."""
    if hasattr(_worker, "stop") and _worker.stop.is_set():
        raise CancelledError


def in_threads(f: Callable[[T], U], items: Sequence[T]) -> Iterator[U]:
    """f of each item, in order."""
    if len(items) == 1 or cores() == 1:
        yield from map(f, items)
        return
    pool, stop = ThreadPoolExecutor(cores()), threading.Event()
    device, double, errors = jax.default_device.value, jax.enable_x64.value, np.geterr()

    def as_the_caller(item: T) -> U:
        """The settings of JAX and of NumPy belong to a thread."""
        _worker.stop = stop
        with (
            jax.default_device(device),
            jax.enable_x64(double),
            own_settings(),
            np.errstate(**errors),
        ):
            return f(item)

    try:
        yield from pool.map(as_the_caller, items)
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)
