"""The picture of a fit is fit to publish."""

from itertools import pairwise

import numpy as np
import pytest
from slab_series import MASS, NOISE, TIMES, centre, fit, mass, slab

import fracfem as ff
from fracfem.results.charts import quantity_labels
from oracles import SELF

DATA = mass(TIMES, 0.1) + NOISE[0]


def test_error_bars_and_the_band_are_drawn():
    sigma = np.linspace(0.003, 0.03, 15)
    result = fit(slab(), DATA, sigma=sigma)
    bars, band = result.plot(None, level=0.9).axes[0].collections
    assert np.array(bars.get_segments())[:, :, 1] == pytest.approx(np.c_[DATA - sigma, DATA + sigma])
    x, y = band.get_paths()[0].vertices.T
    assert [y[x == 3].min(), y[x == 3].max()] == pytest.approx(np.ravel(result.band(3, 0.9)))
    assert not fit(slab(), DATA).plot(None, level=None).axes[0].collections


def test_labels_are_words_and_differ():
    beam = ff.Average(weight=lambda x: np.exp(-(x[0] ** 2)))
    quantities = [
        beam,
        ff.Probe(4 / 21),
        ff.Probe(0.19049),
        ff.Integral("core"),
        ff.Flux(3),
        MASS,
        MASS,
        lambda s: 0,
    ]
    assert quantity_labels(quantities) == [
        "weighted mean of u",
        "u(0.19048)",
        "u(0.19049)",
        "integral of u in core",
        "outflow at boundary 3",
        "integral of u 1",
        "integral of u 2",
        "observed",
    ]
    data = ff.solve(slab(diffusivity=0.1), TIMES).observe(beam) + NOISE[0]
    assert fit(slab(), data, observe=beam).plot(None).axes[0].get_ylabel() == "weighted mean of u"


@pytest.mark.slow
def test_a_line_scan_leaves_the_axes_their_room():
    probes = [ff.Probe(x) for x in np.linspace(0.1, 0.9, 64)]
    solution = ff.solve(slab(diffusivity=0.1), TIMES, space=ff.Galerkin(2))
    figure = fit(slab(), [solution.observe(each) + NOISE[0] for each in probes], observe=probes).plot(None)
    figure.draw_without_rendering()
    top, _, key = figure.axes
    assert top.get_position().width > 0.65 and top.get_ylabel() == "u"
    assert [label.get_text() for label in key.get_yticklabels()][::10] == ["u(0.1)", "u(0.9)"]


@pytest.mark.slow
@pytest.mark.parametrize(("first", "last"), [(3600, 1.5e7), (1e-9, 1e6), (0.99, 150), (1, 1e3)])
def test_ticks_keep_clear_of_zero(first, last):
    times = np.r_[0, np.geomspace(first, last, 14)]
    problem = slab(diffusivity=1 / last)
    data = 2 * ff.solve(problem, times, space=ff.Galerkin(2)).observe(MASS)
    figure = fit(problem, data, times, vary=["amplitude"]).plot(None, level=None)
    figure.draw_without_rendering()
    low, high = figure.axes[-1].get_xlim()
    labels = [each for each in figure.axes[-1].get_xticklabels() if low <= each.get_position()[0] <= high]
    assert labels[0].get_position()[0] == 0 and len(labels) > 3
    assert not any(a.get_window_extent().overlaps(b.get_window_extent()) for a, b in pairwise(labels))


@pytest.mark.slow
def test_problems_share_a_panel_only_if_they_observe_the_same():
    problems = [slab(), slab(ff.interval([0, 2], 40, comm=SELF))]
    top, _ = fit(problems, [DATA, mass(TIMES, 0.1, 0, 2) + NOISE[1]]).plot(None).axes
    assert [text.get_text() for text in top.get_legend().texts] == ["problem 1", "problem 2"]
    figure = fit(problems, [DATA, centre(TIMES, 0.1, 0, 2) + NOISE[1]], observe=[MASS, ff.Probe(1)]).plot(
        None
    )
    assert [axes.get_ylabel() for axes in figure.axes] == ["integral of u", "residual", "u(1)", "residual"]
