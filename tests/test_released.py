"""What users wrote or stored with a released version still works. `tools/record_release.py` makes the records."""

import pickle
import re
from pathlib import Path

import numpy as np
import pytest
from surface import arguments, describe, public_names

import rexpi_jax as rx

RELEASED = Path(__file__).parent / "released"


@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # JAX's own, about arrays that an older JAX stored
@pytest.mark.parametrize("release", ["36f6d82", "16f7610", "182d564", "48f5fb1"])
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
    names = public_names()
    for line in (RELEASED / "names.txt").read_text("utf-8").splitlines():
        name, listed = re.fullmatch(r"([\w.]+)(?:\((.*)\)| = .*)?", line).groups()
        assert name in names
        if listed is None:
            assert describe(name, names[name]) == line
            continue
        then, now = listed.split("; ") if listed else [], arguments(names[name])
        assert now[: len(then)] == then, name
        assert all(word == "*" or "=" in word for word in now[len(then) :]), name
