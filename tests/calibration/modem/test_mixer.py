import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from calibration.estimation.moments import Spans
from calibration.modem.mixer import (
    PhaseTrack,
    line_powers,
    mean_power,
    mix_down,
    subcarriers,
    tap_times,
)
from calibration.modem.smoothing import (
    first_dropout,
    group_means,
    smooth,
    steady_turn,
    unwrapped_phase,
)
from calibration.modem.trace import Rejected, Trace
from tests.support import complex_normal


def window(time):
    return np.where(np.abs(time) < 15, np.cos(np.pi * time / 30) ** 2 / 15, 0)


LOWPASS, CENTRE_HZ = window(tap_times(32, 512)), 2e8


def noise(seed, size=3000):
    codes = np.random.default_rng(seed).integers(-500, 900, size).astype(np.int16)
    return Trace(codes, 0.01, 0.0, 1e9)


def wandering():
    return PhaseTrack(10 * np.arange(900) + np.sin(np.arange(900) / 100), -200.0, 8.0)


def plain_mix(trace, track, times):
    """The equation of `mix_down`, in float64."""
    lag = np.arange(trace.codes.size) - times[..., None]
    volts = 0.01 * (trace.codes - trace.codes.mean())
    filtered = (2 * window(lag) * np.exp(-0.4j * np.pi * lag)) @ volts
    nodes = track.origin + track.hop * np.arange(track.phase.size)
    return filtered * np.exp(-1j * np.interp(times, nodes, track.phase))


@given(st.integers(-100, 2900), st.integers(1, 9), st.integers(1, 300), st.integers(0, 99))
def test_mixing_follows_its_equation(start, step, count, seed):
    trace, track = noise(seed), wandering()
    found = mix_down(trace, LOWPASS, CENTRE_HZ, track, start, step, count)
    np.testing.assert_allclose(
        found, plain_mix(trace, track, start + step * np.arange(count)), atol=3e-4
    )


def test_steps_longer_than_the_filter_skip_samples():
    trace, track = noise(1), wandering()
    found = mix_down(trace, LOWPASS, CENTRE_HZ, track, 5, 400, 8)
    np.testing.assert_allclose(found, plain_mix(trace, track, 5 + 400 * np.arange(8)), atol=3e-4)


@pytest.mark.parametrize(
    ("size", "rows", "step"),
    [
        (64, 16, 5.003),
        (30, 19, 2.7),
        (45, 3, 1.1),
        (14, 33, 8.6),
        (90, 5, 4.9999),
        (70, 17, 3.0002),
    ],
)
def test_demodulation_and_noise_spectra_follow_numpys_fft(size, rows, step):
    trace, track, rng = noise(size), wandering(), np.random.default_rng(rows)
    starts, bins = rng.integers(-20, 2800, rows), range(-5, 8)
    turns = rng.uniform(-9, 9, rows), rng.uniform(-0.1, 0.1, rows)
    times = starts[:, None] + step * np.arange(size)
    found = subcarriers(trace, LOWPASS, CENTRE_HZ, track, starts, step, size, bins, turns, 0.5)
    ramp = np.exp(2j * np.pi * (turns[0][:, None] + np.outer(turns[1], np.arange(13))))
    expected = 0.5 * np.fft.fft(plain_mix(trace, track, times))[:, bins] / size * ramp
    np.testing.assert_allclose(found, expected, atol=3e-4)

    steady = PhaseTrack(0.4 * np.pi * np.array([-1e3, 1e4]), -1e3, 1.1e4)
    power = np.abs(np.fft.fft(plain_mix(trace, steady, times), 2 * size) / size) ** 2
    found = mean_power(trace, LOWPASS, CENTRE_HZ, starts, step, size)
    np.testing.assert_allclose(found, power.mean(axis=0), atol=1e-3 * power.mean())


@pytest.mark.parametrize("step", [4.9996, 3.0003, 3.02, 4.985])
def test_within_its_slack_a_step_is_whole_and_the_carrier_keeps_its_phase(step):
    trace, track, size, starts = noise(5), wandering(), 70, np.array([-9, 700, 2700])
    turns, whole = (np.zeros(3), np.zeros(3)), round(step) * np.arange(size)
    exact = starts[:, None] + step * np.arange(size)
    nodes = track.origin + track.hop * np.arange(track.phase.size)
    moved = np.interp(starts[:, None] + whole, nodes, track.phase) - np.interp(
        exact, nodes, track.phase
    )
    carrier = 0.4 * np.pi * (step * np.arange(size) - whole)
    slipped = plain_mix(trace, track, starts[:, None] + whole) * np.exp(1j * (moved + carrier))
    slip = size * abs(step - round(step))
    for slack, mixed in ((1.1 * slip, slipped), (0.9 * slip, plain_mix(trace, track, exact))):
        found = subcarriers(
            trace, LOWPASS, CENTRE_HZ, track, starts, step, size, range(size), turns, 1, slack
        )
        np.testing.assert_allclose(found, np.fft.fft(mixed) / size, atol=3e-4)


def test_a_filter_that_is_not_even_is_not_taken_for_it():
    trace, track, delayed = noise(2), wandering(), window(tap_times(32, 512) - 1)
    found = mix_down(trace, delayed, CENTRE_HZ, track, 100, 4, 50)
    times = 100 + 4 * np.arange(50)
    lag = np.arange(3000) - times[:, None]
    volts = 0.01 * (trace.codes - trace.codes.mean())
    filtered = (2 * window(lag - 1) * np.exp(-0.4j * np.pi * lag)) @ volts
    phase = np.interp(times, track.origin + track.hop * np.arange(900), track.phase)
    np.testing.assert_allclose(found, filtered * np.exp(-1j * phase), atol=3e-4)


@pytest.mark.parametrize("size", [128, 640, 1536])
def test_line_powers_follow_numpys_fft(size):
    trace, taper, bins = noise(size), np.hanning(size).astype(np.float32), np.arange(-9, size // 2)
    power = np.abs(np.fft.fft((trace.codes[7 : 7 + size] - trace.codes.mean()) * taper)) ** 2
    np.testing.assert_allclose(
        line_powers(trace, 7, taper, bins), power[bins], atol=1e-4 * power.mean()
    )


@given(st.integers(0, 99), st.floats(-20, 20))
def test_the_unwrapped_phase_is_numpys(seed, decades):
    rng = np.random.default_rng(seed)
    tone = (10 ** (decades / 2) * np.exp(1j * rng.uniform(-3, 3, 500).cumsum())).astype(
        np.complex64
    )
    expected = np.unwrap(np.angle(tone.astype(complex)))
    np.testing.assert_allclose(unwrapped_phase(tone), expected, atol=2e-6)


@pytest.mark.parametrize("walk", [1e-7, 1e-4, 0.1])
def test_the_smoother_is_the_least_squares_walk(walk):
    """It minimises sum (x - reading)^2 / r + sum (step of x)^2 / q, about a parabola."""
    phase, index = (
        np.random.default_rng(1).normal(size=300).cumsum() + 2 * np.arange(300),
        np.arange(300),
    )
    thirds = np.polyfit([49.5, 149.5, 249.5], phase.reshape(3, -1).mean(axis=1), 2)
    parabola, steps = np.polyval(thirds, index), np.diff(np.eye(300), axis=0)
    expected = parabola + np.linalg.solve(
        np.eye(300) + 0.01 / walk * steps.T @ steps, phase - parabola
    )
    slope, _ = smooth(phase, 0.01, walk)
    np.testing.assert_allclose(phase, expected, atol=1e-7)
    assert slope == pytest.approx((parabola[-1] - parabola[0]) / 299)


@pytest.mark.parametrize("walk", [2e-5, 2e-4, 1e-2])
def test_the_walk_is_measured_in_every_frame(walk):
    """The first is the default bench. A walk wrong by a factor of 1.5 adds 2% to the error."""
    rng = np.random.default_rng(2)
    frames = (
        rng.normal(0, walk**0.5, 64_000).cumsum() + rng.normal(0, 0.1, 64_000) for _ in range(200)
    )
    found = np.array([smooth(phase, 0.01, np.nan)[1] for phase in frames]) / walk
    assert 1 / 1.5 < found.min() < found.max() < 1.5
    assert found.mean() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("turns", [-0.11, 0.0, 0.0371])
def test_a_steady_turn_is_numpys_fitted_line(turns):
    index = np.arange(480)
    tone = np.exp(2j * np.pi * turns * index) + 0.1 * complex_normal(np.random.default_rng(4), 480)
    found, stderr, wander = steady_turn(tone, np.fft.fft(tone, 4096), 0.125, 16)
    angles = np.angle((tone * np.exp(-2j * np.pi * turns * index)).reshape(16, -1).mean(axis=1))
    line = np.polyfit(30 * np.arange(16), angles, 1)
    assert found == pytest.approx(turns + line[0] / (2 * np.pi), abs=1e-7)
    assert wander == pytest.approx(
        np.abs(angles - np.polyval(line, 30 * np.arange(16))).max(), abs=1e-3
    )
    assert stderr == pytest.approx(0.1 / np.sqrt(60), rel=0.1)
    np.testing.assert_allclose(group_means(tone, 7, 60), tone[:420].reshape(60, 7).mean(axis=1))


def test_a_dropout_is_placed():
    tone = np.ones(8000, np.complex64)
    assert first_dropout(tone) < 0
    tone[2000:2016] = 0.4j
    assert first_dropout(tone) == 0.25
    tone[2002:2016] = 1
    assert (first_dropout(tone), first_dropout(tone, 2)) == (-1, 0.25)


@given(st.integers(1, 400), st.integers(1, 40), st.sampled_from([np.complex64, np.complex128]))
def test_moments_are_numpys_sums(rows, columns, kind):
    a, y = complex_normal(np.random.default_rng(rows), 2, rows, columns).astype(kind)
    found = Spans.of(a, y, np.array([0, rows // 3, rows])).total(slice(None))
    a, y, tolerance = a.astype(complex), y.astype(complex), 4 * rows * np.finfo(kind).eps
    for own, product in (
        (found.energy, abs(a) ** 2),
        (found.cross, a.conj() * y),
        (found.power, abs(y) ** 2),
    ):
        np.testing.assert_allclose(own, product.sum(axis=0), atol=tolerance, rtol=tolerance)


def test_a_traces_mean_and_counts_are_numpys():
    codes = np.random.default_rng(3).integers(-32768, 32768, 10_001).astype(np.int16)
    trace = Trace(codes, 1.0, 0.0, 1e9)
    assert trace.mean_code == codes.mean()
    assert np.array_equal(
        trace.code_counts(), np.bincount(codes.astype(int) + 2**15, minlength=2**16)
    )


@pytest.mark.parametrize("deviation", [3, 300])
def test_clipping_is_found_without_knowing_the_rails(deviation):
    noise = np.rint(np.random.default_rng(0).normal(0, deviation, 500_000))
    Trace(noise.astype(np.int16), 1.0, 0.0, 1e9).check_levels()
    clipped = np.minimum(noise, 2 * deviation if deviation > 3 else 3).astype(np.int16)
    with pytest.raises(Rejected, match="clipped"):
        Trace(clipped, 1.0, 0.0, 1e9).check_levels()
