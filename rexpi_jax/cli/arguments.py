"""The command line's grammar."""

import argparse
import math
import re
from collections.abc import Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from ..checks import MAX_DEGREE, MAX_DENSE_DEGREE
from ..precise.budget import MOST_DIGITS
from ..solver.problem import STARTS, STRATEGIES

MAX_ROWS = 20_000_000
_SOLVER_OPTIONS = ("tol", "strategy", "start", "max_steps")
_NUMERIC_OPTIONS = ("--degree", "--omega", "--error", "--tol")


def number(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        if re.fullmatch(r"[-+]?\d*,\d+([eE][-+]?\d+)?", text):
            hint = f"write {text.replace(',', '.')} with a decimal point, and use no comma between thousands"
            raise argparse.ArgumentTypeError(f"{text!r} has a comma: {hint}") from None
        raise argparse.ArgumentTypeError(f"{text!r} is not a number") from None
    if not math.isfinite(value):
        raise argparse.ArgumentTypeError(f"{text!r} is not finite")
    return value


def exact(text: str) -> Decimal:
    """A number with all the digits that were typed."""
    number(text)
    return Decimal(text)


def _whole(text: str, what: str, least: int, most: int) -> int:
    value = number(text)
    if not value.is_integer() or not least <= value <= most:
        raise argparse.ArgumentTypeError(f"{what} must be a whole number from {least} to {most}, not {text}")
    return int(value)


def degree(text: str) -> int:
    return _whole(text, "the degree", 0, MAX_DEGREE)


def degree_range(text: str) -> np.ndarray:
    parts = text.split(":")
    if len(parts) > 3 or "" in parts:
        raise argparse.ArgumentTypeError(f"{text!r} is not N, FIRST:LAST or FIRST:LAST:STEP")
    first, last = degree(parts[0]), degree(parts[min(1, len(parts) - 1)])
    if last < first:
        raise argparse.ArgumentTypeError(f"{text!r} runs backwards: put the smaller degree first")
    return np.arange(first, last + 1, _whole(parts[2], "the step", 1, MAX_DEGREE) if len(parts) == 3 else 1)


def _ends_and_count(text: str, example: str) -> tuple[float, float, int]:
    parts = text.split(":")
    if len(parts) == 1:
        return number(text), number(text), 1
    if len(parts) != 3 or "" in parts:
        raise argparse.ArgumentTypeError(f"{text!r} is not one number or FIRST:LAST:COUNT, such as {example}")
    first, last = number(parts[0]), number(parts[1])
    return first, last, _whole(parts[2], "the count", 1 if first == last else 2, MAX_ROWS)


def omega_range(text: str) -> np.ndarray:
    first, last, count = _ends_and_count(text, "1:200:500")
    if last < first or not math.isfinite(last - first):
        raise argparse.ArgumentTypeError(f"{text!r} must run from the smaller value to the larger, over a finite width")
    return np.linspace(first, last, count)


def error_range(text: str) -> np.ndarray:
    first, last, count = _ends_and_count(text, "1e-12:1e-4:9")
    if not (0 < first < 2 and 0 < last < 2):
        raise argparse.ArgumentTypeError(f"{text!r} must lie between 0 and 2, both excluded")
    return np.geomspace(first, last, count)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="rexpi-jax", description="Unitary best rational approximation r(ix) to exp(i omega x) on [-1, 1]."
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    solve = commands.add_parser(
        "solve", help="one certified approximant", description="Give any two of --degree, --omega and --error."
    )
    solve.add_argument("--degree", type=degree, metavar="N", help="the degree of numerator and denominator")
    solve.add_argument("--omega", type=exact, metavar="W", help="the frequency")
    solve.add_argument("--error", type=exact, metavar="E", help="the error to attain")
    solve.add_argument(
        "--digits",
        type=lambda text: _whole(text, "the number of digits", 1, MOST_DIGITS),
        metavar="D",
        help="solve in arbitrary precision, and print D digits",
    )
    solve.add_argument("--json", action="store_true", help="print everything, with poles and residues, as JSON")
    solve.add_argument(
        "--stages",
        type=lambda text: _whole(text, "the number of stages", 1, MAX_DENSE_DEGREE),
        metavar="K",
        help="with --json, add r as a product of K partial fractions, which cancel far less",
    )
    solve.add_argument("--strategy", choices=STRATEGIES, help="with --degree and --omega (default: newton)")
    solve.add_argument("--start", choices=STARTS, help="with --degree and --omega (default: prolate)")
    solve.add_argument("--max-steps", type=number, metavar="K", help="with --degree and --omega (default: 50)")

    sweep = commands.add_parser(
        "sweep",
        help="a table of degrees, frequencies and best errors",
        description="Give any two of --degree, --omega and --error. Ranges include both ends.",
    )
    sweep.add_argument("--degree", type=degree_range, metavar="FIRST:LAST[:STEP]", help="the degrees, or one")
    sweep.add_argument("--omega", type=omega_range, metavar="FIRST:LAST:COUNT", help="the frequencies, or one")
    sweep.add_argument("--error", type=error_range, metavar="FIRST:LAST:COUNT", help="errors in equal ratios, or one")
    sweep.add_argument("--output", type=Path, required=True, metavar="FILE", help="a .csv or .npz file")
    sweep.add_argument("--derivative", action="store_true", help="fill the column d_error")

    for command, more in ((solve, ", or with --digits so little that all of them are right"), (sweep, "")):
        command.add_argument(
            "--tol",
            type=exact,
            help=f"how far above the best the error may be, relative to itself (default: 1e-6{more})",
        )
        command.add_argument("--plot", type=Path, metavar="FILE", help="also save a picture, such as a .png or .pdf")
    return parser


def given_options(arguments: argparse.Namespace) -> dict[str, Any]:
    return {name: value for name in _SOLVER_OPTIONS if (value := getattr(arguments, name, None)) is not None}


def unknown_of(arguments: argparse.Namespace) -> str:
    """Which of degree, omega and error is to be found. Options that cannot serve for that are refused."""
    given = [name for name in ("degree", "omega", "error") if getattr(arguments, name) is not None]
    if len(given) != 2:
        raise ValueError("give exactly two of --degree, --omega and --error")
    (unknown,) = {"degree", "omega", "error"}.difference(given)
    if getattr(arguments, "digits", None) is not None:
        allowed, others = ["tol"], "--digits"
    else:
        allowed = {"degree": [], "omega": ["tol"], "error": list(_SOLVER_OPTIONS)}[unknown]
        others = f"--{given[0]} and --{given[1]}"
    if unused := [name for name in given_options(arguments) if name not in allowed]:
        raise ValueError(f"--{unused[0].replace('_', '-')} does not go with {others}")
    return unknown


def parse(words: Sequence[str]) -> argparse.Namespace:
    # argparse would take -1e3 and -5:5:11 for options.
    joined: list[str] = []
    for word in words:
        if joined and joined[-1] in _NUMERIC_OPTIONS and re.match(r"-[\d.]", word):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return _parser().parse_args(joined)
