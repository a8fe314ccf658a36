import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest

import rexpi_jax as rx


@pytest.fixture(autouse=True)
def _draw_and_close():
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


def lines(ax):
    return {line.get_label(): np.array(line.get_data()) for line in ax.lines}


@pytest.mark.slow
def test_the_error_curve_touches_its_extrema():
    drawn = lines(rx.plot.error(rx.solve(32, 84.16)))
    np.testing.assert_allclose(abs(drawn["extrema"][1]), np.full(66, 1.0037e-4), rtol=1e-4)
    assert abs(drawn["phase error"][1]).max() == pytest.approx(1.0037e-4, rel=1e-4)
    assert "nodes" not in lines(rx.plot.error(rx.solve(32, 1.0)))


def test_poles_and_zeros_mirror_each_other():
    ax = plt.subplots()[1]
    assert rx.plot.poles(rx.pade(2, 1.0), ax) is ax
    np.testing.assert_allclose(lines(ax)["poles"], [[3, 3], [-(3**0.5), 3**0.5]])
    np.testing.assert_allclose(lines(ax)["zeros"][0], -3)
    assert "no finite poles" in rx.plot.poles(rx.pade(2, 0.0)).get_title()


@pytest.mark.slow
def test_convergence_ends_where_the_solver_stopped():
    history = rx.history(4, 9.0, steps=8)
    passes, delta = lines(rx.plot.convergence(history, label="newton"))["newton"]
    assert passes.size < 5
    np.testing.assert_allclose(delta[:2], history.delta[:2])


def test_the_map_of_a_grid_and_of_scattered_problems():
    table = rx.sweep([[1], [3]], [1.687, 8.507])
    cells = rx.plot.error_map(table).collections[0].get_array()
    np.testing.assert_allclose(cells.diagonal(), [9.9254e-2, 0.41842], rtol=1e-4)
    assert cells[0, 1] > 2
    assert len(rx.plot.error_map(rx.sweep([1, 2, 3], [1, 2, 3])).collections[0].get_offsets()) == 3


@pytest.mark.parametrize("kind", ["in omega", "in the scaled variable", "scattered"])
@pytest.mark.mostly_slow
def test_a_scaled_map_has_each_error_at_its_place(kind):
    degrees, edges = np.array([[1], [2], [3]]), np.pi * np.array([[2], [3], [4]])
    omegas = {
        "in omega": np.linspace(1, 12, 12),
        "in the scaled variable": edges * np.linspace(0.1, 1.1, 12),
        "scattered": np.random.default_rng(0).uniform(1, 12, (3, 12)),
    }[kind]
    table = rx.sweep(degrees, omegas)
    ax = rx.plot.error_map(table, scaled=True)
    drawn = ax.collections[0]
    if kind == "scattered":
        places = drawn.get_offsets()
    else:
        corners = drawn.get_coordinates()
        places = ((corners[1:, 1:] + corners[:-1, :-1]) / 2)[~np.ma.getmaskarray(drawn.get_array())]
    np.testing.assert_allclose(places, np.c_[(omegas / edges).ravel(), table.degree])
    np.testing.assert_allclose(drawn.get_array().compressed(), np.where(table.success, table.error, 4))
    assert ax.get_xlim()[1] == 1.05


def test_a_precise_solution_is_drawn_below_rounding():
    solution = rx.precise.solve(8, 1)
    np.testing.assert_allclose(abs(lines(rx.plot.error(solution))["extrema"][1]), float(solution.error), rtol=1e-9)
    assert lines(rx.plot.poles(solution))["poles"].shape == (2, 8)
    with pytest.raises(ValueError, match="too small"):
        rx.plot.error(rx.precise.find_frequency(1, "1e-400"))


def test_clear_errors(monkeypatch):
    with pytest.raises(ValueError, match="Pick one member"):
        rx.plot.error(rx.pade(2, [1.0, 2.0]))
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"rexpi-jax\[plot\]"):
        rx.plot.error(rx.pade(2, 1.0))


@pytest.mark.parametrize("draw", [rx.plot.poles, rx.plot.error])
@pytest.mark.slow
def test_several_approximants_on_one_axis_can_be_told_apart(draw):
    ax = plt.subplots()[1]
    for result in (rx.solve(4, 9.0), rx.pade(4, 9.0), rx.solve(3, 5.0)):
        draw(result, ax)
    labels = [text.get_text() for text in ax.get_legend().get_texts() if text.get_text().startswith("n = ")]
    assert len(set(labels)) == len(labels)
    assert {label.split(":")[0] for label in labels} == {"n = 4, ω = 9", "n = 4, ω = 9 (no. 2)", "n = 3, ω = 5"}
    markers = [line.get_marker() for line in ax.lines if line.get_label().endswith(("poles", "nodes"))]
    assert len(set(markers)) == len(markers) > 1
