"""A user's function is asked only for what the call needs, and may hold whatever JAX lets it hold."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg
from scipy.sparse.linalg import LinearOperator
from truth import UP, X, Y

import rexpi_jax as rx

N, ENDS = 6, np.array([0, 5])
INSIDE = np.diag(1.0 * ~np.isin(np.arange(N), ENDS))
H = INSIDE @ (np.eye(N, k=1) + np.eye(N, k=-1)) @ INSIDE
V = np.cos(np.arange(2.0 * N)).reshape(N, 2)
EXPECTED = linalg.expm(-1j * H) @ V


def with_fixed_ends(x):
    x = x.at[ENDS].set(0)
    return (jnp.roll(x, 1) + jnp.roll(x, -1)).at[ENDS].set(0)


def in_a_loop(x):
    return jax.lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] + H @ x / 2), (0, 0 * x))[1]


def reusing_its_output():
    output = np.empty(N)
    return LinearOperator(H.shape, matvec=lambda x: np.dot(H, x, out=output), dtype=float)


def with_a_key(key, x):
    return H @ x * jax.random.randint(key, (), 1, 2)


def with_a_reference():
    reference = jax.new_ref(jnp.asarray(H))
    return rx.Operator(lambda x: reference[...] @ x)


OPERATORS = {
    "index array": lambda: rx.Operator(with_fixed_ends),
    "while loop": lambda: rx.Operator(in_a_loop),
    "callback": lambda: rx.Operator(lambda x: jax.pure_callback(lambda x: H @ np.asarray(x), x, x)),
    "key": lambda: rx.Operator(jax.tree_util.Partial(with_a_key, jax.random.key(0))),
    "reference": with_a_reference,
    "reused output": reusing_its_output,
}


@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.slow
def test_a_function_that_cannot_be_transposed_or_holds_odd_things_gives_the_state(name):
    operator = OPERATORS[name]()
    for state in (rx.propagator(1.0, (-2, 2))(operator, V), rx.evolve(operator, V, 1.0)):
        np.testing.assert_allclose(state, EXPECTED, atol=1e-9)


@pytest.mark.parametrize(("matvec", "derivative"), [(with_fixed_ends, jax.grad), (in_a_loop, jax.jacfwd)])
def test_it_has_the_derivatives_that_jax_can_give(matvec, derivative):
    step = rx.propagator(1.0, (-2, 2))
    slope = derivative(lambda g: step(rx.Operator(lambda x: g * matvec(x)), V[:, 0])[2].imag)(1.0)
    assert slope == pytest.approx((-1j * H @ EXPECTED)[2, 0].imag, abs=1e-8)


def slopes_in_v(matrix, **adjoint):
    operator = LinearOperator((2, 2), matvec=lambda x: matrix @ x, dtype=complex, **adjoint)
    return np.asarray(jax.grad(lambda v: rx.evolve(operator, v, 2.0, method="explicit")[0].real)(UP))


@pytest.mark.slow
def test_a_linear_operator_needs_an_adjoint_for_a_gradient_unless_it_is_hermitian():
    lossy, hermitian = X - 0.5j * np.diag([0, 1]), X + Y
    with pytest.raises(Exception, match="Give it an rmatvec"):
        slopes_in_v(lossy)
    with pytest.raises(Exception, match="its rmatvec is not the conjugate transpose"):
        slopes_in_v(lossy + Y, rmatvec=lambda x: (lossy + Y).T @ x)
    found = slopes_in_v(lossy, rmatvec=lambda x: lossy.conj().T @ x), slopes_in_v(hermitian)
    np.testing.assert_allclose(found, [linalg.expm(-2j * matrix)[0].real for matrix in (lossy, hermitian)], atol=1e-8)


@pytest.mark.parametrize(
    ("shape", "matvec"),
    [
        ((4, 4), jnp.fft.fft2),
        ((4, 4), lambda x: np.ones((4, 4)) * x),
        ((4, 4), lambda x: x.reshape(4, 4)),
        ((4, 4, 4), jnp.fft.fftn),
    ],
)
def test_a_state_on_a_grid_gets_the_reshape_to_write(shape, matvec):
    with pytest.raises(ValueError, match=r"pass v.reshape\(-1\).*x.reshape\(4, 4"):
        rx.evolve(rx.Operator(matvec), np.ones(shape), 1.0)


@pytest.mark.slow
def test_a_callback_in_an_amplitude_runs():
    seen = []

    def amplitude(t):
        jax.debug.callback(seen.append, t)
        return jnp.cos(t)

    state = rx.evolve(rx.Driven(np.zeros((1, 1)), (np.eye(1), amplitude)), [1], 1.0)
    assert state[0] == pytest.approx(np.exp(-1j * np.sin(1)), abs=1e-10)
    assert 0 <= min(seen) < max(seen) <= 1


def test_an_ordered_callback_is_refused():
    def matvec(x):
        jax.debug.print("{}", x, ordered=True)
        return x

    with pytest.raises(TypeError, match="ordered=False"):
        rx.evolve(rx.Operator(matvec), [1, 0], 1.0)


def test_a_function_multiplies_at_full_precision():
    def run(A):
        H = rx.Operator(lambda x: A @ x)
        return rx.evolve(H, np.eye(3), 1.0, method="chebyshev", spectrum=(-1, 1), dtype=jnp.float32)

    products = [
        line
        for line in jax.jit(run).lower(np.eye(3, dtype=np.complex64)).as_text().splitlines()
        if "dot_general" in line
    ]
    assert products
    assert all("HIGHEST" in line for line in products)


@pytest.mark.parametrize(
    ("H", "remedy"),
    [
        (rx.Driven(np.eye(2), (np.ones(2), jnp.cos)), r"Tridiagonal\(V, 0.0\)"),
        (lambda x: np.eye(2) @ x, r"Operator\(matvec\)"),
        (lambda x: x[::-1], r"Operator\(matvec\)"),
    ],
)
def test_a_vector_or_a_bare_product_is_shown_its_wrapper(H, remedy):
    with pytest.raises((TypeError, ValueError), match=remedy):
        rx.evolve(H, [1, 0], 1.0)
