import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse as jax_sparse
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from truth import UP, X, exact_evolution, peer

import rexpi_jax as rx
from rexpi_jax.diffrax import HamiltonianTerm
from rexpi_jax.inputs.convert import as_operator
from rexpi_jax.operators.sparse import Sparse

H = np.diag(np.arange(6.0)) + (0.5 + 1j) * np.eye(6, k=2) + (0.5 - 1j) * np.eye(6, k=-2)
V = np.array([1, 0, 2, 0, 0, 1j])
EXPECTED = exact_evolution(H, V, [1.0])[0]

SPARSE = {
    **{name: lambda name=name: sparse.csr_matrix(H).asformat(name) for name in ("csc", "lil", "dok", "bsr", "dia")},
    **{
        name: lambda name=name: getattr(jax_sparse, name).fromdense(H, nse=20) for name in ("COO", "CSR", "CSC", "BCSR")
    },
    "batched BCOO": lambda: jax_sparse.BCOO.fromdense(H, n_batch=1),
    "aslinearoperator": lambda: aslinearoperator(sparse.csr_array(H)),
    "Qobj": lambda: peer("qutip").Qobj(H).to("csr"),
    "QArray": lambda: peer("dynamiqs").asqarray(H).assparsedia(),
}
OTHERS = {
    "dense Qobj": lambda: peer("qutip").Qobj(H),
    "dense QArray": lambda: peer("dynamiqs").asqarray(H),
    "LinearOperator": lambda: LinearOperator(H.shape, matvec=lambda x: H @ x, dtype=complex),
}


@pytest.mark.parametrize("name", {**SPARSE, **OTHERS})
@pytest.mark.mostly_slow
def test_other_packages_matrices_work_as_they_are(name):
    matrix = {**SPARSE, **OTHERS}[name]()
    assert isinstance(as_operator(matrix, V, np.dtype(float)), Sparse) == (name in SPARSE)
    np.testing.assert_allclose(rx.evolve(matrix, V, 1.0), EXPECTED, atol=1e-12)
    np.testing.assert_allclose(jax.jit(lambda v: rx.evolve(matrix, v, 1.0))(V), EXPECTED, atol=1e-12)


@pytest.mark.parametrize("name", ["COO", "CSR", "BCSR", "QArray"])
def test_they_can_be_arguments_of_jit(name):
    np.testing.assert_allclose(jax.jit(lambda H: rx.evolve(H, V, 1.0))(SPARSE[name]()), EXPECTED, atol=1e-12)


def test_their_columns_are_states():
    column = V[:, None]
    columns = peer("qutip").Qobj(column), peer("dynamiqs").asqarray(column), sparse.csc_array(column)
    for v in (*columns, columns[0].to("csr"), jax_sparse.BCOO.fromdense(column)):
        np.testing.assert_allclose(rx.evolve(H, v, 1.0), EXPECTED[:, None], atol=1e-12)


def test_a_real_linear_operator_gets_real_vectors_and_has_a_gradient():
    operator = LinearOperator(H.shape, matvec=lambda x: H.real @ x.astype(float, casting="safe"), dtype=float)
    slope = jax.grad(lambda mix: rx.evolve(operator, V + mix * V[::-1], 1.0, method="chebyshev")[0].imag)(0.0)
    assert slope == pytest.approx(exact_evolution(H.real, V[::-1], [1.0])[0, 0].imag, abs=1e-12)


def test_the_callers_data_is_never_written():
    matrix = sparse.csr_array(([2.0, 1, 3, 2], [1, 0, 1, 0], [0, 2, 4]))
    for part in (matrix.data, matrix.indices, matrix.indptr):
        part.flags.writeable = False
    expected = exact_evolution(np.array([[1, 2], [2, 3]]), [1, 0], [1.0])[0]
    for method in ("eigh", "chebyshev", "rational"):
        np.testing.assert_allclose(rx.evolve(matrix, [1, 0], 1.0, method=method), expected, atol=1e-10)
    assert matrix.data.tolist() == [2, 1, 3, 2]


def test_a_matvec_that_jax_cannot_trace_names_the_remedy():
    with pytest.raises(TypeError, match="pass a SciPy matrix"):
        rx.evolve(rx.Operator(matvec=sparse.csr_array(H).dot), V, 1.0)


@pytest.mark.parametrize("call", ["chebyshev", "rational", "eigh", "propagator"])
@pytest.mark.slow
@pytest.mark.usefixtures("on_cpu")
def test_a_function_is_read_anew_at_each_call_without_compiling_again(call, compilations):
    def matvec(x):
        return strength * jnp.flip(x)

    operator, counts = rx.Operator(matvec=matvec), []
    for strength in (1.0, 0.9, 0.8):
        if call == "propagator":
            state = rx.propagator(1.0, (-1, 1))(operator, [1.0, 0])
        else:
            state = rx.evolve(operator, [1.0, 0], 1.0, method=call)
        assert np.asarray(state)[0] == pytest.approx(np.cos(strength), abs=1e-10)
        counts.append(len(compilations))
    assert counts[0] == counts[-1]


def test_odd_coordinates_are_read_as_their_library_reads_them():
    from_the_end = jax_sparse.BCOO((jnp.ones(2), jnp.array([[0, -1], [-1, 0]])), shape=(2, 2))
    repeated = sparse.coo_array((np.ones(3, bool), ([0, 0, 1], [1, 1, 0])))
    assert (from_the_end.todense() == repeated.toarray()).all()
    states = [rx.evolve(matrix, [1, 0], 1.0) for matrix in (from_the_end, repeated)]
    states.append(jax.jit(lambda H: rx.evolve(H, [1, 0], 1.0))(from_the_end))
    np.testing.assert_allclose(states, [[np.cos(1), -1j * np.sin(1)]] * 3, atol=1e-12)


def test_subsystems_must_come_in_one_order_and_a_density_matrix_is_no_state():
    qutip = peer("qutip")
    matrix, swapped = qutip.Qobj(H, dims=[[2, 3], [2, 3]]), qutip.Qobj(V, dims=[[3, 2], [1, 1]])
    for hamiltonian in (matrix, rx.Driven(H, (matrix, jnp.sin))):
        with pytest.raises(ValueError, match=r"dims \[3, 2\].*dims \[2, 3\]"):
            rx.evolve(hamiltonian, swapped, 1.0)
    for hamiltonian, state in ((matrix, qutip.Qobj(V)), (qutip.Qobj(H), swapped)):
        np.testing.assert_allclose(rx.evolve(hamiltonian, state, 1.0)[:, 0], EXPECTED, atol=1e-12)
    for density in (qutip.Qobj(V).unit().proj(), peer("dynamiqs").fock_dm(6, 0)):
        with pytest.warns(RuntimeWarning, match="not U ρ U†") as caught:
            rx.evolve(matrix, density, 1.0)
        assert caught[0].filename == __file__
    np.testing.assert_allclose(rx.evolve(H, peer("dynamiqs").eye(6), 1.0) @ V, EXPECTED, atol=1e-12)


@pytest.mark.parametrize("kind", [np.int8, np.uint8, np.int16, np.uint16, np.uint32, np.int64, np.uint64])
def test_indices_may_have_any_integer_type(kind):
    """The matrix has more rows than int8 can count. Where the type is wide enough, one entry is padding."""
    size, far = 300, min(np.iinfo(kind).max, 2**32 + 1)
    entries = np.array([[0, 1], [1, 0], [far, far]], kind), np.array([1.0, 1, 5 * (far >= size)])
    coordinates = jax_sparse.BCOO((entries[1], entries[0]), shape=(size, size))
    starts = np.minimum(np.arange(size + 1), 2).astype(kind)
    compressed = jax_sparse.BCSR((np.ones(2), np.array([1, 0], kind), starts), shape=(size, size))
    expected = np.pad([[0, 1], [1, 0]], (0, size - 2))

    def read(matrix):
        return as_operator(matrix, None, np.dtype(float)).dense()

    for matrix in (coordinates, compressed):
        np.testing.assert_array_equal([read(matrix), jax.jit(read)(matrix)], [expected] * 2)


def test_a_traced_matrix_with_unsigned_indices_evolves():
    flip = jax_sparse.BCOO((jnp.ones(2), jnp.array([[0, 1], [1, 0]], np.uint32)), shape=(2, 2))
    assert jax.jit(lambda H: rx.evolve(H, [1, 0], 1.0))(flip)[0] == pytest.approx(np.cos(1), abs=1e-12)


class LikeQuSpin:
    """What we read of QuSpin's `hamiltonian`."""

    def __init__(self, static, dynamic=()):
        self.static, self.dynamic, self.shape = sparse.csr_matrix(static), dict(dynamic), static.shape

    def __call__(self, time=0):
        return self.static + sum(f(time) * matrix for f, matrix in self.dynamic.items())


ANYWHERE = {
    "QuSpin": LikeQuSpin,
    "constant TimeQArray": lambda A: peer("dynamiqs").constant(A),
    "Qobj": lambda A: peer("qutip").Qobj(A),
    "QArray": lambda A: peer("dynamiqs").asqarray(A),
    "BCOO": jax_sparse.BCOO.fromdense,
    "aslinearoperator": aslinearoperator,
}


@pytest.mark.parametrize("name", ANYWHERE)
@pytest.mark.mostly_slow
def test_every_place_that_takes_a_matrix_takes_the_same_kinds(name):
    kind, step, turned = ANYWHERE[name], rx.propagator(1.0, (-1, 1)), [np.cos(1), -1j * np.sin(1)]
    states = [
        rx.evolve(kind(X), UP, 1.0),
        rx.evolve(rx.Driven(kind(X / 2), (kind(X), lambda t: t)), UP, 1.0),
        rx.evolve(2 * X, UP, 1.0, mass=kind(2 * np.eye(2))),
        step(kind(X), UP),
        step.factor(kind(2 * X), mass=kind(2 * np.eye(2)))(UP),
        HamiltonianTerm(kind(X)).vf(0, 1j * X @ turned, None),
    ]
    np.testing.assert_allclose(states, [turned] * 6, atol=1e-10)
    assert rx.evolve(X, UP, 1.0, observe=[kind(np.diag([1.0, -1]))]) == pytest.approx([np.cos(2)], abs=1e-12)


def test_a_driven_hamiltonian_of_quspin_is_only_an_h():
    driven = LikeQuSpin(X / 2, {(lambda t: t): sparse.csr_matrix(X)})
    assert rx.evolve(driven, UP, 1.0)[0] == pytest.approx(np.cos(1), abs=1e-10)
    with pytest.raises(TypeError, match=r"observe\[0\] must be a constant matrix"):
        rx.evolve(X, UP, 1.0, observe=[driven])


def test_a_function_that_ignores_the_time_gives_no_warning_of_a_missed_pulse():
    halved = peer("dynamiqs").constant(X / 2)
    for constant in (rx.Driven(X / 2, (X, lambda t: 0.5)), halved + halved):
        assert rx.evolve(constant, UP, 1.0)[0] == pytest.approx(np.cos(1), abs=1e-10)
