"""These read the programs that are lowered for a GPU, which needs none. `benchmarks/gpu_programs.py` compiles them."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from truth import UP, X, Z

import rexpi_jax as rx
from rexpi_jax.linear.banded import solve_banded

OMEGA = jnp.linspace(10, 20, 4)


def propagate(make_hamiltonian):
    def loss(diagonal):
        return rx.propagator(1.0, (0, 20))(make_hamiltonian(diagonal), jnp.ones(4))[0].real

    return jax.value_and_grad(loss)


PROGRAMS = {
    "solve": lambda omega: rx.solve(8, omega).error,
    "float32": lambda omega: rx.solve(8, omega, dtype=jnp.float32).error,
    "gradient": jax.grad(lambda omega: rx.solve(8, omega).approximant(0.5j).real.sum()),
    "poles": lambda omega: rx.solve(8, omega).approximant.partial_fractions().residues,
    "dense": propagate(jnp.diag),
    "tridiagonal": propagate(lambda diagonal: rx.Tridiagonal(diagonal, 1.0)),
    "matrix-free": propagate(lambda diagonal: rx.Operator(matvec=lambda x: diagonal * x)),
}


def lowered(function, *arguments, platform="cuda"):
    return jax.jit(function).trace(*arguments).lower(lowering_platforms=(platform,)).as_text()


@pytest.mark.parametrize("name", PROGRAMS)
@pytest.mark.mostly_slow
def test_lowers_for_cuda(name):
    text = lowered(PROGRAMS[name], OMEGA)
    targets = set(re.findall(r"custom_call @([\w$.]+)", text))
    assert all(target.startswith("cu") for target in targets), targets
    exported = jax.export.export(jax.jit(PROGRAMS[name]), platforms=["cuda"])(OMEGA)  # it refuses host callbacks
    assert not re.search(r"custom_call @\S*(lapack|callback)", exported.mlir_module())


@pytest.mark.usefixtures("on_cpu")
def test_a_gpu_gets_the_whole_batch_and_its_own_reductions():
    on_gpu, on_cpu = (lowered(lambda w: rx.solve(128, w), np.ones(1000), platform=name) for name in ("cuda", "cpu"))
    assert "tensor<130x1000xf64>" in on_gpu
    assert "tensor<130x1000xf64>" not in on_cpu
    assert "tensor<65x130x1000xf64>" not in on_gpu  # a term for each pair
    joint_reduction = r"stablehlo\.reduce\([^)]*\), \("
    assert re.search(joint_reduction, on_cpu)
    assert not re.search(joint_reduction, on_gpu)
    assert "custom_call" not in on_gpu + on_cpu + lowered(PROGRAMS["gradient"], OMEGA, platform="cpu")


def qubit(height, times=20.0):
    return rx.evolve(rx.Driven(0.1 * Z, (X, lambda t: height * jnp.sin(t))), UP, times, tol=1e-6)


def chain(scale, method):
    H = rx.Tridiagonal(np.linspace(0, 1, 50), 1.0)
    return rx.evolve(H, scale * np.ones(50), np.linspace(0, 9, 40), method=method)


BATCH = 1009  # a prime, which no other size is
MEMBERS = {
    "many outputs": lambda height: qubit(height, np.linspace(0, 20, 300)),
    "a gradient": jax.grad(lambda height: qubit(height, np.array([10.0, 20])).real.sum()),
    "poles": lambda omega: rx.solve(7, omega).approximant.poles(),
    "aaa": lambda omega: rx.aaa(40, omega, lawson_steps=2),
    "interpolate": jax.grad(lambda omega: rx.interpolate(np.linspace(-1, 1, 9), omega)(0.3j).real),
    "a series": jax.grad(lambda scale: chain(scale, "chebyshev").real.sum()),
    "rational steps": jax.grad(lambda scale: chain(scale, "rational").real.sum()),
    "Magnus steps": lambda scale: chain(scale, "magnus"),
    "splines": lambda height: rx.Sampled(np.arange(9.0), height * np.hanning(9), order=3)(2.5),
    "traced times": jax.grad(lambda t: rx.evolve(X, UP, t * np.arange(3.0)).real.sum()),
}


def serial_parts(member):
    """What would take the members of a batch one by one. XLA makes a loop of a complex scatter."""
    text = lowered(jax.vmap(member), np.ones(BATCH))
    scatters = re.findall(r"\}\) : \(tensor<[\dx]*complex<f64>>, tensor<([\dx]*)i\d+>", text)
    found = {
        "a library": re.search(r"custom_call @\w*(gtsv2|orgqr|gesvd)", text),
        "a loop": re.search(rf"dense<{BATCH}> : tensor<i\d+>\n.*compare +LT", text),
        "a scatter": any(str(BATCH) in shape for shape in scatters),
    }
    return [name for name, is_found in found.items() if is_found]


def test_each_serial_part_is_noticed():
    def member(x):
        looped = jax.custom_batching.sequential_vmap(jnp.sin)(x)
        return jnp.linalg.qr(x * np.ones((3, 2)))[0], looped, jnp.zeros(3, complex).at[x.astype(int)].set(1j)

    assert serial_parts(member) == ["a library", "a loop", "a scatter"]


@pytest.mark.parametrize("name", MEMBERS)
@pytest.mark.slow
def test_nothing_takes_the_members_of_a_batch_one_by_one(name):
    assert serial_parts(MEMBERS[name]) == []


@pytest.mark.parametrize("width", [1, 2, 6])
@pytest.mark.mostly_slow
def test_no_loop_runs_over_the_rows_and_a_program_grows_with_their_logarithm(width):
    def program(size):
        shapes = (jax.ShapeDtypeStruct((size, columns), complex) for columns in (2 * width + 1, 1))
        text = lowered(lambda rows, block: solve_banded(rows, rows[0, :1], block[None]), *shapes)
        counts = re.findall(r"dense<(\d+)> : tensor<i\d+>\n.*compare +LT", text)
        assert max(map(int, counts)) < 20
        return text.count("\n")

    assert program(2**20) < 3 * program(2**16 + 1) < 6000 * width


@pytest.mark.usefixtures("on_cpu")
def test_explicit_stages_are_a_loop_only_on_a_cpu():
    slope = jax.grad(lambda height: qubit(height).real.sum())
    on_gpu, on_cpu = (lowered(slope, 1.0, platform=name) for name in ("cuda", "cpu"))
    turns = r"dense<12> : tensor<i\d+>\n.*compare +LT"
    assert re.search(turns, on_cpu)
    assert not re.search(turns, on_gpu)


@pytest.mark.slow
def test_no_float32_product_is_left_at_the_default_precision():
    single = {"dtype": jnp.float32}

    def everything(omega):
        H, v = jnp.diag(omega), np.ones(4)
        step = rx.propagator(1.0, (0, 20), tol=1e-3, **single)
        states = step(H, v) + step(rx.Operator(lambda x: omega * x), v) + rx.evolve(H, v, 1.0, mass=np.eye(4), **single)
        fixed = jax.lax.stop_gradient(omega)
        values = rx.aaa(4, fixed, lawson_steps=1, **single)(0.5j) + rx.solve(8, omega, **single).error
        return (states + values).real.sum()

    products = re.findall(
        r"stablehlo.dot_general.*", lowered(jax.value_and_grad(everything), OMEGA.astype(jnp.float32))
    )
    assert len(products) > 10
    assert [line for line in products if "[HIGHEST, HIGHEST]" not in line] == []
