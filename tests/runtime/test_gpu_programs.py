"""No GPU runs these tests. They read the programs that are lowered for one, and run its choices on the CPU."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from truth import REFERENCE, dense_error, needs_long_double, random_problems

import rexpi_jax as rx
from rexpi_jax import sweeps
from rexpi_jax.runtime import hardware
from rexpi_jax.runtime.programs import OneKernel, program

CHOICES = (
    "lane_count",
    "chunk_size",
    "elimination_unroll",
    "reduces_jointly",
    "slices_by_mask",
    "factors_in_turn",
    "solves_side_by_side",
)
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


@pytest.fixture
def gpu_choices(monkeypatch):
    """The CPU runs what would be chosen for a GPU."""
    for name in CHOICES:
        choose = getattr(hardware, name)
        monkeypatch.setattr(hardware, name, lambda _, *sizes, choose=choose: choose("gpu", *sizes))
    jax.clear_caches()
    yield
    jax.clear_caches()


@pytest.mark.parametrize("name", PROGRAMS)
@pytest.mark.mostly_slow
def test_lowers_for_cuda(name):
    text = lowered(PROGRAMS[name], OMEGA)
    targets = set(re.findall(r"custom_call @([\w$.]+)", text))
    assert all(target.startswith("cu") for target in targets), targets
    # Export refuses host callbacks. cuSPARSE's calls are only not yet on its list of stable ones.
    allowed = [jax.export.DisabledSafetyCheck.custom_call(target) for target in targets if "cusparse" in target]
    exported = jax.export.export(jax.jit(PROGRAMS[name]), platforms=["cuda"], disabled_checks=allowed)(OMEGA)
    assert not re.search(r"custom_call @\S*(lapack|callback)", exported.mlir_module())


def test_a_gpu_gets_the_whole_batch_and_its_own_reductions():
    on_gpu, on_cpu = (lowered(lambda w: rx.solve(128, w), np.ones(1000), platform=name) for name in ("cuda", "cpu"))
    assert "tensor<130x1000xf64>" in on_gpu
    assert "tensor<130x1000xf64>" not in on_cpu
    assert "tensor<65x130x1000xf64>" not in on_gpu  # a term for each pair
    joint_reduction = r"stablehlo\.reduce\([^)]*\), \("
    assert re.search(joint_reduction, on_cpu)
    assert not re.search(joint_reduction, on_gpu)
    assert "custom_call" not in on_gpu + on_cpu + lowered(PROGRAMS["gradient"], OMEGA, platform="cpu")


@pytest.mark.slow
def test_the_choices_for_a_gpu_give_the_same_answers_in_bounded_memory(request):
    n, omega = random_problems(3, 0, 32, 1024)
    expected = rx.solve(n, omega)
    request.getfixturevalue("gpu_choices")
    solution = rx.solve(n, omega)
    assert solution.success.all()
    np.testing.assert_allclose(solution.error, expected.error, rtol=1e-6, atol=1e-14)

    most = hardware.chunk_size("gpu", 4, 10**9)
    chunk, _ = sweeps._chunk_solver(4, most, True, (jax.devices()[0],), np.dtype(float))
    assert chunk.memory_analysis().temp_size_in_bytes < 1e9


@needs_long_double
@pytest.mark.slow
def test_the_forms_for_a_gpu_meet_the_reference_errors_and_their_slopes(gpu_choices):
    def measured(omega):
        solution = rx.solve(REFERENCE["n"], omega, tol=1e-9, start="blend")
        return solution.error, solution

    _, slopes, solution = jax.jvp(measured, (REFERENCE["omega"],), (np.ones(len(REFERENCE)),), has_aux=True)
    assert solution.success.all()
    np.testing.assert_allclose(solution.error, REFERENCE["error"], rtol=1e-8, atol=2e-14)
    np.testing.assert_allclose([*map(dense_error, jax.device_get(solution))], solution.error, rtol=1e-8, atol=2e-14)
    resolved = REFERENCE["error"] > 1e-9
    np.testing.assert_allclose(slopes[resolved], REFERENCE["d_error"][resolved], rtol=1e-5)


@pytest.mark.parametrize(
    "problems", [(4, 9.0), (np.arange(1, 65)[:, None], np.linspace(1, 200, 800))], ids=["one", "map"]
)
def test_gpus_get_equal_shares_of_a_sweep_and_little_padding(gpu_choices, problems):
    chunks = list(sweeps.SweepRun(*problems, 1e-6, False, jax.devices(), float)._chunks())
    shares = np.array([np.bincount(chunk.places // chunk.size, minlength=4) for chunk in chunks])
    assert sorted(np.concatenate([chunk.rows for chunk in chunks])) == list(range(np.broadcast(*problems).size))
    assert np.ptp(shares, axis=1).max() <= 1
    assert all(chunk.size <= max(256, 2 * share.max()) for chunk, share in zip(chunks, shares, strict=True))


def test_the_target_of_a_sweep_decides_its_chunks(monkeypatch):
    def sizes():
        return [
            chunk.size for chunk in sweeps.SweepRun(32, np.ones(9), 1e-6, False, jax.devices("cpu"), float)._chunks()
        ]

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert sizes() == [hardware.chunk_size("cpu", 32, 3)] != [hardware.chunk_size("gpu", 32, 3)]


def without_pivoting(lower, diagonal, upper, block):
    def forwards(previous, row):
        pivot = row[1] - row[0] * previous[0]
        return ((row[2] / pivot, (row[3] - row[0] * previous[1]) / pivot),) * 2

    rows = jax.lax.scan(forwards, (0 * upper[0], 0 * block[0]), (lower, diagonal, upper, block))[1]
    return jax.lax.scan(lambda x, row: (row[1] - row[0] * x,) * 2, 0 * block[0], rows, reverse=True)[1]


@pytest.mark.slow
def test_a_batch_of_tridiagonal_steps_survives_a_solver_that_does_not_pivot(gpu_choices, monkeypatch):
    size, hopping, step = 201, 1e5, rx.propagator(1.0, (-2, 2), tol=1e-10)
    v = np.sin(np.pi / 2 * np.arange(1, size + 1)) / 101**0.5  # the eigenvector in the middle of the band
    offsets = np.array([-1.0, 0.5])
    monkeypatch.setattr(jax.lax.linalg, "tridiagonal_solve", without_pivoting)
    states = jax.vmap(lambda offset: step(rx.Tridiagonal(jnp.full(size, offset), hopping), v))(offsets)
    assert np.linalg.norm(states - np.exp(-1j * offsets)[:, None] * v, axis=1).max() < 1e-10

    monkeypatch.setattr(jax.lax.linalg, "tridiagonal_solve", lambda *system: 1.001 * without_pivoting(*system))
    jax.clear_caches()
    assert np.isnan(jax.vmap(lambda offset: step(rx.Tridiagonal(jnp.full(size, offset), 1.0), v))(offsets)).all()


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


@pytest.mark.parametrize(
    ("membership", "limits"),
    [
        ("0::/job/step", {"job/memory.max": "2000", "job/step/memory.max": "max"}),
        ("0::/hidden/from/the/container", {"memory.max": "2000"}),
        (
            "5:cpu:/\n4:memory:/job",
            {"memory/memory.limit_in_bytes": "9000", "memory/job/memory.limit_in_bytes": "2000"},
        ),
    ],
)
def test_a_containers_memory_limit_counts(tmp_path, membership, limits):
    for name, text in {"cgroup": membership, **limits}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert hardware.container_memory(tmp_path / "cgroup", tmp_path) == 2000
    assert hardware.container_memory(tmp_path / "missing", tmp_path) == np.inf


def test_a_program_that_cannot_be_one_kernel_runs_as_several():
    sort = program(jnp.sort, in_one_kernel=lambda _: OneKernel.QUICK_TO_COMPILE)
    assert [sort(np.array([3.0, 1, 2])).tolist() for _ in range(2)] == [[1, 2, 3]] * 2
