"""Data that the user changes during a run, or after it."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import fracfem as ff
from oracles import SELF
from support import run_code

LINE = ff.unit_interval(8, SELF)
CONSTANT, FUNCTION = fem.Constant(LINE.mesh, 1.0), fem.Function(fem.functionspace(LINE.mesh, ("P", 1)))
STEPPER = ff.BDF(1, 60)


def problem(**data):
    set_to(1)
    return ff.Problem(LINE, ff.Caputo(1), **data)


def set_to(value):
    CONSTANT.value = FUNCTION.x.array[:] = value


@pytest.mark.parametrize(
    ("data", "method"),
    [
        ({"boundary": {"left": ff.Dirichlet(CONSTANT)}}, STEPPER),
        ({"source": FUNCTION}, None),
        ({"diffusivity": CONSTANT, "initial": 1}, ff.AdaptiveSteps()),
        ({"reaction": lambda u: CONSTANT - u}, STEPPER),
        ({"source": lambda x: CONSTANT.value * x[0]}, STEPPER),
        ({"source": ff.Separable(lambda t: CONSTANT.value, 1)}, None),
        ({"source": ff.Separable(lambda t: CONSTANT.value * (1.4 < t < 1.5), 1)}, None),
        ({"reaction": lambda u: float(CONSTANT.value) - u}, STEPPER),
    ],
)
def test_setting_data_in_the_loop_warns_once(data, method):
    with pytest.warns(UserWarning, match="inside the evolve loop, before t = 2.*Separable") as caught:
        for snapshot in ff.evolve(problem(**data), [1, 2, 3], method=method, tol=1e-3):
            set_to(1 + snapshot.t)
    assert len(caught) == 1


def test_changes_that_do_no_harm_are_quiet():
    """The initial data are spent, and a stepper calls a time factor as it goes."""
    data = {
        "initial": FUNCTION,
        "source": ff.Separable(lambda t: CONSTANT.value, 1),
        "boundary": ff.Neumann(),
    }
    for snapshot in ff.evolve(problem(**data), [1, 2], method=STEPPER):
        mass = snapshot.observe(ff.Integral())
        set_to(5)
    assert mass == pytest.approx(1 + 1 + 5)


@pytest.mark.parametrize(
    "data",
    [{"reaction": lambda u: CONSTANT - u}, {"initial": 1, "diffusivity": [FUNCTION, lambda x, t: t + x[0]]}],
)
def test_a_solution_keeps_to_the_values_of_its_run(data):
    early, late = (ff.solve(problem(**data), [0.1, 0.2], method=STEPPER) for _ in range(2))
    expected = early.observe(ff.Flux("left"))
    set_to(7)
    assert late.observe(ff.Flux("left")) == pytest.approx(expected, rel=1e-12)
    assert CONSTANT.value == 7 and (FUNCTION.x.array == 7).all()


def test_a_loop_that_sets_constants_keeps_to_their_first_values():
    def fluxes(value):
        boundary = {"left": ff.Neumann(CONSTANT), "right": ff.Robin(FUNCTION, lambda x, t: t)}
        driven = problem(boundary=boundary, reaction=lambda u: -CONSTANT * u)
        for snapshot in ff.evolve(driven, [1, 2], method=STEPPER):
            set_to(value)
            yield snapshot.observe(ff.Flux())

    expected = list(fluxes(1))
    with pytest.warns(UserWarning, match="inside the evolve loop"):
        assert list(fluxes(3)) == pytest.approx(expected, rel=1e-12)


def scale():
    """A number that the functions below read as they would a loop variable."""
    return float(CONSTANT.value)


def inlet(value):
    return {"boundary": {"left": ff.Dirichlet(value)}}


def pulse(start, end, **options):
    return ff.Separable(lambda t: scale() * (start < t < end), 1, **options)


def observed(quantity):
    return lambda solution: solution.observe(quantity)


def space_error(solution):
    return solution.space_error()


@pytest.mark.filterwarnings("ignore::fracfem.AccuracyWarning")
@pytest.mark.parametrize(
    ("data", "result"),
    [
        (inlet(pulse(0, 0.2)), observed(ff.Probe(0))),
        (inlet(pulse(0.09999, 0.10001)), lambda solution: solution.at(0.1)),
        (inlet(pulse(0.61, 0.611)), observed(ff.Flux("left"))),
        (inlet(pulse(0.61, 0.610001, breakpoints=[0.61, 0.610001])), observed(ff.Flux("left"))),
        (inlet(pulse(1e-4, 2e-4)), observed(ff.Flux("left"))),
        (inlet(lambda x, t: scale() * (t < 0.2)), observed(ff.Integral())),
        ({"source": lambda x, t: scale() * (0.5 < t < 0.51) * x[0]}, space_error),
        ({"initial": lambda x: scale() * x[0], "boundary": ff.Neumann()}, space_error),
        ({"initial": ff.FacetDelta("left", lambda x: scale()), "boundary": ff.Neumann()}, space_error),
        ({"initial": 1, "capacity": lambda x: scale() + x[0]}, space_error),
        ({"reaction": lambda u: scale() - u}, space_error),
        ({"source": 1, "diffusivity": ff.Nonlinear(lambda u: scale() + u**2)}, space_error),
    ],
)
def test_a_result_that_needs_a_changed_function_is_refused(data, result):
    solution = ff.solve(problem(**data), [0.1, 1], method=STEPPER)
    set_to(3)
    with pytest.raises(ValueError, match="changed since the solve"):
        result(solution)


def test_the_weight_of_a_curve_is_recorded():
    set_to(1)
    curve = ff.CurveDelta([(0.2, 0.5), (0.8, 0.5)], weight=lambda x: scale() * np.isclose(x[1], 0.5))
    solution = ff.solve(ff.Problem(ff.unit_square(4, SELF), ff.Caputo(1), initial=curve), 1)
    set_to(3)
    with pytest.raises(ValueError, match="initial now gives"):
        solution.space_error()


def test_released_in_a_region_needs_the_initial_data_as_they_were():
    line = ff.interval([0, 0.5, 1], 4, regions=["a", "b"], comm=SELF)
    amount = fem.Constant(line.mesh, 1.0)
    set_to(1)
    two_layers = ff.Problem(line, ff.Caputo(1), initial=[amount, lambda x: scale() * x[0]])
    first, second, third = (ff.solve(two_layers, 0.1) for _ in range(3))
    expected = first.observe(ff.Released("a"))
    amount.value = 5
    assert second.observe(ff.Released("a")) == pytest.approx(expected, rel=1e-12)
    set_to(3)
    assert third.observe(ff.Released()) == pytest.approx(first.observe(ff.Released()), rel=1e-12)
    with pytest.raises(ValueError, match="initial now gives"):
        third.observe(ff.Released("a"))


def test_a_result_that_does_not_need_a_changed_function_is_given():
    data = {"initial": lambda x: scale(), "source": lambda x: scale(), "diffusivity": lambda x: scale()}
    early, late = (ff.solve(problem(**data), 0.1) for _ in range(2))
    expected = early.observe(ff.Flux("left"))
    set_to(3)
    assert late.observe(ff.Flux("left")) == pytest.approx(expected, rel=1e-12)


def test_a_reaction_that_makes_new_objects_at_each_call_has_not_changed():
    def reaction(u):
        i = ufl.Index()
        return fem.Constant(LINE.mesh, scale()) - u.dx(i) * u.dx(i)

    solution = ff.solve(problem(reaction=reaction), 1, method=STEPPER)
    assert solution.space_error() < 0.1
    set_to(3)
    with pytest.raises(ValueError, match="reaction now gives"):
        solution.space_error(ff.Integral())


def test_moved_nodes_are_refused_where_the_data_are_read_on_them():
    line = ff.unit_interval(8, SELF)
    driven = ff.Problem(line, ff.Caputo(1), boundary=ff.Dirichlet(lambda x, t: t * x[0]))
    solution = ff.solve(driven, 1, method=STEPPER)
    line.mesh.geometry.x[:] *= 2
    for result in (solution.space_error, lambda: solution.at(1)):
        with pytest.raises(ValueError, match="nodes have changed"):
            result()


TIMES = np.array([0.1, 0.2, 0.4, 0.8])


def fitted(build, diffusivity, observe):
    data = ff.solve(build(diffusivity), TIMES).observe(observe)
    return ff.fit(build, TIMES, data, observe=observe, vary={"diffusivity": 0.3})


def test_a_fit_predicts_with_a_constant_as_it_was():
    def build(diffusivity):
        CONSTANT.value = diffusivity
        return ff.Problem(LINE, ff.Caputo(0.6), initial=1, diffusivity=CONSTANT)

    first, _ = (fitted(build, diffusivity, ff.Integral()) for diffusivity in (0.1, 0.5))
    assert first.predict(TIMES) == pytest.approx(first.fitted, rel=1e-6)
    times, curve = max(
        (line.get_data() for line in first.plot(None).axes[0].lines), key=lambda xy: len(xy[0])
    )
    assert len(times) > len(TIMES)
    assert np.interp(TIMES, times, curve) == pytest.approx(first.fitted, rel=1e-3)


@pytest.mark.parametrize(
    ("initial", "weight"), [(lambda x: scale() + x[0], 1), (1, lambda x: scale() + x[0])]
)
def test_a_fit_refuses_to_predict_with_a_changed_function(initial, weight):
    set_to(1)

    def build(diffusivity):
        return ff.Problem(LINE, ff.Caputo(0.6), initial=initial, diffusivity=diffusivity)

    result = fitted(build, 0.1, ff.Integral(weight=weight))
    set_to(3)
    with pytest.raises(ValueError, match="changed since the solve"):
        result.predict(TIMES)


ON_RANKS = """
import fracfem as ff, numpy as np, pytest
from dolfinx import fem

line = ff.unit_interval(12)
transfer = fem.Function(fem.functionspace(line.mesh, ("P", 1)))
transfer.x.array[:] = k = 1
boundary = {"left": ff.Dirichlet(ff.Separable(lambda t: t < 0.2, lambda x: k)), "right": ff.Robin(transfer)}
solution = ff.solve(ff.Problem(line, ff.Caputo(0.5), boundary=boundary), 1)
transfer.x.array[np.isclose(transfer.function_space.tabulate_dof_coordinates()[:, 0], 1)] = 5
assert solution.observe(ff.Flux("right")) == pytest.approx(solution.observe(ff.Probe(1)))
k = 2
with pytest.raises(ValueError, match="Dirichlet value now gives"):
    solution.observe(ff.Flux("left"))
"""


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_a_change_that_one_rank_sees_counts_on_all(ranks):
    run_code(ranks, ON_RANKS)
