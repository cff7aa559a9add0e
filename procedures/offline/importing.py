"""Making a capture from traces that were saved by hand."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from procedures.analysis.analysis import Analysis
from procedures.analysis.frame import lo_angle
from procedures.analysis.noise_records import MIN_CLEARANCE
from procedures.analysis.result import Result
from procedures.analysis.summary import summarise
from procedures.bench.layout import check_frame_samples, check_scope_rate
from procedures.bench.loading import Overrides, parse_settings, with_settings
from procedures.capture.writer import CaptureWriter, capture_bytes, check_space
from procedures.errors import InputError
from procedures.formats.files import check_new
from procedures.offline.beat_finding import centred_on_the_beat
from procedures.offline.compiling import compiling_estimators
from procedures.offline.power_waveforms import response_of
from procedures.offline.reprocessing import ANALYSIS_SETTINGS, check_changeable
from procedures.offline.row_order import in_true_order
from procedures.offline.segments import (
    FLAGS,
    Segment,
    open_segments,
    remarks_on,
    shared_scale,
    unit_remarks,
)
from procedures.offline.waveform import Waveform, read_waveform
from procedures.records import Kind, Reception, Record, Sent, Setup

_IMPORT_SETTINGS = (
    *ANALYSIS_SETTINGS,
    "transmitter.modulation_variance",
    "receiver.lo_offset_hz",
    "run.note",
    "run.store_raw",
)
# A segment of up to this many frame lengths holds at most one frame, and is stored whole.
_WHOLE_FRAMES = 1.9
_MARGIN_FRAMES = 0.01
_SURE = 5.0  # standard errors


class _NoiseLevels:
    """Notices a dark file among the shot files, or the reverse; a mean of both would look right."""

    def __init__(self, subcarriers: int, on_units: str = "") -> None:
        self._on_units = on_units
        self._band = np.arange(-subcarriers, subcarriers)
        self._first: dict[Kind, tuple[np.ndarray, int, Path]] = {}

    def check(self, segment: Segment, reception: Reception) -> None:
        if (spectrum := reception.spectrum) is None:
            return
        own = spectrum.power[:, self._band].sum(axis=1), spectrum.symbols, segment.sources[0].path
        power, symbols, path = self._first.setdefault(segment.kind, own)
        error = math.sqrt((1 / symbols + 1 / spectrum.symbols) * 2 / self._band.size)
        ratio = max(own[0] / power, key=lambda each: abs(math.log(each)))
        if abs(math.log(ratio)) > max(math.log(MIN_CLEARANCE), _SURE * error):
            raise InputError(
                f"{FLAGS[segment.kind]} {own[2]} holds {ratio:.3g} times the noise that {path} "
                "begins with. Check that shot and dark files are not swapped, and that the LO's "
                "power and the scope's range stayed the same." + self._on_units
            )


def _spans(segment: Segment, analysis: Analysis, sent: Sent) -> Iterator[tuple[int, int]]:
    """Yield the stretches of a segment that become records."""
    setup, size = analysis.setup, len(segment)
    if size <= setup.samples or segment.kind is not Kind.DATA:
        edges = np.linspace(0, size, math.ceil(size / setup.samples) + 1).astype(int).tolist()
        yield from itertools.pairwise(edges)
        return
    length = int(setup.plan.duration_s * setup.sample_rate_hz)
    margin = int(_MARGIN_FRAMES * length)
    position, found = 0, False
    while position + length - margin <= size:
        window = segment.traces(position, position + 3 * length // 2, setup.sample_rate_hz)
        start = analysis.front_end.locate(window, sent)
        if start is None:
            position += length
            continue
        start += position
        # A record's last frame is usually unfinished; that is no fault of the link.
        if start + length <= size + margin // 8 or not found:
            yield max(int(start) - margin, 0), min(int(start) + length + margin, size)
        position, found = int(start) + length - margin, True
    if not found:
        yield 0, setup.samples


def _with_lane(setup: Setup, record: Record, reception: Reception) -> Record:
    """No file says which quadrature a homodyne frame measured, but its pilots do."""
    is_p = abs(lo_angle(setup.plan, record, reception)) > math.pi / 4
    return dataclasses.replace(record, lane=int(is_p))


def _with_settings(
    waveform: Waveform, changed: dict[str, object], power_w: Sequence[float]
) -> Waveform:
    check_changeable(changed, _IMPORT_SETTINGS, "the waveform was exported")
    bench, sent = with_settings(waveform.bench, {"selection.rule": "all"} | changed), waveform.sent
    if len(power_w):
        if "transmitter.modulation_variance" in changed:
            raise InputError(
                "--power measures V_A, so transmitter.modulation_variance cannot be set as well; "
                "leave one of them out."
            )
        response = response_of(power_w, waveform.nominal_w, waveform.plan.subcarriers)
        symbols = sent.symbols * np.sqrt(response.power).astype(np.float32)
        sent = Sent(symbols, sent.variance * response.power, response=response)
    elif "transmitter.modulation_variance" in changed:
        ratio = bench.transmitter.modulation_variance / sent.variance.mean()
        sent = Sent(sent.symbols * np.float32(math.sqrt(ratio)), sent.variance * ratio)
    return dataclasses.replace(waveform, bench=bench, sent=sent)


@compiling_estimators()
def import_traces(
    waveform: Path,
    signal: Sequence[Path],
    shot: Sequence[Path],
    dark: Sequence[Path],
    output: Path,
    sample_rate_hz: float | None = None,
    settings: Overrides = (),
    progress: Callable[[float], None] = lambda _: None,
    channels: Sequence[str] = (),
    power_w: Sequence[float] = (),
    tell: Callable[[str], None] = lambda _: None,
) -> Result:
    """Store saved traces of an exported waveform as a new capture, and return its result.

    `power_w` are the powers into the channel with each of its power waveforms looped. What was
    assumed about a file is among the result's warnings. `tell` gets what is only a condition:
    that files without a unit share the others' scale.
    """
    check_new(output)
    if sample_rate_hz is not None and not 1e6 <= sample_rate_hz <= 1e12:
        raise InputError(
            f"--sample-rate {sample_rate_hz:g} is impossible; give samples per second."
        )
    frame = _with_settings(read_waveform(waveform), parse_settings(settings), power_w)
    files = {Kind.DARK: dark, Kind.SHOT: shot, Kind.DATA: signal}
    detectors = len(frame.bench.scope_channels)
    segments, rate_hz = open_segments(files, channels, detectors, sample_rate_hz)
    check_frame_samples(frame.plan, rate_hz, "The traces' sample rate")
    segments, on_order = in_true_order(frame, segments, rate_hz)
    remarks, condition = remarks_on(segments) + on_order, shared_scale(segments)
    bench = centred_on_the_beat(frame, [s for s in segments if s.kind is Kind.DATA], rate_hz)
    if bench is frame.bench:
        check_scope_rate(bench, frame.plan, rate_hz, "The traces' sample rate")
    frame = dataclasses.replace(frame, bench=bench)
    length = frame.plan.duration_s * rate_hz
    whole = [len(s) for s in segments if s.kind is Kind.DATA and len(s) <= _WHOLE_FRAMES * length]
    samples = max([int(length * (1 + 2 * _MARGIN_FRAMES)) + 1, *whole])
    setup = Setup(frame.bench, frame.plan, rate_hz, samples, "import", seeded=frame.seeded)
    counts = [
        sum(math.ceil(len(s) / samples) for s in segments if s.kind.is_frame == is_frame)
        for is_frame in (True, False)
    ]
    check_space(output, capture_bytes(setup, *counts))

    levels = _NoiseLevels(frame.plan.subcarriers, "".join(f" {r}" for r in unit_remarks(segments)))
    analysis, capture = Analysis(setup), CaptureWriter(output, setup)
    try:
        for remark in remarks:
            capture.log("note", message=str(remark), is_warning=True)
        if condition:
            capture.log("note", message=condition, is_warning=False)
            tell(condition)
        for segment in segments:
            sent = frame.sent if segment.kind is Kind.DATA else None
            names = " + ".join(dict.fromkeys(source.path.name for source in segment.sources))
            for start, stop in _spans(segment, analysis, frame.sent):
                traces = segment.traces(start, stop, rate_hz)
                record = Record(segment.kind, 0.0, stop - start, traces, sent)
                reception = analysis.front_end.receive(record)
                levels.check(segment, reception)
                record = _with_lane(setup, record, reception)
                capture.log("source", file=names, segment=segment.index, start=start)
                capture.append(record, reception)
                analysis.add(record, reception)
                progress(min(capture.records / sum(counts), 1.0))
    except BaseException:
        # The traces still exist, so half a capture would only be in the way.
        capture.close("failed")
        output.unlink()
        raise
    capture.close("finished")
    result = summarise(analysis)
    warnings = (*map(str, remarks), *result.warnings)
    return dataclasses.replace(result, capture=str(output), status="finished", warnings=warnings)
