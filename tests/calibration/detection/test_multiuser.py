import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft, stats

from calibration import detect_single
from calibration.detection.multiuser import SharedChannel
from calibration.detection.placement import gaussian_codebook, place
from calibration.detection.single import SingleDetection
from calibration.estimation.gains import Gains
from calibration.estimation.lo_phase import angle_error, measured_angle
from calibration.estimation.moments import Moments
from calibration.theory.tally import Tally
from tests.support import complex_normal


@given(st.integers(0, 999))
def test_the_decorrelator_hears_nothing_of_the_others(seed):
    rng = np.random.default_rng(seed)
    books = [gaussian_codebook(4, size, seed, real=False) for size in (1, 2, 3)]
    matrix = complex_normal(rng, 6, 6)
    detector = SharedChannel(matrix, rng.uniform(0.5, 2, 6), books).decorrelator(1)
    np.testing.assert_allclose(detector.filter @ matrix[:, [0, 3, 4, 5]], 0, atol=1e-9)
    received = np.hstack([100 * books[0], books[1], 100 * books[2]]) @ matrix.T
    assert detector.decide(received).tolist() == [0, 1, 2, 3]


@given(st.booleans(), st.booleans())
def test_blocks_come_back_from_their_subchannels(real, shared):
    books = [gaussian_codebook(4, size, 0, real) for size in (2, 3)]
    groups = place([np.arange(7), np.arange(10, 17)], books, shared)
    assert np.bincount(np.concatenate([group.subchannels for group in groups])).max() == 1
    group, gains = groups[-1], np.exp(1j * np.arange(17))
    blocks = group.spread([np.arange(4)] * len(group.users))
    symbols = np.zeros((2 if real else 4, 17), complex)
    symbols[:, group.subchannels] = group.to_symbols(blocks)
    np.testing.assert_allclose(group.to_blocks(symbols * gains, gains), blocks, atol=1e-12)


def test_the_interval_is_clopper_pearson():
    expected = stats.binomtest(7, 1000).proportion_ci()
    assert Tally(1000, 7).interval() == pytest.approx(tuple(expected))
    assert Tally(1000, 0).interval() == pytest.approx((0, 1 - 0.025 ** (1 / 1000)))


def test_single_detection_sums_are_those_of_the_detected_values():
    rng = np.random.default_rng(0)
    values, variance = complex_normal(rng, 500, 16), rng.uniform(1, 9, 16)
    gain = (1 + 0.3 * np.cos(np.arange(16))) * np.exp(0.3j * np.arange(16))
    sent = fft.ifft(values, norm="ortho") * np.sqrt(variance)
    received = gain * sent + complex_normal(rng, 500, 16)
    sums = SingleDetection.of(
        Moments.of(sent, received), Gains(gain, 0 * variance, variance), variance
    )
    detected = detect_single(received, gain)
    assert sums.power == pytest.approx(np.linalg.norm(detected) ** 2)
    assert sums.signal == pytest.approx(
        abs(np.vdot(values, detected) / np.linalg.norm(values)) ** 2
    )
    assert sums.signal > 5 * sums.common_signal


@pytest.mark.parametrize(
    ("received", "gains"), [(np.ones((2, 3)), np.ones(2)), (np.ones((2, 2)), [1, np.nan])]
)
def test_single_detection_refuses_what_it_cannot_detect(received, gains):
    with pytest.raises(ValueError, match=r"NaN|\(l,\)"):
        detect_single(received, gains)


@given(st.floats(-3, 3), st.sampled_from([0, 1]))
def test_the_measured_quadrature_is_found_whatever_the_gains(angle, lane):
    rng = np.random.default_rng(1)
    pilots, gains = complex_normal(rng, 2, 16, 8), complex_normal(rng, 8)
    received = gains * (pilots[0] * np.cos(angle) + pilots[1] * np.sin(angle))
    error = angle_error(measured_angle(pilots, received), lane)
    assert np.sin(error - angle + lane * np.pi / 2) == pytest.approx(0, abs=1e-6)
