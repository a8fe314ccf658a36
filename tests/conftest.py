import gc
import importlib.util
import os
import re
from functools import partial

import jax
import numpy as np
import pytest

from rexpi_jax.runtime.machine import CPU, GPU, standing_in

OPTIONAL = ("diffrax", "dynamiqs", "flint", "matplotlib", "mpmath", "qutip", "rexpi")

os.environ.setdefault("MPLBACKEND", "agg")
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # the workers and their commands share a card
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # for the workers, which fill the cores already
gc.set_threshold(100_000, 20, 20)  # tracing makes many small objects, and collecting them often is slow
# The tests' own programs compile as the package's do, in half the time. With XLA_FLAGS="" they get JAX's defaults.
QUICKLY = (
    "--xla_cpu_use_fusion_emitters=false" if jax.__version_info__ < (0, 11) else "--xla_backend_optimization_level=1"
)
os.environ.setdefault("XLA_FLAGS", QUICKLY)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", int(os.environ.get("JAX_NUM_CPU_DEVICES", 4)))
# By default a NaN equals a NaN here, so a comparison of two results that both failed would pass.
np.testing.assert_allclose = partial(np.testing.assert_allclose, equal_nan=False)


def pytest_addoption(parser):
    parser.addoption("--jax-flag", action="append", default=[], help="switch on this setting, if JAX has it")
    parser.addoption("--gpu-forms", action="store_true", help="have the CPU take a GPU's prices and forms in all tests")


def pytest_configure(config):
    for name in set(config.getoption("--jax-flag")) & set(jax.config.values):
        jax.config.update(name, True)


@pytest.fixture(scope="module")
def gpu_forms():
    """For the rest of the module, the CPU takes a GPU's prices and forms."""
    with standing_in(GPU):
        yield


@pytest.fixture(scope="module", autouse=True)
def _forms_as_asked(request):
    if request.config.getoption("--gpu-forms"):
        request.getfixturevalue("gpu_forms")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Of a test that is `mostly_slow`, only the first case is quick."""
    seen = set()
    for item in items:
        if item.function in seen and item.get_closest_marker("mostly_slow"):
            item.add_marker("slow")
        seen.add(item.function)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """A machine that lacks an optional package skips what needs it. In CI that fails."""
    report = yield
    names = re.findall(r"No module named '(\w+)", report.longreprtext) if report.failed else []
    missing = [name for name in names if name in OPTIONAL and not importlib.util.find_spec(name)]
    if missing and not os.environ.get("CI"):
        report.outcome, report.longrepr = "skipped", (report.nodeid, 0, f"this machine lacks {missing[0]}")
    return report


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return (yield from pytest_runtest_makereport())


@pytest.fixture
def on_cpu():
    """For a test of what only a CPU promises, or of so many tiny steps that a GPU would take minutes."""
    with jax.default_device(jax.devices("cpu")[0]), standing_in(CPU):
        yield


@pytest.fixture(scope="session", autouse=True)
def _shared_compilations(tmp_path_factory):
    """The workers and the commands that they start share compiled programs, for this run only."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "compiled"
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


@pytest.fixture
def compilations():
    """A list that grows by one for each program that is compiled, or loaded from the cache."""
    seen = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(scope="module", autouse=True)
def _release_programs():
    """Each compiled program holds memory maps, of which a process may have only so many."""
    yield
    jax.clear_caches()
