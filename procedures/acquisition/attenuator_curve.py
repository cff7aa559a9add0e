"""Calibrating an attenuator that is driven by a voltage, against Alice's power meter."""

import math

import numpy as np

from procedures.acquisition.modulation import mean_power, watts_per_flux
from procedures.acquisition.steps import Steps
from procedures.acquisition.suppression import play_tone
from procedures.errors import RunError

_POINTS = 21
_SEEN = 20.0  # standard errors
_LEAST_SPAN_DB = 0.3


def calibrate_attenuator(steps: Steps) -> dict[str, list[float]]:
    """Lower the voltage until a tone nears half of a frame's peak power; return the curve measured.

    The modulator must be biased. The channel sees no more light than that, so the rest of the
    curve stays as it is assumed.
    """
    rig, readings = steps.rig, steps.bench.power_meter.readings
    attenuator = rig.driven_attenuator
    assert attenuator is not None
    peak_w = watts_per_flux(steps.bench) * steps.alice.peak_field**2
    rig.attenuator.set_shutter(False)
    attenuator.darken()
    dark_w, dark_error = mean_power(rig, readings)
    play_tone(steps, 1, -1j)
    rig.attenuator.set_shutter(True)
    seen: list[tuple[float, float]] = []
    for volts in np.linspace(attenuator.electrodes.limit_v, 0, _POINTS).tolist():
        steps.checkpoint()
        attenuator.set_voltage(volts)
        power_w, error_w = mean_power(rig, readings)
        if power_w - dark_w > _SEEN * math.hypot(error_w, dark_error):
            seen.insert(0, (volts, -10 * math.log10(power_w - dark_w)))
        rise = 10 ** ((seen[1][1] - seen[0][1]) / 10) if len(seen) > 1 else 1.0
        if is_bright := (power_w - dark_w) * rise > peak_w / 2:
            break
    rig.attenuator.set_shutter(False)
    rig.awg.stop()
    attenuator.darken()
    if is_bright and len(seen) < 2:
        raise RunError(
            f"The light is too strong for V_A even with {attenuator.electrodes.limit_v:g} V on the "
            "attenuator. Check its lead, raise attenuator.max_v, or lower signal_laser.power_dbm."
        )
    if len(seen) < 2 or seen[-1][1] - seen[0][1] < _LEAST_SPAN_DB:
        raise RunError(
            "The power meter's reading does not rise as the attenuator's voltage falls. Check the "
            "signal laser, the fibres, the switch and attenuator.channel."
        )
    voltages_v, loss_db = np.transpose(seen)
    attenuator.calibrate(voltages_v, loss_db)
    return {"voltage_v": voltages_v.tolist(), "loss_db": (loss_db - loss_db[0]).tolist()}
