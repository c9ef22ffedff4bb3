import numpy as np
import pytest

from fracfem.laplace.scan import find_jump, find_kinks, find_noise, rounding_error, scan_times


@pytest.mark.parametrize("earliest", [1e-9, 0.3, 7])
def test_the_scan_leaves_no_gap_of_a_4000th_of_the_run(earliest):
    times = scan_times(earliest, 7)
    assert 0 < times[0] < 1e-15 * earliest
    assert times[-1] == 7
    assert np.diff(times).max() < 7 / 4000


def test_a_jump_is_found_to_the_last_bit_and_a_steep_front_is_none():
    def switch(t):
        return np.sin(t) + (t >= 0.37)

    def front(t):
        return np.tanh(1e6 * (t - 0.37))

    times = np.linspace(0.1, 1, 10)
    assert find_jump(switch, times, switch(times), 1e-12) == 0.37
    assert find_jump(front, times, front(times), 1e-12) is None


def test_kinks_are_located_to_rounding():
    def rectified(t):
        return abs(np.sin(10 * t))

    times = scan_times(0.1, 1)
    values = rectified(times)
    kinks = find_kinks(rectified, times, values, rounding_error(times, values))
    assert kinks == pytest.approx(np.pi / 10 * np.arange(1, 4), abs=1e-13)


def test_noise_has_half_the_standard_deviation_and_a_fast_oscillation_has_none():
    random = np.random.default_rng(0)
    noises = [find_noise(lambda t: np.cos(t) + random.normal(scale=1e-6), 1, 1e-4) for _ in range(200)]
    assert np.median(np.abs(noises)) == pytest.approx(5e-7, rel=0.25)
    assert find_noise(lambda t: np.sin(6e4 * t), 1, 1e-4) == 0


def test_the_noise_of_a_vector_lies_in_its_noisy_entry():
    def vector(t):
        return np.array([np.cos(t), np.float32(np.cos(t))])

    clean, noisy = np.abs(find_noise(vector, 1, 1e-4, lambda rows: np.linalg.norm(rows, axis=1)))
    assert clean < 1e-14
    assert 1e-9 < noisy < 1e-7
