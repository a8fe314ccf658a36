"""Late imports of optional dependencies."""

import importlib
from types import ModuleType


def import_extra(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}, which comes with the extra rexpi-jax[{extra}]. "
            f'In a clone, run: pip install ".[{extra}]"'
        ) from error
