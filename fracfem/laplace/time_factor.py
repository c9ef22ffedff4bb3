"""A user's function of time, with checked values."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class TimeFactor:
    """The time factor of a `Separable`, with checked values."""

    argument: str
    function: Callable[[float], float]
    breakpoints: tuple[float, ...] = ()

    @property
    def name(self) -> str:
        """To open a message."""
        return f"The time factor of {self.argument.replace('The ', 'the ')}"

    def __call__(self, t: float) -> float:
        try:
            with np.errstate(all="ignore"):
                value = float(self.function(float(t)))
        except (ZeroDivisionError, OverflowError):
            value = np.inf
        except ValueError as error:
            if "math domain" not in str(error) and "expected a" not in str(error):
                raise
            value = np.nan
        if not math.isfinite(value):
            raise not_finite(self.name, t)
        return value


class SingularAtZeroError(ValueError):
    """A method needs at t = 0 a datum that has no value there."""


def not_finite(what: str, t: float | None, where: str = "") -> ValueError:
    when = "" if t is None else f" at t = {t:g}"
    message = f"{what} is NaN or infinite{when}{where}."
    if t != 0:
        return ValueError(message)
    return SingularAtZeroError(
        f"{message} Corrected schemes need its value there. Data that are singular at t = 0 work with "
        "Krylov, PetrovGalerkin, SpectralGalerkin, GradedL1 and Alikhanov. A coefficient needs some "
        "finite value there, which AdaptiveSteps does not use."
    )
