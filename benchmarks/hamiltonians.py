"""The problems with a constant H that the benchmarks of `evolve` share. Each gives H, v and the times."""

import numpy as np
from scipy import sparse

STENCILS = {3: [-2, 1], 5: [-5 / 2, 4 / 3, -1 / 12], 7: [-49 / 18, 3 / 2, -3 / 20, 1 / 90]}


def unit(v):
    return v / np.linalg.norm(v) + 0j


def kinetic(size, spacing, points=3, periodic=False):
    """-½ ∂² on an even grid."""
    matrix = STENCILS[points][0] * sparse.eye_array(size)
    for offset, weight in enumerate(STENCILS[points][1:], 1):
        for k in (offset, size - offset)[: 1 + periodic]:
            matrix += weight * (sparse.eye_array(size, k=k) + sparse.eye_array(size, k=-k))
    return sparse.csr_array(-matrix / (2 * spacing**2))


def oscillator(size, radius, points=3, times=2.0, periodic=False):
    x, h = np.linspace(-radius, radius, size, retstep=True)
    H = kinetic(size, h, points, periodic) + sparse.diags_array(x**2 / 2)
    return sparse.csr_array(H), unit(np.exp(-((x - 3) ** 2) / 2)), times


def plane(size, times=2.0):
    axis, line, _ = oscillator(size, 10)
    return sparse.csr_array(sparse.kronsum(axis, axis)), np.kron(line, line), times


def ising(spins, times=5.0):
    """Σ X + Σ ZZ on a chain, with all spins up."""
    states = np.arange(2**spins)
    z = 1 - 2 * (states[:, None] >> np.arange(spins) & 1)
    flipped = (states[:, None] ^ 1 << np.arange(spins)).ravel()
    flips = sparse.csr_array((np.ones(flipped.size), (np.repeat(states, spins), flipped)))
    return sparse.csr_array(flips + sparse.diags_array(1.0 * (z[:, 1:] * z[:, :-1]).sum(1))), unit(states == 0), times


def dense(size, times, seed=0, complex_entries=False, columns=()):
    rng = np.random.default_rng(seed)
    H = rng.standard_normal((size, size)) + (1j * rng.standard_normal((size, size)) if complex_entries else 0)
    return (H + H.conj().T) * 5 / size**0.5, unit(rng.standard_normal((size, *columns))), times


def random_graph(size, degree, times, seed, hub=False):
    rng = np.random.default_rng(seed)
    rows, columns = rng.integers(size, size=(2, size * degree // 2))
    rows[: size // 2 * hub] = 0
    H = sparse.csr_array((rng.uniform(-1, 1, rows.size), (rows, columns)), shape=(size, size))
    return H + H.T, unit(rng.standard_normal(size)), times


def anderson(size, times, seed):
    energies = np.random.default_rng(seed).uniform(-1, 1, size)
    H = sparse.diags_array([1.0, energies, 1.0], offsets=[-1, 0, 1], shape=(size, size), format="csr")
    return H, unit(np.arange(size) == size // 2), times


MAIN = {
    "oscillator": lambda: oscillator(8192, 20),
    "five-point oscillator": lambda: oscillator(4096, 12, points=5),
    "Ising chain": lambda: ising(14),
    "planar oscillator": lambda: plane(96),
    "random matrix": lambda: dense(400, np.linspace(0, 20, 201)),
}

OTHERS = {
    "dense 30, t = 1000": lambda: dense(30, 1000.0, 1),
    "dense 250, complex, t = 1": lambda: dense(250, 1.0, 2, complex_entries=True),
    "dense 1200, t = 3": lambda: dense(1200, 3.0, 3),
    "dense 600, 40 columns, t = 10": lambda: dense(600, 10.0, 4, columns=(40,)),
    "graph of 20,000, 50 times": lambda: random_graph(20000, 6, np.linspace(0, 10, 50), 5),
    "graph of 5000 with a hub": lambda: random_graph(5000, 4, 4.0, 6, hub=True),
    "Anderson chain of 3000, t = 500": lambda: anderson(3000, 500.0, 7),
    "Anderson chain of 300, t = 20,000": lambda: anderson(300, 2e4, 8),
    "oscillator on 400 points, t = 10": lambda: oscillator(400, 12, times=10.0),
    "oscillator on 1500, 100 random times": lambda: oscillator(
        1500, 12, 3, np.random.default_rng(9).uniform(0, 3, 100)
    ),
    "seven-point ring of 2000, 21 times": lambda: oscillator(2000, 12, 7, np.linspace(0, 2, 21), periodic=True),
    "five-point stencil on 700, t = 1": lambda: oscillator(700, 12, 5, 1.0),
    "plane of 160 × 160, t = 6": lambda: plane(160, 6.0),
    "10 spins, 300 times": lambda: ising(10, np.linspace(0, 30, 300)),
}
