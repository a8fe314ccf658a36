"""What users stored with a released version still opens."""

import pickle
from pathlib import Path

import numpy as np
import pytest

import rexpi_jax as rx


@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # JAX's own, about arrays that an older JAX stored
def test_pickles_load_and_work():
    stored = pickle.loads((Path(__file__).parent / "released" / "36f6d82.pickle").read_bytes())
    error = pytest.approx(float(rx.solve(4, 5.0).error), rel=1e-5)
    assert stored["solution"].error == error
    assert stored["sweep"].error[0] == error
    assert abs(stored["approximant"](1j) - np.exp(5j)) == error
    for form in ("product", "sum"):
        state = stored[form](np.array([[0, 1], [1, 0]]), [1, 0])
        np.testing.assert_allclose(state, [np.cos(1), -1j * np.sin(1)], atol=stored[form].error, rtol=0)
