import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from calibration.estimation import bias

V_PI = np.array([6.0, 6.0, 9.5])


@settings(max_examples=15)
@given(st.floats(0, 12), st.floats(4.8, 7.5), st.floats(-1, 1), st.floats(0, np.pi))
def test_an_arms_null_is_found_whatever_the_other_arm_passes(null_v, v_pi, other, theta):
    volts = np.linspace(0, 14.4, 15)
    field = np.sin(np.pi / 2 * (volts - null_v) / v_pi) + other * np.exp(1j * theta)
    fringe = bias.fit_fringe(volts, 1e-8 * np.abs(field) ** 2, 6.0, is_arm=True)
    assert fringe.v_pi == pytest.approx(v_pi, abs=1e-3)
    assert np.sin(np.pi / 2 * (fringe.minimum_v - null_v) / v_pi) == pytest.approx(0, abs=1e-3)


@given(st.floats(-1.5, 1.5), st.sampled_from([-1, 1]))
def test_a_dither_gives_the_offset(offset, slope):
    at = offset + np.array([-0.1, 0, 0.1])
    assert bias.null_offset(*(3 + np.sin(at / 2) ** 2), 0.1) == pytest.approx(offset, abs=1e-9)
    alike, opposed = 3 + slope * np.sin(at), 3 - slope * np.sin(offset)
    assert bias.quadrature_offset(*alike, opposed, 0.1) == pytest.approx(offset, abs=1e-9)


@given(st.floats(0.5, 2), st.floats(-1, 1))
def test_the_image_ratio_is_that_of_a_spectrum(gain, error):
    angle = 2 * np.pi * np.arange(8) / 8
    lines = np.abs(np.fft.fft(np.cos(angle) + 1j * gain * np.exp(1j * error) * np.sin(angle))) ** 2
    assert bias.image_ratio(gain, error) == pytest.approx(lines[-1] / lines[1], abs=1e-12)


@given(st.tuples(*[st.floats(-10, 30)] * 3), st.booleans())
def test_an_equivalent_bias_keeps_or_swaps_the_sideband(volts, swap):
    found = bias.equivalent_bias(np.array(volts), V_PI, np.zeros(3), np.full(3, 20.0), swap)
    assert 0 <= found.min() <= found.max() <= 20
    i, q, phase = np.pi * (found - volts) / V_PI
    assert np.cos(i / 2) * np.cos(q / 2) * np.cos(phase) == pytest.approx(-1 if swap else 1)


def test_narrow_limits_hold_no_other_sideband():
    volts = np.array([4.0, 7.0, 5.0])
    assert bias.equivalent_bias(volts, V_PI, np.zeros(3), np.full(3, 12.0), swap=True) is None
