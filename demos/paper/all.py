"""Recompute the paper's tables and its figure, two examples at a time. Fails if any of them does."""

import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

# The longest comes first, so that the others run beside it.
EXAMPLES = ("petrov_galerkin", "time_stepping", "delta_gamma", "point_mass")


def run(name: str) -> tuple[bool, str]:
    start, script = time.perf_counter(), Path(__file__).with_name(f"{name}.py")
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    result = subprocess.run([sys.executable, script], env=environment, capture_output=True, text=True)
    print(result.stdout + result.stderr, flush=True)
    passed = result.returncode == 0
    return passed, f"{name:<16} {'passed' if passed else 'FAILED'} in {time.perf_counter() - start:.0f} s"


if __name__ == "__main__":
    names = sys.argv[1:] or EXAMPLES
    if not set(names) <= set(EXAMPLES):
        sys.exit(f"{__doc__}\nName any of {', '.join(EXAMPLES)}, or none for all.")
    print(f"Running {', '.join(names)}. Each prints its tables when it ends.", flush=True)
    with ThreadPoolExecutor(2) as pool:
        outcomes, summaries = zip(*pool.map(run, names), strict=True)
    print(*summaries, sep="\n")
    sys.exit(0 if all(outcomes) else 1)
