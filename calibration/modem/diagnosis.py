"""Saying what a trace that did not lock shows instead."""

import numpy as np

from calibration.modem import spectrum, survey
from calibration.modem.frame import FramePlan
from calibration.modem.trace import Trace

# A wider swing takes the band across the detector's response, and past its noise records.
MAX_SWING_HZ = 1e7
IF_FAINT = "If the signal is faint, raise frame.preamble_symbols"


def too_wide(swing_hz: float) -> str:
    return (
        f"the beat swings by +-{swing_hz / 1e6:.2g} MHz within this record, and the tracker follows "
        f"{MAX_SWING_HZ / 1e6:g} MHz; switch off the lasers' frequency dither (an ITLA calls "
        "that its whisper or low-noise mode)"
    )


def diagnose(trace: Trace, plan: FramePlan, lo_offset_hz: float, search_hz: float) -> str:
    """Return what the spectrum shows and which key to change; nothing if the tones look right."""
    rate_hz, tones_hz = trace.sample_rate_hz, plan.tones_hz
    seen = survey.find_tones(trace, tones_hz)
    if seen is None:
        return _without_tones(trace, search_hz)
    middle_hz, swing_hz = survey.swing(trace, seen, tones_hz)
    # Either tone may be the stronger, so both orders are possible.
    mirrored_hz = float(spectrum.wrapped(-middle_hz - sum(tones_hz), rate_hz))
    beat_hz = mirrored_hz if abs(mirrored_hz - lo_offset_hz) < search_hz else middle_hz
    if swing_hz > MAX_SWING_HZ:
        return too_wide(swing_hz)
    if abs(beat_hz - lo_offset_hz) + swing_hz <= search_hz:
        return ""
    low, high = sorted(spectrum.folded(beat_hz + np.array(tones_hz), rate_hz) / 1e6)
    side = ", with the LO above the signal or on the other sideband" * (beat_hz < 0)
    swing = f" and swings by +-{swing_hz / 1e6:.2g} MHz" * (swing_hz > 2 * rate_hz / seen.size)
    return (
        f"no reference tones within {search_hz / 1e6:g} MHz of the nominal beat: they are at "
        f"{low:.0f} and {high:.0f} MHz, so the beat is {beat_hz / 1e6:.0f} MHz{swing} and not "
        f"{lo_offset_hz / 1e6:g} MHz{side}; change the LO's frequency by "
        f"{(beat_hz - lo_offset_hz) / 1e6:+.0f} MHz (add that to lo_laser.trim_hz), or widen "
        "receiver.beat_search_hz"
    )


def _without_tones(trace: Trace, search_hz: float) -> str:
    nothing = f"no reference tones within {search_hz / 1e6:g} MHz of the nominal beat"
    if (line_hz := survey.strongest_line(trace)) is None:
        return (
            f"{nothing}, and no line at all up to {trace.sample_rate_hz / 2e6:.0f} MHz: the trace "
            "is noise alone. No light of Alice's arrives, or the beat is beyond the detector's "
            f"band; check the fibres, the polarisation and lo_laser.trim_hz. {IF_FAINT}"
        )
    return (
        f"{nothing} or elsewhere; the strongest line is at {line_hz / 1e6:.1f} MHz. The trace is "
        "of another waveform or of pickup, or the beat folds the spectrum at 0 Hz or at the "
        "scope's limit; check the waveform, the sample rate and lo_laser.trim_hz. "
        f"{IF_FAINT} or transmitter.clock_tone_db"
    )
