"""Measuring the carrier and the image that the IQ modulator lets through."""

import math
from dataclasses import dataclass, replace

import numpy as np

from calibration.estimation.response import image_ratio
from calibration.modem.frame import FramePlan
from procedures.acquisition.modulation import mean_power
from procedures.acquisition.steps import Steps
from procedures.errors import RunError

# Of the AWG's full scale: about as bright as a frame with its tones.
TONE_AMPLITUDE = 0.4


def tone_period(plan: FramePlan, i: complex, q: complex) -> np.ndarray:
    """Return a tone in the middle of the band, with the phasors `i` and `q` on the two arms."""
    turns = np.arange(plan.fft_size) * plan.centre_bin / plan.fft_size
    tone = TONE_AMPLITUDE * np.exp(2j * np.pi * turns)
    return np.asarray((i * tone).real + 1j * (q * tone).real)


def play_tone(steps: Steps, i: complex, q: complex) -> None:
    steps.loop(tone_period(steps.plan, i, q))


@dataclass(frozen=True)
class Suppression:
    """The two suppressions are lower bounds, by two standard errors of the power meter."""

    carrier_suppression_db: float  # below one sideband of a tone at the AWG's full scale
    image_suppression_db: float
    gain_ratio: float  # Q's field over I's
    gain_ratio_stderr: float
    phase_error_rad: float  # positive where I and Q lie less than 90 degrees apart
    phase_error_rad_stderr: float

    def image_ratio(self, drift_rad: float = 0.0) -> float:
        """Return the greatest image over signal, in power, after the phase has drifted."""
        gain = math.exp(abs(math.log(self.gain_ratio)) + 2 * self.gain_ratio_stderr)
        phase_rad = abs(self.phase_error_rad) + 2 * self.phase_error_rad_stderr + abs(drift_rad)
        return image_ratio(gain, min(phase_rad, math.pi / 2))


def measure_suppression(steps: Steps) -> Suppression:
    """Measure the carrier and the image at the present bias. V_A must have been set.

    Above the carrier, a tone on I, on Q, on both, and on both in opposition gives P_I, P_Q, P_+
    and P_-. Then g^2 = P_Q / P_I, and sin(phase error) = (P_+ - P_-) / (4 sqrt(P_I P_Q)).
    """
    rig, readings = steps.rig, steps.bench.power_meter.readings
    steps.checkpoint()
    rig.awg.stop()
    rig.attenuator.set_shutter(False)
    dark_w, dark_error = mean_power(rig, readings)
    rig.attenuator.set_shutter(True)
    idle_w, idle_error = mean_power(rig, readings)
    tones = []
    for weights in ((1, 0), (0, 1), (1, 1), (1, -1)):
        steps.checkpoint()
        play_tone(steps, *weights)
        tones.append(mean_power(rig, readings))
    rig.awg.stop()
    rig.attenuator.set_shutter(False)

    powers_w, errors_w = np.array(tones).T
    i_w, q_w, alike_w, opposed_w = (powers_w - idle_w).tolist()
    for arm, power_w, error_w in zip("IQ", (i_w, q_w), errors_w, strict=False):
        if not power_w > max(10 * math.hypot(error_w, idle_error), 1e-3 * (i_w + q_w)):
            raise RunError(
                f"A tone on {arm} gives no light. Check that arm's cable, driver amplifier and bias."
            )
    gain, beat_w = math.sqrt(q_w / i_w), 4 * math.sqrt(i_w * q_w)
    gain_error = gain / 2 * math.hypot(*errors_w[:2] / (i_w, q_w), idle_error * (1 / i_w - 1 / q_w))
    phase_rad = math.asin(min(max((alike_w - opposed_w) / beat_w, -1), 1))
    phase_error = math.hypot(*errors_w[2:]) / beat_w
    carrier_w = max(idle_w - dark_w, 0) + 2 * math.hypot(idle_error, dark_error)
    carrier = carrier_w * TONE_AMPLITUDE**2 / (i_w + q_w)
    found = Suppression(below_db(carrier), math.nan, gain, gain_error, phase_rad, phase_error)
    return replace(found, image_suppression_db=below_db(found.image_ratio()))


def below_db(ratio: float) -> float:
    """A meter that reads exactly nothing sets no bound."""
    return -10 * math.log10(ratio) if ratio > 0 else math.nan
