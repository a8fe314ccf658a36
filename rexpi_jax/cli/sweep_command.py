"""rexpi-jax sweep"""

import signal
import sys
from argparse import Namespace
from pathlib import Path

import jax
import numpy as np

from .. import plot
from ..solver.solution import tally
from ..solver.status import Status
from ..sweeps import Sweep, SweepRun
from .arguments import MAX_ROWS, unknown_of
from .files import TABLE_SUFFIXES, check_output, check_picture, unused_partial_name, write_picture, write_table
from .searched_sweep import SearchedSweep


def _work(arguments: Namespace) -> SweepRun:
    """The rows run through the second of the two ranges for each value of the first."""
    unknown, degrees, omegas, errors = unknown_of(arguments), arguments.degree, arguments.omega, arguments.error
    first, second = (values for values in (degrees, omegas, errors) if values is not None)
    if (count := first.size * second.size) > MAX_ROWS:
        raise ValueError(f"{count:,} problems are more than the {MAX_ROWS:,} of one file; split the sweep")
    options = 1e-6 if arguments.tol is None else float(arguments.tol), arguments.derivative
    if unknown == "error":
        return SweepRun(first[:, None], second, *options, jax.local_devices(), np.float64)
    return SearchedSweep(unknown, first[:, None], second, *options)


def _keep_finished_rows(work: SweepRun, output: Path) -> None:
    if not (work.finished & (work.table.status != Status.TRIVIAL)).any():
        return
    path = unused_partial_name(output)
    # A second signal must not lose them.
    handlers = {number: signal.signal(number, signal.SIG_IGN) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        write_table(path, Sweep(*(column[work.finished] for column in work.table)))
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
    print(
        f"rexpi-jax: kept the {work.finished.sum():,} finished rows of {work.finished.size:,} in {path}",
        file=sys.stderr,
    )


def run(arguments: Namespace) -> int:
    check_output(arguments.output, TABLE_SUFFIXES)
    check_picture(arguments.plot)
    work = _work(arguments)
    try:
        table = work.run(progress=None)
        write_table(arguments.output, table)
    except (KeyboardInterrupt, SystemExit):
        _keep_finished_rows(work, arguments.output)
        raise
    print(f"Wrote {table.status.size:,} rows to {arguments.output}: {tally(table.status)}")
    if arguments.plot:
        write_picture(arguments.plot, lambda ax: plot.error_map(table, ax))
    return int((table.status > Status.TRIVIAL).any())
