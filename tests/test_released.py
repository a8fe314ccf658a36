"""What users wrote or stored with a released version still works. `tools/record_release.py` makes the records."""

import pickle
import re
from pathlib import Path

import numpy as np
import pytest
from surface import describe, public_names

import rexpi_jax as rx

RELEASED = Path(__file__).parent / "released"


@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # JAX's own, about arrays that an older JAX stored
@pytest.mark.parametrize("release", ["36f6d82", "16f7610", "182d564", "48f5fb1", "c0f8378"])
@pytest.mark.mostly_slow
def test_pickles_load_and_work(release):
    stored = pickle.loads((RELEASED / f"{release}.pickle").read_bytes())
    error = pytest.approx(float(rx.solve(4, 5.0).error), rel=1e-5)
    assert stored.pop("solution").error == error
    assert stored.pop("sweep").error[0] == error
    assert abs(stored.pop("approximant")(1j) - np.exp(5j)) == error
    assert {"product", "sum"} <= set(stored)
    for step in stored.values():
        state = step(np.array([[0, 1], [1, 0]]), [1, 0], 1.0)
        np.testing.assert_allclose(state, [np.cos(1), -1j * np.sin(1)], atol=step.error, rtol=0)


def test_every_released_name_is_called_as_it_was():
    """A call may gain arguments at its end, if they can be left out."""
    names = public_names()
    for line in (RELEASED / "names.txt").read_text("utf-8").splitlines():
        name = re.match(r"[\w.]+", line).group()
        pattern = re.escape(line[:-1]) + r"( ?\S+\?)*\)" if line.endswith(")") else re.escape(line)
        assert re.fullmatch(pattern, describe(name, names[name]))
