"""Output files: checked before any work, and replaced only once they are whole."""

import os
import secrets
import shutil
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..runtime.extras import import_extra
from ..sweeps import Sweep

SWEEP_FORMAT_VERSION = 1
TABLE_SUFFIXES = (".csv", ".npz")
_PICTURE_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps")
_ROWS_AT_ONCE = 50_000


def _scratch_beside(path: Path) -> Path:
    return path.with_name(f".rexpi-jax-{secrets.token_hex(6)}.tmp")


def check_output(path: Path, suffixes: Collection[str]) -> None:
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"cannot tell the format of {path}: end its name with one of {', '.join(suffixes)}")
    target = path.resolve()
    if not target.parent.is_dir():
        raise ValueError(f"cannot write {path}: the folder {target.parent} does not exist")
    if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
        raise ValueError(f"cannot write {path}: it is not a writable file")
    scratch = _scratch_beside(target)
    try:
        scratch.touch(exist_ok=False)
    except OSError as error:
        raise OSError(f"cannot write {path}: {error.strerror}") from None
    scratch.unlink()


def check_picture(path: Path | None) -> None:
    if path is not None:
        check_output(path, _PICTURE_SUFFIXES)
        import_extra("matplotlib", "plot")


@contextmanager
def _replacing(path: Path) -> Iterator[IO[bytes]]:
    target = path.resolve()
    scratch = _scratch_beside(target)
    try:
        with scratch.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        scratch.replace(target)
    except OSError as error:
        raise OSError(f"cannot write {path}: {error.strerror or error}. Any earlier file is as it was.") from None
    finally:
        scratch.unlink(missing_ok=True)


def write_table(path: Path, table: Sweep) -> None:
    with _replacing(path) as file:
        if path.suffix.lower() == ".npz":
            np.savez(file, format_version=SWEEP_FORMAT_VERSION, **table._asdict())
            return
        file.write(f"{','.join(table._fields)}\n".encode())
        columns = table._replace(success=table.success.astype(np.int8))
        for first in range(0, len(table.error), _ROWS_AT_ONCE):
            # repr is the shortest text that reads back as the same float.
            rows = zip(*(map(repr, column[first : first + _ROWS_AT_ONCE].tolist()) for column in columns), strict=True)
            file.write("".join(f"{','.join(row)}\n" for row in rows).encode())


def write_picture(path: Path, draw: Callable[[Any], object]) -> None:
    figure = import_extra("matplotlib.figure", "plot").Figure(figsize=(8, 4), layout="constrained")
    draw(figure.subplots())
    with _replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=150)


def unused_partial_name(path: Path) -> Path:
    names = (path.with_name(f"{path.stem}.partial{k or ''}{path.suffix}") for k in range(10**6))
    return next(name for name in names if not os.path.lexists(name))
