"""A fit leaves the program around it alone."""

import threading
import warnings

import pytest

import fracfem as ff
from oracles import SELF

SLAB = ff.Problem(ff.unit_interval(40, SELF), ff.Caputo(0.6), initial=1)
TIMES = [0.1, 0.4, 1.6]


def fit(before_each_evaluation):
    def observe(solution):
        before_each_evaluation()
        return solution.observe(ff.Integral())

    data = ff.solve(SLAB, TIMES).observe(ff.Integral())
    return ff.fit(SLAB, TIMES, data, observe=observe, vary={"diffusivity": 1.1})


def test_fits_that_overlap_in_two_threads_silence_no_warning():
    filters = list(warnings.filters)
    started = threading.Event()
    finished = threading.Event()
    results = []

    def wait_for_the_first():
        started.set()
        assert finished.wait(60)

    second = threading.Thread(target=lambda: results.append(fit(wait_for_the_first)))

    def start_the_second():
        if second.ident is None:
            second.start()
            assert started.wait(60)

    try:
        fit(start_the_second)
        with pytest.warns(ff.AccuracyWarning, match="inside the first step"):
            ff.solve(SLAB, [1e-3, 1], method=ff.BDF(2, 10))
    finally:
        finished.set()
        second.join()
    assert results[0].values["diffusivity"] == pytest.approx(1, 1e-5)
    assert warnings.filters == filters


@pytest.mark.parametrize("is_wrapped", [False, True])
def test_an_interrupt_ends_a_fit_at_any_stage(is_wrapped):
    calls = []
    fit(lambda: calls.append(None))

    def interrupt_after(count):
        remaining = iter(range(count, -1, -1))

        def check():
            if next(remaining, None) == 0:
                if is_wrapped:
                    raise RuntimeError from KeyboardInterrupt()
                raise KeyboardInterrupt

        return check

    for count in (1, 2, len(calls) // 2):
        with pytest.raises(KeyboardInterrupt):
            fit(interrupt_after(count))
