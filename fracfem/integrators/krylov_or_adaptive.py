"""The default for a definite system whose error is not measured in M's norm."""

from collections.abc import Iterator

from fracfem import diagnostics
from fracfem.checks import Array
from fracfem.diagnostics import Topic
from fracfem.integrators.adaptive.integrator import AdaptiveIntegrator
from fracfem.integrators.interface import Integrator, Outcome, Stream
from fracfem.integrators.krylov.integrator import KrylovIntegrator
from fracfem.schemes.method import AdaptiveSteps, Krylov


class KrylovOrAdaptive(Integrator[Krylov]):
    """Krylov's bound is in M's norm. If that says too little of a small part, the steps take over."""

    def solve(self) -> Outcome:
        return self._by_krylov() or self._adaptive().solve()

    def stream(self) -> Stream:
        def states() -> Iterator[Array]:
            outcome = self._by_krylov()
            yield from (
                map(outcome.trajectory.state, self.times) if outcome else self._adaptive().stream().states
            )

        return Stream(0, states())

    def _by_krylov(self) -> Outcome | None:
        with diagnostics.collecting(Topic.MISSED_TOL) as misses:
            outcome = KrylovIntegrator(self.system, self.method, self.times, self.tol).solve()
        return None if misses else outcome

    def _adaptive(self) -> AdaptiveIntegrator:
        return AdaptiveIntegrator(self.system, AdaptiveSteps(), self.times, self.tol)
