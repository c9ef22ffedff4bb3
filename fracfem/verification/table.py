"""The result of a convergence study, as text, CSV, LaTeX and a plot."""

import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

import numpy as np

from fracfem.checks import Array
from fracfem.files import write_file
from fracfem.parallel import on_root
from fracfem.results import charts
from fracfem.results.tables import write_csv

_LATEX_NORMS = {"L2": "L^2", "H1": "H^1", "Linf": r"L^\infty", "L2(QT)": "L^2(Q_T)", "max": r"L^\infty(L^2)"}
_LATEX_ESCAPES = {sign: "\\" + sign for sign in "&%#_{}$"} | {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
}
# Each method has its own marker, so that the plot can be printed without colour.
_MARKERS = "osD^vPX*"
# The line of an expected rate ends at this fraction of the last error, where it does not hide the errors.
_BELOW_ERRORS = 0.6


class _Output:
    """The table of one method or of several, which has two columns for each."""

    def _tables(self) -> "Mapping[str, Convergence]":
        """By name. That of a lone method is empty."""
        raise NotImplementedError

    @property
    def _first(self) -> "Convergence":
        """All have the same rows and norm."""
        return next(iter(self._tables().values()))

    def __repr__(self) -> str:
        header = [*self._first._levels(), *[self._label(self._first.norm), "rate"] * len(self._tables())]
        rows = [header, *self._body()]
        if any(self._tables()):
            names = [cell for name in self._tables() for cell in (name, "")]
            rows.insert(0, [""] * len(self._first._levels()) + names)
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join("  ".join(map(str.rjust, row, widths)).rstrip() for row in rows)

    def to_csv(self, path: str | os.PathLike[str]) -> Path:
        """Write the columns `h` or `steps` or both, `error`, `rate` and `expected_rate`, at full precision.

        Several methods have the last three columns each, as in `BDF2 error`.

        Args:
            path: The file to write, which is also returned.

        Example:
            >>> problem = ff.Problem(ff.unit_interval(32), ff.Caputo(0.5), initial=1)
            >>> study = ff.convergence_study(problem, 1, steps=[10, 20], method=ff.L1)
            >>> study.to_csv("study.csv").read_text().split()[0]
            'steps,error,rate,expected_rate'
        """
        header = list(self._first._levels())
        columns = [values.tolist() for values in self._first._levels().values()]
        for name, table in self._tables().items():
            header += [
                f"{name} {column}" if name else column for column in ("error", "rate", "expected_rate")
            ]
            columns.append(table.errors.tolist())
            columns.append([None, *table.rates.tolist()])
            columns.append([table.expected_rate] * len(table.errors))
        on_root(self._first._comm, lambda: write_csv(Path(path), header, zip(*columns, strict=True)))
        return Path(path)

    def to_latex(self, path: str | os.PathLike[str] | None = None) -> str:
        """The table as a `tabular` that needs no package. A name may hold mathematics between `$` signs.

        Args:
            path: A file to write it to as well.

        Example:
            >>> problem = ff.Problem(ff.unit_interval(32), ff.Caputo(0.5), initial=1)
            >>> study = ff.convergence_study(problem, 1, steps=[10, 20], method=ff.L1)
            >>> "tabular" in study.to_latex()
            True
        """
        levels = ["$h$" if name == "h" else "$N$" for name in self._first._levels()]
        header = [*levels, *[self._latex_label(), "rate"] * len(self._tables())]
        head = [header]
        if any(self._tables()):
            names = [rf"\multicolumn{{2}}{{c}}{{{_escaped(name)}}}" for name in self._tables()]
            head.insert(0, [""] * len(levels) + names)
        lines = [rf"\begin{{tabular}}{{{'r' * len(header)}}}", r"\hline"]
        for rows in (head, self._body()):
            lines += [" & ".join(row) + r" \\" for row in rows]
            lines.append(r"\hline")
        text = "\n".join([*lines, "\\end{tabular}\n"])
        if path is not None:
            on_root(self._first._comm, lambda: write_file(Path(path), text.encode()))
        return text

    def plot(self, path: str | os.PathLike[str] = "convergence.png") -> Path:
        """Save a log-log plot, with a line at each expected rate. Returns the path.

        Args:
            path: The file to write. Its suffix picks the format.

        Example:
            >>> problem = ff.Problem(ff.unit_interval(32), ff.Caputo(0.5), initial=1)
            >>> ff.convergence_study(problem, 1, steps=[10, 20], method=ff.L1).plot("study.png").exists()
            True
        """
        return on_root(self._first._comm, lambda: self._draw(Path(path)))

    def _label(self, norm: str) -> str:
        return f"relative {norm} error" if self._first.relative else f"{norm} error"

    def _latex_label(self) -> str:
        return self._label(f"${_LATEX_NORMS[self._first.norm]}$")

    def _body(self) -> list[list[str]]:
        """The cells of each row, and then those of the expected rates if there are any."""
        tables = self._tables().values()
        columns = [
            [f"{value:.4g}" if name == "h" else str(value) for value in values]
            for name, values in self._first._levels().items()
        ]
        theory = ["theory"] + [""] * (len(columns) - 1)
        for table in tables:
            columns.append([f"{error:.3e}" for error in table.errors])
            columns.append(["", *(f"{rate:.2f}" for rate in table.rates)])
            theory += ["", "" if table.expected_rate is None else f"{table.expected_rate:.2f}"]
        rows = [list(row) for row in zip(*columns, strict=True)]
        return [*rows, theory] if any(theory[1:]) else rows

    def _draw(self, path: Path) -> Path:
        from matplotlib.figure import Figure

        first = self._first
        is_named = any(self._tables())
        frame = charts.Frame()
        figure = Figure(figsize=(5.5, 4.2), dpi=120, layout="constrained")
        axes = figure.subplots()
        entries = []
        colours = frame.colours(len(self._tables()))
        for index, (name, table) in enumerate(self._tables().items()):
            marker = _MARKERS[index % len(_MARKERS)]
            (line,) = axes.loglog(table.sizes, table.errors, marker=marker, color=colours[index])
            entries.append((line, f"{name or 'observed'}, last rate {table.rates[-1]:.2f}"))
            if table.expected_rate is not None:
                slope = table._power_of_h * table.expected_rate
                theory = _BELOW_ERRORS * table.errors[-1] * (table.sizes / table.sizes[-1]) ** slope
                colour = colours[index] if is_named else "grey"
                (line,) = axes.loglog(table.sizes, theory, "--", color=colour, linewidth=1)
                entries.append((line, f"theory, rate {table.expected_rate:.2f}"))
        ticks = ["\n".join(row[: len(first._levels())]) for row in self._body()[: len(first.sizes)]]
        axes.set_xticks(first.sizes, ticks)
        axes.set_xticks([], minor=True)
        axes.set(xlabel=" and ".join(first._levels()), ylabel=self._latex_label())
        axes.grid(alpha=0.3)
        if is_named:
            frame.legend(axes, entries)
        else:
            axes.legend(*zip(*entries, strict=True))
        return charts.save(figure, path, figure.dpi)


def _escaped(name: str) -> str:
    """The name as LaTeX text. What stands between two `$` signs is left as it is."""
    parts = re.split(r"(\$[^$]+\$)", name)
    parts[::2] = [part.translate(str.maketrans(_LATEX_ESCAPES)) for part in parts[::2]]
    return "".join(parts)


@dataclass(frozen=True, eq=False, repr=False)
class Convergence(_Output):
    """What `convergence_study` returns. It prints as a table. All ranks must write files together.

    Attributes:
        refined: What was refined: "h" or "steps". It is "h" if both were.
        sizes: Its value in each row.
        errors: The error in each row.
        expected_rate: The rate that theory gives, or None if it is not known.
        norm: The norm of the errors.
        relative: Whether they are relative.
        steps: The steps of each row, or None if they were not refined.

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
    steps: Array | None
    _comm: MPI.Comm

    @property
    def rates(self) -> Array:
        """`log(e_i / e_{i+1}) / log(h_i / h_{i+1})`, with 1/steps as h in time. One fewer than `errors`."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return self._power_of_h * np.diff(np.log(self.errors)) / np.diff(np.log(self.sizes))

    @property
    def _power_of_h(self) -> int:
        """The sizes are h to this power."""
        return 1 if self.refined == "h" else -1

    def _levels(self) -> dict[str, Array]:
        """The columns of what was refined."""
        return {self.refined: self.sizes} | ({} if self.steps is None else {"steps": self.steps})

    def _tables(self) -> "Mapping[str, Convergence]":
        return {"": self}


class Comparison(_Output, Mapping[str, Convergence]):
    """What `convergence_study` returns for a dict of methods. It maps each name to its `Convergence`.

    It prints, and writes its files, as one table or plot for all of them.

    Example:
        >>> problem = ff.Problem(ff.unit_interval(32), ff.Caputo(0.5), initial=1)
        >>> methods = {"L1": ff.L1, "BDF2": lambda n: ff.BDF(2, n)}
        >>> study = ff.convergence_study(problem, 1, steps=[40, 80], method=methods)
        >>> {name: study[name].expected_rate for name in study}
        {'L1': 1.5, 'BDF2': 2}
    """

    def __init__(self, tables: Mapping[str, Convergence]) -> None:
        self._by_name = dict(tables)

    def __getitem__(self, name: str) -> Convergence:
        if name not in self._by_name:
            raise KeyError(f"The study has no method {name!r}. It has {', '.join(map(repr, self))}.")
        return self._by_name[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._by_name)

    def __len__(self) -> int:
        return len(self._by_name)

    def _tables(self) -> Mapping[str, Convergence]:
        return self._by_name
