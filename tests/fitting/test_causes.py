"""Any reasonable start arrives in silence, and each warning names its true cause."""

import numpy as np
import pytest
from scipy.optimize import curve_fit
from slab_series import MASS, NOISE, TIMES, fit, mass, slab, told

import fracfem as ff
from oracles import SELF

CURVE = mass(TIMES, 0.1)
DATA = CURVE + NOISE[0]
NOISY = CURVE + 40 * NOISE[1]
RELEASED = ff.Released()
BOTH = ["diffusivity", "absorption"]


def with_wall(D, wall):
    return slab(diffusivity=D, boundary=ff.Dirichlet(wall))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sigma": 0.0004}, "contradict sigma: χ² = .* for 14 .* 7.2 times too small"),
        ({"problem": slab(order=0.5), "sigma": 0.003}, "contradict sigma.*trend, so the model misses"),
        ({"sigma": np.linspace(10, 20, 15)}, "sigma is about .* times the scatter.*weights="),
        ({"data": 100 * (1 - DATA), "observe": RELEASED}, "look like (9\\d|1e.02) times.*units.*amplitude"),
        ({"data": DATA / 1000}, "look like 0.00.* times.*units"),
        ({"data": -DATA}, "look like -1 times.*sign"),
        ({"data": [DATA, 100 * (1 - DATA)], "observe": [MASS, RELEASED]}, "data of fraction released.*units"),
        ({"data": 100 * (1 - DATA), "observe": RELEASED, "bounds": {"diffusivity": (0.01, 10)}}, "units"),
        ({"bounds": {"diffusivity": (0.5, 10)}, "sigma": 0.003}, "on a bound of diffusivity, at 0.5,"),
        (
            {
                "data": 1 - DATA,
                "observe": RELEASED,
                "vary": {"diffusivity": 1e-3},
                "bounds": {"diffusivity": (0, 3e-3)},
            },
            "on a bound",
        ),
        (
            {"problem": slab(diffusivity=0.1), "data": mass(TIMES, 0.1, -0.2), "vary": ["absorption"]},
            "bound of absorption, at 0,",
        ),
        ({"problem": slab(diffusivity=1e40)}, "did not converge.*near the start"),
        ({"data": -NOISE[0]}, "data hardly determine diffusivity"),
        ({"data": 0 * DATA}, "data cannot determine diffusivity"),
        ({"data": 0 * DATA, "problem": slab(order=0.6)}, "data cannot determine diffusivity"),
        ({"data": (1 - DATA) ** 6}, "cannot reach the data"),
        ({"data": 1 - DATA, "problem": slab(order=0.9)}, "cannot reach the data"),
        (
            {
                "data": np.r_[1, CURVE + NOISE[0] / 30],
                "times": np.r_[0, TIMES],
                "sigma": 1e-4,
                "vary": ["diffusivity", "amplitude"],
            },
            "at t = 0 account",
        ),
        ({"data": NOISY, "vary": ["diffusivity", "capacity"]}, "^The data cannot tell"),
        ({"data": NOISY, "vary": ["diffusivity", "capacity"], "sigma": 0.12}, "^The data cannot tell"),
        (
            {"data": NOISY, "problem": lambda D, b: slab(diffusivity=D), "vary": {"D": 1, "b": 1}},
            "determine b",
        ),
        ({"data": [DATA, 100 * DATA], "problem": [slab(), slab()]}, "problem 2.*units and sign.$"),
    ],
)
def test_one_warning_names_the_cause(options, message):
    with pytest.warns(UserWarning, match=message) as caught:
        fit(**{"problem": slab(), "data": DATA} | options)
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("problem", "options"),
    [
        (with_wall, {"vary": {"D": 0.3, "wall": 0.5}, "bounds": {"wall": (-1, 1)}}),
        (with_wall, {"vary": {"D": 0.3, "wall": 0.5}}),
        (with_wall, {"vary": {"D": 0.3, "wall": 0}}),
        (slab(), {"vary": BOTH}),
        (lambda D, k: slab(diffusivity=D, absorption=k), {"vary": {"D": 1, "k": 0}}),
    ],
)
@pytest.mark.parametrize("noise", [0, -1])
@pytest.mark.slow
def test_a_value_that_is_well_determined_at_zero_draws_no_warning(problem, options, noise):
    result = fit(problem, CURVE + noise * NOISE[1], sigma=0.003, **options)
    (_, first), (name, second) = result.values.items()
    assert first == pytest.approx(0.1, rel=0.1 if noise else 1e-4)
    assert abs(second) < (2 * result.stderr[name] if noise else 1e-4) and result.stderr[name] < 0.1


@pytest.mark.parametrize(
    ("start", "bounds"),
    [
        (1, (0, None)),
        (1, (None, None)),
        (1, (1e-300, 1e300)),
        (0, (0, 1e9)),
        (0, (None, np.inf)),
        (1e-6, (-1e9, 1e9)),
        (1e4, (None, 1e5)),
    ],
)
def test_bounds_may_be_wide_or_open(start, bounds):
    result = fit(lambda D: slab(diffusivity=D), DATA, vary={"D": start}, bounds={"D": bounds})
    assert result.values["D"] == pytest.approx(curve_fit(mass, TIMES, DATA, [0.1])[0][0], rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("start", "bounds"), [(0, None), (0, (0, 1e6)), (1e-9, None)])
def test_a_start_at_zero(start, bounds):
    data = mass(TIMES, 0.1, 0.2) + NOISE[0]
    result = fit(slab(), data, vary={"diffusivity": 0.3, "absorption": start}, bounds={"absorption": bounds})
    assert list(result.values.values()) == pytest.approx(
        curve_fit(mass, TIMES, data, [0.1, 0.2])[0], rel=1e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize(("size", "start"), [(1e-15, 1), (1e15, 1), (1e-40, 0)])
def test_data_of_any_size(size, start):
    result = fit(
        lambda D, c: slab(diffusivity=D, initial=c),
        size * DATA,
        vary={"D": 1, "c": start},
        sigma=size * 0.003,
    )
    expected = curve_fit(lambda t, D, c: c * mass(t, D), TIMES, DATA, [0.1, 1])[0] * [1, size]
    assert list(result.values.values()) == pytest.approx(expected, rel=1e-4, abs=0)


@pytest.mark.parametrize(
    ("order", "observe", "vary"),
    [(1, RELEASED, []), (1, RELEASED, ["amplitude"]), (0.7, ff.Average(), ["amplitude"])],
)
def test_the_default_diffusivity_in_si_units(order, observe, vary):
    sphere = ff.interval([0, 5e-6], 30, grading=0.02, symmetry="spherical", comm=SELF)
    seconds = np.geomspace(3600, 1.5e7, 15)
    truth = 3e-19 * 1e7 ** (1 - order)
    data = ff.solve(slab(sphere, order, diffusivity=truth), seconds, space=ff.Galerkin(2)).observe(observe)
    result = fit(slab(sphere, order), data + NOISE[0], seconds, observe=observe, vary=["diffusivity", *vary])
    assert abs(result.values["diffusivity"] - truth) < 3 * result.stderr["diffusivity"] < truth / 5


@pytest.mark.slow
def test_a_column_from_a_dispersion_far_too_small():
    column = ff.interval([0, 20], 60, comm=SELF)
    times = np.linspace(2.5, 7, 15)

    def build(v, D):
        return slab(column, initial=0, diffusivity=D, velocity=v, boundary={"left": ff.Robin(v, 1)})

    run = ff.solve(build(2.45, 0.3), times, space=ff.Galerkin(2))
    data = run.observe(ff.Probe(11)) + NOISE[0]
    result = fit(build, data, times, observe=ff.Probe(11), vary={"v": 2.5, "D": 3e-4})
    assert result.values == pytest.approx({"v": 2.45, "D": 0.3}, rel=0.02)
    assert result.stats.linear_solves < 25 * run.stats.linear_solves
    assert result.stats.failed_evaluations == 0


@pytest.mark.slow
def test_an_optimum_at_a_high_peclet_number_is_still_found():
    column = ff.unit_interval(10, SELF)
    times = np.linspace(0.05, 0.4, 8)

    def build(velocity):
        return slab(
            column,
            initial=lambda x: np.sin(np.pi * x[0]) ** 4,
            diffusivity=2e-3,
            velocity=velocity,
            boundary=ff.Neumann(),
        )

    run, _ = told(lambda: ff.solve(build(1), times))
    result, said = told(
        lambda: fit(
            build,
            run.observe(ff.Probe(0.7)),
            times,
            observe=ff.Probe(0.7),
            vary={"velocity": 0.8},
            space=None,
        )
    )
    assert result.values["velocity"] == pytest.approx(1, rel=1e-5)
    assert ["Péclet" in message for message in said] == [True]


def test_a_quantity_far_below_the_field_is_not_lost_in_the_search():
    def heated(diffusivity):
        return slab(initial=0, diffusivity=diffusivity, boundary={"left": ff.Dirichlet(1)})

    times = np.linspace(0.004, 0.008, 15)
    data = ff.solve(heated(1), times, space=ff.Galerkin(2), tol=1e-12).observe(ff.Probe(0.6))
    assert data.max() < 1e-5
    result = fit(heated(3), data, times, observe=ff.Probe(0.6), weights=data**-2, tol=1e-12)
    assert result.values["diffusivity"] == pytest.approx(1, rel=1e-4)


@pytest.mark.slow
def test_a_valley_that_leaves_a_plateau_aslant():
    """From SI defaults the film first looks well mixed, where a lower D alone fits worse."""
    film = ff.interval([0, 1e-3], 20, comm=SELF)

    def build(D, transfer):
        return slab(film, diffusivity=D, boundary=ff.Robin(transfer))

    data = (
        ff.solve(build(1e-11, 5e-8), 1e4 * TIMES, space=ff.Galerkin(2)).observe(ff.Average()) + NOISE[0] / 30
    )
    result = fit(build, data, 1e4 * TIMES, observe=ff.Average(), vary={"D": 1, "transfer": 1})
    assert result.values == pytest.approx({"D": 1e-11, "transfer": 5e-8}, rel=0.03, abs=0)
