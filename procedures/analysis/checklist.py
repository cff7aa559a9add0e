"""An alignment's readings, and what they say about the next run."""

import math
from dataclasses import dataclass

from calibration.modem.diagnosis import MAX_SWING_HZ
from procedures.bench.model import Bench

_NO_LO_DB, _WEAK_LO_DB = 0.5, 3.0
_LEAST_TRANSMITTANCE, _MOST_TRANSMITTANCE = 0.01, 1.15
_ALIAS_LOSS_DB = 8.0  # a beat one sample rate away loses about this much or more
_NOISY_LO = 1.5  # times the data sheets' shot noise
_LEAST_SUPPRESSION_DB = 15.0
_BEAT_SHARE = 0.8  # of the receiver's search
_FADED_DB = 3.0


@dataclass(frozen=True)
class Reading:
    """One update. NaN stands for what could not be measured."""

    time_s: float
    transmittance: float = math.nan
    tone_power_dbm: float = math.nan  # at the channel's end, in the LO's polarisation
    beat_error_hz: float = math.nan
    carrier_suppression_db: float = math.nan
    image_suppression_db: float = math.nan
    clearance_db: float = math.nan
    headroom_db: float = math.nan


@dataclass(frozen=True)
class Circumstances:
    """What else the checklist needs. A text names a fault and its cure, and is empty without one."""

    alice_fault: str = ""
    scope_fault: str = ""
    lo_is_off: bool = False  # by the laser's own word
    is_mirrored: bool = False  # tuning has shown the wrong sideband
    trim_hz: float = 0.0  # the LO's, now
    best_transmittance: float = math.nan
    tuning_fault: str = ""
    bias_fault: str = ""
    swing_hz: float = 0.0  # of the beat, from reading to reading
    spur_hz: float = math.nan
    noise_excess: float = math.nan  # the LO's noise over the data sheets' shot noise


@dataclass(frozen=True)
class Check:
    name: str
    ok: bool | None  # None while another fault hides it
    message: str


def checklist(bench: Bench, now: Reading, known: Circumstances) -> tuple[Check, ...]:
    """Return the checks in the order in which to mend them."""
    scope = Check("Scope", not known.scope_fault, known.scope_fault or "The trace fits its range.")
    alice = Check("Alice", not known.alice_fault, known.alice_fault or "She can send V_A.")
    lo = _lo(now, known) if scope.ok else _hidden("LO")
    can_see = scope.ok and alice.ok and now.clearance_db > _NO_LO_DB
    has_tones = can_see and math.isfinite(now.beat_error_hz)
    return (
        scope,
        lo,
        alice,
        _beat(bench, now, known) if has_tones else _hidden("Beat"),
        _light(bench, now, known) if can_see else _hidden("Channel"),
        _bias(bench, now, known) if alice.ok else _hidden("Bias"),
    )


def verdict(checks: tuple[Check, ...]) -> tuple[bool, str]:
    """Return whether a run will work, and what to do next."""
    for check in checks:
        if check.ok is False:
            return False, check.message
    if hidden := [check.name for check in checks if check.ok is None]:
        return False, f"{' and '.join(hidden)} cannot be judged yet. Tune the LO if that lasts."
    return (True, "A run will work.") if checks else (False, "Nothing has been measured yet.")


def _hidden(name: str) -> Check:
    return Check(name, None, "It cannot be judged yet.")


def _lo(now: Reading, known: Circumstances) -> Check:
    if now.clearance_db > _WEAK_LO_DB and known.noise_excess > _NOISY_LO:
        message = (
            f"Its noise is {known.noise_excess:.1f} times the data sheets' shot noise. Unless "
            "detector.gain_v_per_a is too low, that is intensity noise, and T reads low by that "
            "factor. Measure it with `labapp detector`."
        )
        return Check("LO", True, message)
    if now.clearance_db > _WEAK_LO_DB:
        return Check("LO", True, "Its shot noise is clear of the dark noise.")
    if known.lo_is_off:
        return Check("LO", False, "The LO laser is off. Check its interlock, and switch it on.")
    if now.clearance_db > _NO_LO_DB:
        message = (
            f"The LO is weak: its noise is only {now.clearance_db:.1f} dB over the dark noise. "
            "Clean its connectors, or raise lo_laser.power_dbm."
        )
        return Check("LO", False, message)
    message = (
        "The LO is off or does not reach the detector: there is no shot noise. Check its laser and "
        "its fibre, the detector's supply, and scope.channel."
    )
    return Check("LO", False, message)


def _beat(bench: Bench, now: Reading, known: Circumstances) -> Check:
    error_hz = now.beat_error_hz
    if known.swing_hz > MAX_SWING_HZ:
        message = (
            f"The beat swings by about {known.swing_hz / 1e6:.0f} MHz, and the receiver follows "
            f"{MAX_SWING_HZ / 1e6:g} MHz. Switch off the lasers' frequency dither."
        )
        return Check("Beat", False, message)
    if is_in_reach(bench, error_hz) and math.isfinite(known.spur_hz):
        message = (
            f"A tone lies on a spur at {known.spur_hz / 1e6:.0f} MHz, which shows in the dark too. "
            "Remove its source, or move the tones by a few MHz"
            f"{'' if bench.is_homodyne else ' with lo_laser.trim_hz'}."
        )
        return Check("Beat", False, message)
    if is_in_reach(bench, error_hz):
        keep = f" Keep it with {_trim(known.trim_hz)}." * (known.trim_hz != bench.lo_laser.trim_hz)
        return Check("Beat", True, f"It lies within the receiver's search.{keep}")
    if known.is_mirrored:
        message = (
            "The signal is on the other sideband: its tones move against the LO. Swap the I and Q "
            "cables, or find the bias with `labapp bias`."
        )
        return Check("Beat", False, message)
    return Check("Beat", False, _far_beat(bench, error_hz, known))


def is_in_reach(bench: Bench, beat_error_hz: float) -> bool:
    return abs(beat_error_hz) <= _BEAT_SHARE * bench.beat_search_hz


def _far_beat(bench: Bench, error_hz: float, known: Circumstances) -> str:
    """A trim is given only where no other reading of the spectrum is as likely."""
    off = f"{abs(error_hz) / 1e6:.{int(abs(error_hz) < 1e7)}f} MHz too "
    off += "high" if error_hz > 0 else "low"
    if bench.is_homodyne:
        return f"The beat is {off}. Lock the LO to the signal laser."
    tune = known.tuning_fault or "Tune the LO, which finds out."
    if not bench.lo_laser.tuning_range_hz:
        tune = "Raise lo_laser.tuning_range_hz from 0 and tune the LO, which finds out."
    if abs(error_hz + 2 * bench.lo_offset_hz) < bench.beat_search_hz and bench.lo_offset_hz:
        return f"The signal is on the other sideband, or the beat is {off}. {tune}"
    if abs(error_hz) > bench.scope.sample_rate_hz / 4:
        return f"The beat is {off}, or the scope shows an alias of it. {tune}"
    either = f"{known.tuning_fault} Or set" if known.tuning_fault else "Tune the LO, or set"
    return f"The beat is {off}. {either} {_trim(known.trim_hz + error_hz)}."


def _trim(trim_hz: float) -> str:
    return f"lo_laser.trim_hz = {trim_hz / 1e6:z.0f}e6"


def _light(bench: Bench, now: Reading, known: Circumstances) -> Check:
    by_hand = bench.polarisation.is_absent or bench.polarisation.is_manual
    turn = "Turn the polarisation" if by_hand else "Optimise the polarisation"
    if math.isnan(now.beat_error_hz):
        message = (
            "Alice's tones do not reach the detector: the polarisation may be crossed, or the beat "
            f"beyond the scope's band. {turn}, tune the LO, and check the channel's fibre."
        )
        return Check("Channel", False, message)
    if math.isnan(now.transmittance):
        return _hidden("Channel")
    loss_db = -10 * math.log10(now.transmittance)
    if now.transmittance > _MOST_TRANSMITTANCE:
        message = (
            f"Bob sees {-loss_db:.1f} dB more than Alice sends, and a run would promise too much "
            "key. Check power_meter.tap_db, the meter's connector and detector.efficiency."
        )
        return Check("Channel", False, message)
    alias = (
        " If you expect less, the beat may be an alias: try lo_laser.trim_hz "
        f"{bench.scope.sample_rate_hz / 1e9:g}e9 higher and lower."
    ) * (loss_db > _ALIAS_LOSS_DB and not bench.is_homodyne)
    if now.transmittance < _LEAST_TRANSMITTANCE:
        message = (
            f"The loss is {loss_db:.0f} dB, too much for a key: the polarisation may be crossed. "
            f"{turn}; if that gains nothing, check the channel's fibre and connectors.{alias}"
        )
        return Check("Channel", False, message)
    below_db = 10 * math.log10(known.best_transmittance) + loss_db
    hint = f" That is {below_db:.0f} dB more than at best. {turn}." * (below_db > _FADED_DB)
    if known.noise_excess > _NOISY_LO:
        return Check("Channel", True, f"The loss is {loss_db:.1f} dB at most; see LO.{hint}")
    return Check("Channel", True, f"The loss is {loss_db:z.1f} dB.{hint or alias}")


def _bias(bench: Bench, now: Reading, known: Circumstances) -> Check:
    if known.bias_fault:
        return Check("Bias", False, known.bias_fault)
    is_outside = bench.modulator.bias_control == "manual"
    cure = "Check your bias controller." if is_outside else "Find the bias with `labapp bias`."
    for name, below_db in (
        ("carrier", now.carrier_suppression_db),
        ("image", now.image_suppression_db),
    ):
        if below_db < _LEAST_SUPPRESSION_DB:
            return Check("Bias", False, f"The {name} is only {below_db:.0f} dB down. {cure}")
    if math.isnan(now.carrier_suppression_db):
        return _hidden("Bias")
    return Check("Bias", True, "The modulator's leaks are small.")
