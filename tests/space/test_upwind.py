"""Exponential fitting. Run as a script, this file checks what must hold on any number of ranks."""

import sys
from dataclasses import replace

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import mesh as dmesh
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.special import erfc, gamma

import fracfem as ff
from fracfem.integrators.choice import METHODS
from fracfem.space.system import System
from support import mpirun

WORLD = MPI.COMM_WORLD
UPWIND = ff.Upwind()
HEAT = ff.Caputo(1)
ENDS = {"left": ff.Dirichlet(1), "right": ff.Dirichlet(0)}
SIDES = {"left": lambda x: x[0] < 1e-9, "right": lambda x: x[0] > 1 - 1e-9}
# Its strong direction is oblique, so the diffusion matrix has entries of both signs.
TENSOR = np.array([[1, -0.7], [-0.7, 1]])


def square(kind, n):
    """An "obtuse" mesh repeats a pattern with no centre of symmetry, so its errors cannot cancel in pairs."""
    cell = dmesh.CellType.quadrilateral if "quadrilaterals" in kind else dmesh.CellType.triangle
    mesh = dmesh.create_unit_square(WORLD, n, 4 * n if "long" in kind else n, cell)
    if "obtuse" in kind:
        x = mesh.geometry.x[:, :2]
        i, j = np.rint(n * x.T)
        x += ((x > 1e-9) & (x < 1 - 1e-9)) * np.c_[(i + j) % 3 == 0, -1 * ((i + 2 * j) % 4 == 0)] * 0.3 / n
    if kind == "trapezoids":  # The two triangles of each cancel on its diagonal.
        x = mesh.geometry.x
        x[:, 0] += (x[:, 0] > 1e-9) * (x[:, 0] < 1 - 1e-9) * (-1) ** np.rint(n * x.T).sum(axis=0) * 0.2 / n
    return ff.Domain(mesh, boundaries=SIDES)


def cube(kind, n):
    return ff.Domain(dmesh.create_unit_cube(WORLD, n, n, n, dmesh.CellType[kind]), boundaries=SIDES)


def nodal(solution, t):
    """The coordinates and values of all ranks' nodes."""
    u = solution.at(t)
    owned = u.function_space.dofmap.index_map.size_local
    rows = np.vstack(WORLD.allgather(np.c_[u.function_space.tabulate_dof_coordinates(), u.x.array][:owned]))
    return rows[:, :3].T, rows[:, 3]


def steady(problem):
    """One implicit step of a huge length."""
    return nodal(ff.solve(problem, 1e15, space=UPWIND, method=ff.BDF(1, 1)), 1e15)


def dense(matrix):
    return sparse.csr_array(matrix.mat.getValuesCSR()[::-1]).toarray()


def vortex(x):
    return np.array([x[0] * (1 - x[0]) * (1 - 2 * x[1]), -(1 - 2 * x[0]) * x[1] * (1 - x[1])])


def disc(x):
    return (x[0] - 0.35) ** 2 + (x[1] - 0.6) ** 2 < 0.02


@pytest.mark.parametrize("diffusivity", [10, 0.1, 0.01, 1e-6])
def test_a_steady_layer_is_exact_at_the_nodes(diffusivity):
    for domain in (
        ff.interval([0, 1], 12, grading=0.05),
        square("right", 6),
        square("long quadrilaterals", 6),
    ):
        velocity = np.eye(domain.mesh.topology.dim)[0]
        x, u = steady(ff.Problem(domain, HEAT, diffusivity=diffusivity, velocity=velocity, boundary=ENDS))
        exact = np.expm1((x[0].round(15) - 1) / diffusivity) / np.expm1(-1 / diffusivity)
        assert np.abs(u - exact).max() < 1e-11


def test_two_materials_with_a_partition_are_exact_at_the_nodes():
    """The flux `J = u − a u′` is constant, so `u = J + c exp(x / a)` in each."""
    domain = ff.interval([0, 1, 2], 3, regions=["a", "b"])
    data = {"diffusivity": {"a": 0.5, "b": 0.1}, "partition": {"b": 3}, "velocity": 1, "boundary": ENDS}
    solution = ff.solve(ff.Problem(domain, HEAT, **data), 200, space=UPWIND, tol=1e-10)
    flux, first, _ = np.linalg.solve([[1, np.exp(-2), 0], [2, 3, -np.exp(-10)], [1, 0, 1]], [1, 0, 0])
    assert solution.observe(ff.Flux("right")) == pytest.approx([flux], rel=1e-8)
    assert solution.observe(ff.Probe(2 / 3)) == pytest.approx([flux + first * np.exp(-2 / 3)], rel=1e-8)


def observed_order(domains, tensor):
    """For `u = sin(k·x)`, with absorption and a velocity that varies and has a divergence."""
    dim = len(tensor)
    k = np.array([2, 1.5, 1])[:dim]

    def velocity(x):
        return np.array([1 + x[1], x[0] * x[1] - 1, 1 + x[0]])[:dim]

    def exact(x):
        return np.sin(k @ x[:dim])

    def source(x):
        return (k @ tensor @ k + 1) * exact(x) + k @ velocity(x) * np.cos(k @ x[:dim])

    data = {"diffusivity": tensor, "velocity": velocity, "absorption": 1, "source": source}
    errors = []
    for domain in domains:
        x, u = steady(ff.Problem(domain, HEAT, boundary=ff.Dirichlet(exact), **data))
        errors.append(np.sqrt(np.mean((u - exact(x)) ** 2)))
    return np.log2(errors[0] / errors[1])


@pytest.mark.slow
@pytest.mark.parametrize("tensor", [np.eye(2), TENSOR], ids=["scalar", "tensor"])
@pytest.mark.parametrize(
    "kind", ["right", "obtuse", "trapezoids", "obtuse quadrilaterals", "long quadrilaterals"]
)
def test_the_order_is_2_at_a_small_peclet_number(kind, tensor):
    assert observed_order([square(kind, n) for n in (24, 48)], tensor) == pytest.approx(2, abs=0.12)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["tetrahedron", "hexahedron"])
def test_the_order_is_2_in_three_dimensions(kind):
    # The mean counts the nodes on the boundary, whose share still changes on meshes this coarse.
    assert observed_order([cube(kind, n) for n in (8, 16)], np.eye(3)) == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize("symmetry", ["cylindrical", "spherical"])
def test_the_order_is_2_with_a_symmetry_and_a_capacity(symmetry):
    """`u = t exp(−r²)`."""
    dim = {"cylindrical": 2, "spherical": 3}[symmetry]

    def shape(x):
        return np.exp(-(x[0] ** 2))

    data = {
        "capacity": lambda x: 1 + x[0],
        "velocity": lambda x: 3 * x[0],
        "source": [
            ff.Separable(lambda t: np.sqrt(t) / gamma(1.5), lambda x: (1 + x[0]) * shape(x)),
            ff.Separable(lambda t: t, lambda x: (2 * dim - 10 * x[0] ** 2) * shape(x)),
        ],
        "boundary": {"right": ff.Dirichlet(ff.Separable(lambda t: t, shape))},
    }
    problem = ff.Problem(ff.interval([0, 1], 4, symmetry=symmetry), ff.Caputo(0.5), **data)
    meshes = [ff.interval([0, 1], n, symmetry=symmetry) for n in (32, 64)]
    study = ff.convergence_study(problem, 1, meshes=meshes, space=UPWIND, reference=lambda x, t: t * shape(x))
    assert np.log2(study.errors[0] / study.errors[1]) == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize("order", [0.6, 1])
def test_a_front_keeps_its_bounds_at_a_peclet_number_of_1e4(order):
    inlet = {"left": ff.Robin(1, 1), "right": ff.Dirichlet(0)}
    for domain, absorption in (
        (ff.unit_interval(40), 0),
        (square("right", 12), 1),
        (cube("tetrahedron", 4), 0),
    ):
        dim = domain.mesh.topology.dim
        velocity = np.array([1, -0.6, 0.3])[:dim]
        diffusivity = np.linalg.norm(velocity) * domain.mesh.h(dim, np.zeros(1, np.int32))[0] / 2e4
        data = {"velocity": velocity, "diffusivity": diffusivity, "absorption": absorption}
        problem = ff.Problem(domain, ff.Caputo(order), boundary=inlet, **data)
        for method, slack in ((ff.BDF(1, 10), 1e-13), (None, 1e-8)):
            solution = ff.solve(problem, [0.1, 0.5], space=UPWIND, method=method)
            values = np.concatenate([nodal(solution, t)[1] for t in solution.times])
            assert -slack <= values.min() and 0.7 < values.max() <= 1 + slack


@pytest.mark.parametrize("kind", ["right", "obtuse", "trapezoids", "quadrilaterals", "obtuse quadrilaterals"])
@pytest.mark.parametrize("angle", np.arange(0.3, 6, 1.2))
def test_an_entry_is_positive_only_where_that_of_diffusion_is(kind, angle):
    still = ff.Problem(square(kind, 6), HEAT, boundary=ff.Neumann())
    diffusion = dense(System(still, ff.LumpedMass(), {}).stiffness_at(0))
    for speed in (3, 30, 1e5):
        data = {"velocity": speed * np.array([np.cos(angle), np.sin(angle)]), "absorption": speed}
        K = dense(System(replace(still, boundary=ff.Robin(speed), **data), UPWIND, {}).stiffness_at(0))
        assert (K - np.diag(K.diagonal()))[diffusion < 1e-14].max() < 1e-13


@pytest.mark.slow
@pytest.mark.parametrize("tensor", [np.eye(2), TENSOR], ids=["scalar", "tensor"])
@pytest.mark.parametrize("kind", ["right", "obtuse", "long quadrilaterals"])
def test_an_oblique_flow_carries_a_pulse_with_little_smearing(kind, tensor):
    """Upwinding on a grid adds a variance of about h times the distance, in each direction."""
    velocity = np.array([0.4, -0.3])
    problem = ff.Problem(square(kind, 32), HEAT, diffusivity=5e-7 * tensor, velocity=velocity, initial=disc)
    solution = ff.solve(problem, [0, 0.5], space=UPWIND)
    (x, before), (_, after) = (nodal(solution, t) for t in solution.times)
    shift = np.average(x[:2], 1, after) - np.average(x[:2], 1, before)
    spread = np.cov(x[:2], aweights=np.abs(after)) - np.cov(x[:2], aweights=np.abs(before))
    assert shift == pytest.approx(0.5 * velocity, rel=0.01)
    assert np.trace(spread) < 2 * 0.5 * np.abs(velocity).sum() / 32
    assert after.min() > -1e-5 and after.max() < 1


@pytest.mark.parametrize("kind", ["obtuse", "obtuse quadrilaterals"])
def test_the_flux_balances_the_source_in_a_curved_flow(kind):
    data = {"diffusivity": 1e-5 * TENSOR, "velocity": lambda x: (x[1] + 0.2, x[0]), "source": 2}
    problem = ff.Problem(square(kind, 6), HEAT, boundary=ff.Dirichlet(lambda x: x[0]), **data)
    assert ff.solve(problem, 200, space=UPWIND).observe(ff.Flux()) == pytest.approx([2], rel=1e-7)


def test_the_effluent_of_layers_balances_the_mass():
    """The steps of backward Euler balance exactly, at any velocity in time."""
    domain = ff.interval([0, 1, 2], 5, regions=["a", "b"])
    speed = ff.Separable(lambda t: 1 + t, 1)
    data = {"diffusivity": {"a": 1e-5, "b": 0.1}, "partition": {"b": 3}, "capacity": {"a": 1, "b": 2}}
    problem = ff.Problem(domain, HEAT, velocity=speed, boundary={"left": ff.Robin(speed, 1)}, **data)
    times = np.linspace(0, 2, 21)
    solution = ff.solve(problem, times, space=UPWIND, method=ff.BDF(1, 20))
    amount = solution.observe(ff.Integral(region="a")) + 2 * solution.observe(ff.Integral(region="b"))
    effluent = solution.observe(ff.Effluent("right"))
    assert effluent[-1] > 0.5
    assert np.diff(amount) / 0.1 == pytest.approx(((1 + times) * (1 - effluent))[1:], abs=1e-11)


def test_an_ambient_value_that_varies_along_a_wall_is_at_rest():
    for partition in (None, {"all": 2}):
        domain = ff.Domain(square("right", 4).mesh, regions={"all": lambda x: x[0] > -1})
        wall = ff.Robin(1e12, lambda x: x[0] + 2 * x[1])
        x, u = steady(ff.Problem(domain, HEAT, velocity=(2, -1), partition=partition, boundary=wall))
        on_wall = np.isin(x[:2], [0, 1]).any(axis=0)
        assert np.abs(u - x[0] - 2 * x[1])[on_wall].max() < 1e-10


def test_a_tilted_surface_gives_what_a_flat_one_does():
    flat = square("obtuse", 5).mesh
    axes = np.array([[2, 2, 1], [-2, 1, 2]]) / 3
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(3,)))
    cells = flat.geometry.dofmaps[0].astype(np.int64)
    tilted = dmesh.create_mesh(WORLD, cells, element, flat.geometry.x[:, :2] @ axes)
    velocity = np.array([1, -0.4])
    amounts = [
        ff.solve(
            ff.Problem(ff.Domain(mesh), HEAT, diffusivity=0.02, velocity=v, initial=1), 0.3, space=UPWIND
        ).observe(ff.Integral())
        for mesh, v in ((flat, velocity), (tilted, velocity @ axes + np.cross(*axes)))
    ]
    assert amounts[1] == pytest.approx(amounts[0], rel=1e-7)


@pytest.mark.parametrize("kind", ["right", "obtuse", "long quadrilaterals"])
@pytest.mark.parametrize("diffusivity", [1, 0.02, 1e-7])
def test_the_advection_rate_bounds_the_field_of_values(kind, diffusivity):
    data = {"diffusivity": diffusivity * TENSOR, "velocity": (1, 0.4), "capacity": lambda x: 0.1 + x[0]}
    system = System(ff.Problem(square(kind, 6), HEAT, **data), UPWIND, {})
    K = dense(system.stiffness_at(0))
    skew = (K - K.T) / 2 / np.sqrt(system.mass.diagonal())
    sharp = np.linalg.eigvalsh(skew.T @ np.linalg.solve((K + K.T) / 2, skew)).max()
    rate = system.structure.spectrum.advection_rate
    assert sharp <= rate
    # It stays near |v|² / (a capacity), or |v| / (h capacity) if that is less, for their least values.
    assert rate < min(2 * 1.16 / (0.3 * diffusivity), 10 * 24) / 0.1


def tide(t):
    return np.cos(3 * t)


@pytest.mark.slow
@pytest.mark.parametrize(
    "data",
    [
        {"velocity": 1, "diffusivity": 1e-6},
        {"velocity": ff.Separable(tide, 1), "diffusivity": 1e-6},
        {"velocity": lambda x, t: tide(t) + 0 * x[0], "diffusivity": [0.01, ff.Separable(lambda t: t, 0.02)]},
        {"velocity": 1, "diffusivity": lambda x, t: 0.01 + 0.02 * t + 0 * x[0], "absorption": lambda x, t: t},
    ],
)
def test_the_default_method_meets_tol_for_the_scheme_of_scharfetter_and_gummel(data):
    n = 20

    def rate(t, u):
        v = 1 if data["velocity"] == 1 else tide(t)
        a = 1e-6 if data["diffusivity"] == 1e-6 else 0.01 + 0.02 * t
        fitted = v / (2 * n * np.tanh(v / (2 * n * a)))
        padded = np.r_[1, u, 0]
        decay = t * u if "absorption" in data else 0
        return fitted * n**2 * np.diff(padded, 2) - v * n / 2 * (padded[2:] - padded[:-2]) - decay

    reference = solve_ivp(rate, (0, 0.8), np.zeros(n - 1), "DOP853", rtol=1e-12, atol=1e-13).y[:, -1]
    problem = ff.Problem(ff.unit_interval(n), HEAT, boundary=ENDS, **data)
    x, u = nodal(ff.solve(problem, 0.8, space=UPWIND, tol=1e-7), 0.8)
    assert np.linalg.norm(u[x[0].argsort()][1:-1] - reference) < 1e-7 * np.linalg.norm(reference)


def column(cells, diffusivity, derivative=HEAT):
    inlet = {"left": ff.Dirichlet(1)}
    return ff.Problem(
        ff.unit_interval(cells), derivative, diffusivity=diffusivity, velocity=1, boundary=inlet
    )


@pytest.mark.slow
def test_every_method_finds_the_closed_form_of_full_upwinding():
    """The first free node obeys `∂^½ u = 4 (1 − u)`."""
    problem = column(4, 1e-9, ff.Caputo(0.5))
    special = [ff.Krylov(), ff.AdaptiveSteps(), ff.BDF(2, 200), ff.RadauCQ(2, 50), ff.SpectralGalerkin(20)]
    special += [ff.DiscontinuousGalerkin(1, 50)]
    others = set(METHODS) - {type(method) for method in special} - {ff.ConvolutionScheme}
    for method in (*special, *(kind(200) for kind in others)):
        value = ff.solve(problem, 1, space=UPWIND, method=method).observe(ff.Probe(0.25))
        assert value == pytest.approx([1 - np.exp(16) * erfc(4)], rel=5e-3), method


def test_the_peclet_warning_names_it():
    with pytest.warns(ff.AccuracyWarning, match=r"^The cell Péclet number.*space=Upwind\(\)"):
        ff.solve(column(10, 0.02), 0.1)


def test_a_nonlinear_diffusivity_is_refused_only_with_a_velocity():
    problem = column(10, ff.Nonlinear(lambda u: 1 + u))
    with pytest.raises(ValueError, match="Upwind cannot take a Nonlinear diffusivity"):
        ff.solve(problem, 1, space=UPWIND)
    still = replace(problem, velocity=None)
    first, second = (ff.solve(still, 1, space=s, method=ff.L1(3)) for s in (UPWIND, ff.LumpedMass()))
    assert first.at(1).x.array == pytest.approx(second.at(1).x.array)


def test_the_ritz_projection_is_that_of_galerkin():
    problem = ff.Problem(ff.unit_interval(5), HEAT, absorption=50, initial=lambda x: np.sin(np.pi * x[0]))
    spaces = (ff.Upwind(projection="ritz"), ff.Galerkin(projection="ritz"))
    first, second = (ff.solve(problem, 0, space=space).at(0).x.array for space in spaces)
    assert first == pytest.approx(second)


@pytest.mark.slow
def test_the_error_in_space_counts_the_smearing():
    """Against the solution of Ogata and Banks."""
    solution = ff.solve(column(20, 0.0025), 0.5, space=UPWIND, space_tol=0.01)
    x, u = nodal(solution, 0.5)
    y = np.linspace(0, 1, 4001)
    exact = (erfc((y - 0.5) / np.sqrt(0.005)) + np.exp(400 * y) * erfc((y + 0.5) / np.sqrt(0.005))) / 2
    error = np.linalg.norm(np.interp(y, np.sort(x[0]), u[x[0].argsort()]) - exact) / np.linalg.norm(exact)
    assert error < 0.01
    assert solution.space_error() == pytest.approx([error], rel=0.2)


@pytest.mark.slow
def test_a_fit_recovers_the_diffusivity_and_the_velocity():
    times = np.linspace(0.3, 1.5, 8)
    truth = column(200, 0.05)
    measured = ff.solve(truth, times, space=ff.Galerkin(2)).observe(ff.Effluent("right"))
    start = replace(truth, diffusivity=0.02, velocity=1.3)
    names = ["diffusivity", "velocity"]
    result = ff.fit(start, times, measured, observe=ff.Effluent("right"), vary=names, space=UPWIND)
    assert [result.values[name] for name in names] == pytest.approx([0.05, 1], rel=2e-3)


def test_a_study_expects_a_rate_only_if_the_meshes_resolve_the_flow():
    def study(diffusivity):
        problem = ff.Problem(ff.unit_interval(4), HEAT, diffusivity=diffusivity, velocity=1, source=1)
        return ff.convergence_study(problem, 0.5, meshes=[16, 32], reference=256, space=UPWIND)

    assert study(0.5).expected_rate == 2
    assert study(1e-3).expected_rate is None


def check_on_these_ranks(checkpoint):
    test_a_steady_layer_is_exact_at_the_nodes(0.01)
    test_two_materials_with_a_partition_are_exact_at_the_nodes()
    test_the_order_is_2_at_a_small_peclet_number("obtuse", TENSOR)
    test_a_front_keeps_its_bounds_at_a_peclet_number_of_1e4(0.6)
    test_the_effluent_of_layers_balances_the_mass()
    test_an_ambient_value_that_varies_along_a_wall_is_at_rest()
    # Some ranks have no cells.
    assert steady(column(1, 1e-3))[1] == pytest.approx(1)
    # A checkpoint is refused unless K is the same on any number of ranks.
    data = {"diffusivity": 1e-3 * TENSOR, "velocity": ff.Separable(tide, vortex), "initial": lambda x: x[0]}
    problem = ff.Problem(square("obtuse", 6), HEAT, **data)
    settings = {"space": UPWIND, "method": ff.BDF(2, 10)}
    resumed = ff.solve(problem, 1, checkpoint=ff.Checkpoint(checkpoint, steps=4), **settings)
    fresh = ff.solve(problem, 1, **settings)
    assert resumed.observe(ff.Integral()) == pytest.approx(fresh.observe(ff.Integral()), rel=1e-11)
    assert WORLD.size == 1 or resumed.stats.linear_solves < fresh.stats.linear_solves


@pytest.mark.slow
def test_it_holds_on_1_to_3_ranks(tmp_path):
    check_on_these_ranks(tmp_path / "run.ckpt")
    for ranks in (2, 3):
        mpirun(ranks, __file__, tmp_path / "run.ckpt")


if __name__ == "__main__":
    check_on_these_ranks(sys.argv[1])
