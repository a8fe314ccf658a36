"""Record what a release promises, for the tests: python tools/record_release.py COMMIT

Run it with that release installed. It writes a pickle of each class that users may store, and the list of public names.
"""

import pickle
import sys
from pathlib import Path

import jax

import rexpi_jax as rx

TESTS = Path(__file__).parent.parent / "tests"
sys.path.insert(0, str(TESTS))
from surface import describe, public_names  # noqa: E402

jax.config.update("jax_enable_x64", True)

if __name__ == "__main__":
    solution = rx.solve(4, 5.0)
    stored = {"solution": solution, "approximant": solution.approximant, "sweep": rx.sweep(4, [5.0, 6.0])}
    stored |= {form: rx.propagator(1.0, (-1, 1), tol=1e-8, form=form) for form in ("product", "sum")}
    stored["staged"] = rx.propagator(12.0, (-1, 1), tol=1e-12, form="staged")
    stored["adopted"] = rx.Propagator.from_approximant(solution.approximant, (-1, 1))
    (TESTS / "released" / f"{sys.argv[1]}.pickle").write_bytes(pickle.dumps(stored))
    lines = [describe(name, value) for name, value in public_names().items()]
    (TESTS / "released" / "names.txt").write_text("\n".join(lines) + "\n", "utf-8")
