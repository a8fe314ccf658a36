"""The wait for a first `evolve` under `jit`, and its kernels, each in a new process: python benchmarks/first_calls.py

The kernels for a GPU are counted if `jax[cuda12]` is installed, which needs no card.
"""

import importlib.util
import os
import subprocess
import sys
import warnings

import jax
import zoo
from gpu_compiler import lowered
from timing import once, row, table

MODELS = {"a constant grid": "tilt", "a driven grid": "five_point", "a driven qubit": "qubit"}


def measure(name, side, mode):
    warnings.filterwarnings("ignore", "Complex dtype support")
    model = getattr(zoo, name)()
    run = zoo.peer(model, zoo.TOL) if side == "peer" else zoo.ours(model, zoo.TOL)
    call = run if mode == "jit" else jax.grad(lambda p: zoo.loss(run(p)))
    jax.jit(lambda x: x)(1.0)  # the compiler's own start is no part of the wait
    seconds, program = once(lambda: jax.jit(call).lower(model.p).compile())
    programs = [program]
    if side == "ours" and importlib.util.find_spec("jax_cuda12_plugin"):
        programs.append(lowered(call, (), float, "H100").compile())
    print(f"{seconds:.1f} s", *(program.as_text().count(" fusion(") for program in programs), sep=", ")


if __name__ == "__main__" and sys.argv[1:]:
    measure(*sys.argv[1:])
elif __name__ == "__main__":
    table("The wait, and the kernels for a CPU and a GPU", "model", "`jit`", "`grad`", "diffrax's `jit`", "`grad`")
    os.environ["JAX_PLATFORMS"] = "cpu"  # for the cells, which can then compile for a card that is not there
    for title, name in MODELS.items():
        cells = ([sys.executable, __file__, name, side, mode] for side in ("ours", "peer") for mode in ("jit", "grad"))
        row(title, *(subprocess.check_output(words, text=True).strip() for words in cells))
