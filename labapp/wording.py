"""A result in words and rounded numbers. The terminal, the window and the report share them."""

import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from procedures.analysis.alarms import ranges
from procedures.analysis.result import Alarm, CodewordSummary, Result, Subchannel, Systematic

if TYPE_CHECKING:
    from procedures.analysis.history import Adjusted
    from procedures.checking import Finding

NOT_MEASURED, NOT_RESOLVED = "not measured", "not resolved"
_SMALL_TERM = 0.05
_SHOWN_SPURS = 4
_DOUBTS = {
    "statistics": "statistics",
    "power_meter": "power meter",
    "transmitter_response": "transmitter's response",
    "detector_efficiency": "detector's efficiency",
    "compression": "compression",
    "shot_noise_scatter": "LO's scatter",
    "shot_noise_error": "stated shot-noise error",
    "intensity_noise": "intensity noise",
    "spurs": "spurs",
    "link_change": "link's change",
}


def with_error(value: float, stderr: float, unit: str = "") -> str:
    """Round a value where its standard error has two digits."""
    if not math.isfinite(value):
        return NOT_MEASURED
    if not (math.isfinite(stderr) and stderr > 0):
        return f"{value:.4g} {unit}".rstrip()
    digits = max(0, 1 - math.floor(math.log10(stderr)))
    return f"{value:.{digits}f} ± {stderr:.{digits}f} {unit}".rstrip()


def bit_rate(bps: float, stderr: float = math.nan) -> str:
    if not math.isfinite(bps):
        return NOT_MEASURED
    power = min(int(math.log10(max(bps, 1)) // 3), 3)
    return with_error(bps / 1e3**power, stderr / 1e3**power, f"{' kMG'[power].strip()}bit/s")


def key_rate(bps: float, stderr: float, low_bps: float) -> str:
    """A rate whose 95% interval reaches 0 is not given as a number."""
    return NOT_RESOLVED if low_bps == 0 else bit_rate(bps, stderr)


def secrecy(result: Result) -> str:
    """Return why nothing of a run is secret, or nothing."""
    if result.seeded:
        return "not secret: a seed gave Alice's symbols"
    if result.origin == "simulated":
        return "not secret: the bench is simulated"
    return "" if result.secret else "not known to be secret: the file does not say if it was seeded"


def key_rows(result: Result) -> list[tuple[str, str]]:
    if not math.isfinite(result.key_rate_bps):
        return []

    def with_details(text: str, rate: float, wall_bps: float) -> str:
        wall = f", {bit_rate(wall_bps)} of wall time" if math.isfinite(wall_bps) else ""
        return f"{text} ({rate:.4g} bit/symbol{wall})"

    rate = key_rate(result.key_rate_bps, result.key_rate_bps_stderr, result.key_rate_low_bps)
    finite = with_details(
        bit_rate(result.finite_key_rate_bps),
        result.finite_key_rate,
        result.wall_finite_key_rate_bps,
    )
    if rate != NOT_RESOLVED:
        rate = with_details(rate, result.key_rate, result.wall_key_rate_bps)
        rate += f"; at least {bit_rate(result.key_rate_low_bps)} within 95%"
    elif result.frames_to_resolve:
        rate += f"; about {result.frames_to_resolve} data frames would settle it"
    else:
        rate += " from 0, and more frames would not help"
    if result.no_finite_key_reason:
        rate, finite = f"{rate}; a projection for the link", f"0: {result.no_finite_key_reason}"
    return [
        ("Key rate", rate),
        ("Finite-size rate", finite),
        *[("Distilled key", f"needs about {result.frames_for_key} data frames")]
        * bool(result.frames_for_key),
        *(("" if place else "It assumes", text) for place, text in enumerate(result.assumptions)),
    ]


def codeword_errors(words: CodewordSummary) -> str:
    return (
        f"{words.error_rate:.3g} (95%: {words.error_rate_low:.3g} to {words.error_rate_high:.3g}), "
        f"predicted {words.predicted_error_rate:.3g}"
    )


def rate_name(result: Result) -> str:
    return "Projected rate" if result.no_finite_key_reason else "Key rate"


def user_rows(result: Result) -> Sequence[tuple[str, ...]]:
    """Return a table of the users, with its header."""
    last = "Codeword errors" if result.collective_detection else rate_name(result)
    return [("User", "Link", "Used", "Transmittance", "Excess noise", last)] + [
        (
            user.name,
            f"{user.sender} to {user.receiver}",
            str(user.subchannels),
            with_error(user.transmittance, user.transmittance_stderr),
            with_error(user.excess_noise, user.excess_noise_stderr),
            codeword_errors(user.collective_detection)
            if user.collective_detection
            else key_rate(user.key_rate_bps, user.key_rate_bps_stderr, user.key_rate_low_bps),
        )
        for user in result.users
    ]


def budget_terms(result: Result) -> list[Systematic]:
    """Return the statistical error, and after it each doubt."""
    budget = result.error_budget
    assert budget is not None
    errors = budget.statistical_transmittance, budget.statistical_excess_noise
    return [Systematic("statistics", *errors), *result.systematics]


def error_rows(result: Result) -> list[tuple[str, str]]:
    """Return the error budget: the terms that matter, the largest first, and what limits xi."""
    if (budget := result.error_budget) is None:
        return []
    rows = []
    for title, column in (("Error of T", "transmittance"), ("Error of xi", "excess_noise")):
        terms = [(getattr(each, column), each.name) for each in budget_terms(result)]
        if math.isfinite(terms[0][0]):
            least = _SMALL_TERM * max(terms)[0]
            shown = [f"{_DOUBTS[n]} {e:.2g}" for e, n in sorted(terms, reverse=True) if e > least]
            rows.append((title, ", ".join(shown)))
    if budget.excess_noise_limited_by:
        wanted, frames = budget.wanted_excess_noise_stderr, budget.frames_needed
        outlook = (
            f"±{wanted:g} SNU takes {frames} data frame{'s' * (frames != 1)}"
            if frames
            else f"no number of frames gives ±{wanted:g} SNU, since ±{budget.excess_noise_floor:.2g} stays"
        )
        rows.append(("Limit", f"{_DOUBTS[budget.excess_noise_limited_by]}; {outlook}"))
    if (found := result.imperfections) and abs(found.intensity_noise) > 0:
        ratio = with_error(found.intensity_noise, found.intensity_noise_stderr)
        rows.append(("Intensity noise", f"{ratio} of the shot noise, taken out of the unit"))
    return rows


def systematic_rows(result: Result) -> Sequence[tuple[str, ...]]:
    """Return a table of every term of the error budget, with its header."""
    budget = result.error_budget
    assert budget is not None
    terms = [
        ("statistics", budget.statistical_transmittance, budget.statistical_excess_noise),
        *((each.name, each.transmittance, each.excess_noise) for each in result.systematics),
        ("total", result.transmittance_stderr, result.excess_noise_stderr),
    ]
    return [("Cause", "Error of T", "Error of xi, in SNU")] + [
        (
            _DOUBTS.get(name, name),
            *(f"{e:.2g}" if math.isfinite(e) else NOT_MEASURED for e in errors),
        )
        for name, *errors in terms
    ]


def result_rows(result: Result) -> list[tuple[str, str]]:
    dropped = [subchannel.index for subchannel in result.subchannels if not subchannel.selected]
    total = len(result.subchannels)
    rows = [("Data frames", f"{result.frames}, of which {result.frames_rejected} rejected")]
    if result.frames_missed:
        rows.append(("Missed frames", f"{result.frames_missed}, each replaced by a fresh one"))
    if result.window_frames is not None:
        rows.append(("Shown", window(result)))
    if result.measured:
        loss = (
            f" ({-10 * math.log10(result.transmittance):.2f} dB)"
            if result.transmittance > 0
            else ""
        )
        noise = result.electronic_noise
        left_out = f"; dropped: {ranges(dropped)}" if dropped else ""
        rows += [
            ("Sub-channels", f"{total - len(dropped)} of {total}{left_out}"),
            ("Transmittance", with_error(result.transmittance, result.transmittance_stderr) + loss),
            ("Excess noise", with_error(result.excess_noise, result.excess_noise_stderr, "SNU")),
            ("Electronic noise", f"{noise:.4f} SNU" if math.isfinite(noise) else NOT_MEASURED),
            ("Modulation V_A", f"{result.modulation_variance:.4g} SNU, the mean of those in use"),
        ]
    rows += key_rows(result)
    if why := secrecy(result):
        rows.append(("Symbols", why))
    rows += error_rows(result)
    if result.spurs:
        listed = [f"{mhz} MHz, {done}" for mhz, _, done in spur_rows(result)[1:]]
        more = [f"{len(listed) - _SHOWN_SPURS} more"] * (len(listed) > _SHOWN_SPURS)
        rows.append(("Spurs", "; ".join([*listed[:_SHOWN_SPURS], *more])))
    if budget := result.noise_budget:
        rows.append(
            (
                "Noise budget",
                f"phase tracking {budget.phase_tracking:.2g}, tone leakage "
                f"{budget.tone_leakage:.2g}, quantisation {budget.quantisation:.1g} SNU",
            )
        )
        if math.isfinite(best_db := budget.recommended_phase_tone_db):
            rows.append(("Best tone", f"transmitter.phase_tone_db = {best_db:.1f}"))
    if result.shot_noise_allan:
        point = result.shot_noise_allan[0]
        tau = f"{point.tau_s:.2g} s" if math.isfinite(point.tau_s) else "one record"
        rows.append(("Shot-noise unit", f"Allan deviation {point.deviation:.2%} at {tau}"))
    if single := result.single_detection:
        rows.append(
            ("Single detection", f"SNR {single.snr:.4g}, predicted {single.predicted_snr:.4g}")
        )
    if words := result.collective_detection:
        rows.append(("Codeword errors", codeword_errors(words)))
        rows.append(
            (
                "Other detectors",
                f"inversion {words.inversion_error_rate:.3g}, "
                f"decorrelator {words.decorrelator_error_rate:.3g}",
            )
        )
    if hybrid := result.hybrid:
        rows.append(
            (
                "Hybrid, corrected",
                f"gain {hybrid.gain_ratio:.3f}, phase {math.degrees(hybrid.phase_error_rad):+.1f}°, "
                f"delay {hybrid.delay_s * 1e12:+.0f} ps",
            )
        )
    if homodyne := result.homodyne:
        rows.append(
            (
                "Homodyne",
                f"{homodyne.x_frames} frames in x, {homodyne.p_frames} in p; LO phase within "
                f"{math.degrees(homodyne.lo_phase_error_rad):.2f}° rms",
            )
        )
    if lock := result.lock:
        rows.append(
            (
                "Lock",
                f"beat {lock.beat_hz / 1e6:z.3f} MHz, clock {lock.clock_ppm:+.2f} ppm, "
                f"linewidth {lock.linewidth_hz:.0f} Hz"
                + f", dither ±{lock.dither_hz / 1e6:.3g} MHz"
                * (lock.dither_hz > 0),
            )
        )
    if result.wall_time_s:
        parts = ", ".join(f"{part} {s:.1f} s" for part, s in result.wall_time_s.items())
        rows.append(("Wall time", f"{sum(result.wall_time_s.values()):.1f} s: {parts}"))
    return rows


def response_rows(result: Result) -> list[tuple[str, str]]:
    power = [sub.transmitter_response for sub in result.subchannels]
    if not (power and all(value > 0 for value in power)):
        return []
    error = max(s.transmitter_response_stderr / s.transmitter_response for s in result.subchannels)
    spread_db = 10 * math.log10(max(power) / min(power))
    return [
        ("Transmitter", f"its response spans {spread_db:.2f} dB, with errors up to {error:.2%}")
    ]


def spur_rows(result: Result) -> Sequence[tuple[str, ...]]:
    """Return a table of the spurs, with its header."""
    return [("MHz on the scope", "Amplitude", "What was done")] + [
        (
            f"{spur.frequency_hz / 1e6:.2f}",
            f"{spur.amplitude_v * 1e3:.3g} mV" if spur.subtracted else NOT_MEASURED,
            f"subtracted from {spur.records} record{'s' * (spur.records != 1)}"
            if spur.subtracted
            else f"sub-channels {ranges(spur.subchannels)} set aside",
        )
        for spur in result.spurs
    ]


def polarisation_rows(adjustments: Iterable["Adjusted"]) -> Sequence[tuple[str, ...]]:
    """Return a table of the polarisation's adjustments, with its header."""
    return [("Before record", "Rise of the tone", "Axes, from 0 to 1")] + [
        (
            str(each.record),
            f"{each.gain_db:+z.2f} dB"
            if math.isfinite(each.gain_db)
            else "no tone before or after",
            ", ".join(f"{axis:.3f}" for axis in each.position) or "by hand",
        )
        for each in adjustments
    ]


def alarm_row(alarm: Alarm, result: Result) -> tuple[str, str]:
    if alarm.active:
        return "Alarm", alarm.message
    if alarm.subchannels and not any(result.subchannels[k].selected for k in alarm.subchannels):
        return "Cleared alarm", (
            f"Sub-channels {ranges(alarm.subchannels)} had {alarm.value:.2f} SNU of excess noise, "
            "so they were dropped and give no key."
        )
    # Noise that has moved out of sight, with its sub-channels, need not have stopped.
    scope = " It is gone from the sub-channels still in use." * (alarm.kind == "excess_noise")
    return "Cleared alarm", f"At record {alarm.record}: {alarm.message}{scope}"


def notice_rows(result: Result) -> list[tuple[str, str]]:
    """Return the alarms and the warnings, each with its title. A warning tells of lost frames."""
    alarms = {alarm.message: alarm for alarm in result.alarms if alarm.kind != "lost_lock"}
    return [
        *(alarm_row(alarm, result) for alarm in alarms.values()),
        *(("Warning", warning) for warning in result.warnings),
    ]


def window(result: Result) -> str:
    """Return which frames a result's figures are of."""
    if (count := result.window_frames) is None:
        return f"{result.frames} frame{'s' * (result.frames != 1)} in this file"
    return f"the last {count} of {result.frames} frames in this file"


def status_line(result: Result) -> str:
    rate = key_rate(result.key_rate_bps, result.key_rate_bps_stderr, result.key_rate_low_bps)
    return (
        f"T {with_error(result.transmittance, result.transmittance_stderr)}, excess noise "
        f"{with_error(result.excess_noise, result.excess_noise_stderr)}, key "
        f"{rate}{' (a projection)' * bool(result.no_finite_key_reason)}, {window(result)}"
    )


def subchannel_rows(subchannels: Sequence[Subchannel]) -> Sequence[tuple[str, ...]]:
    """Return a table of sub-channels, with its header."""
    return [("Sub-channel", "MHz", "Transmittance", "Excess noise", "Used")] + [
        (
            str(sub.index),
            f"{sub.frequency_hz / 1e6:.1f}",
            with_error(sub.transmittance, sub.transmittance_stderr),
            with_error(sub.excess_noise, sub.excess_noise_stderr),
            "yes" if sub.selected else "no",
        )
        for sub in subchannels
    ]


def instrument_rows(snapshot: object) -> list[tuple[str, str, str]]:
    """Return each instrument's name, identity and state. A file may hold anything here."""
    rows = []
    for name, state in snapshot.items() if isinstance(snapshot, dict) else ():
        values = dict(state) if isinstance(state, dict) else {}
        identity = str(values.pop("identity", "") or "not reached")
        shown = (
            f"{k} = {v:.9g}" if isinstance(v, float) else f"{k} = {v}" for k, v in values.items()
        )
        rows.append((name, identity, ", ".join(shown) or "state unknown"))
    return rows


def finding_rows(findings: Iterable["Finding"]) -> list[tuple[str, str]]:
    return [
        (
            each.name,
            f"ok: {each.message or each.identity}" if each.ok else f"FAILED: {each.message}",
        )
        for each in findings
    ]
