import mpmath
import numpy as np
import pytest

import fracfem as ff
from fracfem.schemes.corrections import one_sided_differences


def memory(method, derivative):
    return method.recurrence(derivative, 1.0, np.zeros(0)).memory


@pytest.mark.parametrize("order", range(1, 7))
def test_bdf_weights_are_taylor_coefficients(order):
    def generating(z):
        return (30 * sum((1 - z) ** j / j for j in range(1, order + 1))) ** mpmath.mpf(0.4) / (1 - z)

    with mpmath.workdps(40):
        expected = np.array(mpmath.taylor(generating, 0, 29), dtype=float)
    assert memory(ff.BDF(order, 30), ff.Caputo(0.4)).sequence == pytest.approx(expected, abs=3e-14)


def test_l1_weights_keep_their_digits_far_back():
    with mpmath.workdps(40):
        power = 1 - mpmath.mpf(0.9)
        expected = 10**5.4 * (mpmath.mpf(10**6) ** power - (10**6 - 1) ** power) / mpmath.gamma(1 + power)
    assert memory(ff.L1(10**6), ff.Caputo(0.9)).sequence[-1] == pytest.approx(float(expected), rel=1e-13)


@pytest.mark.parametrize(("scheme", "degree"), [(ff.GradedL1, 1), (ff.Alikhanov, 2)])
def test_any_grid_differentiates_its_polynomials_exactly(scheme, degree):
    grid = np.r_[0, np.sort(np.random.default_rng(0).random(60)) ** 8, 1]
    recurrence = scheme(grid=grid).recurrence(ff.Caputo(0.3), 1.0, np.zeros(0))
    steps = range(61)
    computed = np.tril(recurrence.memory.weights(steps, steps)) @ np.diff(grid**degree)
    t = np.array([recurrence.stage_time(n) for n in steps])
    assert computed == pytest.approx(
        degree * t ** (degree - 0.3) / float(mpmath.gamma(degree + 0.7)), rel=1e-11, abs=0
    )


@pytest.mark.parametrize("method", [*(ff.BDF(k, 100_000) for k in range(1, 7)), ff.L1(100_000)], ids=repr)
@pytest.mark.parametrize("alpha", [0.5, 0.9])
def test_compressed_weights_match_for_100000_steps(method, alpha):
    weights = memory(method, ff.Caputo(alpha))
    modes, lags = weights.compress(weights.window), np.geomspace(weights.window + 1, 99_999, 300).astype(int)
    assert modes.size + weights.window + 4 <= 100
    assert modes.sum(lags - weights.window - 1) == pytest.approx(weights.sequence[lags], rel=1e-9)


@pytest.mark.parametrize("order", range(1, 7))
def test_10000_steps_need_at_most_40_modes(order):
    weights = memory(ff.BDF(order, 10_000), ff.Caputo(0.5))
    assert weights.compress(weights.window).size <= 40


def test_a_sequence_that_cannot_be_compressed_is_refused():
    weights = memory(ff.L1(500), ff.Caputo(0.5))
    weights.sequence[400] *= 1 + 1e-6
    with pytest.raises(ValueError, match="cannot be compressed"):
        weights.compress(weights.window)


def test_one_sided_differences_are_exact_for_polynomials():
    assert one_sided_differences(4) @ np.polyval([2, -1, 3, 5], np.arange(4)) == pytest.approx([5, 3, -2, 12])


@pytest.mark.parametrize("alpha", [0.05, 0.5, 0.999])
@pytest.mark.parametrize("is_stored", [False, True])
def test_the_modes_on_any_grid_sum_to_the_kernel(alpha, is_stored):
    """Released checkpoints hold eight Chebyshev points up to 1/T as their slow rates."""
    weights = memory(ff.GradedL1(500), ff.Caputo(alpha))
    grid = weights.grid
    slow = (1 - np.cos(np.linspace(0, np.pi, 8))) / 2
    stored = np.r_[slow, np.exp(np.arange(0.32, 3.6 - np.log(grid[7]), 0.32))]
    modes = weights.compress(8, stored if is_stored else None)
    assert modes.size == len(stored) - (0 if is_stored else 2)
    lags = np.geomspace(grid[7], 1, 400)
    sums = [modes.read_at(lag, absorbed=-1).sum() for lag in lags]
    assert sums == pytest.approx(lags**-alpha / float(mpmath.gamma(1 - alpha)), rel=1.2e-12, abs=0)
