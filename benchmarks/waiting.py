"""Start-up, compilation and peak memory, each in a new process: python benchmarks/waiting.py"""

import os
import subprocess
import sys
import tempfile
import time

from timing import duration, row, table

PROGRAM = """
import resource, sys, time
import jax, jax.numpy, numpy as np
jax.config.update("jax_enable_x64", True)
{before}
start = time.perf_counter()
{timed}
seconds = time.perf_counter() - start
print(seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024))
"""
IMPORT = "import rexpi_jax as rx"
SWEEP = "rx.sweep(np.arange(1, 65)[:, None], np.linspace(1, 200, {}))"
GRADIENT = "jax.grad(lambda omega: rx.solve(32, omega).error)"
CASES = {
    "`import rexpi_jax`, after JAX": ("", IMPORT),
    "first `solve(32, 84.16)`": (IMPORT, "rx.solve(32, 84.16)"),
    "first `find_frequency(32, 1e-6)`": (IMPORT, "rx.find_frequency(32, 1e-6)"),
    "first `find_degree(84, 1e-6)`": (IMPORT, "rx.find_degree(84, 1e-6)"),
    "first `poles()`, after the `solve`": (f"{IMPORT}; r = rx.solve(32, 84.16).approximant", "np.asarray(r.poles())"),
    "first `grad` of the error": (IMPORT, f"float({GRADIENT}(84.16))"),
    "the same under `jit`": (IMPORT, f"float(jax.jit({GRADIENT})(84.16))"),
    "`solve` at n = 65,536 and ε = 1e-6": (
        IMPORT,
        "assert rx.solve(65536, rx.estimate_frequency(65536, 1e-6)).success",
    ),
    "first `solve` of 100,000 problems at n = 32": (IMPORT, "rx.solve(32, np.linspace(60, 100, 100_000))"),
    "Python loop over degrees 1 to 64": (IMPORT, "for n in range(1, 65): rx.solve(n, 2.5 * n)"),
    "`sweep` of 100,000 over degrees 1 to 64, compiled": (f"{IMPORT}; {SWEEP.format(1563)}", SWEEP.format(1563)),
    "`sweep` of 1,000,000, compiled": (f"{IMPORT}; {SWEEP.format(1563)}", SWEEP.format(15625)),
}

PACKET = """
x, h = np.linspace(-12, 12, 1024, retstep=True)
H, v = rx.Tridiagonal(1 / h**2 + x**2 / 2, -0.5 / h**2), np.exp(-((x - 3) ** 2) / 2)
pushed = lambda force: rx.evolve(rx.Driven(H, (rx.Tridiagonal(x, 0.0), lambda t: force * jax.numpy.sin(t))), v, 1.0)
"""
CACHE = """
jax.config.update("jax_compilation_cache_dir", {folder!r})
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
"""
CACHED = {
    "`solve(32, 84.16)`": "rx.solve(32, 84.16)",
    "`grad` of its error": f"float({GRADIENT}(84.16))",
    "`evolve` of a wave packet": "rx.evolve(H, v, 1.0)",
    "the same with a drive": "pushed(0.5)",
    "its gradient, under `jit`": "float(jax.jit(jax.grad(lambda force: x @ abs(pushed(force)) ** 2))(0.5))",
}


def with_cache():
    table("With JAX's persistent cache", "first call of", "first process", "second process", "programs it compiled")
    for name, timed in CACHED.items():
        with tempfile.TemporaryDirectory() as folder:
            program = PROGRAM.format(before=IMPORT + CACHE.format(folder=folder) + PACKET, timed=timed)
            program += 'print(events.count("/jax/compilation_cache/cache_misses"))'
            first, second = (subprocess.check_output([sys.executable, "-c", program]).split() for _ in range(2))
        row(name, duration(float(first[0])), duration(float(second[0])), int(second[2]))


def whole_process(*words, **environment):
    start = time.perf_counter()
    subprocess.run([sys.executable, *words], check=True, capture_output=True, env={**os.environ, **environment})
    return duration(time.perf_counter() - start)


if __name__ == "__main__":
    with_cache()
    table("In a new process", "what", "time", "peak memory")
    for name, (before, timed) in CASES.items():
        seconds, memory = subprocess.check_output(
            [sys.executable, "-c", PROGRAM.format(before=before, timed=timed)]
        ).split()
        row(name, duration(float(seconds)), f"{int(memory) / 1e9:.2f} GB")
    with tempfile.TemporaryDirectory() as cache:
        search = ("-m", "rexpi_jax", "solve", "--error", "1e-9", "--json", "--omega")
        for run, omega in (("first run", "41"), ("next run, at another ω", "47.5")):
            row(
                f"`rexpi-jax solve --error 1e-9 --json`, {run}", whole_process(*search, omega, XDG_CACHE_HOME=cache), ""
            )
    row('`python -c "import jax"`', whole_process("-c", "import jax"), "")
    row("`rexpi.brib(84.16, 32)`, whole process", whole_process("-c", "import rexpi; rexpi.brib(84.16, 32)"), "")
