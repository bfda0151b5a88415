"""Work on every core, in a way that Ctrl-C can stop."""

import contextlib
import contextvars
import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor

import jax
import numpy as np

from .precision import own_settings, platform
from .types import T, U

_worker = threading.local()
_waiting = contextvars.ContextVar[tuple[threading.Thread, ...]]("waiting", default=())
_starting = threading.Lock()


def allowed_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def cores() -> int:
    """XLA gives a small call one core, so the one CPU device gets a thread for each."""
    if platform() != "cpu" or jax.local_device_count() > 1 or hasattr(_worker, "stop"):
        return 1
    return allowed_cores()


def stop_if_asked() -> None:
    """Python interrupts only the main thread, so long work in another must call this often."""
    if hasattr(_worker, "stop") and _worker.stop.is_set():
        raise CancelledError


@contextlib.contextmanager
def taking_turns(turn: "threading.Lock") -> Iterator[None]:
    """Run Python only while no other thread with this lock does.

    NumPy gives up the interpreter at each operation. Threads of small operations would spend
    longer in passing it to and fro than in working.
    """
    with turn:
        _worker.turn = turn
        try:
            yield
        finally:
            _worker.turn = None


@contextlib.contextmanager
def outside_python() -> Iterator[None]:
    """Let another thread take its turn during long compiled work."""
    turn, _worker.turn = getattr(_worker, "turn", None), None
    if turn:
        turn.release()
    try:
        yield
    finally:
        if turn:
            turn.acquire()
        _worker.turn = turn


def _as_the_caller(f: Callable[[T], U]) -> Callable[[T], U]:
    """For another thread, since the settings of JAX and of NumPy belong to a thread. So do
    context variables, which a user's formula may read."""
    device, double, errors = jax.default_device.value, jax.enable_x64.value, np.geterr()
    context = contextvars.copy_context()

    def work(item: T) -> U:
        with (
            jax.default_device(device),
            jax.enable_x64(double),
            own_settings(),
            np.errstate(**errors),
        ):
            return f(item)

    return lambda item: context.copy().run(work, item)


def _stoppable(f: Callable[[T], U], stop: threading.Event) -> Callable[[T], U]:
    def work(item: T) -> U:
        _worker.stop = stop
        return f(item)

    return _as_the_caller(work)


def in_threads(f: Callable[[T], U], items: Sequence[T]) -> Iterator[U]:
    """f of each item, in order."""
    if len(items) == 1 or cores() == 1:
        yield from map(f, items)
        return
    pool, stop = ThreadPoolExecutor(cores()), threading.Event()
    try:
        yield from pool.map(_stoppable(f, stop), items)
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)


@functools.cache
def _helpers(process: int) -> ThreadPoolExecutor:
    """Threads that are kept, since starting one takes as long as a short call. A fork has none."""
    return ThreadPoolExecutor(allowed_cores())


def at_once(f: Callable[[T], U], items: Sequence[T]) -> list[U]:
    """f of one item for each core, with the first in this thread. f must wait for no thread."""
    if len(items) == 1:
        return [f(items[0])]
    stop = threading.Event()
    others = _helpers(os.getpid()).map(_stoppable(f, stop), items[1:])
    try:
        return [f(items[0]), *others]
    finally:
        stop.set()


@contextlib.contextmanager
def compiling_ahead(*calls: Callable[[], object]) -> Iterator[None]:
    """If anything is compiled in here, another thread makes these calls at the same time.

    Their programs are then ready when they are needed. Results are dropped, and so are errors,
    which the real call will raise. Once all is compiled, this costs nothing.
    """
    stop = threading.Event()

    def make(calls: Sequence[Callable[[], object]]) -> None:
        for call in calls:
            if not stop.is_set():
                with contextlib.suppress(Exception):
                    call()

    thread = threading.Thread(target=_as_the_caller(make), args=[calls])
    token = _waiting.set((*_waiting.get(), thread))
    try:
        yield
        if thread.ident:
            thread.join()
    finally:
        stop.set()
        _waiting.reset(token)


def start_compiling_ahead() -> None:
    """For the moment at which a trace is done, and the compiler will leave Python free."""
    with _starting:
        for thread in _waiting.get():
            if not thread.ident:
                thread.start()
