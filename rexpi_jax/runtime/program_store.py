"""Compiled programs on disk. JAX's own cache saves compiling, and this saves tracing and lowering too.

Only the command uses it, since it owns its process: there, a program depends on nothing but what its key holds.
"""

import hashlib
import os
import pickle
import platform
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable  # the stable `jax.export` keeps no machine code

_DIGEST_BYTES = 32


class ProgramStore:
    """A folder of programs. It is never essential: what cannot be read or written is compiled."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def compiled(self, key: str, device: jax.Device, compile_now: Callable[[], Any]) -> jax.stages.Compiled:
        """The program that `key` describes."""
        name = hashlib.sha256(f"{_environment()} {device} {device.device_kind} {key}".encode()).hexdigest()
        path = self.folder / f"{name}-cache"
        with suppress(Exception):
            return _read(path, device)
        program = compile_now()
        with suppress(Exception):
            _write(path, program)
        return program


@cache
def _environment() -> str:
    """All that a program depends on besides its function and its arguments."""
    package = Path(__file__).parent.parent
    files = [path for path in sorted(package.rglob("*.*")) if path.suffix != ".pyc"]
    source = [(path.name, path.stat().st_size, path.stat().st_mtime_ns) for path in files]
    settings = sorted(item for item in os.environ.items() if item[0].startswith(("JAX_", "XLA_")))
    processor = platform.node(), np.show_config("dicts")["SIMD Extensions"]
    return repr((package, source, jax.__version__, jaxlib.__version__, platform.python_version(), settings, processor))


def _read(path: Path, device: jax.Device) -> jax.stages.Compiled:
    content = path.read_bytes()
    digest, stored = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
    if hashlib.sha256(stored).digest() != digest:  # damaged machine code could crash the process
        raise ValueError(f"{path} is damaged.")
    code, arguments, results = pickle.loads(stored)
    return serialize_executable.deserialize_and_load(code, arguments, results, device.client, [device])


def _write(path: Path, program: jax.stages.Compiled) -> None:
    stored = pickle.dumps(serialize_executable.serialize(program))
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    draft = path.with_name(f"{path.name}-{os.getpid()}")
    try:
        draft.write_bytes(hashlib.sha256(stored).digest() + stored)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
