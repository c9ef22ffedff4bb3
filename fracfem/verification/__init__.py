"""Exact solutions and convergence studies."""

from fracfem.verification.exact import ExactSolution
from fracfem.verification.study import convergence_study

__all__ = ["ExactSolution", "convergence_study"]
