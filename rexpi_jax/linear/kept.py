"""The owner of all that direct solves keep on the host: orderings and factors, within one limit."""

import atexit
import hashlib
import os
import queue
import threading
import weakref
from collections import OrderedDict, deque
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from functools import cache, partial
from typing import Any, Generic

import numpy as np

from ..runtime.threads import fulfil
from ..runtime.tracing import AnyArray, T

KEPT_BYTES = 2**30
_OBJECT_BYTES = 4096  # of the Python objects around a value
_RECENT = 64  # values that are kept only briefly. A step of an exponential integrator has about twenty shifts.


class _Store:
    """The most recently used values that fit into `KEPT_BYTES`."""

    def __init__(self) -> None:
        self._items: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()
        self._lock = threading.Lock()
        self._brief_keys: deque[Hashable] = deque()
        self.bytes = 0

    def get(self, key: Hashable, make: Callable[[], tuple[T, int]], briefly: bool = False) -> T:
        """`make` gives the value and its bytes, if it is not kept. Of those kept `briefly`, only the last few stay."""
        found = self._items.get(key)
        value, size = found or make()
        with self._lock:
            self._drop(key)
            self._items[key] = value, size
            self.bytes += size + _OBJECT_BYTES
            if briefly and not found:
                self._brief_keys.append(key)
            if len(self._brief_keys) > _RECENT:
                self._drop(self._brief_keys.popleft())
            while self.bytes > KEPT_BYTES:
                self._drop(next(iter(self._items)))
        return value

    def clear(self) -> None:
        with self._lock:
            self._items.clear()
            self._brief_keys.clear()
            self.bytes = 0

    def _drop(self, key: Hashable) -> None:
        if key in self._items:
            self.bytes -= self._items.pop(key)[1] + _OBJECT_BYTES


kept = _Store()


def key_of(*arrays: AnyArray) -> Hashable:
    """Return a key that stands for the entries of these arrays."""
    entries = [(array.dtype, np.asarray(array).tobytes()) for array in arrays]
    sizes = tuple(len(data) for _, data in entries)
    # Hashing takes as long as a solve. Comparing with the last arrays of these sizes is twenty times faster.
    last: list[Any] = kept.get(("last", sizes), lambda: ([(None, None)], sum(sizes)))
    known, key = last[0]
    if known != entries:
        key = tuple((dtype, hashlib.sha1(data, usedforsecurity=False).digest()) for dtype, data in entries)
        last[0] = entries, key
    return key


class ThreadBound(Generic[T]):
    """A value that is made and freed on the owner's thread, and may be used on any.

    SuperLU frees its memory only on the thread that allocated it (SciPy's issue 15921). That thread runs nothing of
    JAX's and waits for nothing, so waiting for it cannot hang.
    """

    def __init__(self, make: Callable[[], T]) -> None:
        self._box: list[T] = []
        if is_exiting():  # no thread may be started then, and the process is about to free it all
            self._box.append(make())
            return
        made: Future[None] = Future()
        jobs, box = _owner_jobs(), self._box
        weakref.finalize(self, jobs.put, box.clear).atexit = False
        jobs.put(partial(fulfil, made, lambda: box.append(make())))
        made.result()

    def use(self, function: Callable[[T], Any]) -> Any:
        return function(self._box[0])


def is_exiting() -> bool:
    """Whether Python is running its `atexit` functions. No thread may be started then."""
    return not any(thread.is_alive() and not thread.daemon for thread in threading.enumerate())


@cache
def _owner_jobs() -> queue.SimpleQueue[Callable[[], None] | None]:
    jobs: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()

    def serve() -> None:
        while (job := jobs.get()) is not None:
            job()

    def retire() -> None:
        """If Python had to clear away a thread that holds SuperLU's memory, the process would end with an error."""
        _owner_jobs.cache_clear()
        jobs.put(None)
        owner.join()

    def free_all() -> None:
        """Free the factors on their own thread before a fork, since the child does not inherit that thread."""
        if owner.is_alive():
            kept.clear()
            done: Future[None] = Future()
            jobs.put(partial(done.set_result, None))
            done.result()

    owner = threading.Thread(target=serve, name="rexpi-jax factors", daemon=True)
    owner.start()
    atexit.register(retire)
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(before=free_all, after_in_child=_owner_jobs.cache_clear)
    return jobs
