import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from calibration.estimation import detector
from calibration.modem.trace import Trace

POWER_W = np.r_[0, np.geomspace(1e-3, 2e-2, 20)]
RATE_HZ, SAMPLES = 1e9, 2**19


def fit(shot, scatter=0.0, seed=0):
    errors = 1 + scatter * np.random.default_rng(seed).standard_normal(POWER_W.size)
    return detector.fit_linearity(POWER_W, 1e-3 + shot * errors)


@given(st.floats(4e-3, 1.5e-2), st.floats(1e-9, 1e9))
def test_a_hard_limit_is_found_wherever_it_lies_in_any_unit(knee_w, unit):
    found = detector.fit_linearity(POWER_W, unit * (1e-3 + np.minimum(POWER_W, knee_w)))
    assert found.saturation_w == POWER_W[knee_w < 0.98 * POWER_W][0]
    assert found.noise_per_w == pytest.approx(unit, rel=0.003)
    assert found.recommended_w < 0.8 * found.linear_max_w


def test_a_linear_detector_is_seldom_called_saturated_and_its_errors_are_honest():
    fits = [fit(POWER_W, 0.005, seed) for seed in range(200)]
    assert sum(math.isfinite(found.saturation_w) for found in fits) <= 2
    pulls = [(found.log_log_slope - 1) / found.log_log_slope_stderr for found in fits]
    # Student's t with 18 degrees of freedom has a deviation of 1.06.
    assert np.std(pulls) == pytest.approx(1.06, abs=0.18)
    assert abs(np.mean(pulls)) < 3 * 1.06 / np.sqrt(200)


def test_a_stray_point_is_left_out_without_ending_the_range():
    found = fit(POWER_W * np.where(np.arange(21) == 9, 0.7, 1))
    assert np.flatnonzero(~found.linear).tolist() == [8]
    assert math.isnan(found.saturation_w)


def test_intensity_noise_ends_the_range_but_is_not_saturation():
    found = fit(POWER_W + 8 * POWER_W**2)
    assert found.linear_max_w < 0.04 / 8 + 2e-3
    assert math.isnan(found.saturation_w)


@pytest.mark.parametrize("shot", [POWER_W**2, np.sqrt(POWER_W), 0 * POWER_W, -POWER_W / 100])
def test_other_laws_have_no_linear_range(shot):
    found = fit(shot)
    assert not found.linear.any()
    assert math.isnan(found.recommended_w)


def test_without_a_dark_reading_it_is_extrapolated_and_no_slope_is_claimed():
    found = detector.fit_linearity(POWER_W[1:], 2e-3 + np.minimum(POWER_W[1:], 0.01))
    assert found.dark_noise == pytest.approx(2e-3)
    assert math.isnan(found.log_log_slope)


def spectra(corner_hz, line=0.0, codes=400):
    """White dark noise of 100 codes; with the LO, more through a Butterworth filter."""
    dark, again, shot = np.random.default_rng(1).standard_normal((3, SAMPLES))
    shot = signal.lfilter(*signal.butter(2, corner_hz, fs=RATE_HZ), shot)
    tone = line * np.sin(2 * np.pi * 0.0777 * np.arange(SAMPLES))
    records = 100 * dark + 500, 100 * again + codes * shot + tone
    return [detector.spectrum(Trace(r.round().astype(np.int16), 1e-3, 0, RATE_HZ)) for r in records]


@pytest.mark.parametrize(("corner_hz", "error"), [(3e7, 0.08), (2e8, 0.03)])
def test_bandwidth_and_clearance_follow_the_filter_whatever_a_spur_does(corner_hz, error):
    dark, lit = spectra(corner_hz, line=300)
    assert detector.bandwidth(dark, lit) == pytest.approx(corner_hz, rel=error)
    hz, clearance_db = detector.clearance(dark, lit)
    warped = np.tan(np.pi * hz / RATE_HZ) / np.tan(np.pi * corner_hz / RATE_HZ)
    assert clearance_db == pytest.approx(10 * np.log10(1 + 16 / (1 + warped**4)), abs=0.4)
    (spur,) = detector.find_spurs(dark, lit)
    assert spur.frequency_hz == pytest.approx(77.7e6, abs=5e4)
    assert spur.rms_v == pytest.approx(0.3 / np.sqrt(2), rel=0.02)
    assert not spur.in_dark


def test_a_bandwidth_outside_the_spectrum_is_not_a_number():
    assert detector.bandwidth(*spectra(4.9e8)) == math.inf
    assert math.isnan(detector.bandwidth(*spectra(2e6)))


@pytest.mark.parametrize("codes", [15, 25, 35])
def test_faint_shot_noise_gives_no_bandwidth(codes):
    assert math.isnan(detector.bandwidth(*spectra(2e8, codes=codes)))
