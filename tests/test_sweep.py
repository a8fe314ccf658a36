import os
import shutil
import subprocess
import sys

import jax
import numpy as np
import pytest
from truth import REFERENCE, run_python

import rexpi_jax as rx

SHARDED = """
import sys, jax, numpy as np
jax.config.update("jax_enable_x64", True)
if len(sys.argv) > 1:
    address = "127.0.0.1:24680"
    jax.distributed.initialize(address, 2, int(sys.argv[1]), coordinator_bind_address=address)
import rexpi_jax as rx
assert jax.device_count() == 4
for count in (3, 9001):
    problems = np.arange(count) % 6, np.linspace(-20, 20, count)
    many, one = rx.sweep(*problems, devices=jax.devices()), rx.sweep(*problems)
    for name in ("degree", "omega", "success", "error", "lower_bound"):
        np.testing.assert_allclose(getattr(many, name), getattr(one, name), rtol=1e-12, atol=1e-14)
print("equal")
"""

# JAX cannot pin its collectives to an interface, so both processes run where only loopback exists.
IN_NAMESPACE = """
import fcntl, socket, struct, subprocess, sys
socket.sethostname("localhost")
fcntl.ioctl(socket.socket(), 0x8914, struct.pack("16sH14x", b"lo", 0x41))  # SIOCSIFFLAGS: up and running
processes = [subprocess.Popen([sys.executable, "-c", sys.argv[1], rank]) for rank in "01"]
try:
    sys.exit(any([process.wait(240) for process in processes]))
finally:
    for process in processes:
        process.kill()
"""


def with_devices(count):
    kept = {key: value for key, value in os.environ.items() if not key.lower().endswith("_proxy")}
    return {**kept, "JAX_NUM_CPU_DEVICES": str(count), "JAX_PLATFORMS": "cpu"}


def test_degrees_to_64_need_few_compilations_and_keep_their_order(capsys):
    rng = np.random.default_rng(0)
    degrees = rng.permutation(np.repeat(np.arange(1, 65), 40))
    omegas = (degrees + 1) * np.pi * rng.uniform(-1.2, 1.2, degrees.size)
    compilations = []

    def count(event, *_, **__):
        compilations.append(event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(count)
    table = rx.sweep(degrees, omegas)
    assert 0 < sum(compilations) <= 8
    assert capsys.readouterr().err == ""
    np.testing.assert_array_equal([table.degree, table.omega], [degrees, omegas])
    np.testing.assert_array_equal(table.status == rx.Status.TRIVIAL, abs(omegas) >= (degrees + 1) * np.pi)
    np.testing.assert_array_equal(table.success, table.status != rx.Status.TRIVIAL)
    np.testing.assert_allclose(table.error, rx.estimate_error(degrees, omegas), rtol=0.025, atol=2e-14)
    assert np.isnan(table.d_error).all()


def test_broadcasting_many_chunks_and_the_progress_bar(capsys):
    table = rx.sweep([[0], [0]], np.linspace(3, 0.1, 2500), progress=True)
    np.testing.assert_allclose(table.error, np.tile(2 * np.sin(np.linspace(3, 0.1, 2500) / 2), 2), rtol=1e-14)
    assert "5000/5000" in capsys.readouterr().err
    assert rx.sweep([], []).error.shape == (0,)


def test_the_derivative_column():
    rows = REFERENCE[REFERENCE["n"] < 4]
    np.testing.assert_allclose(rx.sweep(rows["n"], rows["omega"], derivative=True).d_error, rows["d_error"], rtol=1e-5)


def test_bad_devices_are_refused():
    for devices in ([], "gpu", 99):
        with pytest.raises((TypeError, ValueError), match="devices"):
            rx.sweep(3, 1.0, devices=devices)


def test_four_devices_equal_one():
    assert run_python(SHARDED, env=with_devices(4)) == "equal\n"


def test_two_processes_equal_one_device():
    isolated = ["unshare", "--net", "--uts", *(["--map-root-user"] if os.name == "posix" and os.geteuid() else [])]
    if not shutil.which("unshare") or subprocess.run([*isolated, "true"], capture_output=True).returncode:
        pytest.skip("needs a network namespace")
    command = [*isolated, sys.executable, "-c", IN_NAMESPACE, SHARDED]
    done = subprocess.run(command, env=with_devices(2), capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("equal") == 2
