"""The kernels of the tones, the spectra and the compression, against float64 numpy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from calibration.modem import linearity, spectrum
from calibration.modem.mixer import PhaseTrack, hann_powers
from calibration.modem.trace import Trace
from calibration.modem.tracking import extract_tone


def noise(size):
    codes = np.random.default_rng(size).integers(-500, 900, size).astype(np.int16)
    return Trace(codes, 0.01, 0.0, 1e9)


@given(st.integers(-200, 1100), st.integers(1, 70), st.integers(1, 40), st.booleans())
def test_a_tone_follows_its_equation_up_to_and_past_the_ends(origin, hop, count, is_steady):
    trace, times = noise(1000), origin + hop * np.arange(count)
    nodes = -200 + 8.0 * np.arange(600)
    phase = 0.46 * np.pi * nodes + (not is_steady) * np.sin(nodes / 50)
    reference = None if is_steady else PhaseTrack(phase, -200.0, 8.0)
    found = extract_tone(trace, 2.3e8, origin, hop, count, reference).amplitude
    lag = np.arange(1000) - times[:, None]
    taps = (np.abs(lag) < hop) * np.cos(np.pi * lag / (2 * hop)) ** 2 * np.exp(-0.46j * np.pi * lag)
    sums = 0.02 / hop * (taps * (trace.codes - trace.codes.mean())).sum(axis=1)
    np.testing.assert_allclose(
        found, sums * np.exp(-1j * np.interp(times, nodes, phase)), atol=3e-5
    )


@pytest.mark.parametrize("size", [32, 64, 96, 640, 1440, 2**11, 24576, 40960, 2**17, 2**18])
def test_a_long_spectrum_is_numpys(size):
    trace = noise(size + 9)
    stretch = trace.codes[7 : 7 + size] - trace.codes.mean()
    expected = np.abs(np.fft.rfft(stretch * np.hanning(size)))
    found = np.sqrt(hann_powers(trace, 7, size, 4.0)) / 2
    np.testing.assert_allclose(found, expected, atol=1e-5 * expected.mean())


def test_a_strong_line_leaves_no_false_ones():
    size = 2**18
    codes = np.rint(3e4 * np.cos(1.2345 * np.arange(size))).astype(np.int16)
    found = spectrum.powers(Trace(codes, 1.0, 0.0, 1e9), 0, size)
    exact = np.abs(np.fft.rfft((codes - codes.mean()) * np.hanning(size) * 4 / size))
    assert np.abs(np.sqrt(found) - exact).max() < 1e-6 * 3e4


@pytest.mark.parametrize(("size", "block"), [(5, 256), (1000, 256), (1000, 33)])
def test_the_floor_is_the_highest_of_three_medians(size, block):
    power = np.random.default_rng(0).exponential(1, size).astype(np.float32).round(2)
    block = min(block, size)
    medians = np.sort(power[: size // block * block].reshape(-1, block))[:, block // 2]
    own = np.arange(size)[:, None] // block + [-1, 0, 1]
    expected = medians[own.clip(0, medians.size - 1)].max(axis=1) / np.log(2)
    np.testing.assert_allclose(spectrum.floor(power, block), expected, rtol=1e-6)


@given(st.integers(5, 1500), st.integers(3, 300), st.floats(1, 40), st.integers(0, 99))
def test_no_line_over_the_floor_is_passed_over(size, block, height, seed):
    rng = np.random.default_rng(seed)
    power = (rng.exponential(1, size) * (1 + 40 * (rng.random(size) < 0.01))).astype(np.float32)
    floor = spectrum.floor(power, block)
    above = np.flatnonzero(power > height * floor.astype(float))
    assert spectrum.lines(power, block, height) == {int(n): float(floor[n]) for n in above}


@pytest.mark.parametrize(("hop", "turns"), [(256, 0.2713), (32, 0.11), (256, 0.25), (256, 0.5001)])
def test_the_moments_of_the_compression_are_numpys(hop, turns):
    """At the last two frequencies the lines' recurrence is the least exact."""
    rng, nodes, n = np.random.default_rng(hop), hop * np.arange(64), np.arange(63 * hop)
    phase = 2 * np.pi * turns * nodes + rng.normal(0, 0.01, 64).cumsum()
    sizes, offsets, lags = np.float32([900, 70, 20]), rng.random(3), 0.171 * np.arange(3)
    angles = np.interp(n, nodes, phase) + 2 * np.pi * (offsets[:, None] - np.outer(lags, n))
    lines = sizes[:, None] * np.cos(angles)
    trace = Trace(np.rint(rng.normal(50 + lines.sum(axis=0), 300)).astype(np.int16), 1, 0, 1e9)
    found = linearity._moments(trace.samples, np.float32(50), phase, sizes, offsets, lags, 3)
    s, r = lines[0], trace.codes - 50 - lines.sum(axis=0)
    for own, (a, b) in zip(found.T, [(2, 0), (1, 1), (0, 2), (0, 4), (1, 2), (1, 3)], strict=True):
        expected = (s**a * r**b).reshape(3, -1).mean(axis=1)
        np.testing.assert_allclose(own, expected, atol=1e-4 * s.std() ** a * r.std() ** b)


def test_a_traces_variance_is_numpys():
    codes = np.random.default_rng(3).integers(-32768, 32768, 10_001).astype(np.int16)
    assert Trace(codes, 0.5, 0.0, 1e9).variance_v2(9000) == pytest.approx(codes[:9000].var() / 4)
