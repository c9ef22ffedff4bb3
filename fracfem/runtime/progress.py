"""The progress bar of a run."""

import sys

from mpi4py import MPI

from tqdm import tqdm

# A shorter run ends before anyone wonders.
_DELAY_SECONDS = 2


def progress_bar(comm: MPI.Comm, total: float, initial: float, unit: str) -> tqdm:
    """It shows on rank 0, and only on a terminal."""
    is_hidden = comm.rank > 0 or not (sys.stderr and sys.stderr.isatty())
    layout = "{percentage:3.0f}%|{bar}| t = {n:.3g} of {total:.3g} [{elapsed}]" if unit == "time" else None
    return tqdm(
        total=total,
        initial=initial,
        unit=unit,
        bar_format=layout,
        delay=_DELAY_SECONDS,
        leave=False,
        disable=is_hidden,
    )
