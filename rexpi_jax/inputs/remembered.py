"""Reading a large sparse H takes longer than many a run. So a plan remembers the one that it was made for."""

from typing import Any, NamedTuple

import jax
import numpy as np

from ..operators.kind import Kind
from ..runtime.meshes import copied
from ..runtime.tracing import is_known
from .foreign import Entries


class Remembered(NamedTuple):
    entries: Entries
    H: Kind  # with its checks and its layouts, which it keeps once they are made

    @classmethod
    def of(cls, given: object, H: object) -> "Remembered | None":
        is_worthwhile = isinstance(given, Entries) and isinstance(H, Kind) and is_known(given)
        return cls(copied(given), H) if is_worthwhile else None  # type: ignore[arg-type]

    def is_of(self, given: object) -> bool:
        """By the entries, since a caller may have written to the same matrix."""
        if not isinstance(given, Entries) or given.shape != self.entries.shape or not is_known(given):
            return False
        return all(map(np.array_equal, jax.tree.leaves(given), jax.tree.leaves(self.entries)))

    def __reduce__(self) -> Any:
        """A plan that is sent elsewhere stays small."""
        return type(None), ()
