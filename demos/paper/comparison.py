"""What the paper's examples share: setting computed errors beside the reference tables."""

import csv
import sys
from collections.abc import Callable, Sequence
from itertools import groupby
from pathlib import Path

from mpi4py import MPI

type Row = dict[str, str]

REFERENCE = Path(__file__).parent / "reference"
OUTPUT = Path("results/paper")


def lines(name: str, refined: str) -> list[list[Row]]:
    """The rows of a reference table, grouped into lines along which only `refined` changes."""
    with (REFERENCE / f"{name}.csv").open() as file:
        rows = list(csv.DictReader(file))
    return [list(line) for _, line in groupby(rows, lambda row: _label(row, refined))]


def compare(
    name: str, refined: str, tolerance: float, compute: Callable[[Row, list[int]], Sequence[float]]
) -> None:
    """Print and save a table, and exit with status 1 if an error is not within `tolerance` of `recomputed`.

    `compute` maps a line's first row and its values of `refined` to the errors.
    """
    rows, deviations, failures = [], [], []
    for line in lines(name, refined):
        errors = compute(line[0], [int(row[refined]) for row in line])
        say(f"\n{name}: {_label(line[0], refined)}")
        say(f"{refined:>16}{'fracfem':>12}{'recomputed':>12}{'printed':>12}")
        for row, error in zip(line, errors, strict=True):
            text = f"{row[refined]:>16}{error:12.3e}{row['recomputed']:>12}{row['printed']:>12}"
            if row["recomputed"]:
                deviations.append(abs(error / float(row["recomputed"]) - 1))
                if not deviations[-1] <= tolerance:
                    failures.append(row)
                    text += f"  off by {deviations[-1]:.1%}"
            say(text)
            rows.append({**row, "fracfem": f"{error:.4e}"})
    if MPI.COMM_WORLD.rank == 0:
        OUTPUT.mkdir(parents=True, exist_ok=True)
        with (OUTPUT / f"{name}.csv").open("w") as file:
            writer = csv.DictWriter(file, rows[0], lineterminator="\n")
            writer.writeheader()
            writer.writerows(rows)
    say(
        f"\n{name}: {len(deviations) - len(failures)} of {len(deviations)} entries within {tolerance:.0%}, "
        f"the worst off by {max(deviations):.2%}. Written to {OUTPUT / name}.csv"
    )
    if failures:
        sys.exit(1)


def say(text: str) -> None:
    if MPI.COMM_WORLD.rank == 0:
        print(text, flush=True)


def _label(row: Row, refined: str) -> str:
    return ", ".join(f"{key} = {row[key]}" for key in row if key not in (refined, "printed", "recomputed"))
