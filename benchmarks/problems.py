"""Problems that depend on time or have a loss, from their formulas. Each is H0 + Σ f(t) H_k with sparse matrices."""

from typing import NamedTuple

import numpy as np
from hamiltonians import kinetic, unit
from scipy import linalg, sparse


class Samples(NamedTuple):
    """An amplitude that is linear between these."""

    times: np.ndarray
    values: np.ndarray

    def __call__(self, xp, t):
        return xp.interp(t, self.times, self.values)


class Problem(NamedTuple):
    """Each f takes NumPy or jax.numpy, and then t. `fourier` adds a kinetic energy that is diagonal after an FFT."""

    H0: sparse.csr_array
    terms: list
    v: np.ndarray
    times: np.ndarray | float
    error: float = 1e-8
    fourier: np.ndarray | None = None


def diagonal(entries):
    return sparse.diags_array(np.asarray(entries) + 0.0, format="csr")


def lowering(levels):
    return sparse.diags_array(np.sqrt(np.arange(1.0, levels)), offsets=1, format="csr")


def ground_state(H):
    return unit(linalg.eigh_tridiagonal(H.diagonal(), H.diagonal(1), select="i", select_range=(0, 0))[1][:, 0])


def kerr(levels=128):
    k, a = np.arange(levels), lowering(levels)
    terms = [(a + a.T, lambda xp, t: 2 * xp.sin(np.pi * t / 20) ** 2 * xp.cos(t))]
    return Problem(diagonal(k * (k - 1) / 2 + 0.3 * k), terms, unit(k == 0), 20.0)


def trap_offset(xp, t):
    return 1.5 - 3 * xp.sin(np.pi * t / 12) ** 2


def moving_trap(size=2048):
    x, h = np.linspace(-10, 10, size, retstep=True)
    H0 = kinetic(size, h) + diagonal(x**2 / 2 + x**4 / 100)
    terms = [(diagonal(x), trap_offset), (diagonal(np.ones(size)), lambda xp, t: trap_offset(xp, t) ** 2 / 2)]
    return Problem(H0, terms, ground_state(H0 + diagonal(1.5 * x)), 6.0)


def atom(size=4096):
    x, h = np.linspace(-100, 100, size, retstep=True)
    H0 = kinetic(size, h) + diagonal(-1 / np.sqrt(x**2 + 2))
    terms = [(diagonal(x), lambda xp, t: 0.05 * xp.sin(np.pi * t / 60) ** 2 * xp.cos(0.3 * t))]
    return Problem(H0, terms, ground_state(H0), 60.0)


def spins(count):
    """Whether each spin is down in each state, and Σ X."""
    states = np.arange(2**count)
    flipped = (states[:, None] ^ 1 << np.arange(count)).ravel()
    flips = sparse.csr_array((np.ones(flipped.size), (np.repeat(states, count), flipped)))
    return states[:, None] >> np.arange(count) & 1, flips


def spin_ring(count=14, times=np.linspace(0, 5, 51)):  # noqa: B008
    down, flips = spins(count)
    z = 1 - 2 * down
    H0 = diagonal((z * np.roll(z, 1, axis=1) + 0.9045 * z).sum(axis=1))
    return Problem(H0, [(flips, lambda xp, t: 0.809 * xp.cos(4.5 * t))], unit(np.arange(len(z)) == 0), times)


def heisenberg_ring(count=11):
    """The model `exchange` of zoo.py."""
    states, sites = np.arange(2**count), range(count)
    z, pairs = 1 - 2 * spins(count)[0], [(i, (i + 1) % count) for i in sites]
    swaps = sum(sparse.csr_array((1.0 * (z[:, i] != z[:, j]), (states, states ^ (1 << i | 1 << j)))) for i, j in pairs)
    flips = sum(sparse.csr_array((np.full(states.size, np.cos(i)), (states, states ^ 1 << i))) for i in sites)
    H0, terms = (
        swaps + diagonal((z * np.roll(z, 1, axis=1)).sum(axis=1) / 2),
        [(flips, lambda xp, t: 0.6 * xp.sin(2 * t))],
    )
    return Problem(H0, terms, unit(states == 0b11111), np.linspace(0, 4, 21))


def transmons(levels=4):
    a, b = (
        sparse.kron(*pair, "csr") for pair in ((lowering(levels), np.eye(levels)), (np.eye(levels), lowering(levels)))
    )
    anharmonic = sum((c @ c).T @ c @ c for c in (a, b))
    H0 = 2 * np.pi * (5.1 * a.T @ a + 4.95 * b.T @ b - 0.16 * anharmonic + 0.003 * (a.T @ b + b.T @ a))
    terms = [(a + a.T, lambda xp, t: 0.1 * np.pi * xp.sin(np.pi * t / 100) ** 2 * xp.cos(9.9 * np.pi * t))]
    return Problem(sparse.csr_array(H0), terms, unit(np.arange(levels**2) == 0), np.linspace(0, 100, 101))


def rydberg():
    """Ω rises to 14.5 and falls again, while δ sweeps from -37.7 to 25.1, with one sample for each nanosecond."""
    excited, flips = spins(10)
    sites = np.indices((2, 5)).reshape(2, -1).T
    distances = np.linalg.norm(sites[:, None] - sites, axis=2) + np.diag(np.full(10, np.inf))
    H0 = diagonal(((excited @ (20.7 / distances**6)) * excited).sum(axis=1) / 2)
    times, corners = np.arange(1553) / 1000, [0, 0.252, 1.052, 1.552]
    rabi = Samples(times, np.interp(times, corners, [0, 14.5, 14.5, 0]))
    detuning = Samples(times, np.interp(times, corners, [-37.7, -37.7, 25.1, 25.1]))
    terms = [(flips / 2, rabi), (diagonal(-excited.sum(axis=1)), detuning)]
    return Problem(H0, terms, unit(np.arange(1024) == 0), 1.552, error=1e-6)


def pushed_line(size, radius, force, times):
    x, h = np.linspace(-radius, radius, size, retstep=True)
    H0 = kinetic(size, h) + diagonal(x**2 / 2)
    return Problem(H0, [(diagonal(x), lambda xp, t: force * xp.sin(t))], ground_state(H0), times)


def pushed_plane(size=128, times=3.0):
    H0, ((x, force),), v, *_ = pushed_line(size, 10, 0.5, times)
    terms = [(sparse.kron(x, sparse.eye_array(size), "csr"), force)]
    return Problem(sparse.csr_array(sparse.kronsum(H0, H0)), terms, np.kron(v, v), times)


def absorbing_plane(size=128, times=3.0):
    axis, h = np.linspace(-10, 10, size, retstep=True)
    x, y = (grid.ravel() for grid in np.meshgrid(axis, axis, indexing="ij"))
    H = sparse.kronsum(kinetic(size, h), kinetic(size, h)) - 1j * diagonal(np.maximum(np.hypot(x, y) - 7, 0) ** 2)
    return Problem(sparse.csr_array(H), [], unit(np.exp(-(x**2 + y**2) / 2 + 3j * x)), times)


def spectral_line(size=1024):
    x, h = np.linspace(-20, 20, size, endpoint=False, retstep=True)
    terms, fourier = [(diagonal(x), lambda xp, t: 0.5 * xp.sin(t))], (2 * np.pi * np.fft.fftfreq(size, h)) ** 2 / 2
    return Problem(diagonal(x**2 / 2), terms, unit(np.exp(-(x**2) / 2)), 3.0, fourier=fourier)


def leaking_qubit():
    H = np.array([[10 * np.pi - 1e-4j, 0.1], [0.1, -10 * np.pi]])
    return Problem(sparse.csr_array(H), [], unit(np.array([1.0, 0])), 1e4)


def disc():
    """H, its mass and v, by linear elements on the unit disc."""
    import skfem
    from skfem.models.poisson import laplace, mass

    basis = skfem.Basis(skfem.MeshTri.init_circle(6), skfem.ElementTriP1())
    free = basis.complement_dofs(basis.get_dofs())
    K, M = (sparse.csr_array(form.assemble(basis))[free][:, free] for form in (laplace, mass))
    v = np.exp(-(basis.doflocs[:, free] ** 2).sum(axis=0) / (2 * 0.1**2))
    return K / 2, M, v / (v @ M @ v) ** 0.5


PROBLEMS = {
    "Kerr oscillator": kerr,
    "moving trap": moving_trap,
    "atom in a laser": atom,
    "spin ring": spin_ring,
    "Heisenberg ring": heisenberg_ring,
    "two transmons": transmons,
    "Rydberg atoms": rydberg,
    "pushed plane": pushed_plane,
    "absorbing plane": absorbing_plane,
    "grid by FFT": spectral_line,
    "many outputs": lambda: pushed_line(200, 10, 0.3, np.linspace(0, 5, 20001)),
}


def drawn(seed):
    """A name and a problem, across sizes, dimensions, stiffness, losses and counts of outputs."""
    rng = np.random.default_rng(seed)
    end, outputs = rng.uniform(1, 6), int(rng.choice([1, 1, 20, 200, 3000]))
    family = ["line", "plane", "spins", "ladder", "five-point line"][seed % 5]
    if family == "line":
        problem = pushed_line(int(2 ** rng.uniform(6, 11)), 12, rng.uniform(0.2, 1), end)
    elif family == "plane":
        problem = pushed_plane(int(2 ** rng.uniform(4.5, 6.5)), end)
    elif family == "spins":
        problem = spin_ring(int(rng.integers(4, 13)), end)
    elif family == "ladder":
        problem = kerr(int(2 ** rng.uniform(3, 8)))._replace(times=4 * end)
    else:
        x, h = np.linspace(-12, 12, int(2 ** rng.uniform(7, 10.5)), retstep=True)
        H0 = kinetic(x.size, h, 5) + diagonal(x**2 / 2)
        problem = pushed_line(x.size, 12, 0.5, end)._replace(H0=H0, v=unit(np.exp(-((x - 1) ** 2) / 2)))
    size, has_loss = problem.v.size, rng.random() < 0.4
    if has_loss:
        rates = 10 ** rng.uniform(-1, 1.5) * np.maximum(np.linspace(-1.5, 1, size), 0) ** 4
        problem = problem._replace(H0=problem.H0 - 1j * diagonal(rates), terms=problem.terms[: rng.integers(2)])
    traits = ", lossy" * has_loss + ", constant" * (not problem.terms)
    name = f"{family} of {size}{traits}, {outputs} time{'s' * (outputs > 1)}"
    return name, problem._replace(times=np.linspace(0, problem.times, outputs + 1)[1:])
