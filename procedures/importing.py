"""Making a capture from traces that were saved by hand."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from calibration.modem.trace import Trace
from procedures.analysis.analysis import Analysis
from procedures.analysis.result import Result
from procedures.analysis.summary import summarise
from procedures.bench.layout import check_scope_rate
from procedures.bench.loading import Overrides, parse_settings, with_settings
from procedures.capture.writer import CaptureWriter, capture_bytes, check_space
from procedures.errors import InputError
from procedures.files import check_new
from procedures.records import Kind, Record, Sent, Setup
from procedures.reprocessing import ANALYSIS_SETTINGS, check_changeable
from procedures.scope_files.opening import naming, open_recording
from procedures.scope_files.recording import Channel
from procedures.waveform import Waveform, read_waveform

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
_RATE_TOLERANCE = 1e-6


@dataclass(frozen=True)
class _Segment:
    """An unbroken stretch of samples, with one channel per detector."""

    kind: Kind
    path: Path
    channels: Sequence[Channel]
    index: int

    def __len__(self) -> int:
        return min(len(channel.segments[self.index]) for channel in self.channels)

    def traces(self, start: int, stop: int, rate_hz: float) -> tuple[Trace, ...]:
        with naming(self.path):
            stretches = [
                c.segments[self.index][start : min(stop, len(self))] for c in self.channels
            ]
        return tuple(
            _as_trace(values, channel, rate_hz, self.path)
            for values, channel in zip(stretches, self.channels, strict=True)
        )


def _as_trace(values: np.ndarray, channel: Channel, rate_hz: float, path: Path) -> Trace:
    """Keep codes that fit 16 bits as they are; spread anything else over 16 bits."""
    if values.dtype.kind == "c":
        raise InputError(
            f"{path} holds complex samples, and a detector gives real ones; check the file."
        )
    low, high = float(values.min()), float(values.max())
    if not math.isfinite(high - low):
        raise InputError(
            f"{path} holds NaN or infinity, which some scopes write for clipped or missing "
            "samples; widen the range and record it again."
        )
    centre, step = 0.0, 1.0
    if values.dtype.kind == "f" or high - low > 65535:
        centre, step = (high + low) / 2, (high - low) / 65000 or 1.0
    elif low < -32768 or high > 32767:
        centre = low + 32768
    codes = values if (centre, step) == (0, 1) else np.rint((values.astype(float) - centre) / step)
    scale, offset_v = channel.scale * step, channel.offset + channel.scale * centre
    return Trace(codes.astype(np.int16), scale, offset_v, rate_hz)


def _open(files: dict[Kind, Sequence[Path]], rate_hz: float | None) -> tuple[list[_Segment], float]:
    segments, source = [], "--sample-rate"
    for kind, paths in files.items():
        for path in paths:
            recording = open_recording(path)
            if recording.sample_interval_s is not None:
                own_hz = 1 / recording.sample_interval_s
                if rate_hz is None:
                    rate_hz, source = own_hz, str(path)
                if abs(own_hz / rate_hz - 1) > _RATE_TOLERANCE:
                    raise InputError(
                        f"{path} has {own_hz:.9g} Sa/s and {source} {rate_hz:.9g}. Signal and "
                        "noise must be recorded with the same settings."
                    )
            if len(recording.channels) > 1:
                raise InputError(f"{path} holds {len(recording.channels)} channels; save only one.")
            channels = recording.channels
            segments += [
                _Segment(kind, path, channels, i) for i in range(len(channels[0].segments))
            ]
    if rate_hz is None:
        raise InputError("These files do not state their sample rate; give it with --sample-rate.")
    return segments, rate_hz


def _spans(segment: _Segment, analysis: Analysis, sent: Sent) -> Iterator[tuple[int, int]]:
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


def _with_settings(waveform: Waveform, changed: dict[str, object]) -> Waveform:
    check_changeable(changed, _IMPORT_SETTINGS, "the waveform was exported")
    bench, sent = with_settings(waveform.bench, {"selection.rule": "all"} | changed), waveform.sent
    if "transmitter.modulation_variance" in changed:
        ratio = bench.transmitter.modulation_variance / sent.variance.mean()
        sent = Sent(sent.symbols * np.float32(math.sqrt(ratio)), sent.variance * ratio)
    return Waveform(bench, waveform.plan, sent)


def import_traces(
    waveform: Path,
    signal: Sequence[Path],
    shot: Sequence[Path],
    dark: Sequence[Path],
    output: Path,
    sample_rate_hz: float | None = None,
    settings: Overrides = (),
    progress: Callable[[float], None] = lambda _: None,
) -> Result:
    """Store saved traces of an exported waveform as a new capture, and return its result."""
    check_new(output)
    if sample_rate_hz is not None and not 1e6 <= sample_rate_hz <= 1e12:
        raise InputError(
            f"--sample-rate {sample_rate_hz:g} is impossible; give samples per second."
        )
    frame = _with_settings(read_waveform(waveform), parse_settings(settings))
    segments, rate_hz = _open({Kind.DARK: dark, Kind.SHOT: shot, Kind.DATA: signal}, sample_rate_hz)
    check_scope_rate(frame.bench, frame.plan, rate_hz, "The traces' sample rate")
    length = frame.plan.duration_s * rate_hz
    whole = [len(s) for s in segments if s.kind is Kind.DATA and len(s) <= _WHOLE_FRAMES * length]
    samples = max([int(length * (1 + 2 * _MARGIN_FRAMES)) + 1, *whole])
    setup = Setup(frame.bench, frame.plan, rate_hz, samples, "import")
    counts = [
        sum(math.ceil(len(s) / samples) for s in segments if s.kind.is_frame == is_frame)
        for is_frame in (True, False)
    ]
    check_space(output, capture_bytes(setup, *counts))

    analysis, capture = Analysis(setup), CaptureWriter(output, setup)
    try:
        for segment in segments:
            sent = frame.sent if segment.kind is Kind.DATA else None
            for start, stop in _spans(segment, analysis, frame.sent):
                traces = segment.traces(start, stop, rate_hz)
                record = Record(segment.kind, 0.0, stop - start, traces, sent)
                reception = analysis.front_end.receive(record)
                capture.log("source", file=segment.path.name, segment=segment.index, start=start)
                capture.append(record, reception)
                analysis.add(record, reception)
                progress(min(capture.records / sum(counts), 1.0))
    except BaseException:
        # The traces still exist, so half a capture would only be in the way.
        capture.close("failed")
        output.unlink()
        raise
    capture.close("finished")
    return dataclasses.replace(summarise(analysis), capture=str(output), status="finished")
