"""Krylov where K spans many decades, against 1D systems that are assembled and solved in 60 digits."""

from mpi4py import MPI

import basix.ufl
import mpmath
import numpy as np
import pytest
import ufl
from dolfinx.mesh import create_mesh

import fracfem as ff
from oracles import SELF, sine

pytestmark = pytest.mark.slow

LINE = ff.unit_interval(100, SELF)
CELLS = 60
UNIFORM = np.linspace(0, 1, CELLS + 1)
GEOMETRIC = np.r_[0, np.geomspace(1e-15, 1, CELLS)]
DIRICHLET = 1e60  # As a Robin coefficient of the reference.


def in_middle(value, elsewhere):
    """One value for each cell."""
    return np.where((np.arange(CELLS) >= 25) & (np.arange(CELLS) < 38), value, elsewhere)


class Slab:
    """Linear elements between `edges`, with coefficients by cell, and one Robin condition at each end."""

    def __init__(
        self, order, edges=UNIFORM, diffusivity=1.0, absorption=0.0, robin=(0, 0), ambient=0, velocity=0
    ):
        self.order, self.edges, self.robin, self.ambient, self.velocity = (
            order,
            edges,
            robin,
            ambient,
            velocity,
        )
        self.diffusivity, self.absorption = np.full(CELLS, diffusivity), np.full(CELLS, absorption)
        self.initial = np.where(np.arange(CELLS + 1) < 30, 1.0, 0.25) * (not ambient)
        self.initial[[0, -1]] *= np.not_equal(robin, DIRICHLET)

    def solve(self, times, **options):
        mesh = ff.unit_interval(CELLS, SELF).mesh
        mesh.geometry.x[:, 0] = self.edges[np.rint(CELLS * mesh.geometry.x[:, 0]).astype(int)]

        def by_cell(values):
            return lambda x: values[np.clip(np.searchsorted(self.edges, x[0]) - 1, 0, CELLS - 1)]

        def condition(coefficient, ambient):
            return ff.Dirichlet(ambient) if coefficient == DIRICHLET else ff.Robin(coefficient, ambient)

        problem = ff.Problem(
            ff.Domain(mesh, boundaries={"left": lambda x: x[0] == 0, "right": lambda x: x[0] == 1}),
            ff.Caputo(self.order),
            initial=0 if self.ambient else lambda x: np.interp(x[0], self.edges, self.initial),
            diffusivity=by_cell(self.diffusivity),
            absorption=by_cell(self.absorption) if self.absorption.any() else 0,
            velocity=self.velocity,
            boundary={"left": condition(self.robin[0], self.ambient), "right": condition(self.robin[1], 0)},
        )
        return ff.solve(problem, times, space=ff.Galerkin(1, "interpolate"), **options)

    def transform(self, z):
        """û(z), by elimination in the tridiagonal system."""
        symbol, size = z**self.order, CELLS + 1
        lower, diagonal, upper, rhs = ([mpmath.mpf(0)] * size for _ in range(4))
        for i in range(CELLS):
            h = mpmath.mpf(self.edges[i + 1]) - self.edges[i]
            mass, exchange = (symbol + self.absorption[i]) * h / 6, self.diffusivity[i] / h
            for row, other, side, sign in ((i, i + 1, upper, 1), (i + 1, i, lower, -1)):
                diagonal[row] += 2 * mass + exchange - sign * self.velocity / 2
                side[row] = mass - exchange + sign * self.velocity / 2
                rhs[row] += symbol / z * h / 6 * (2 * self.initial[row] + self.initial[other])
        diagonal[0] += self.robin[0]
        diagonal[-1] += self.robin[1]
        rhs[0] += self.robin[0] / z * self.ambient
        for i in range(1, size):
            factor = lower[i] / diagonal[i - 1]
            diagonal[i] -= factor * upper[i - 1]
            rhs[i] -= factor * rhs[i - 1]
        for i in reversed(range(size)):
            rhs[i] = (rhs[i] - (upper[i] * rhs[i + 1] if i < CELLS else 0)) / diagonal[i]
        return np.array(rhs)

    def exact(self, t, nodes=20):
        """By Talbot's contour, with the parameters of Abate and Valkó."""
        with mpmath.workdps(60):
            r = mpmath.mpf(2 * nodes) / (5 * mpmath.mpf(t))
            total = self.transform(r) * (mpmath.exp(r * t) / 2)
            for k in range(1, nodes):
                angle = k * mpmath.pi / nodes
                cot = mpmath.cot(angle)
                z = r * angle * (cot + 1j)
                total = total + self.transform(z) * (
                    mpmath.exp(z * t) * (1 + 1j * (angle + (angle * cot - 1) * cot))
                )
            return np.array([float((r / nodes * value).real) for value in total])

    def norm(self, u):
        return np.sqrt(np.diff(self.edges) @ (u[:-1] ** 2 + u[:-1] * u[1:] + u[1:] ** 2) / 3)

    def error(self, solution, t, floor):
        u, exact = solution.at(t), self.exact(t)
        values = u.x.array[np.argsort(u.function_space.tabulate_dof_coordinates()[:, 0])]
        return self.norm(values - exact) / max(self.norm(exact), floor)


WALLS = (DIRICHLET, DIRICHLET)
CASES = {
    "Robin 1e14": (Slab(0.5, robin=(1e14, 1e14)), [0.01, 1]),
    "Robin 1e30": (Slab(1, robin=(1e30, 1e9)), [1e-4, 0.3]),
    "Robin 1e20 with an ambient value": (Slab(0.8, robin=(1e20, 1e12), ambient=2), [1e-4, 10]),
    "Robin 1e40 with an ambient value": (Slab(0.4, robin=(1e40, 0), ambient=2), [1e-6, 1e3]),
    "Robin 1e-10": (Slab(1, robin=(1e-10, 1e-10)), [1e-3, 1e10]),
    "Robin 1e-18": (Slab(0.9, robin=(1e-18, 0)), [1, 1e20]),
    "slow filling": (Slab(1, robin=(1e-12, 0), ambient=1), [1, 1e12]),
    "weak absorption": (Slab(1, absorption=1e-13), [1e13]),
    "trap": (Slab(0.6, absorption=in_middle(1e18, 0)), [1e-3, 100]),
    "absorption everywhere": (Slab(0.5, absorption=1e12), [1e-3, 1]),
    "geometric mesh": (Slab(0.7, GEOMETRIC, robin=WALLS), [1e-4, 10]),
    "geometric mesh, no flux there": (Slab(0.7, GEOMETRIC, robin=(0, 1)), [1e-4, 10]),
    "geometric mesh, a boundary value": (Slab(1, GEOMETRIC, robin=(1e30, 0), ambient=1), [1e-6, 10]),
    "conducting core": (Slab(1, diffusivity=in_middle(1e8, 1), robin=WALLS), [1e-3, 1]),
    "conducting core 1e13": (Slab(0.5, diffusivity=in_middle(1e13, 1), robin=(1, 0)), [1e-3, 10]),
    "barrier": (Slab(1, diffusivity=in_middle(1e-8, 1)), [1e-2, 1e3, 1e7]),
    "barrier with a sink": (Slab(0.7, diffusivity=in_middle(1e-10, 1), robin=(0, 1)), [1e-2, 1e14]),
    "very long times": (Slab(0.5, robin=WALLS), [1, 1e30]),
    "carried to a huge Robin": (Slab(1, robin=(1e20, 1e16), ambient=1, velocity=5), [1e-3, 1]),
    "carried into a trap": (Slab(0.9, absorption=in_middle(1e16, 0), velocity=5), [1e-2, 10]),
    "carried, nearly sealed": (Slab(1, robin=(1e-10, 0), velocity=2), [1e-2, 1e10]),
    "carried, sealed": (Slab(1, velocity=2), [1e-2, 1e14]),
    "carried through a core": (Slab(0.8, diffusivity=in_middle(1e9, 1), robin=WALLS, velocity=3), [1e-3, 1]),
}


@pytest.mark.parametrize("name", CASES)
def test_the_answer_is_right_with_no_warning(name):
    slab, times = CASES[name]
    solution = slab.solve(times)
    assert max(slab.error(solution, t, floor=0) for t in times) < 1e-8


@pytest.mark.parametrize("coefficient", [1e14, 1e16, 1e20])
def test_a_huge_robin_coefficient_gives_the_dirichlet_limit(coefficient):
    def run(boundary):
        return ff.solve(ff.Problem(LINE, ff.Caputo(0.5), initial=1, boundary=boundary), [0.01, 1])

    robin, dirichlet = run(ff.Robin(coefficient)), run(ff.Dirichlet())
    assert robin.observe(ff.Average())[-1] == pytest.approx(0.04677685, rel=2e-7)
    assert robin.observe(ff.Flux()) == pytest.approx(dirichlet.observe(ff.Flux()), rel=1e-7)


def test_a_flux_that_rounding_has_lost_warns():
    solution = ff.solve(ff.Problem(LINE, ff.Caputo(0.5), boundary=ff.Robin(1e20, 1)), 1)
    with pytest.warns(ff.AccuracyWarning, match="Use Dirichlet"):
        solution.observe(ff.Flux())


def test_a_nearly_sealed_slab_empties_at_its_own_rate():
    problem = ff.Problem(LINE, ff.Caputo(1), initial=1, boundary=ff.Robin(1e-10))
    assert ff.solve(problem, 1e10).observe(ff.Average()) == pytest.approx(np.exp(-2), rel=1e-8)


def test_a_very_fine_mesh_keeps_its_digits():
    n = 50_000
    problem = ff.Problem(ff.unit_interval(n, SELF), ff.Caputo(1), initial=sine)
    solution = ff.solve(problem, 0.3, space=ff.Galerkin(1, "interpolate"), tol=1e-10)
    eigenvalue = 12 * (n * np.sin(np.pi / (2 * n))) ** 2 / (2 + np.cos(np.pi / n))
    assert solution.observe(ff.Probe(0.5)) == pytest.approx(np.exp(-0.3 * eigenvalue), rel=1e-10)


def test_each_piece_of_a_mesh_keeps_its_mass_until_rounding_warns():
    x = np.r_[np.linspace(0, 1, 41), np.linspace(2, 2.5, 31)][:, None]
    cells = np.array([(i, i + 1) for i in range(len(x) - 1) if i != 40])
    mesh = create_mesh(MPI.COMM_SELF, cells, ufl.Mesh(basix.ufl.element("P", "interval", 1, shape=(1,))), x)
    problem = ff.Problem(mesh, ff.Caputo(1), initial=lambda x: x[0], boundary=ff.Neumann())
    solution = ff.solve(problem, [1e-3, 1e14])
    assert [solution.observe(ff.Probe(p))[-1] for p in (0.2, 2.1)] == pytest.approx([0.5, 2.25], rel=1e-8)
    with pytest.warns(ff.AccuracyWarning, match="Rounding in the stiffness matrix"):
        ff.solve(problem, 1e30)


def test_rounding_in_a_balanced_source_warns_once_it_has_added_up():
    problem = ff.Problem(LINE, ff.Caputo(1), source=lambda x: np.cos(np.pi * x[0]), boundary=ff.Neumann())
    assert ff.solve(problem, 1e5).observe(ff.Probe(0)) == pytest.approx(np.pi**-2, rel=1e-8)
    with pytest.warns(ff.AccuracyWarning, match="Rounding in a source"):
        ff.solve(problem, 1e13)
