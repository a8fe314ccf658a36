import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse
from truth import exact_evolution

import rexpi_jax as rx

N = 40
H = sparse.diags_array([1.0, np.linspace(-1, 1, N), 1.0], offsets=[-1, 0, 1], shape=(N, N), format="csr")
V = np.random.default_rng(0).standard_normal((N, 2)) / N**0.5
METHODS = ("rational", "chebyshev", "eigh", "magnus", "explicit", "expm")
POSITION, SHIFT = np.arange(N) / N, np.eye(N, k=1)


def evolve(method, v, times, **options):
    if method == "expm":
        return rx.evolution(H, v, times, hermitian=False, **options)(H, v)
    return rx.evolve(H, v, times, method=method, **options)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.mostly_slow
def test_expectation_values_at_many_times(method):
    times = np.linspace(3, -1, 301).reshape(7, 43)
    states = exact_evolution(H.toarray(), V, times.ravel()).reshape(7, 43, N, 2)
    values = evolve(method, V, times, observe=[sparse.diags_array(POSITION), rx.Operator(lambda x: SHIFT @ x)])
    expected = np.einsum("abic,kij,abjc->abkc", states.conj(), [np.diag(POSITION), SHIFT], states)
    np.testing.assert_allclose(values, expected, atol=3e-10, rtol=0)


@pytest.mark.parametrize("method", ["chebyshev", "eigh", "explicit"])
@pytest.mark.mostly_slow
def test_a_function_gives_a_pytree_which_has_derivatives(method):
    times, v = np.array([2.0, 0.0, 1.0]), V[:, 0]

    def observed(weight, scale):
        def observe(t, state):
            return {"first": weight * t * state[0].real, "is late": t > 1.5}

        return evolve(method, scale * v, times, observe=observe)

    values, changes = jax.jvp(observed, (2.0, 1.0), (1.0, 1.0))
    expected = times * exact_evolution(H.toarray(), v, times)[:, 0].real
    np.testing.assert_allclose([values["first"], changes["first"]], [2 * expected, 3 * expected], atol=1e-9)
    assert values["is late"].tolist() == [True, False, False]


@pytest.mark.parametrize("method", ["rational", "chebyshev", "eigh", "explicit"])
@pytest.mark.mostly_slow
@pytest.mark.usefixtures("on_cpu")
@pytest.mark.slow
def test_memory_does_not_grow_with_the_times(method):
    times = np.linspace(0, 1, 20_000)
    traced = jax.jit(lambda v: evolve(method, v, times, observe=[H])).lower(V)
    assert traced.compile().memory_analysis().temp_size_in_bytes < 16 * V.size * times.size / 5


@pytest.mark.parametrize("method", ["chebyshev", "explicit"])
@pytest.mark.usefixtures("on_cpu")
def test_another_number_of_times_seldom_compiles_again(method, compilations):
    evolve(method, V, np.linspace(0, 1, 17))
    compilations.clear()
    for count in range(18, 33):
        assert evolve(method, V, np.linspace(0, 1, count)).shape == (count, N, 2)
    assert not compilations


def test_no_time_passes_and_bad_observers():
    assert rx.evolve(H, V, [0.0], observe=lambda t, v: jnp.sum(v)).real == pytest.approx([V.sum()])
    with pytest.raises(TypeError, match=r"pass \[A\]"):
        rx.evolve(H, V, 1.0, observe=H)
    with pytest.raises(TypeError, match="cannot trace observe"):
        rx.evolve(H, V, 1.0, observe=lambda t, v: H @ np.asarray(v))
    with pytest.raises(ValueError, match=r"observe\[1\] is 2 by 2"):
        rx.evolve(H, V, 1.0, observe=[H, np.eye(2)])
