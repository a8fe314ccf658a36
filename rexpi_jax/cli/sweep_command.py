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
from .arguments import MAX_ROWS
from .files import TABLE_SUFFIXES, check_output, check_picture, unused_partial_name, write_picture, write_table

# In units of one problem of degree 32, of which two cores solve some 50,000 a second.
_MAX_WORK = 1e10


def _refuse_if_absurd(degrees: np.ndarray, count: int) -> None:
    if degrees.size * count > MAX_ROWS:
        raise ValueError(
            f"{degrees.size * count:,} problems are more than the {MAX_ROWS:,} of one file; split the sweep"
        )
    if count * ((degrees / 32) ** 2 * (1 + degrees / 2048)).sum() > _MAX_WORK:
        raise ValueError("this sweep would take a CPU several days; use fewer or lower degrees, or split it")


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
    _refuse_if_absurd(arguments.degree, arguments.omega.size)
    check_output(arguments.output, TABLE_SUFFIXES)
    check_picture(arguments.plot)
    tol = 1e-6 if arguments.tol is None else arguments.tol
    work = SweepRun(
        arguments.degree[:, None], arguments.omega, tol, arguments.derivative, jax.local_devices(), np.float64
    )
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
