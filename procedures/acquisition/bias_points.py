"""Finding and holding the IQ modulator's three bias points with the supply and the power meter."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from calibration.estimation.bias import (
    SPACING,
    Fringe,
    equivalent_bias,
    fit_fringe,
    null_offset,
    quadrature_offset,
)
from instruments.detector import watts
from instruments.modulator import Electrodes
from procedures.acquisition.modulation import mean_power, watts_per_flux
from procedures.acquisition.steps import Steps
from procedures.acquisition.suppression import play_tone
from procedures.errors import RunError

_NAMES = ("I", "Q", "phase")
_SCAN_POINTS = 15
_SCAN_V_PI = 2.4
_CONTRAST = 30.0  # a scan's standard deviation over the meter's noise
_BRIGHTER_DB = 10.0
_BRIGHTEST = 100.0  # the laser's whole power over a frame's peak, after the attenuator
_MAX_MISFIT = 0.2
_DITHER_RAD = np.array([0.12, 0.12, 0.24])
_SETTLED_RAD = 0.02
_PASSES = 6
_LOCK_WAIT_S = 120.0
_LOCKED_CARRIER = 0.1  # over the power of a tone on both arms


@dataclass(frozen=True)
class Scan:
    """The meter's readings along one electrode, so far."""

    electrode: str  # "I", "Q" or "phase"
    volts: list[float]
    powers_w: list[float]
    fringe: Fringe | None = None  # once the scan is whole, and if it is one


ShowScan = Callable[[Scan], None]


def _electrodes(steps: Steps) -> Electrodes:
    assert steps.rig.bias is not None
    return steps.rig.bias


def _read_along(steps: Steps, index: int, volts: Sequence[float] | np.ndarray) -> np.ndarray:
    powers_w = []
    for value in volts:
        _electrodes(steps).move(index, float(value))
        powers_w.append(steps.rig.meter.once())
    return np.array(powers_w)


def _scan(steps: Steps, index: int, noise_w: float, show: ShowScan) -> Fringe:
    """Scan an electrode around its bias_v, in the faintest light that shows the fringe."""
    rig, bench, modulator = steps.rig, steps.bench, steps.bench.modulator
    span_v = min(_SCAN_V_PI * modulator.bias_v_pi[index], modulator.max_bias_v)
    start_v = min(max(modulator.bias_v[index] - span_v / 2, 0), modulator.max_bias_v - span_v)
    volts = np.linspace(start_v, start_v + span_v, _SCAN_POINTS).clip(0, modulator.max_bias_v)
    peak_w = watts_per_flux(bench) * steps.alice.peak_field**2
    least_db, most_db = rig.attenuator.range_db()
    brightest_db = 10 * math.log10(watts(bench.signal_laser.power_dbm) / peak_w / _BRIGHTEST)
    least_db = min(max(least_db, brightest_db), most_db)
    for attenuation_db in (*np.arange(most_db, least_db, -_BRIGHTER_DB), least_db):
        steps.checkpoint()
        rig.attenuator.set_attenuation(float(attenuation_db))
        rig.attenuator.set_shutter(True)
        powers_w = np.empty(0)
        for count, value in enumerate(volts, 1):
            powers_w = np.append(powers_w, _read_along(steps, index, [value]))
            show(Scan(_NAMES[index], volts[:count].tolist(), powers_w.tolist()))
        rig.attenuator.set_shutter(False)
        if powers_w.std() > _CONTRAST * noise_w:
            break
        volts = volts[::-1]
    else:
        raise RunError(
            f"The power meter does not follow the {_NAMES[index]} bias. Check the signal laser, "
            "the fibres and bias_supply.channels"
            + (", and the driver amplifiers." if index == 2 else ".")
        )
    fringe = fit_fringe(volts, powers_w, modulator.bias_v_pi[index], is_arm=index < 2)
    if fringe.misfit > _MAX_MISFIT:
        raise RunError(
            f"The scan of the {_NAMES[index]} bias is no fringe with a V_pi near "
            f"{modulator.bias_v_pi[index]:g} V. Check modulator.bias_v_pi, the order of "
            "bias_supply.channels, and that the laser holds still."
        )
    show(Scan(_NAMES[index], volts.tolist(), powers_w.tolist(), fringe))
    return fringe


def _out_of_reach(steps: Steps, what: str, other_cure: str = "") -> RunError:
    return RunError(
        f"No {what} lies within 0 to {steps.bench.modulator.max_bias_v:g} V. Raise "
        f"modulator.max_bias_v if the modulator's data sheet allows it{other_cure}."
    )


def _within_limits(
    steps: Steps, volts: np.ndarray, v_pi: np.ndarray, swap: bool = False
) -> np.ndarray | None:
    """Return an equivalent bias that leaves room for the dither."""
    room_v = _DITHER_RAD / np.pi * v_pi + 0.002  # and for the supply's rounding
    return equivalent_bias(volts, v_pi, room_v, _electrodes(steps).limit_v - room_v, swap)


def find_bias(steps: Steps, show: ShowScan = lambda _: None) -> np.ndarray:
    """Go to the nulls and the quadrature point nearest to bias_v; return the three V_pi.

    The light must be on. V_A is set on the way, and the shutter ends closed.
    """
    rig, bias = steps.rig, _electrodes(steps)
    readings = steps.bench.power_meter.readings
    rig.awg.stop()
    rig.attenuator.set_shutter(False)
    noise_w = mean_power(rig, readings)[1] * math.sqrt(readings)
    points, v_pi = np.zeros((2, 3))
    for index, guess_v in enumerate(steps.bench.modulator.bias_v):
        if index == 2:
            play_tone(steps, 1, 1)
        fringe = _scan(steps, index, noise_w, show)
        point_v = fringe.minimum_v + (index == 2) * fringe.v_pi / 2
        repeats = point_v + np.arange(-20, 21) * SPACING[index] * fringe.v_pi
        repeats = repeats[np.argsort(np.abs(repeats - guess_v))]
        reachable = repeats[(repeats >= 0) & (repeats <= bias.limit_v)]
        if not reachable.size:
            raise _out_of_reach(steps, f"point of the {_NAMES[index]} bias")
        bias.move(index, float(reachable[0]))
        points[index], v_pi[index] = repeats[0], fringe.v_pi
    rig.awg.stop()

    target = _within_limits(steps, points, v_pi)
    if target is None and (target := _within_limits(steps, points, v_pi, swap=True)) is None:
        raise _out_of_reach(steps, "bias with room for the dither")
    bias.ramp_to(target)
    steps.set_modulation()
    hold_bias(steps, v_pi)
    return v_pi


def wait_for_controller(steps: Steps) -> None:
    """The lab's controller lost its light with the laser. Keep the channel dim until it locks."""
    rig, readings = steps.rig, steps.bench.power_meter.readings
    rig.attenuator.set_attenuation(rig.attenuator.range_db()[1])
    dark_w, dark_error = mean_power(rig, readings)
    rig.attenuator.set_shutter(True)
    began_s = rig.clock()
    while rig.clock() - began_s < _LOCK_WAIT_S:
        steps.checkpoint()
        play_tone(steps, 1, -1j)
        tone_w = mean_power(rig, readings)[0]
        rig.awg.stop()
        idle_w, idle_error = mean_power(rig, readings)
        carrier_w = idle_w - dark_w - 3 * math.hypot(idle_error, dark_error)
        if carrier_w <= _LOCKED_CARRIER * max(tone_w - idle_w, 0):
            rig.attenuator.set_shutter(False)
            return
    raise RunError(
        f"The carrier is still strong after {_LOCK_WAIT_S:g} s. Check that the bias controller "
        "is on, and holds I and Q at their nulls."
    )


def swap_sideband(steps: Steps, v_pi: np.ndarray) -> None:
    """Go to the nearest bias that sends the other sideband."""
    target = _within_limits(steps, _electrodes(steps).volts(), v_pi, swap=True)
    if target is None:
        raise _out_of_reach(
            steps, "bias that sends the right sideband", ", or exchange the AWG's two cables"
        )
    steps.rig.attenuator.set_shutter(False)
    _electrodes(steps).ramp_to(target)
    hold_bias(steps, v_pi)


def _offsets(steps: Steps, volts: np.ndarray, v_pi: np.ndarray) -> np.ndarray:
    """Dither each electrode once; return how far it is past its point, as pi V / V_pi."""
    rig, bias = steps.rig, _electrodes(steps)

    def dither(index: int) -> tuple[float, float, float]:
        step_v = _DITHER_RAD[index] / np.pi * v_pi[index]
        below, above, at = _read_along(steps, index, volts[index] + step_v * np.array([-1, 1, 0]))
        return below, at, above

    rig.awg.stop()
    bias.ramp_to(volts)
    rig.attenuator.set_shutter(True)
    offsets = [null_offset(*dither(index), _DITHER_RAD[index]) for index in (0, 1)]
    play_tone(steps, 1, 1)
    alike = dither(2)
    play_tone(steps, 1, -1)
    offsets.append(quadrature_offset(*alike, rig.meter.once(), _DITHER_RAD[2]))
    rig.awg.stop()
    rig.attenuator.set_shutter(False)
    return np.array(offsets)


def hold_bias(steps: Steps, v_pi: np.ndarray) -> np.ndarray:
    """Go back to the darkest carrier and to quadrature; return the drift undone, as pi V / V_pi.

    The attenuator stays as it is, and with it V_A. A point that has drifted to a voltage limit is
    exchanged for another of the same sideband.
    """
    bias, drift = _electrodes(steps), np.zeros(3)

    def placed(volts: np.ndarray) -> np.ndarray:
        if (target := _within_limits(steps, volts, v_pi)) is None:
            raise _out_of_reach(steps, "bias that follows the modulator's drift")
        return target

    steps.rig.attenuator.set_shutter(False)
    volts = placed(bias.volts())
    for _ in range(_PASSES):
        steps.checkpoint()
        offsets = _offsets(steps, volts, v_pi)
        drift -= offsets
        volts = placed(volts - offsets / np.pi * v_pi)
        if np.abs(offsets).max() < _SETTLED_RAD:
            bias.ramp_to(volts)
            return drift
    raise RunError(
        "The modulator's bias does not settle. Check that light reaches the power meter and that "
        "the modulator has warmed up; lower modulator.ramp_v_per_s if the supply is slow."
    )
