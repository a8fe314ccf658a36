"""Recompute the tables and figures of T. Jawecki, arXiv:2504.10062: python benchmarks/paper.py --help"""

import argparse
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
from timing import FIGURES, row, table

import rexpi_jax as rx
from rexpi_jax.choosing.paper_estimates import fitted_coefficients
from rexpi_jax.methods.aaa import approximant_of, greedy_fit

# ω, then the paper's best error (Table 2), AAA error and adaptive AAA error (Table 3).
PAPER = {
    32: [
        (95.48, 1.00e-1, 1.32, 2.00),
        (91.35, 1.00e-2, 1.17e-1, 1.22),
        (84.16, 1.00e-4, 5.47e-4, 1.21e-3),
        (77.86, 1.01e-6, 3.05e-5, 1.63e-5),
        (72.19, 1.01e-8, 2.09e-7, 1.55e-7),
        (67.03, 1.01e-10, 2.12e-9, 7.41e-10),
        (62.29, 1.00e-12, 1.07e-11, 1.16e-11),
    ],
    256: [
        (797.18, 1.00e-1, 2.00, 2.00),
        (791.45, 1.00e-2, 5.37e-1, 2.00),
        (780.93, 1.00e-4, 4.35e-3, 3.37e-2),
        (771.16, 1.00e-6, 5.31e-5, 6.69e-5),
        (761.89, 1.00e-8, 3.89e-7, 4.33e-6),
        (753.01, 1.01e-10, 3.11e-9, 1.01e-8),
        (744.44, 1.00e-12, 2.33e-11, 2.69e-10),
    ],
}
TEST_NODES = {32: 4900, 256: 35000}
LAWSON_NODES = {32: ("adaptive", 1100, 4900), 256: ("adaptive", 4600, 35000)}
LAWSON_STEPS = (0, 1, 3, 10, 30, 100)


def in_groups(function, degrees, values):
    """`function` on the degrees and their rows of values, sharing three compiled sizes."""
    values = np.broadcast_to(values, (degrees.size, np.shape(values)[-1]))
    groups = [((degrees > low) & (degrees <= high), high) for low, high in ((0, 64), (64, 256), (256, 1024))]
    return np.concatenate([function(degrees[rows, None], values[rows], high) for rows, high in groups])


def tables(n, omegas):
    table(f"Tables 2 and 3 at n = {n}: ours (the paper's)", "ω", "best", "best, 50 digits", "AAA", "adaptive AAA")
    for omega, (_, best, *greedy) in zip(omegas, PAPER[n], strict=True):
        ours = [rx.assess(rx.aaa(n, omega, test_nodes=nodes)).error for nodes in (TEST_NODES[n], "adaptive")]
        cells = [f"{a:.2e} ({b:.2e})" for a, b in zip(ours, greedy, strict=True)]
        row(
            omega,
            f"{rx.solve(n, omega).error:.3e} ({best:.2e})",
            f"{float(rx.precise.solve(n, omega).error):.6e}",
            *cells,
        )


def scaling_and_coefficients():
    """Figures 1 and 2."""
    degrees, errors = np.geomspace(16, 1024, 25).round(), 10 ** np.arange(-13, 0.1, 0.5)
    omegas = in_groups(lambda n, error, high: rx.find_frequency(n, error, max_degree=high).omega, degrees, errors)
    xi = omegas / ((degrees[:, None] + 1) * np.pi)
    slope, intercept = np.polyfit(np.log(degrees), np.log(-np.log(xi)), 1)
    figure, axes = plt.subplots(2, 2, figsize=(10, 7), layout="constrained")
    for column in range(2, errors.size, 4):
        axes[0, 0].semilogx(degrees, xi[:, column], ".-", label=f"ε = {errors[column]:.0e}")
        axes[0, 1].loglog(degrees, -np.log(xi[:, column]), ".-")
    axes[0, 0].set(xlabel="n", ylabel="ξ = ω / ((n + 1)π)")
    axes[0, 1].set(xlabel="n", ylabel="−log ξ")
    axes[0, 0].legend(fontsize="small")
    fine = np.geomspace(1e-16, 2, 200)
    table("The fitted coefficients", "coefficient", "largest relative difference from the recomputed ones")
    curves = fitted_coefficients(np.log(fine)), fitted_coefficients(np.log(errors)), (np.exp(intercept), slope)
    for ax, name, curve, fitted, ours in zip(axes[1], "ab", *curves, strict=True):
        ax.semilogx(fine, curve, label="the paper's polynomial")
        ax.semilogx(errors, ours, "o", fillstyle="none", label="recomputed")
        ax.set(xlabel="ε", ylabel=name)
        ax.legend()
        row(name, f"{abs(fitted / ours - 1).max():.1e}")
    return figure


def estimates():
    """Figure 3, with the elliptic law beside it."""
    degrees, targets = np.geomspace(2, 1024, 19).round(), np.array([1e-12, 1e-9, 1e-6, 1e-3, 0.3])
    figure, axes = plt.subplots(1, 4, figsize=(12, 3.5), layout="constrained", sharey=True)
    table("True error over the target", "method", "least", "most")
    for ax, method in zip(axes, ("asymptotic", "experimental", "combined", "elliptic"), strict=True):
        omegas = np.minimum(
            rx.estimate_frequency(degrees[:, None], targets, method=method), (degrees[:, None] + 1) * np.pi - 0.1
        )
        ratios = in_groups(lambda n, omega, high: rx.solve(n, omega, max_degree=high).error, degrees, omegas) / targets
        ax.loglog(degrees, ratios, ".-", label=[f"ε = {target:g}" for target in targets])
        ax.set(title=method, xlabel="n", ylim=(0.1, 10))
        row(method, f"{ratios.min():.3g}", f"{ratios.max():.3g}")
    axes[0].set_ylabel("true error / target")
    axes[-1].legend(fontsize="small")
    return figure


def convergence(n, omegas):
    """Figures 4 and 5, with our default beside them."""
    figure, axes = plt.subplots(2, 3, figsize=(12, 6), layout="constrained", sharey="row", sharex="col")
    runs = ("combined", "blend", 80), ("brasil", "blend", 400 if n == 32 else 1500), ("newton", "prolate", 8)
    table("Passes to δ ≤ 1e-3", "strategy, start", *omegas)
    for (top, bottom), (strategy, start, steps) in zip(axes.T, runs, strict=True):
        history = rx.history(n, omegas, steps=steps, strategy=strategy, start=start)
        rx.plot.convergence(history, bottom)
        for omega, error, correction in zip(omegas, history.error, history.correction, strict=True):
            passes = min(np.count_nonzero(correction) + 1, steps)
            top.semilogy(np.arange(1, passes + 1), error[:passes], ".-", label=f"ω = {omega}")
        top.set(title=f"{strategy}, from {start}", ylabel="error")
        row(
            f"{strategy}, {start}",
            *(np.argmax(reached) + 1 if reached.any() else "never" for reached in history.delta <= 1e-3),
        )
    figure.legend(*top.get_legend_handles_labels(), loc="outside right center")
    return figure


def lawson_runs(n, omega, count):
    """What `assess` says after each of LAWSON_STEPS. `rx.aaa` would repeat the greedy fit for each."""
    nodes = None if count == "adaptive" else np.linspace(-1, 1, count)
    fit = jax.jit(greedy_fit, static_argnums=0)(n, omega, nodes)
    return [rx.assess(jax.jit(approximant_of)(fit, omega, nodes, np.int32(steps))) for steps in LAWSON_STEPS]


def lawson(n, omegas):
    """Figures 6 and 7."""
    steps = LAWSON_STEPS
    best = rx.solve(n, omegas).error
    figure, axes = plt.subplots(
        2, len(LAWSON_NODES[n]), figsize=(12, 6), layout="constrained", sharey="row", sharex=True
    )
    table(f"Error over the best after {steps[-1]} Lawson steps", "test nodes", *omegas)
    for (top, bottom), nodes in zip(axes.T, LAWSON_NODES[n], strict=True):
        errors, _, deltas = np.transpose([lawson_runs(n, omega, nodes) for omega in omegas])
        top.semilogy(steps, errors, ".-", label=[f"ω = {omega}" for omega in omegas])
        top.hlines(best, 0, steps[-1], colors="0.5", linestyles="dotted")
        top.set(title=f"test nodes: {nodes}", ylabel="error")
        bottom.semilogy(steps, deltas, ".-")
        bottom.set_xscale("symlog", linthresh=1)
        bottom.set(xlabel="Lawson steps", ylabel="δ, where it is defined", xlim=(-0.1, 1.2 * steps[-1]))
        row(nodes, *(f"{ratio:.3f}" for ratio in errors[-1] / best))
    figure.legend(*top.get_legend_handles_labels(), loc="outside right center")
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--degree", type=int, choices=PAPER, default=32)
    parser.add_argument("--lawson", action="store_true", help="only Lawson's figure, which at n = 256 takes long")
    parser.add_argument("--output", type=Path, default=FIGURES, help="the folder for the pictures")
    arguments = parser.parse_args()
    n, omegas = arguments.degree, np.array(PAPER[arguments.degree])[:, 0]
    arguments.output.mkdir(parents=True, exist_ok=True)
    figures = {}
    if not arguments.lawson:
        tables(n, omegas)
        figures[f"convergence-{n}"] = convergence(n, omegas)
        if n == 32:  # these two do not depend on the degree
            figures |= {"scaling": scaling_and_coefficients(), "estimates": estimates()}
    if arguments.lawson or n == 32:
        figures[f"lawson-{n}"] = lawson(n, omegas)
    for name, figure in figures.items():
        figure.savefig(arguments.output / f"paper-{name}.png", dpi=80)


if __name__ == "__main__":
    main()
