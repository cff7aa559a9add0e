"""What is checked before a single command goes to an instrument."""

import itertools

from calibration.modem.frame import FramePlan
from instruments import catalog
from instruments.detector import watts
from instruments.errors import InstrumentError
from procedures.bench.hardware import SIMULATED, Device
from procedures.bench.layout import check_scope_rate, disclosed_symbols, frame_plan
from procedures.bench.model import Bench
from procedures.bench.users import users_of
from procedures.errors import InputError

_LEAST_DISCLOSED = 16
_LEAST_SLACK_S = 5e-4


def check_bench(bench: Bench) -> FramePlan:
    """Refuse an unsafe or impossible bench; return the frame that it sends."""
    _check_drivers(bench)
    _check_wiring(bench)
    _check_supplies(bench)
    _check_light(bench)
    _check_voltages(bench)
    plan = frame_plan(bench)
    if bench.station.role != "both":
        _check_stations(bench, plan)
    users_of(bench)
    check_scope_rate(bench, plan, bench.scope.sample_rate_hz, "scope.sample_rate_hz")
    return plan


def _check_stations(bench: Bench, plan: FramePlan) -> None:
    if bench.is_simulated:
        raise InputError(
            "Two stations need instruments with addresses. To try them out, start `labapp simulate "
            "-o served.toml`, and give both --bench served.toml."
        )
    if bench.is_homodyne:
        raise InputError(
            "A homodyne LO is locked to Alice's laser and shifted by her supply, so it needs one "
            "computer; choose another receiver.kind."
        )
    if bench.detection.mode != "single":
        raise InputError(
            "Counting codeword errors needs all of Alice's symbols, which her station keeps to "
            'itself; set detection.mode = "single".'
        )
    if disclosed_symbols(bench, plan) < _LEAST_DISCLOSED:
        raise InputError(
            f"security.disclosed_fraction leaves Bob fewer than {_LEAST_DISCLOSED} symbols of a "
            "frame to estimate from; raise it, or frame.duration_s."
        )
    if bench.station.trigger == "timed" and bench.station.role == "bob":
        _check_timing(bench)
    own, other = bench.polarisation, bench.bias_supply
    if own.is_on_supply and own.canonical_address == other.canonical_address != SIMULATED:
        raise InputError("polarisation.address is Alice's bias supply; Bob needs one of his own.")


def _check_timing(bench: Bench) -> None:
    if bench.scope.max_delay_s < _LEAST_SLACK_S:
        raise InputError(
            f'station.trigger = "timed" needs scope.max_delay_s of at least {_LEAST_SLACK_S:g}, since '
            "no computer keeps its time more closely; try 4e-3."
        )
    if bench.has_manual_shutter:
        raise InputError(
            'A shutter that is moved by hand keeps no agreed time; set station.trigger = "tones".'
        )


def _check_drivers(bench: Bench) -> None:
    for name, device in bench.devices.items():
        try:
            catalog.driver_class(device.role, device.model)
        except LookupError as error:
            raise InputError(f"{name}.model = {device.model[:60]}: {error}.") from None
    by_hand = bench.power_meter.is_manual or bench.bias_supply.is_manual
    if by_hand and bench.modulator.bias_control == "auto":
        raise InputError(
            'modulator.bias_control = "auto" takes hundreds of steps, too many for a manual meter '
            'or supply; choose "fixed".'
        )


def _check_wiring(bench: Bench) -> None:
    devices = {name: device for name, device in bench.devices.items() if not device.is_manual}
    simulated = [name for name, device in devices.items() if device.address == SIMULATED]
    if simulated and len(simulated) < len(devices):
        raise InputError(
            f"{simulated[0]}.address is missing or simulated, while other instruments are real; "
            "give every instrument its address."
        )
    signal, lo = bench.signal_laser, bench.lo_laser
    both_remote = not simulated and {"signal_laser", "lo_laser"} <= devices.keys()
    if both_remote and signal.port == lo.port and signal.canonical_address == lo.canonical_address:
        raise InputError("lo_laser.address and lo_laser.port name the signal laser; change one.")
    if bench.switch.port == bench.switch.blocked_port:
        raise InputError("switch.blocked_port is switch.port; choose an output that blocks.")
    if len(set(bench.scope_channels)) < len(bench.scope_channels):
        raise InputError("scope.second_channel is scope.channel; each detector needs its own.")
    if bench.scope.trigger_channel in bench.scope_channels:
        raise InputError("scope.trigger_channel is a detector's channel; choose another.")


def _check_supplies(bench: Bench) -> None:
    squeezers, attenuator = bench.polarisation, bench.attenuator
    supplies = [[(key, number) for key, number, _ in bench.supply_limits_v]]
    if squeezers.is_on_supply:
        if squeezers.max_v is None:
            raise InputError("polarisation.max_v is missing; take it from the data sheet.")
        supplies += [[]] * (not bench.shares_supply)
        supplies[-1] += [("polarisation.channels", number) for number in squeezers.channels]
    for device, used in zip((bench.bias_supply, squeezers), supplies, strict=False):
        _check_channels(bench, device, used)
        for (first, number), (second, other) in itertools.combinations(used, 2):
            if number == other and first == second:
                raise InputError(f"{first} names a channel twice; each electrode needs its own.")
            if number == other:
                raise InputError(f"{second} and {first} both name channel {number}; change one.")
    if attenuator.is_on_supply and bench.switch.is_absent:
        raise InputError(
            f"The {attenuator.model} cannot block the signal for noise records; set switch.model "
            'to an optical switch, or to "manual".'
        )
    if attenuator.is_on_supply and bench.bias_supply.is_manual:
        raise InputError(
            f'The {attenuator.model} needs a remote supply; set attenuator.model = "manual" to '
            "turn it by hand."
        )


def _check_channels(bench: Bench, supply: Device, used: list[tuple[str, int]]) -> None:
    if supply.is_manual or not used:
        return
    greatest_v = getattr(catalog.driver_class(supply.role, supply.model), "greatest_v", {})
    needed_v = {"polarisation.channels": bench.polarisation.max_v or 0.0}
    for key, number in used if greatest_v else ():
        if number not in greatest_v:
            raise InputError(
                f"{key} names channel {number}, and the {supply.model} has 1 to {len(greatest_v)}."
            )
        if needed_v.get(key, 0.0) > greatest_v[number]:
            raise InputError(
                f"Channel {number} of the {supply.model} ends at {greatest_v[number]:g} V; lower "
                f"polarisation.max_v, or change {key}."
            )


def _check_light(bench: Bench) -> None:
    for name, laser in (("signal_laser", bench.signal_laser), ("lo_laser", bench.lo_laser)):
        if laser.power_dbm > laser.max_power_dbm:
            raise InputError(
                f"{name}.power_dbm = {laser.power_dbm:g} is over {name}.max_power_dbm = "
                f"{laser.max_power_dbm:g}; lower it."
            )
    if bench.signal_laser.power_dbm > bench.modulator.max_input_dbm:
        raise InputError("signal_laser.power_dbm is over modulator.max_input_dbm; lower it.")
    if (
        bench.detector.damage_power_w is None
        and not bench.is_simulated
        and "scope" in bench.devices
    ):
        raise InputError(
            "detector.damage_power_w is missing. A real bench must state it: take the damage "
            "limit of one diode from the detector's own data sheet."
        )
    try:
        bench.balanced_detector.check_lo_power(watts(bench.lo_laser.power_dbm))
    except InstrumentError as error:
        raise InputError(f"lo_laser.power_dbm: {error}.") from None


def _check_voltages(bench: Bench) -> None:
    modulator = bench.modulator
    if max(modulator.bias_v) > modulator.max_bias_v:
        raise InputError(
            f"modulator.bias_v goes to {max(modulator.bias_v):g} V, over modulator.max_bias_v = "
            f"{modulator.max_bias_v:g}; `labapp bias` finds points within it."
        )
    if bench.is_homodyne and not 0 < 1.5 * abs(bench.lo_phase.v_pi) <= bench.lo_phase.max_v:
        raise InputError("lo_phase.max_v must be at least 1.5 lo_phase.v_pi, and that not 0.")
    low, high = catalog.driver_class("awg", bench.awg.model).limits.amplitudes_v
    if not low <= bench.awg.amplitude_v <= high:
        raise InputError(f"awg.amplitude_v must be {low:g} to {high:g} on the {bench.awg.model}.")
    if bench.drive_depth > 1:
        raise InputError(
            f"awg.amplitude_v drives the modulator to {bench.drive_depth:.3g} V_pi, past its peak; "
            "lower it, or correct modulator.driver_gain_db and modulator.rf_v_pi."
        )
