import errno
import json
import os
import re
import signal
import subprocess
import sys

import jax
import mpmath
import numpy as np
import pytest
from truth import REFERENCE

import rexpi_jax as rx
from rexpi_jax.cli.main import main
from rexpi_jax.sweeps import SweepRun

SWEEP = "sweep --degree 1:5:2 --omega -3:12:7 --output"


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(line):
        try:
            code = main(line.split())
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return run


@pytest.mark.slow
def test_the_report(command, tmp_path):
    code, out, err = command("solve --degree 32 --omega 84.16 --plot error.png")
    assert (code, err) == (0, "")
    assert "1.00368" in out
    assert "CONVERGED" in out
    assert (tmp_path / "error.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("omega", ["84.16", "-8.416e1", "0"])
def test_json_can_be_evaluated_with_numpy_alone(command, omega):
    document = json.loads(command(f"solve --degree 32 --omega {omega} --json")[1])
    assert list(document) == [
        *("format_version", "status", "success", "degree", "omega", "error", "lower_bound", "delta", "steps"),
        *("nodes", "extrema", "constant", "poles", "residues", "rounding_error"),
    ]
    assert document["format_version"] == 1
    constant, poles, residues = (
        np.reshape(document[key], (-1, 2)) @ [1, 1j] for key in ("constant", "poles", "residues")
    )
    z = 1j * np.linspace(-1, 1, 5001)[:, None]
    for r in (constant + (residues / (z - poles)).sum(1), constant * ((z + poles.conj()) / (z - poles)).prod(1)):
        assert abs(r - np.exp(document["omega"] * z[:, 0])).max() == pytest.approx(document["error"], rel=1e-6)


def test_stages_are_added_to_the_json(command):
    plain, staged = (
        json.loads(command(f"solve --degree 32 --omega 62.29 --json{more}")[1]) for more in ("", " --stages 3")
    )
    stages = staged.pop("stages")
    assert staged == plain
    z, r = 1j * np.linspace(-1, 1, 2001), 1
    for stage in stages:
        constant, poles, residues = (
            np.reshape(stage[key], (-1, 2)) @ [1, 1j] for key in ("constant", "poles", "residues")
        )
        r = r * (constant + (residues / (z[:, None] - poles)).sum(1))
    assert len(stages) == 3
    assert abs(r - np.exp(62.29 * z)).max() < 4e-12 < plain["rounding_error"] / 1e4
    assert command("solve --degree 32 --omega 62.29 --stages 3")[0] == 2


def test_the_stages_that_the_note_names_are_the_fewest_that_do(command):
    line = "solve --degree 32 --omega 62.29 --json"
    code, _, note = command(line)
    count = int(re.search(r"Use --stages (\d+)", note)[1])
    assert code == 0
    assert command(f"{line} --stages {count}")[2] == ""
    assert f"Use --stages {count}" in command(f"{line} --stages {count - 1}")[2]
    assert command("solve --degree 32 --omega 84.16 --json")[2] == ""
    assert "Use the product" in command("solve --degree 32 --omega 1 --json")[2]


def precise_table(command, line):
    code, out, err = command(f"solve {line} --json")
    assert (code, err) == (0, "")
    return json.loads(out, parse_float=mpmath.mpf), out


@pytest.mark.parametrize(
    "problem", ["--degree 16 --error 1e-18", "--degree 32 --omega -50.1", "--omega 10.1 --error 1.1e-16"]
)
@pytest.mark.mostly_slow
def test_a_table_of_forty_digits_has_its_stated_error(command, problem):
    with mpmath.workdps(60):
        table, _ = precise_table(command, f"{problem} --digits 40 --stages 2")

        def summed(part, z):
            terms = zip(part["residues"], part["poles"], strict=True)
            return mpmath.mpc(*part["constant"]) + sum(mpmath.mpc(*a) / (z - mpmath.mpc(*s)) for a, s in terms)

        poles, errors = [mpmath.mpc(*pole) for pole in table["poles"]], []
        for x in [*table["extrema"], *mpmath.linspace(-1, 1, 301)]:
            z = mpmath.mpc(0, x)
            product = table["constant"][0] * mpmath.fprod((z + s.conjugate()) / (z - s) for s in poles)
            forms = product, summed(table, z), mpmath.fprod(summed(stage, z) for stage in table["stages"])
            errors.append([abs(r - mpmath.exp(table["omega"] * z)) for r in forms])
            assert abs(forms[1] - product) < table["rounding_error"] < table["error"] / 1e5
        np.testing.assert_allclose(np.array(errors, float).max(axis=0), float(table["error"]), rtol=1e-6)
    assert list(table)[:-1] == list(json.loads(command("solve --degree 32 --omega 84.16 --json")[1]))


def test_every_digit_of_a_table_is_that_of_the_best_approximant(command):
    with mpmath.workdps(80):
        (short, text), (long, _) = (precise_table(command, f"--degree 9 --omega 3.1 --digits {d}") for d in (30, 60))
        assert short["omega"] == mpmath.mpf("3.1")
        assert {len(digits) for digits in re.findall(r"\d\.(\d+)e", text)} == {29}
        for key in ("poles", "residues"):
            for ours, true in zip(short[key], long[key], strict=True):
                assert abs(mpmath.mpc(*ours) / mpmath.mpc(*true) - 1) < 6e-30


def test_the_report_with_digits(command):
    assert "9.58851077208406000546575870431e-1 " in command("solve --degree 0 --omega 1 --digits 30")[1]  # 2 sin ½
    code, out, _ = command("solve --degree 2 --omega 20 --digits 30 --json")
    assert (code, json.loads(out)["poles"], json.loads(out)["error"]) == (1, [], 2)


@pytest.mark.slow
def test_a_sweep_from_errors(command):
    n, omega, error, slope, _ = REFERENCE[3]
    assert command(f"sweep --degree 1:{n} --error {error}:{error / 1e4}:3 --derivative --output a.csv")[0] == 0
    table = np.genfromtxt("a.csv", delimiter=",", names=True).reshape(n, 3)
    targets = error * np.array([1, 1e-2, 1e-4])
    assert ((table["error"] <= targets) & (table["error"] >= targets * (1 - 1e-6))).all()
    np.testing.assert_allclose([table["omega"][-1, 0], table["d_error"][-1, 0]], [omega, slope], rtol=1e-5)

    assert (
        command(
            f"sweep --omega -{omega}:{omega}:3 --error {error * 1.001}:{error / 1.001}:2 --derivative --output a.csv"
        )[0]
        == 0
    )
    table = np.genfromtxt("a.csv", delimiter=",", names=True)
    assert table.dtype.names == rx.Sweep._fields
    assert table["degree"].tolist() == [n, n + 1, 0, 0, n, n + 1]
    np.testing.assert_allclose(table["error"][[0, 4]], error, rtol=1e-6)
    np.testing.assert_allclose(table["d_error"][[0, 4]], [-slope, slope], rtol=1e-5)


@pytest.mark.slow
def test_any_two_of_degree_omega_and_error(command):
    assert "omega        8.50699" in command("solve --degree 3 --error 0.4184226116")[1]
    assert "degree       3\n" in command("solve --omega 8.507 --error 0.42")[1]


@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        ("solve --degree 32 --omega 84,16", 2, "write 84.16 with a decimal point"),
        ("solve --degree 3.5 --omega 1", 2, "whole number"),
        ("solve --degree 3 --omega nan", 2, "not finite"),
        ("solve --degree 3", 2, "exactly two"),
        ("solve --degree 3 --error 1e-20", 2, "--digits"),
        ("solve --degree 16 --error 1e-16 --digits 17 --json", 2, "use --digits 20 or more"),
        ("solve --degree 3 --omega 1 --digits 30 --start blend", 2, "--start does not go with --digits"),
        ("solve --degree 500 --omega 1000 --digits 900000", 2, "days"),
        ("solve --degree 6000 --omega 18000 --digits 30 --json", 2, "days"),
        ("sweep --degree 3 --output a.csv", 2, "exactly two"),
        ("sweep --degree 3 --error 0:1:5 --output a.csv", 2, "between 0 and 2"),
        ("sweep --degree 3 --error 1e-20 --output a.csv", 2, "--digits"),
        ("sweep --omega 1e6 --error 0.1 --output a.csv", 2, "shorter steps"),
        ("solve --degree 3 --omega 1 --tol -1", 2, "tol must be"),
        ("solve --omega 3 --error 0.1 --strategy brasil", 2, "--strategy does not go"),
        ("solve --degree 3 --omega 1 --plot a.txt", 2, ".png"),
        ("solve --degree 32 --omega 200", 1, "needs degree 63"),
        ("sweep --degree 9:3 --omega 1 --output a.csv", 2, "backwards"),
        ("sweep --degree 3 --omega 1:2 --output a.csv", 2, "FIRST:LAST:COUNT"),
        ("sweep --degree 3 --omega 1:2:1e12 --output a.csv", 2, "the count"),
        ("sweep --degree 1:8000 --omega 1:2:1e6 --output a.csv", 2, "split the sweep"),
        ("sweep --degree 1:60000 --omega 1:2:300 --output a.csv", 2, "days"),
        (f"{SWEEP} a.txt", 2, ".csv, .npz"),
        (f"{SWEEP} missing/a.csv", 2, "does not exist"),
    ],
)
def test_failures_are_explained(command, tmp_path, line, code, message):
    result = command(line)
    assert result[0] == code
    assert message in result[2]
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_tables_read_back_exactly(command, tmp_path):
    assert command(f"{SWEEP} map.csv --plot map.pdf")[0] == command(f"{SWEEP} map.npz")[0] == 0
    expected = rx.sweep([[1], [3], [5]], np.linspace(-3, 12, 7), devices=jax.local_devices())
    text = np.genfromtxt("map.csv", delimiter=",", names=True)
    assert ",".join(text.dtype.names) == "degree,omega,error,lower_bound,delta,steps,status,success,d_error"
    with np.load("map.npz") as binary:
        assert binary["format_version"] == 1
        for name, column in expected._asdict().items():
            np.testing.assert_array_equal([text[name], binary[name]], [column, column])
    assert (tmp_path / "map.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_keeps_the_old_file_and_the_finished_rows(command, tmp_path, monkeypatch, request, number):
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background ignores it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    store = SweepRun._store

    def store_then_interrupt(*arguments):
        store(*arguments)
        signal.raise_signal(number)

    monkeypatch.setattr(SweepRun, "_store", store_then_interrupt)
    for name in ("map.csv", "map.partial.csv"):
        (tmp_path / name).write_text("earlier")
    code, _, err = command("sweep --degree 0 --omega 0.1:3:9000 --output map.csv")
    assert code == 128 + number
    assert "map.partial1.csv" in err
    assert (tmp_path / "map.csv").read_text() == (tmp_path / "map.partial.csv").read_text() == "earlier"
    rows = np.genfromtxt("map.partial1.csv", delimiter=",", names=True)
    assert 0 < rows.size < 9000
    np.testing.assert_allclose(rows["error"], 2 * np.sin(rows["omega"] / 2))


@pytest.mark.slow
def test_a_full_disk_leaves_the_old_file(command, tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    (tmp_path / "map.csv").write_text("earlier")
    code, _, err = command(f"{SWEEP} map.csv")
    assert code == 1
    assert "No space left" in err
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("map.csv", "earlier")]


@pytest.mark.slow
def test_a_kept_program_serves_another_frequency_and_degree(tmp_path):
    def solve(omega):
        words = [sys.executable, "-m", "rexpi_jax", "solve", "--omega", omega, "--error", "1e-9", "--json"]
        environment = {**os.environ, "JAX_COMPILATION_CACHE_DIR": str(tmp_path), "JAX_EXPLAIN_CACHE_MISSES": "1"}
        environment["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
        done = subprocess.run(words, env=environment, capture_output=True, text=True, check=True)
        return json.loads(done.stdout), "PERSISTENT COMPILATION CACHE MISS" in done.stderr

    first, compiled = solve("41")
    assert compiled
    other, compiled = solve("52.5")
    assert not compiled
    assert (first["degree"], other["degree"], len(other["nodes"]), len(other["poles"])) == (22, 27, 55, 27)
    poles, residues = (np.array(other[name]) @ [1, 1j] for name in ("poles", "residues"))
    value = complex(*other["constant"]) + (residues / (0.3j - poles)).sum()
    assert abs(value - np.exp(0.3j * 52.5)) < 1e-9 + 3 * other["rounding_error"] < 1e-6


@pytest.mark.skipif(sys.platform != "linux", reason="chooses the cache folder as Linux does")
@pytest.mark.slow
def test_the_cache_is_filled_and_survives_damage(tmp_path):
    def solve(cache):
        environment = {**os.environ, "XDG_CACHE_HOME": str(cache)}
        del environment["JAX_COMPILATION_CACHE_DIR"]
        words = [sys.executable, "-m", "rexpi_jax", "solve", "--degree", "3", "--omega", "8.507"]
        done = subprocess.run(words, env=environment, capture_output=True, text=True)
        assert (done.returncode, done.stderr) == (0, "")
        assert "4.184226" in done.stdout

    solve(tmp_path)
    entries = [path for path in tmp_path.rglob("*") if path.is_file()]
    assert entries
    for entry in entries:
        entry.write_bytes(b"damaged")
    solve(tmp_path)
    assert all(entry.read_bytes() != b"damaged" for entry in entries if entry.exists())
    solve(entries[0].parent / next(tmp_path.rglob("*-cache")).name)  # a file where the folder should be


@pytest.mark.slow
def test_an_address_as_the_cache_makes_no_folder_of_its_name(tmp_path):
    environment = {**os.environ, "JAX_COMPILATION_CACHE_DIR": (tmp_path / "cache").as_uri()}
    words = [sys.executable, "-m", "rexpi_jax", "solve", "--degree", "3", "--omega", "8.507"]
    done = subprocess.run(words, env=environment, cwd=tmp_path, capture_output=True, text=True)
    assert "4.184226" in done.stdout
    assert [path.name for path in tmp_path.iterdir()] == ["cache"]
