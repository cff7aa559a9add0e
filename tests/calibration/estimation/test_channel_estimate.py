import numpy as np
import pytest

from calibration.estimation.channel import FrameSums, Level, Ratios
from calibration.estimation.moments import Moments
from calibration.estimation.noise import NoiseLedger
from calibration.modem.demodulator import NoiseSpectrum
from tests.support import complex_normal, rms

ETA, ELECTRONIC, VARIANCE = 0.7, 0.1, 5.0


def estimate(rng, transmittance, excess, subchannels=3000, symbols=200, frames=3):
    """Draw from Bob's variance in the design, 1 + v_el + eta T (V_A + xi) / 2, in odd volts."""
    volts, sums = 0.37, FrameSums(subchannels)
    gain = np.sqrt(ETA * transmittance / 2)
    for _ in range(frames):
        alice = np.sqrt(2 * VARIANCE) * complex_normal(rng, symbols, subchannels)
        noise = np.sqrt(2 * (1 + ELECTRONIC + gain**2 * excess)) * complex_normal(rng, *alice.shape)
        bob = volts * (gain * np.exp(2j * np.pi * rng.random()) * alice + noise)
        sums.add(Moments.of(alice, bob), np.ones(subchannels, bool))

    def record(variance, count):
        mean = 2 * variance * volts**2 * rng.gamma(count, 1 / count, subchannels)
        return Level(mean, mean**2 / count)

    return Ratios.of(sums, record(1 + ELECTRONIC, 500), record(ELECTRONIC, 300))


@pytest.mark.parametrize(("transmittance", "excess"), [(0.6, 0.05), (0.05, 0.0), (0.9, 2.0)])
def test_estimates_are_unbiased_and_their_errors_are_right(transmittance, excess):
    ratios = estimate(np.random.default_rng(1), transmittance, excess)
    each = ratios.estimate(ETA / 2, 0.0)
    overall = ratios.pooled(np.ones(3000, bool)).estimate(ETA / 2, 0.0)
    for name, truth in (("transmittance", transmittance), ("excess_noise", excess)):
        one, pooled = getattr(each, name), getattr(overall, name)
        assert abs(pooled.value - truth) < 4 * pooled.stderr
        assert abs(one.value.mean() - truth) < 4 * rms(one.stderr) / np.sqrt(3000)
        assert one.value.std() / rms(one.stderr) == pytest.approx(1, abs=4 / np.sqrt(6000))
    assert overall.electronic_noise == pytest.approx(ELECTRONIC, rel=4 * 0.08 / np.sqrt(3000))


def test_without_light_there_is_no_excess_noise_to_report():
    each = estimate(np.random.default_rng(2), 0.0, 0.0, subchannels=100).estimate(ETA / 2, 0.0)
    assert np.isnan(each.excess_noise.value).mean() > 0.95


def spectrum(level, symbols=100):
    return NoiseSpectrum(np.array([level]), symbols)


def test_a_linear_drift_of_the_shot_noise_cancels_wherever_the_frames_lie():
    ledger = NoiseLedger(1)
    for time_s in (0.0, 1.0):
        ledger.add_shot(spectrum(10 + time_s), time_s)
    for frame_s, shot_s in ((1.2, 4.0), (4.1, 5.0)):
        ledger.add_frame(np.ones(1), frame_s, lambda found: found.power, spectrum(1.0))
        ledger.add_shot(spectrum(10 + shot_s), shot_s)
    shot, dark = ledger.levels()
    assert shot.mean == pytest.approx(10 + (1.2 + 4.1) / 2)
    assert dark.mean == pytest.approx(1.0)


def test_frames_that_share_a_shot_noise_record_share_its_error():
    ledger = NoiseLedger(1)
    ledger.add_shot(spectrum(1.0), 0.0)
    for time_s in (1.0, 3.0):
        ledger.add_frame(np.ones(1), time_s, lambda found: found.power, spectrum(0.1))
        ledger.add_shot(spectrum(1.0), time_s + 1)
    assert ledger.levels()[0].variance == pytest.approx((1 / 16 + 1 / 4 + 1 / 16) / 100)
