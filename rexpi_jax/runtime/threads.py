"""Work on other threads. Unlike Python's executors, these still start after the main script has ended."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import Any

import jax

from .tracing import T


def fulfil(future: Future[T], work: Callable[[], T]) -> None:
    try:
        future.set_result(work())
    except BaseException as error:
        future.set_exception(error)


def started(work: Callable[[], T]) -> Future[T]:
    """`work`, on a thread of its own."""
    future: Future[T] = Future()
    threading.Thread(target=fulfil, args=(future, work)).start()
    return future


def on_threads(function: Callable[[Any], T], pieces: list[Any]) -> list[T]:
    """A jitted function of each piece, all at once. The programs that one thread starts would run in turn."""
    first = function(pieces[0])  # it compiles once, and does not wait for the result
    if len(pieces) == 1:
        return [first]
    x64, device = jax.enable_x64.value, jax.default_device.value

    def work(piece: Any) -> T:
        with jax.enable_x64(x64), jax.default_device(device):
            return jax.block_until_ready(function(piece))

    others = [started(partial(work, piece)) for piece in pieces[1:]]
    return [first, *(future.result() for future in others)]
