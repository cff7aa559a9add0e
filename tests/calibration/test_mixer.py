import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from calibration.modem.mixer import PhaseTrack, mix_down, tap_times
from calibration.modem.trace import Rejected, Trace


@given(st.floats(-40, 600), st.floats(1.1, 9), st.integers(0, 99))
def test_the_kernel_follows_its_equation(start, step, seed):
    rng = np.random.default_rng(seed)
    trace = Trace(rng.integers(-500, 900, 800).astype(np.int16), 0.01, 0.0, 1e9)
    track = PhaseTrack(np.cumsum(rng.normal(3, 0.1, 200)), -60.0, 8.0)

    def window(time):
        return np.where(np.abs(time) < 15, np.cos(np.pi * time / 30) ** 2 / 15, 0)

    found = mix_down(trace, window(tap_times(32, 512)), 2e8, track, np.array([start]), step, 40)[0]

    times = start + step * np.arange(40)
    lag = np.arange(800) - times[:, None]
    volts = 0.01 * (trace.codes - trace.codes.mean())
    expected = (2 * window(lag) * np.exp(-0.4j * np.pi * lag)) @ volts
    expected *= np.exp(-1j * np.interp(times, track.positions, track.phase))
    np.testing.assert_allclose(found, expected, atol=3e-3)


@pytest.mark.parametrize("deviation", [3, 300])
def test_clipping_is_found_without_knowing_the_rails(deviation):
    noise = np.rint(np.random.default_rng(0).normal(0, deviation, 500_000))
    Trace(noise.astype(np.int16), 1.0, 0.0, 1e9).check_levels()
    clipped = np.minimum(noise, 2 * deviation if deviation > 3 else 3).astype(np.int16)
    with pytest.raises(Rejected, match="clipped"):
        Trace(clipped, 1.0, 0.0, 1e9).check_levels()
