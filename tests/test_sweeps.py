import numpy as np
import pytest
from truth import REFERENCE, run_in_two_processes, run_python, with_devices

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
        np.testing.assert_allclose(getattr(many, name), getattr(one, name), rtol=1e-12, atol=1e-14, equal_nan=False)
print("equal")
"""


@pytest.mark.slow
@pytest.mark.usefixtures("on_cpu")
def test_degrees_to_64_need_few_compilations_and_keep_their_order(capsys, compilations):
    rng = np.random.default_rng(0)
    degrees = rng.permutation(np.repeat(np.arange(1, 65), 40))
    omegas = (degrees + 1) * np.pi * rng.uniform(-1.2, 1.2, degrees.size)
    table = rx.sweep(degrees, omegas)
    assert 0 < len(compilations) <= 8
    assert capsys.readouterr().err == ""
    np.testing.assert_array_equal([table.degree, table.omega], [degrees, omegas])
    np.testing.assert_array_equal(table.status == rx.Status.TRIVIAL, abs(omegas) >= (degrees + 1) * np.pi)
    np.testing.assert_array_equal(table.success, table.status != rx.Status.TRIVIAL)
    np.testing.assert_allclose(table.error, rx.estimate_error(degrees, omegas), rtol=0.025, atol=2e-14)
    assert np.isnan(table.d_error).all()


@pytest.mark.usefixtures("on_cpu")
def test_broadcasting_many_chunks_and_the_progress_bar(capsys):
    table = rx.sweep([[0], [0]], np.linspace(3, 0.1, 2500), progress=True)
    np.testing.assert_allclose(table.error, np.tile(2 * np.sin(np.linspace(3, 0.1, 2500) / 2), 2), rtol=1e-14)
    assert "5000/5000" in capsys.readouterr().err
    assert rx.sweep([], []).error.shape == (0,)


@pytest.mark.slow
def test_the_derivative_column():
    rows = REFERENCE[REFERENCE["n"] < 4]
    np.testing.assert_allclose(rx.sweep(rows["n"], rows["omega"], derivative=True).d_error, rows["d_error"], rtol=1e-5)


def test_bad_devices_are_refused():
    for devices in ([], "gpu", 99):
        with pytest.raises((TypeError, ValueError), match="devices"):
            rx.sweep(3, 1.0, devices=devices)


@pytest.mark.slow
def test_four_devices_equal_one():
    assert run_python(SHARDED, env=with_devices(4)) == "equal\n"


@pytest.mark.slow
def test_two_processes_equal_one_device():
    assert run_in_two_processes(SHARDED, devices=2).count("equal") == 2
