"""Setting V_A with the power meter."""

import math
from dataclasses import dataclass

import numpy as np

from instruments.detector import PLANCK
from procedures.acquisition.rig import Rig
from procedures.bench.model import Bench
from procedures.errors import RunError

# The attenuator is set this much too bright, and the waveform is scaled down to make V_A exact.
_HEADROOM_DB = 0.3
_MAX_STEP_DB = 15.0
_TRIES = 8


@dataclass(frozen=True)
class Modulation:
    field_scale: float  # the field into the channel at full scale, in sqrt(photons/s)
    variance_error: float  # relative standard error of V_A
    attenuation_db: float
    signal_power_w: float  # at the meter
    leak_power_w: float


def mean_power(rig: Rig, readings: int) -> tuple[float, float]:
    """Return the meter's mean reading in W once it has settled, and its standard error."""
    return rig.meter.mean(readings)


def watts_per_flux(bench: Bench) -> float:
    """Return the power at the meter for one photon per second into the channel."""
    return float(10 ** (bench.power_meter.tap_db / 10) * PLANCK * bench.signal_laser.frequency_hz)


def set_modulation(
    rig: Rig,
    bench: Bench,
    probe: np.ndarray,
    peak_field: float,
    image_ratio: float,
    load_gain: float = 1.0,
    start_db: float | None = None,
) -> Modulation:
    """Attenuate until full scale is just above `peak_field`, and measure what it then is.

    `probe` is a field of subcarriers alone. The carrier that leaks without drive is subtracted:
    field_scale^2 = (P - P_leak) / (tap h nu (1 + image) mean|s|^2) for the played samples s.
    In a frame the band is `load_gain` times as strong. The light rises from `start_db`, or from the
    greatest attenuation, so the channel never sees it bright.
    """
    samples = probe / np.float32(peak_field)
    wanted_w = watts_per_flux(bench) * float(np.mean(np.abs(probe.astype(complex)) ** 2))
    # The meter sees the image too. Homodyne uses both sidebands.
    wanted_w *= 1 if bench.is_homodyne else 1 + image_ratio
    wanted_w /= load_gain
    least_db, most_db = rig.attenuator.range_db()
    attenuation_db = most_db if start_db is None else start_db
    may_drift = bench.modulator.bias_control != "fixed"
    rig.attenuator.set_shutter(False)
    rig.power_meter.zero()
    rig.modulator.load(samples)
    for _ in range(_TRIES):
        rig.attenuator.set_attenuation(attenuation_db)
        rig.attenuator.set_shutter(True)
        before = mean_power(rig, bench.power_meter.readings) if may_drift else None
        rig.awg.play(loop=True)
        lit_w, lit_error = mean_power(rig, bench.power_meter.readings)
        rig.awg.stop()
        leak_w, leak_error = mean_power(rig, bench.power_meter.readings)
        if before:  # readings on both sides cancel a carrier that grows steadily
            leak_w, leak_error = (before[0] + leak_w) / 2, math.hypot(before[1], leak_error) / 2
        signal_w, error_w = lit_w - leak_w, math.hypot(lit_error, leak_error)
        seen = signal_w > 10 * error_w
        surplus_db = 10 * math.log10(signal_w / wanted_w) if seen else -_MAX_STEP_DB
        if 0 <= surplus_db <= 3 * _HEADROOM_DB:
            rig.attenuator.set_shutter(False)
            field_scale = peak_field * math.sqrt(signal_w / wanted_w)
            return Modulation(field_scale, error_w / signal_w, attenuation_db, signal_w, leak_w)
        step_db = max(surplus_db - _HEADROOM_DB, -_MAX_STEP_DB)
        following_db = min(max(attenuation_db + step_db, least_db), most_db)
        if following_db == attenuation_db:
            break
        attenuation_db = following_db

    if not seen:
        raise RunError(
            "The power meter sees no modulated light. Check the signal laser, the fibres, the "
            "driver amplifiers and modulator.bias_v."
        )
    if attenuation_db not in (least_db, most_db):
        raise RunError("The power at the meter does not hold still; check the laser and the bias.")
    raise RunError(
        f"transmitter.modulation_variance is out of reach: at {attenuation_db:g} dB of attenuation "
        f"the light is {abs(surplus_db):.2g} dB too {'strong' if surplus_db > 0 else 'weak'}. Change "
        "signal_laser.power_dbm or awg.amplitude_v, and check power_meter.tap_db."
    )
