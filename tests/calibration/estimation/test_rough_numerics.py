import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from calibration.estimation.channel import Level
from calibration.estimation.intensity_noise import intensity_noise
from calibration.estimation.response import fit_response, group_edges
from calibration.estimation.shot_scatter import ShotScatter
from calibration.estimation.spoilt import find_peaks
from calibration.modem.spurs import without_spurs
from calibration.modem.survey import find_tones
from calibration.modem.swing import smooth_part
from calibration.modem.trace import Trace

RATE_HZ = 2.5e9
TIME_S = np.arange(2**18 + 1234) / RATE_HZ
NOISE = np.random.default_rng(1).normal(0, 300, TIME_S.size)


def trace_of(codes):
    return Trace(np.rint(codes).astype(np.int16), 1e-5, 0.0, RATE_HZ)


@given(st.integers(2, 300), st.integers(1, 64), st.integers(0, 99))
def test_a_response_keeps_each_groups_mean(subcarriers, groups, seed):
    edges = group_edges(subcarriers, groups)
    means = np.random.default_rng(seed).uniform(0.5, 1.5, edges.size - 1)
    power = fit_response(edges, means, np.zeros(means.size)).power
    assert np.add.reduceat(power, edges[:-1]) / np.diff(edges) == pytest.approx(means, rel=1e-3)


@given(st.floats(12, 400), st.floats(0, 6.3))
def test_a_responses_error_covers_what_the_groups_resolve_badly(period, phase):
    true = 10 ** (0.1 * np.cos(2 * np.pi * np.arange(128) / (period + 8) + phase))
    found = fit_response(group_edges(128, 16), true.reshape(16, 8).mean(axis=1), np.zeros(16))
    missed = np.sqrt(np.mean((found.power / true - 1) ** 2))
    assert missed < max(0.005, 2 * np.sqrt(np.mean(found.error**2)))


@given(st.floats(0, 5), st.floats(0.1, 0.7))
def test_intensity_noise_follows_from_two_powers(rho, ratio):
    fall = (ratio + rho * ratio**2) / (1 + rho) / ratio
    assert intensity_noise(fall, 0.01, ratio)[0] == pytest.approx(rho, abs=1e-9)


@pytest.mark.parametrize("has_times", [True, False])
def test_the_chance_of_a_scatter_is_a_probability(has_times):
    rng, chances, excesses = np.random.default_rng(3), [], []
    for more in [0] * 1000 + [0.03] * 200:
        scatter = ShotScatter(has_times)
        for time_s in np.cumsum(rng.uniform(1, 2, 12)):
            drift = 0.02 * time_s * has_times
            scatter.add(1 + drift + rng.normal(0, np.hypot(0.01, more)), 1e-4, time_s)
        (excesses if more else chances).append(scatter.excess**2 if more else scatter.chance)
    assert np.mean(np.array(chances) < 0.05) == pytest.approx(0.05, abs=3.5 * (0.05 / 1000) ** 0.5)
    assert np.mean(excesses) == pytest.approx(0.03**2, abs=3.5 * np.std(excesses) / 200**0.5)


def test_a_peak_is_found_and_a_noisy_band_is_not():
    power = np.random.default_rng(4).normal(1, 0.01, 128)
    power[20:30] += 1
    power[90] += 0.5
    (peak,) = find_peaks(Level(power, (0.01 * power) ** 2), np.ones(128, bool))
    assert (peak.subchannel, peak.height) == (90, pytest.approx(0.5, abs=0.06))


@settings(max_examples=15)
@given(st.floats(2e8, 7e8), st.floats(20, 9000), st.floats(0, 6.3))
def test_a_steady_line_is_subtracted_and_the_noise_left(hz, amplitude, phase):
    trace = trace_of(NOISE + amplitude * np.cos(2 * np.pi * hz * TIME_S + phase))
    rest, (spur,) = without_spurs(trace, range(TIME_S.size), (1.5e8, 8e8))
    stderr = 300 * (2 / TIME_S.size) ** 0.5
    assert spur.amplitude_v / 1e-5 == pytest.approx(amplitude, abs=5 * stderr)
    left = (rest.codes * rest.volts_per_code + rest.offset_v) / 1e-5 - NOISE
    assert left.std() < 5 * stderr + 1e-3 * amplitude


def test_noise_alone_holds_no_spur_and_no_tones():
    trace = trace_of(NOISE)
    assert without_spurs(trace, range(TIME_S.size), (0, RATE_HZ / 2)) == (trace, [])
    assert find_tones(trace, [428e6, 31e6]) is None


@settings(max_examples=15)
@given(st.floats(5e7, 7e8) | st.floats(-12e8, -5e8))
def test_three_tones_give_the_beat_with_its_sign(beat_hz):
    tones_hz = [428e6, 31e6, 154e6]
    lines = sum(200 * np.cos(2 * np.pi * (beat_hz + hz) * TIME_S) for hz in tones_hz)
    assert find_tones(trace_of(NOISE + lines), tones_hz).beat_hz == pytest.approx(beat_hz, abs=7e5)


@settings(max_examples=15)
@given(st.floats(1e5, 8e6), st.floats(1e3, 5e3), st.integers(0, 99))
def test_a_swing_is_told_from_a_random_walk(peak_hz, rate_hz, seed):
    time_s = np.arange(20_000) * 5e-8
    walk = np.cumsum(np.random.default_rng(seed).normal(0, (2 * np.pi * 200 * 5e-8) ** 0.5, 20_000))
    assert smooth_part(walk, 5e-8) is None
    swing = smooth_part(walk + peak_hz / rate_hz * np.sin(2 * np.pi * rate_hz * time_s), 5e-8)
    assert swing.peak_hz == pytest.approx(peak_hz, rel=0.03)
