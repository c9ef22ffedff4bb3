"""Estimating a problem's parameters from measured curves."""

from fracfem.fitting.least_squares import fit

__all__ = ["fit"]
