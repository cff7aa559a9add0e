import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg

from calibration.distillation import rotation, toeplitz


def reader(bits):
    def read(first, count):
        places = np.arange(first, first + count)
        return np.where((places >= 0) & (places < bits.size), bits[places % bits.size], 0).astype(
            "u1"
        )

    return read


@given(st.integers(1, 700), st.integers(1, 700), st.sampled_from([8, 50, 2**20]))
def test_the_hash_is_a_plain_matrix_product(count, length, block):
    rng = np.random.default_rng(count)
    bits, seed = rng.integers(0, 2, count), rng.integers(0, 2, count + length - 1)
    matrix = linalg.toeplitz(seed[count - 1 :], seed[count - 1 :: -1])
    parts = toeplitz.toeplitz_hash(reader(bits), count, reader(seed), length, block=block)
    np.testing.assert_array_equal(np.concatenate(list(parts)), matrix @ bits % 2)


def test_a_hash_that_has_rounded_too_far_is_refused(monkeypatch):
    exact = toeplitz.fft.irfft
    monkeypatch.setattr(toeplitz.fft, "irfft", lambda spectrum: exact(spectrum) + 0.3)
    ones = reader(np.ones(2000, int))
    with pytest.raises(ArithmeticError):
        list(toeplitz.toeplitz_hash(ones, 1000, ones, 600))


def test_the_rotation_keeps_the_norm_and_gives_the_values_back():
    rng = np.random.default_rng(1)
    y, bits = rng.normal(size=(5000, 8)), rng.integers(0, 2, (5000, 8))
    published = rotation.publish(y, bits)
    np.testing.assert_allclose((published**2).sum(axis=1), (y**2).sum(axis=1), rtol=1e-5)
    np.testing.assert_allclose(rotation.recover(published, bits), y, atol=1e-5)


def test_the_likelihoods_are_those_of_the_gaussian_channel():
    rng, snr = np.random.default_rng(2), np.array([0.1, 1.3])
    (x, y), bits = rng.normal(size=(2, 2, 8)), rng.integers(0, 2, (2, 8))
    published, rho = rotation.publish(y, bits), np.sqrt(snr / (1 + snr))[:, None]

    def log_density(guess):
        return -((rotation.recover(published, guess) - rho * x) ** 2).sum(axis=1) * (1 + snr) / 2

    own = np.eye(8, dtype=int)
    expected = [log_density(bits & ~one) - log_density(bits | one) for one in own]
    np.testing.assert_allclose(rotation.likelihoods(published, x, snr).T, expected, atol=1e-4)
