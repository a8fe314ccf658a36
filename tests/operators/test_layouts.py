import jax
import numpy as np
import pytest
from scipy import sparse
from truth import X, Y, Z, oscillator

from rexpi_jax.inputs.convert import as_operator
from rexpi_jax.operators.layouts import laid_out_for_products


def on_sites(*pairs, count=6):
    product = sparse.eye_array(1)
    for site in range(count):
        product = sparse.kron(product, sparse.csr_array(dict(pairs).get(site, np.eye(2))), "csr")
    return product


MATRICES = {
    "a field on each spin": ("Band", sum(on_sites((k, X + k * Y + Z)) for k in range(6))),
    "a lossy stencil": ("Band", oscillator(64, 5)[0] - 1j * sparse.eye_array(64)),
    "a random graph": ("PaddedRows", sparse.random_array((64, 64), density=0.1, random_state=0)),
}


@pytest.mark.parametrize("name", MATRICES)
def test_a_pattern_gets_its_layout_and_the_right_product(name):
    layout, matrix = MATRICES[name]
    block = np.random.default_rng(0).standard_normal((matrix.shape[0], 6)).view(complex)
    H = laid_out_for_products(as_operator(matrix, None, np.dtype(float)))
    assert type(H).__name__ == layout
    found = jax.jit(lambda H: H.shifted(np.float64(2)).product(block))(H)
    np.testing.assert_allclose(found, matrix @ block - 2 * block, atol=1e-12)
