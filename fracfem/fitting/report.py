"""A fit as a table in text, and as plain data."""

import textwrap
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from fracfem.fitting.measurements import Measurements

if TYPE_CHECKING:
    from fracfem.fitting.result import Fit

# The confidence level of the intervals in a report.
LEVEL = 0.95
# A report's lines are no wider than this, which suits a terminal and a page.
_WIDTH = 88


def rounded(value: float, error: float) -> str:
    """The value, down to the second digit of its error."""
    if not (0 < error < np.inf and np.isfinite(value)):
        return f"{value:.4g}"
    last = int(np.floor(np.log10(error))) - 1
    value = round(value, -last) + 0.0  # The sum turns −0 into 0.
    first = int(np.floor(np.log10(abs(value)))) if value else last + 1
    if -4 <= first < 6:
        return f"{value:.{min(max(-last, 0), 12)}f}"
    return f"{value:.{min(max(first - last, 0), 12)}e}" if value else "0"


def _aligned(rows: list[list[str]]) -> list[str]:
    """The first column to the left, and the others to the right."""
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return ["  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]).rstrip() for row in rows]


def as_text(fit: "Fit", measured: Measurements, factors: list[str], warnings: list[str]) -> str:
    stats = fit.stats
    dof = stats.degrees_of_freedom
    rows = [["parameter", "value", "standard error", f"{LEVEL:.0%} interval"]]
    for name, value in fit.values.items():
        error = fit.stderr[name]
        low, high = fit.interval(name, LEVEL)
        ends = f"{rounded(low, min(error, abs(low) or error))} to {rounded(high, error)}"
        rows.append(
            [
                f"factor on {name}" if name in factors else name,
                rounded(value, error),
                rounded(error, error),
                ends,
            ]
        )
    problems = f" from {len(measured.forms)} problems" if len(measured.forms) > 1 else ""
    lines = [f"Least-squares fit to {measured.count} data{problems}", "", *_aligned(rows), ""]
    if len(fit.values) > 1:
        names = list(fit.values)
        rows = [
            [name, *(f"{each:.3f}" for each in row)] for name, row in zip(names, fit.correlation, strict=True)
        ]
        lines += [*_aligned([["correlation", *names], *rows]), ""]

    is_weighted = bool((measured.root_weights != 1).any())
    if measured.sigma is not None:
        probability = f", p = {special.chdtrc(dof, stats.chi_square):.2g}" if dof else ""
        lines.append(f"χ² = {stats.chi_square:.4g} for {dof} degrees of freedom{probability}.")
        lines.append("The errors come from sigma.")
    else:
        squares = "weighted sum of squares" if is_weighted else "sum of squares"
        noise = f"{np.sqrt(stats.chi_square / dof):.3g}{' at the weight 1' if is_weighted else ''}"
        lines.append(f"The {squares} is {stats.chi_square:.4g}, for {dof} degrees of freedom.")
        lines.append(f"The errors come from the residuals, which put the noise at {noise}.")
    lines.append(f"The intervals are those of the linearised model. The AIC is {fit.aic:.1f}.")
    lines.append(f"It took {stats.evaluations} evaluations and {stats.linear_solves} linear solves.")
    for warning in warnings:
        lines += ["", *textwrap.wrap(f"Warning: {warning}", _WIDTH)]
    return "\n".join(lines)


def as_data(fit: "Fit", measured: Measurements, factors: list[str], warnings: list[str]) -> dict[str, Any]:
    fitted = np.hstack(fit.fitted)
    curves = []
    for index, curve in enumerate(measured.curves):
        points = measured.curve == index
        columns = {"times": measured.times, "data": measured.values, "fitted": fitted}
        columns |= (
            {"weights": measured.root_weights**2} if measured.sigma is None else {"sigma": measured.sigma}
        )
        entry = {"name": str(curve.name), "problem": curve.problem}
        curves.append(entry | {name: column[points] for name, column in columns.items()})
    return _plain(
        {
            "values": fit.values,
            "stderr": fit.stderr,
            "level": LEVEL,
            "intervals": {name: fit.interval(name, LEVEL) for name in fit.values},
            "correlation": fit.correlation,
            "factors": factors,
            "aic": fit.aic,
            "stats": asdict(fit.stats),
            "warnings": warnings,
            "curves": curves,
        }
    )


def _plain(data: Any) -> Any:
    """Of Python's own types. JSON has no infinity, so None stands for it."""
    if isinstance(data, np.ndarray | np.generic):
        data = data.tolist()
    if isinstance(data, dict):
        return {name: _plain(each) for name, each in data.items()}
    if isinstance(data, list | tuple):
        return list(map(_plain, data))
    return None if isinstance(data, float) and not np.isfinite(data) else data
