"""Progress bars that leave the program around them alone."""

import sys

from mpi4py import MPI

from tqdm.std import TqdmDefaultWriteLock, tqdm

# A shorter run needs no bar.
_DELAY_SECONDS = 2


class ProgressBar(tqdm):
    """It shows on rank 0, if stderr is a terminal, or `in_notebook` too. It starts no thread."""

    monitor_interval = 0

    def __init__(self, rank: int, in_notebook: bool = False, **options: object) -> None:
        is_terminal = sys.stderr and sys.stderr.isatty()
        is_notebook = in_notebook and "ipykernel" in sys.modules
        is_hidden = rank > 0 or not (is_terminal or is_notebook)
        super().__init__(delay=_DELAY_SECONDS, miniters=0, leave=False, disable=is_hidden, **options)


# tqdm's default adds a multiprocessing lock to this one, even for a hidden bar. That fixes the start method.
ProgressBar.set_lock(TqdmDefaultWriteLock.th_lock)


def progress_bar(comm: MPI.Comm, total: float, initial: float, unit: str) -> ProgressBar:
    """The bar of a run, which counts steps or time."""
    layout = "{percentage:3.0f}%|{bar}| t = {n:.3g} of {total:.3g} [{elapsed}]" if unit == "time" else None
    return ProgressBar(comm.rank, total=total, initial=initial, unit=unit, bar_format=layout)
