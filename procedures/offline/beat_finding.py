"""Finding the beat of saved traces, wherever the two lasers happened to land."""

from collections.abc import Iterator, Sequence

from calibration.modem import survey
from calibration.modem.frame import FramePlan
from calibration.modem.receiver import Receiver
from calibration.modem.spectrum import wrapped
from calibration.modem.trace import Trace
from procedures.bench.loading import with_settings
from procedures.bench.model import Bench
from procedures.errors import InputError
from procedures.offline.segments import Segment
from procedures.offline.waveform import Waveform

_LOOKED_AT = 32  # segments, spread over all
_WINDOW_FRAMES = 2.2
# The tones keep this far from 0 Hz and from half the sample rate, where their mirrors meet them.
# The shares are of the gap between the band and the phase tone.
_PHASE_TONE_CLEARANCE, _CLOCK_TONE_CLEARANCE = 0.4, 0.1


def fits(plan: FramePlan, beat_hz: float, rate_hz: float) -> bool:
    """Return whether the whole spectrum lies on one side of 0 Hz, and below half the rate."""
    gap_hz = plan.phase_tone_hz - plan.frequencies_hz[-1]
    low_hz = beat_hz + plan.clock_tone_hz - _CLOCK_TONE_CLEARANCE * gap_hz
    high_hz = beat_hz + plan.phase_tone_hz + _PHASE_TONE_CLEARANCE * gap_hz
    return bool(0 < low_hz < high_hz < rate_hz / 2 or -rate_hz / 2 < low_hz < high_hz < 0)


def _beats(frame: Waveform, trace: Trace) -> Iterator[float]:
    """Yield the beat at which this frame's preamble shows, if the tones lead to one."""
    plan, rate_hz = frame.plan, trace.sample_rate_hz
    if (seen := survey.find_tones(trace, plan.tones_hz)) is None:
        return
    middle_hz = survey.swing(trace, seen, plan.tones_hz)[0]
    for beat_hz in (middle_hz, float(wrapped(-middle_hz - sum(plan.tones_hz), rate_hz))):
        receiver = Receiver(plan, rate_hz, beat_hz, frame.bench.beat_search_hz)
        if receiver.locate(trace, frame.sent.symbols[0, : plan.preamble_symbols]) is not None:
            yield beat_hz
            return


def centred_on_the_beat(frame: Waveform, signal: Sequence[Segment], rate_hz: float) -> Bench:
    """Return the waveform's bench, with the receiver moved to the traces' beat if it must be."""
    bench, plan = frame.bench, frame.plan
    if bench.is_homodyne:
        return bench
    nominal = Receiver(plan, rate_hz, bench.lo_offset_hz, bench.beat_search_hz)
    preamble, at_nominal = frame.sent.symbols[0, : plan.preamble_symbols], False
    found: list[float] = []
    for segment in signal[:: -(-len(signal) // _LOOKED_AT) or 1]:
        trace = segment.traces(0, int(_WINDOW_FRAMES * plan.duration_s * rate_hz), rate_hz)[0]
        if nominal.locate(trace, preamble) is None:
            found += _beats(frame, trace)
        else:
            at_nominal = True
    usable = [beat_hz for beat_hz in found if fits(plan, beat_hz, rate_hz)]
    if found and not usable and not at_nominal:
        raise InputError(
            f"The beat is {found[0] / 1e6:.0f} MHz, which folds the spectrum at 0 Hz or at half the "
            f"sample rate; change the LO's frequency by {(found[0] - bench.lo_offset_hz) / 1e6:+.0f} "
            "MHz, and record again."
        )
    if not usable:
        return bench
    beats = sorted(usable + [bench.lo_offset_hz] * at_nominal)
    centre_hz, spread_hz = (beats[0] + beats[-1]) / 2, (beats[-1] - beats[0]) / 2
    if not all(fits(plan, centre_hz + way * 2 * spread_hz, rate_hz) for way in (-1, 0, 1)):
        # One receiver cannot serve all. The frames that it misses are rejected with their beat.
        centre_hz, spread_hz = bench.lo_offset_hz if at_nominal else beats[len(beats) // 2], 0.0
    search_hz = min(bench.beat_search_hz + spread_hz, 1e9)
    return with_settings(
        bench, {"receiver.lo_offset_hz": centre_hz, "receiver.beat_search_hz": search_hz}
    )
