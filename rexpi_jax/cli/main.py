"""The `rexpi-jax` command. Unlike the library, it owns its process, so it configures JAX."""

import atexit
import gc
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn
from urllib.parse import urlsplit
from urllib.request import url2pathname

import jax
import platformdirs

from . import solve_command, sweep_command
from .arguments import parse


def _use_compilation_cache() -> Path | None:
    """Point JAX at the user's cache folder, unless the user has chosen one. It is never essential."""
    if chosen := jax.config.values["jax_compilation_cache_dir"]:
        if chosen.startswith("file://"):  # JAX reads addresses only with a further package, and else takes it as a name
            jax.config.update("jax_compilation_cache_dir", url2pathname(urlsplit(chosen).path))
        return None
    with suppress(OSError, RuntimeError):
        folder = platformdirs.user_cache_path("rexpi-jax") / "compiled"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        return folder
    return None


def _show_warnings_plainly(cache: Path | None) -> None:
    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if "compilation cache" not in str(message):
            print(f"rexpi-jax: {message}", file=sys.stderr)
        elif cache and "reading" in str(message):
            # JAX never overwrites an entry, so a damaged one would slow every later run.
            for entry in cache.glob("jit_*-cache"):
                with suppress(OSError):
                    entry.unlink()

    warnings.showwarning = show


def _terminate(number: int, _: object) -> NoReturn:
    """A scheduler's SIGTERM unwinds the command as Ctrl-C does, so that it keeps what is finished."""
    raise SystemExit(128 + number)


def main(words: Sequence[str] | None = None) -> int:
    """Exit with 0 on success, 1 if a problem or a write failed, 2 for bad input, 130 on Ctrl-C and 143 on SIGTERM."""
    arguments = parse(sys.argv[1:] if words is None else words)
    jax.config.update("jax_enable_x64", True)
    atexit.register(gc.freeze)  # collecting JAX's objects at the exit would take a tenth of a repeated run
    inherited = signal.signal(signal.SIGTERM, _terminate)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", RuntimeWarning)
            warnings.simplefilter("always", UserWarning)
            _show_warnings_plainly(_use_compilation_cache())
            return (sweep_command if arguments.command == "sweep" else solve_command).run(arguments)
    except KeyboardInterrupt:
        print("rexpi-jax: interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python fails again as it exits
        return 1
    except (ValueError, TypeError, ImportError, OSError, RuntimeError, MemoryError) as error:
        print(f"rexpi-jax: error: {error}", file=sys.stderr)
        return 2 if isinstance(error, ValueError | TypeError) else 1
    finally:
        signal.signal(signal.SIGTERM, inherited)
