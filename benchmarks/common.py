"""Timing and reporting. Each figure is a ratio within one run, since seconds do not carry over."""

import json
import shutil
import subprocess
import sys
import time
from pathlib import Path
from statistics import median

from threadpoolctl import threadpool_limits

import fracfem as ff

threadpool_limits(1)  # Every contender gets one core a rank.

OUTPUT = Path("results/benchmarks")
GAMMA = ff.CurveDelta([(0.25, 0.25), (0.75, 0.25), (0.75, 0.75), (0.25, 0.75)], closed=True)


def timed(task, budget=1.5):
    """The task's result and its shortest time. A quick task is repeated, which also compiles its forms."""
    seconds = []
    while sum(seconds) < budget and len(seconds) < 5:
        started = time.perf_counter()
        result = task()
        seconds.append(time.perf_counter() - started)
    return result, min(seconds)


def run_job(ranks, script, *arguments):
    """Run a script as an MPI job, and read the JSON that it prints."""
    mpirun = shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun"
    command = [mpirun, "-n", str(ranks), sys.executable, script, *map(str, arguments)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def report(what, value, *, at_least=None, at_most=None):
    if at_least is at_most is None:
        print(f"{what}: {value:.3g}", flush=True)
        return
    target, is_met = (f"≥ {at_least}", value >= at_least) if at_least else (f"≤ {at_most}", value <= at_most)
    print(f"{what}: {value:.3g} (target {target}: {'met' if is_met else 'MISSED'})", flush=True)


def report_ratio(what, numerator, denominator, repeats=7, **target):
    """The median and range of the ratio of two tasks' times. They take turns, so drift touches both alike."""
    ratios = [timed(numerator, 1e-9)[1] / timed(denominator, 1e-9)[1] for _ in range(repeats)]
    report(
        f"{what}, median of {repeats} from {min(ratios):.3g} to {max(ratios):.3g}", median(ratios), **target
    )
