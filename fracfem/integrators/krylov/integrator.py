"""The solution at all times from a few linear solves."""

from fracfem.integrators.interface import Equation, Integrator, Outcome, Report
from fracfem.integrators.krylov.operator_power import PowerProjection
from fracfem.integrators.krylov.projection import Projection
from fracfem.integrators.krylov.trajectory import KrylovTrajectory
from fracfem.schemes.method import Krylov


class KrylovIntegrator(Integrator[Krylov]):
    def solve(self) -> Outcome:
        projection = self.reusable_basis() or PowerProjection(self.system, self.times, self.tol)
        equation = Equation(self.system.derivative, self.system.structure.power_scale)
        projection.converge(equation)
        projection.release_solvers()
        self.warn_if_missed(projection.error_estimate, projection.cause)
        report = Report(repr(self.method), projection.vectors, projection.error_estimate)
        return Outcome(KrylovTrajectory(self.system, projection, equation, self.times, self.tol), report)

    def reusable_basis(self) -> Projection | None:
        """A power of the operator has none, since it does not scale as an `Equation` does."""
        is_plain = self.system.structure.power == 1
        return Projection(self.system, self.times, self.tol) if is_plain else None
