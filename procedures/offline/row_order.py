"""Which way round a file is whose times fall. Only the frame can tell."""

import itertools
from collections.abc import Sequence
from pathlib import Path

from calibration.modem.receiver import Receiver
from procedures.bench.layout import check_scope_rate
from procedures.offline.beat_finding import centred_on_the_beat
from procedures.offline.segments import Remark, Segment
from procedures.offline.waveform import Waveform
from procedures.records import Kind

_LOOKED_AT = 4  # segments of a file
_WINDOW_FRAMES = 2.2
_ORDERS = {True: "from its last row to its first", False: "from its first row to its last"}


def _locks(frame: Waveform, segments: Sequence[Segment], rate_hz: float) -> bool:
    plan, bench = frame.plan, centred_on_the_beat(frame, segments, rate_hz)
    if bench is frame.bench:
        check_scope_rate(bench, plan, rate_hz, "The traces' sample rate")
    receiver = Receiver(plan, rate_hz, bench.lo_offset_hz, bench.beat_search_hz)
    preamble = frame.sent.symbols[0, : plan.preamble_symbols]
    stop = int(_WINDOW_FRAMES * plan.duration_s * rate_hz)
    return any(
        receiver.locate(each.traces(0, stop, rate_hz)[0], preamble) is not None for each in segments
    )


def _paths(segment: Segment) -> tuple[Path, ...]:
    return tuple(dict.fromkeys(source.path for source in segment.sources if source.falls))


def in_true_order(
    frame: Waveform, segments: Sequence[Segment], rate_hz: float
) -> tuple[list[Segment], list[Remark]]:
    """Return the segments in the order of rows in which the frame locks, and say which it is."""
    is_reversed: dict[tuple[Path, ...], bool] = {}
    remarks = []
    for paths, group in itertools.groupby((s for s in segments if s.kind is Kind.DATA), _paths):
        if not paths:
            continue
        own = list(itertools.islice(group, _LOOKED_AT))
        tried = {True: [segment.reversed() for segment in own], False: own}
        locked = next((way for way, each in tried.items() if _locks(frame, each, rate_hz)), None)
        is_reversed[paths] = locked is not False
        outcome = "in neither" if locked is None else f"with the file read {_ORDERS[locked]}"
        remarks.append(Remark(paths, f"Of the two orders of rows, the frame locked {outcome}."))
    # Noise has the same spectrum either way, so it follows the signal.
    usual = next(iter(is_reversed.values()), True)
    ordered = [s.reversed() if is_reversed.get(_paths(s), usual) else s for s in segments]
    return ordered, remarks
