"""Measuring the transmitter's response with Alice's power meter."""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from calibration.estimation.response import Response, fit_response, group_edges, multitone
from procedures.acquisition.modulation import Modulation, mean_power
from procedures.acquisition.steps import Steps
from procedures.acquisition.suppression import measure_suppression
from procedures.errors import RunError

_MAX_FALL_DB = 20.0
# The phase tone is played at these multiples of both tones' power, if it fits.
_LEVELS = 0.25, 2.0
_SPARE_DB = 1.0
_SLOPE_MODEL_ERROR = 0.1
_HEADROOM = 0.93  # what setting V_A leaves of the full scale's power
_SEEN = 10.0  # standard errors


@dataclass(frozen=True)
class Transmitter:
    response: Response  # with a mean of 1 over the band
    tones: tuple[float, float]  # the same for the phase and the clock tone
    slope: float  # s, for a load in units of the band's power at V_A
    slope_error: float


def _gains(steps: Steps, probes: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return the meter's W for each probe's mean square, and the relative standard errors.

    Going there and back cancels a steady drift of the laser. A drifting bias makes the carrier grow
    as a parabola, which silence at the ends and in the middle determines.
    """
    rig, meter = steps.rig, steps.bench.power_meter
    there = list(range(len(probes)))
    rounds = [there] if meter.is_manual else [there, there[::-1]]
    readings = max(meter.readings // len(rounds), 4)
    rig.awg.stop()
    rig.attenuator.set_shutter(True)
    idle, lit = [mean_power(rig, readings)], np.zeros((len(rounds), len(probes), 2))
    for own, order in zip(lit, rounds, strict=True):
        for index in order:
            steps.loop(probes[index])
            own[index] = mean_power(rig, readings)
        rig.awg.stop()
        idle.append(mean_power(rig, readings))
    rig.attenuator.set_shutter(False)
    idle_w, idle_errors = np.transpose(idle)
    carrier_w = idle_w.mean()
    if len(rounds) > 1:
        from_middle = np.linspace(1, 0, len(probes) + 2)[1:-1]
        carrier_w = idle_w[1] + (idle_w[::2].mean() - idle_w[1]) * from_middle**2
    power_w = lit[:, :, 0].mean(axis=0) - carrier_w
    error_w = np.sqrt(
        np.sum(lit[:, :, 1] ** 2, axis=0) / len(rounds) ** 2 + idle_errors.mean() ** 2
    )
    squares = np.array([np.mean(np.abs(probe) ** 2) for probe in probes])
    return power_w / squares, error_w / np.abs(power_w).clip(1e-300)


def calibrate_transmitter(steps: Steps) -> Modulation:
    """Set V_A, measure the response at that level, predistort, and set V_A again."""
    bench, alice = steps.bench, steps.alice
    alice.predistort(None)
    modulation = steps.set_modulation()
    if not bench.response_groups:
        return modulation
    if bench.modulator.bias_control == "fixed" and not bench.power_meter.is_manual:
        suppression = measure_suppression(steps)
        alice.image_ratio, alice.gain_ratio = suppression.image_ratio(), suppression.gain_ratio
    found = measure_transmitter(steps)
    spare_db = modulation.attenuation_db - steps.rig.attenuator.range_db()[0]
    alice.predistort(found.response, found.tones)
    if 20 * math.log10(alice.peak_field / modulation.field_scale) + _SPARE_DB > spare_db:
        alice.predistort(found.response)  # with no light to spare, the tones stay as they come
    # A data frame holds the tones and the band, and the probe that sets V_A only pilots.
    load = alice.drive.phase_tone + alice.drive.clock_tone + 1 - alice.drive.pilot
    load *= (alice.powers.peak_field(steps.plan) / alice.peak_field) ** 2 * _HEADROOM
    modulation = steps.set_modulation(math.exp(2 * found.slope * load), modulation.attenuation_db)
    load_error = 2 * load * math.hypot(found.slope_error, _SLOPE_MODEL_ERROR * found.slope)
    alice.variance_error = math.hypot(modulation.variance_error, load_error)
    return replace(modulation, variance_error=alice.variance_error)


def measure_transmitter(steps: Steps) -> Transmitter:
    """Loop each group of subcarriers and each tone at the pilots' power. V_A must have been set.

    An amplifier or a modulator that is not linear gives one tone of power x the gain 1 + s x, and
    the band under it 1 + 2 s x. Two levels of the phase tone give s.
    """
    plan, powers = steps.plan, steps.alice.powers
    edges = group_edges(plan.subcarriers, steps.bench.response_groups)
    unit = powers.signal_flux(plan) / powers.peak_field(plan) ** 2
    load = powers.phase_tone + powers.clock_tone
    levels = np.minimum(np.array(_LEVELS) * load, np.array(_LEVELS) / _LEVELS[1] / unit * 0.99)
    sets = [plan.bins[a:b] for a, b in itertools.pairwise(edges)]
    sets += [np.array([plan.clock_tone_bin]), *[np.array([plan.phase_tone_bin])] * 2]
    wanted = [powers.pilot] * (len(sets) - 2) + levels.tolist()
    probes = [
        multitone(bins, plan.fft_size) * math.sqrt(unit * level)
        for bins, level in zip(sets, wanted, strict=True)
    ]
    gains, errors = _gains(steps, probes)

    band = slice(edges.size - 1)
    weakest = int(np.argmin(gains[band]))
    if not (
        gains[weakest] > gains[band].max() / 10 ** (_MAX_FALL_DB / 10) and errors[weakest] < 0.3
    ):
        raise RunError(
            f"The transmitter gives almost no light at {sets[weakest].mean() * plan.spacing_hz / 1e6:.0f} "
            f"MHz: over {_MAX_FALL_DB:g} dB less than elsewhere in the band, or too little for the "
            "meter. Check the driver amplifiers, move the band with "
            "transmitter.first_subcarrier_hz, or raise power_meter.readings."
        )
    mean = float(np.average(gains[band], weights=np.diff(edges)))
    clock, weak, strong = gains[-3:] / mean
    slope = slope_error = 0.0
    if min(weak, strong) > 0 and errors[-2:].max() < 1 / _SEEN:
        slope = math.log(strong / weak) / float(np.ptp(levels))
        slope_error = math.hypot(*errors[-2:]) / float(np.ptp(levels))
    response = fit_response(edges, gains[band] / mean, errors[band])
    return Transmitter(response, (float(weak), float(clock)), slope, slope_error)
