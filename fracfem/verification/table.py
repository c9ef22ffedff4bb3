"""The result of a convergence study, as text, CSV, LaTeX and a plot."""

import os
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

import numpy as np

from fracfem.checks import Array
from fracfem.files import write_file
from fracfem.parallel import on_root
from fracfem.results import charts
from fracfem.results.tables import write_csv

_LATEX_NORMS = {"L2": "L^2", "H1": "H^1", "L2(QT)": "L^2(Q_T)", "max": r"L^\infty(L^2)"}


@dataclass(frozen=True, eq=False, repr=False)
class Convergence:
    """What `convergence_study` returns. It prints as a table. All ranks must write files together.

    Attributes:
        refined: What was refined: "h" or "steps".
        sizes: Its value in each row.
        errors: The error in each row.
        expected_rate: The rate that theory gives, or None if it is not known.
        norm: The norm of the errors.
        relative: Whether they are relative.

    Example:
        >>> problem = ff.Problem(ff.unit_interval(32), ff.Caputo(0.5), initial=1)
        >>> study = ff.convergence_study(problem, 1, steps=[40, 80], method=lambda n: ff.BDF(2, n))
        >>> study.rates.round(1), study.expected_rate
        (array([2.]), 2)
    """

    refined: str
    sizes: Array
    errors: Array
    expected_rate: float | None
    norm: str
    relative: bool
    _comm: MPI.Comm

    @property
    def rates(self) -> Array:
        """`log(e_i / e_{i+1}) / log(h_i / h_{i+1})`, with 1/steps as h in time. One fewer than `errors`."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return self._power_of_h * np.diff(np.log(self.errors)) / np.diff(np.log(self.sizes))

    def __repr__(self) -> str:
        rows = [(self.refined, self._label(self.norm), "rate"), *self._rows()]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join("  ".join(map(str.rjust, row, widths)).rstrip() for row in rows)

    def to_csv(self, path: str | os.PathLike[str]) -> Path:
        """Write the columns `h` or `steps`, `error`, `rate` and `expected_rate`, at full precision.

        Args:
            path: The file to write, which is also returned.

        Example:
            >>> problem = ff.Problem(ff.unit_interval(32), ff.Caputo(0.5), initial=1)
            >>> study = ff.convergence_study(problem, 1, steps=[10, 20], method=ff.L1)
            >>> study.to_csv("study.csv").read_text().split()[0]
            'steps,error,rate,expected_rate'
        """
        columns = self.sizes.tolist(), self.errors.tolist(), [None, *self.rates.tolist()]
        rows = [(*row, self.expected_rate) for row in zip(*columns, strict=True)]
        header = [self.refined, "error", "rate", "expected_rate"]
        on_root(self._comm, lambda: write_csv(Path(path), header, rows))
        return Path(path)

    def to_latex(self, path: str | os.PathLike[str] | None = None) -> str:
        """The table as a `tabular` that needs no package.

        Args:
            path: A file to write it to as well.

        Example:
            >>> problem = ff.Problem(ff.unit_interval(32), ff.Caputo(0.5), initial=1)
            >>> study = ff.convergence_study(problem, 1, steps=[10, 20], method=ff.L1)
            >>> "tabular" in study.to_latex()
            True
        """
        header = (
            "$h$" if self.refined == "h" else "$N$",
            self._label(f"${_LATEX_NORMS[self.norm]}$"),
            "rate",
        )
        head, *body = (" & ".join(row) + r" \\" for row in (header, *self._rows()))
        text = "\n".join(
            [r"\begin{tabular}{rrr}", r"\hline", head, r"\hline", *body, r"\hline", "\\end{tabular}\n"]
        )
        if path is not None:
            on_root(self._comm, lambda: write_file(Path(path), text.encode()))
        return text

    def plot(self, path: str | os.PathLike[str] = "convergence.png") -> Path:
        """Save a log-log plot, with a line at the expected rate. Returns the path.

        Args:
            path: The file to write. Its suffix picks the format.

        Example:
            >>> problem = ff.Problem(ff.unit_interval(32), ff.Caputo(0.5), initial=1)
            >>> ff.convergence_study(problem, 1, steps=[10, 20], method=ff.L1).plot("study.png").exists()
            True
        """
        return on_root(self._comm, lambda: self._draw(Path(path)))

    @property
    def _power_of_h(self) -> int:
        """The sizes are h to this power."""
        return 1 if self.refined == "h" else -1

    def _label(self, norm: str) -> str:
        return f"relative {norm} error" if self.relative else f"{norm} error"

    def _rows(self) -> list[tuple[str, str, str]]:
        rates = ["", *(f"{rate:.2f}" for rate in self.rates)]
        sizes = [f"{size:.4g}" if self.refined == "h" else str(size) for size in self.sizes]
        rows = list(zip(sizes, (f"{error:.3e}" for error in self.errors), rates, strict=True))
        return rows if self.expected_rate is None else [*rows, ("theory", "", f"{self.expected_rate:.2f}")]

    def _draw(self, path: Path) -> Path:
        from matplotlib.figure import Figure

        figure = Figure(figsize=(5.5, 4.2), dpi=120, layout="constrained")
        axes = figure.subplots()
        axes.loglog(self.sizes, self.errors, "o-", label=f"observed, last rate {self.rates[-1]:.2f}")
        if self.expected_rate is not None:
            line = (
                0.6
                * self.errors[-1]
                * (self.sizes / self.sizes[-1]) ** (self._power_of_h * self.expected_rate)
            )
            axes.loglog(self.sizes, line, "--", color="grey", label=f"theory, rate {self.expected_rate:.2f}")
        axes.set_xticks(self.sizes, [row[0] for row in self._rows()[: len(self.sizes)]])
        axes.set_xticks([], minor=True)
        axes.set(xlabel=self.refined, ylabel=self._label(f"${_LATEX_NORMS[self.norm]}$"))
        axes.grid(alpha=0.3)
        axes.legend()
        return charts.save(figure, path, figure.dpi)
