import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from calibration import detect_single


def gaussian(rng, *shape):
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)


def unitary_dft(size):
    return np.exp(-2j * np.pi * np.outer(range(size), range(size)) / size) / np.sqrt(size)


@given(st.integers(1, 33), st.integers(0, 2**32))
def test_gains_of_one_size_return_the_symbols_whatever_their_phases(size, seed):
    rng = np.random.default_rng(seed)
    sent, gains = gaussian(rng, 3, size), 0.6 * np.exp(2j * np.pi * rng.random(size))
    received = sent @ unitary_dft(size).conj() * gains
    assert detect_single(received, gains) == pytest.approx(0.6 * sent)


@pytest.mark.parametrize("gains", [[1, -0.5, 0.2j, 0.3 - 0.4j], [1j, 0, -1, 0], [0, 0, 0, 0]])
def test_each_symbol_keeps_the_mean_gain_and_leaks_its_variance(gains):
    response = detect_single(unitary_dft(4).conj() * gains, gains)
    size = np.abs(gains)
    assert np.diag(response) == pytest.approx([size.mean()] * 4)
    leak = np.sum(np.abs(response - size.mean() * np.eye(4)) ** 2, axis=1)
    assert leak == pytest.approx([size.var()] * 4)


def test_noise_keeps_its_power_and_precision_and_the_input_is_left_alone():
    rng = np.random.default_rng(1)
    noise = gaussian(rng, 5, 16).astype(np.complex64)
    before = noise.copy()
    detected = detect_single(noise, gaussian(rng, 16))
    assert np.linalg.norm(detected, axis=1) == pytest.approx(np.linalg.norm(noise, axis=1), 1e-5)
    assert detected.dtype == np.complex64
    assert np.array_equal(noise, before)


def test_real_values_lists_and_no_symbols_are_taken():
    assert detect_single([[1, -1]], [2, -2]) == pytest.approx(np.array([[np.sqrt(2), 0]]))
    assert detect_single(np.empty((0, 2)), [1, 1]).shape == (0, 2)


@pytest.mark.parametrize(
    ("received", "gains", "message"),
    [
        ([[1, 2]], [1], "symbols, l"),
        ([1, 2], [1, 1], "symbols, l"),
        ([[]], [], "symbols, l"),
        ([[1, np.nan]], [1, 1], "NaN"),
        ([[1, 2]], [1, np.inf], "infinity"),
    ],
)
def test_bad_input_is_refused(received, gains, message):
    with pytest.raises(ValueError, match=message):
        detect_single(received, gains)
