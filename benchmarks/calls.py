"""Every public call of the solver's side, as a multiple of a solve of the same batch.

    python benchmarks/calls.py [WORD ...]

It times the calls whose names have one of the words, or else all. A cell has the warm multiple of a plain call and of
one under `jit`, each over the same kind of solve, and then the plain call's first wait in seconds.
"""

import subprocess
import sys
import tempfile
from functools import partial

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from timing import duration, once, row, table, warm

import rexpi_jax as rx

DEGREES, BATCH, STEPS = (8, 32), 4096, 50
POINTS = 1j * np.linspace(-1, 1, 100)


def loss(solution):
    return jnp.log(solution.error / 1e-4) ** 2


def slopes(n, omega):
    slope = jax.grad(lambda omega: rx.solve(n, omega).error)
    return jax.vmap(slope)(omega) if np.ndim(omega) else slope(omega)


# By name: what of the solution it takes, and the call on the degree and that.
CALLS = {
    "`vmap(grad(...))` of the error": ("omega", slopes),
    "`history`": ("omega", lambda n, omega: rx.history(n, omega, steps=2)),
    "`estimate_error`": ("omega", rx.estimate_error),
    "`estimate_frequency`": ("error", rx.estimate_frequency),
    "`estimate_degree`": ("omega", lambda n, omega: rx.estimate_degree(omega, 1e-4)),
    "`find_frequency`": ("error", rx.find_frequency),
    "`find_degree`": ("omega", lambda n, omega: rx.find_degree(omega, 0.1, max_degree=n)),
    "`find_steps`": ("omega", lambda n, omega: rx.find_steps(n, 1000 * omega, 1e-5)),
    f"`tune`, over its {STEPS} steps": ("omega", lambda n, omega: rx.tune(loss, n, omega, steps=STEPS)),
    "r(z) at 100 points": ("approximant", lambda n, r: r(POINTS)),
    "`phase_error` there": ("approximant", lambda n, r: r.phase_error(POINTS.imag)),
    "`poles` or `product_form`": ("approximant", lambda n, r: r.poles()),
    "`partial_fractions`": ("approximant", lambda n, r: r.partial_fractions()),
    "`staged_fractions(2)`": ("approximant", lambda n, r: r.staged_fractions(2)),
    "`assess`": ("approximant", lambda n, r: rx.assess(r)),
    "`pade`": ("omega", rx.pade),
}
FEW_CALLS = {  # which take so long that their batch is cut to 16
    "`interpolate`": (None, lambda n, solution: rx.interpolate(solution.nodes, solution.omega)),
    "`aaa`": ("omega", rx.aaa),
}


def is_chosen(name):
    return not sys.argv[1:] or any(word in name for word in sys.argv[1:])


def first_wait(function):
    jax.clear_caches()
    return f"{once(function)[0]:.1f} s"


def multiples():
    cases = [(n, count) for n in DEGREES for count in (1, BATCH)]
    table("Plain, under jit, and the first wait", "call", *(f"n = {n} × {count}" for n, count in cases))
    solutions, units, cells = [], [], []
    for n, count in cases:
        omega = np.asarray(rx.estimate_frequency(n, np.geomspace(1e-6, 1e-2, count))).squeeze()[()]
        plain, jitted = partial(rx.solve, n, omega), partial(jax.jit(partial(rx.solve, n)), omega)
        wait, unit = first_wait(plain), [seconds / count for seconds in warm(plain, jitted, seconds=3)]
        solutions, units, cells = [*solutions, plain()], [*units, unit], [*cells, [*map(duration, unit), wait]]
    row("`solve`, for each problem", *map(", ".join, cells))
    for name, (field, call) in (CALLS | FEW_CALLS).items():
        if is_chosen(name):
            row(name, *(cell(name, field, call, *case) for case in zip(solutions, units, strict=True)))


def cell(name, field, call, solution, units):
    solution = solution[:: BATCH // 16] if solution.shape and name in FEW_CALLS else solution
    given, call = getattr(solution, field) if field else solution, partial(call, int(np.max(solution.degree)))
    given = np.asarray(given)[()] if field in ("omega", "error") else given
    wait, count = first_wait(partial(call, given)), solution.omega.size * (STEPS if "tune" in name else 1)
    seconds = (warm(partial(way, given), seconds=0.2) / count for way in (call, jax.jit(call)))
    return ", ".join([*(f"{float(f'{own / unit:.2g}'):g}" for own, unit in zip(seconds, units, strict=True)), wait])


def evaluations():
    table("At a million points, over NumPy's exp of them", "call", *(f"n = {n}" for n in (8, 32, 64)))
    z, approximants = 1j * np.linspace(-1, 1, 10**6), [rx.solve(n, 2.5 * n).approximant for n in (8, 32, 64)]
    for name in ("r(z)", "product_form", "partial_fractions"):
        forms = (r if name == "r(z)" else getattr(r, name)() for r in approximants)
        row(name, *(f"{np.divide(*warm(partial(form, z), partial(np.exp, 50 * z))):.1f}" for form in forms))


def cheapest_steps():
    table("`find_steps` over degrees 1 to 64", "phase", "error", "in solves of that batch")
    degrees = np.arange(1, 65)
    for phase, error in ((1e3, 1e-4), (1e5, 1e-8), (1e8, 1e-3)):
        search = partial(rx.find_steps, degrees, phase, error)
        solve = partial(rx.solve, degrees, phase / np.asarray(search()[0]))
        row(f"{phase:g}", f"{error:g}", f"{np.divide(*warm(search, solve)):.1f}")


def on_the_host():
    table("On the host", "call", "first", "warm")
    degrees, omegas = np.arange(1, 65)[:, None], np.linspace(0.3, 0.95, 15625) * np.pi
    swept, widths = partial(rx.sweep, degrees, (degrees + 1) * omegas), iter(np.linspace(20, 21, 1000))

    def drawn(plot, result):
        plot(result).figure.canvas.draw()
        plt.close("all")

    def command(*words):
        with tempfile.TemporaryDirectory() as folder:
            subprocess.run([sys.executable, "-m", "rexpi_jax", *words], cwd=folder, check=True, capture_output=True)

    def rows(calls):
        for name, call in calls.items():
            row(name, first_wait(call), duration(once(call)[0]))

    solving = {
        "`solve` of one problem": partial(rx.solve, 16, 40.0),
        "a new `propagator` of that degree": lambda: rx.propagator(1.0, (0, 2 * next(widths))),
        "`sweep` of a million": swept,
        "the same, all `TRIVIAL`": partial(rx.sweep, degrees, (degrees + 1) * (omegas + 3)),
    }
    rows(solving)
    one, grid = rx.solve(32, 84.16), rx.sweep(degrees, 64 * omegas)
    showing = {
        "`plot.error_map` of a million on a grid": partial(drawn, rx.plot.error_map, grid),
        "the same off a grid": partial(drawn, rx.plot.error_map, swept()),
        "`plot.error`": partial(drawn, rx.plot.error, one),
        "`plot.poles`": partial(drawn, rx.plot.poles, one),
        "`rexpi-jax solve`": partial(command, "solve", "--degree", "32", "--omega", "84.16"),
        "`rexpi-jax sweep` of a million, to CSV": partial(
            command, "sweep", "--degree", "1:64", "--omega", "1:200:15625", "--output", "map.csv"
        ),
    }
    rows(showing)


if __name__ == "__main__":
    for part in (multiples, evaluations, cheapest_steps, on_the_host):
        if part is multiples or is_chosen(part.__name__):
            part()
