"""From the files that a user brings to stretches of samples, one channel per detector."""

import hashlib
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from calibration.modem.trace import Trace
from procedures.analysis.adc_steps import SPREAD_CODES
from procedures.errors import InputError
from procedures.formats.scope_files.opening import naming, open_recording
from procedures.formats.scope_files.recording import Channel
from procedures.formats.scope_files.text_kinds import ComplexChannel, FallingRecording, Reversed
from procedures.formats.scope_files.text_labels import stated_unit
from procedures.records import Kind

FLAGS = {Kind.DARK: "--dark", Kind.SHOT: "--shot", Kind.DATA: "--signal"}
_UNITS = ("", "code", "V")
_ARBITRARY = ("a.u.", "arb.", "arb. units")
_RATE_TOLERANCE = 1e-6
_HEAD_SAMPLES = 4096
_NAMED_FILES = 6
# Records that change less often than this may agree by chance.
_MIN_CHANGES = 64


@dataclass(frozen=True)
class Remark:
    """What was assumed about some files, or left out of them."""

    paths: tuple[Path, ...]
    text: str

    def __str__(self) -> str:
        names = ", ".join(path.name for path in self.paths[:_NAMED_FILES])
        more = len(self.paths) - _NAMED_FILES
        return f"{names}{f' and {more} more' * (more > 0)}: {self.text}"


@dataclass(frozen=True)
class Source:
    """One channel of one file."""

    path: Path
    channel: Channel
    notes: tuple[str, ...] = ()  # the file's
    falls: bool = False  # the file's times do

    def reversed(self) -> "Source":
        segments = [Reversed(segment) for segment in self.channel.segments]
        return replace(self, channel=replace(self.channel, segments=segments))

    def read(self, segment: int, start: int, stop: int) -> np.ndarray:
        with naming(self.path):
            values = self.channel.segments[segment][start:stop]
        if values.dtype.kind == "c":
            raise InputError(
                f"{self.path} holds complex samples, and a detector gives real ones; check the file."
            )
        return values

    @property
    def is_codes(self) -> bool:
        channel = self.channel
        is_whole = channel.scale == 1 and self.read(0, 0, 1).dtype.kind in "iu"
        return channel.unit == "code" or (is_whole and not channel.unit)

    def trace(self, segment: int, start: int, stop: int, rate_hz: float) -> Trace:
        """Keep codes that fit 16 bits as they are; spread anything else over 16 bits."""
        values, channel = self.read(segment, start, stop), self.channel
        low, high = float(values.min()), float(values.max())
        if not math.isfinite(high - low):
            raise InputError(
                f"{self.path} holds NaN or infinity, which some scopes write for clipped or "
                "missing samples; widen the range and record it again."
            )
        centre, step = 0.0, 1.0
        if values.dtype.kind == "f" or high - low > 65535:
            centre, step = (high + low) / 2, (high - low) / SPREAD_CODES or 1.0
        elif low < -32768 or high > 32767:
            centre = low + 32768
        if (centre, step) != (0, 1):
            values = np.rint((values.astype(float) - centre) / step)
        scale, offset_v = channel.scale * step, channel.offset + channel.scale * centre
        return Trace(values.astype(np.int16), scale, offset_v, rate_hz)


@dataclass(frozen=True)
class Segment:
    """An unbroken stretch of samples, with one source per detector."""

    kind: Kind
    sources: Sequence[Source]
    index: int

    def __len__(self) -> int:
        return min(len(source.channel.segments[self.index]) for source in self.sources)

    def reversed(self) -> "Segment":
        """Return it with the rows of those files reversed whose times fall."""
        return replace(self, sources=[s.reversed() if s.falls else s for s in self.sources])

    def traces(self, start: int, stop: int, rate_hz: float) -> tuple[Trace, ...]:
        return tuple(
            s.trace(self.index, start, min(stop, len(self)), rate_hz) for s in self.sources
        )


def open_segments(
    files: Mapping[Kind, Sequence[Path]],
    names: Sequence[str],
    detectors: int,
    rate_hz: float | None,
) -> tuple[list[Segment], float]:
    """Return the segments of all files, in order, and their common sample rate."""
    if names and not len(names) == len({name.casefold() for name in names}) == detectors:
        raise InputError(f"The waveform's receiver needs {_wanted(detectors)}.")
    sources: dict[Kind, list[list[Source]]] = {kind: [] for kind in files}
    origin = "--sample-rate"
    for kind, paths in files.items():
        for path in paths:
            recording = open_recording(path)
            notes = recording.notes
            # Programs that do not know the rate write an interval of 1; no bench is that slow.
            if recording.sample_interval_s == 1:
                notes += ("Its sample interval of 1 s was taken to mean that it states none.",)
            elif recording.sample_interval_s is not None:
                own_hz = 1 / recording.sample_interval_s
                if rate_hz is None:
                    rate_hz, origin = own_hz, str(path)
                if abs(own_hz / rate_hz - 1) > _RATE_TOLERANCE:
                    raise InputError(
                        f"{path} has {own_hz:.9g} Sa/s and {origin} {rate_hz:.9g}. Signal and "
                        "noise must be recorded with the same settings."
                    )
            falls = isinstance(recording, FallingRecording)
            chosen = _chosen(path, recording.channels, names, detectors)
            sources[kind].append([Source(path, c, notes, falls) for c in chosen])
    if rate_hz is None:
        raise InputError("These files do not state their sample rate; give it with --sample-rate.")
    groups = {kind: list(_grouped(kind, each, detectors)) for kind, each in sources.items()}
    _check_order(groups)
    _check_units([source for each in sources.values() for own in each for source in own])
    segments = []
    for kind, each in groups.items():
        _check_repeats(kind, [source for group in each for source in group])
        for group in each:
            segments += [Segment(kind, group, i) for i in range(len(group[0].channel.segments))]
    return segments, rate_hz


def _sources(segments: Sequence[Segment]) -> list[Source]:
    """Return each source once, however many segments its file has."""
    return [source for segment in segments if not segment.index for source in segment.sources]


def remarks_on(segments: Sequence[Segment]) -> list[Remark]:
    """Return the files' notes, each once."""
    files: dict[str, dict[Path, None]] = {}
    for source in _sources(segments):
        for note in source.notes:
            files.setdefault(note, {})[source.path] = None
    return [Remark(tuple(paths), note) for note, paths in files.items()]


def unit_remarks(segments: Sequence[Segment]) -> list[Remark]:
    sources = _sources(segments)
    bare = tuple(dict.fromkeys(source.path for source in sources if not source.channel.unit))
    stated = next((source.path for source in sources if source.channel.unit == "V"), None)
    if not (bare and stated):
        return []
    text = (
        f"No unit is stated, so the samples were taken as volts, like those of {stated.name}. "
        "The result holds only if they are."
    )
    return [Remark(bare, text)]


def shared_scale(segments: Sequence[Segment]) -> str | None:
    """Return the condition under which bare numbers can be compared. Codes have their own."""
    if mixed := unit_remarks(segments):
        return str(mixed[0])
    if any(source.channel.unit or source.is_codes for source in _sources(segments)):
        return None
    return "No file states a unit, so all were taken as volts. They must share one scale."


def _wanted(detectors: int) -> str:
    if detectors == 1:
        return "one channel: give --channel NAME once"
    return "two channels: give --channel NAME once for each output of the hybrid"


def _in_volts(channel: Channel) -> Channel:
    """Apply a prefix that a reader passed on, as in mV."""
    unit = stated_unit("" if channel.unit.casefold() in _ARBITRARY else channel.unit)
    if unit.base not in _UNITS:
        return channel
    scale, offset = channel.scale * unit.scale, channel.offset * unit.scale
    return replace(channel, scale=scale, offset=offset, unit=unit.base)


def _real(channel: Channel, names: Sequence[str], detectors: int) -> Sequence[Channel]:
    """Columns I and Q serve as a hybrid's two outputs, or singly if --channel names one."""
    is_whole = any(name.casefold() == channel.name.casefold() for name in names)
    if isinstance(channel, ComplexChannel) and (detectors == 2 or names) and not is_whole:
        return channel.parts
    return [channel]


def _chosen(
    path: Path, channels: Sequence[Channel], names: Sequence[str], detectors: int
) -> list[Channel]:
    channels = [part for channel in channels for part in _real(channel, names, detectors)]
    named = [c for name in names for c in channels if c.name.casefold() == name.casefold()]
    chosen = named if names else channels
    listed = ", ".join(repr(channel.name) for channel in channels)
    if not chosen or (names and len(chosen) < min(len(channels), detectors)):
        missing = next(n for n in names if all(n.casefold() != c.name.casefold() for c in named))
        raise InputError(f"{path} has no channel {missing!r}; it holds {listed}.")
    if len(chosen) > detectors:
        raise InputError(
            f"{path} holds the channels {listed}, and the receiver needs {_wanted(detectors)}."
        )
    for channel in chosen:
        if isinstance(channel, ComplexChannel):
            first, second = (part.name for part in channel.parts)
            raise InputError(
                f"{path} holds complex samples, as I and Q in {first!r} and {second!r}, and a "
                "detector gives real ones; if one column is a detector's, name it with --channel."
            )
    return [_in_volts(channel) for channel in chosen]


def _grouped(kind: Kind, files: list[list[Source]], detectors: int) -> Iterator[list[Source]]:
    """A file that lacks the second detector takes it from the next file."""
    remaining = iter(files)
    for own in remaining:
        group = own if len(own) == detectors else own + next(remaining, [])
        if len(group) != detectors:
            raise InputError(
                f"{own[0].path} gives one channel, and heterodyne needs two; follow it with "
                f"{FLAGS[kind]} and the file of the hybrid's other output."
            )
        if len({(len(s.channel.segments), len(s.channel.segments[0])) for s in group}) > 1:
            raise InputError(
                f"The channels of {group[0].path} and {group[1].path} differ in length, so they "
                "are not one acquisition; give the two files of each acquisition in a row."
            )
        yield group


def _check_order(groups: Mapping[Kind, list[list[Source]]]) -> None:
    """Each detector has its own noise, so it must keep its place. Not all formats name it."""
    if all(len({s.channel.name for g in each for s in g}) < 2 for each in groups.values()):
        return
    places: dict[str, int] = {}
    for group in (group for each in groups.values() for group in each):
        for place, source in enumerate(group):
            if places.setdefault(source.channel.name, place) != place:
                raise InputError(
                    f"Channel {source.channel.name!r} of {source.path} comes both first and second "
                    "in a pair; give the two files of each acquisition in a row, always in the "
                    "same order."
                )


def _check_units(sources: Sequence[Source]) -> None:
    for source in sources:
        if source.channel.unit not in _UNITS:
            raise InputError(
                f"Channel {source.channel.name!r} of {source.path} is in {source.channel.unit!r}; "
                "choose the detector's with --channel, and save it in volts or as ADC codes."
            )
    examples = {source.is_codes: source.path for source in sources}
    if len(examples) > 1:
        raise InputError(
            f"{examples[True]} holds bare ADC codes and {examples[False]} does not, so their "
            "noises cannot be compared; save all records in the same way."
        )


def _check_repeats(kind: Kind, sources: Sequence[Source]) -> None:
    """Know a record by its rises and falls, which a copy keeps in any format."""
    seen: dict[bytes, str] = {}
    for source in sources:
        count = len(source.channel.segments)
        for index in range(count):
            head = source.read(index, 0, _HEAD_SAMPLES)
            changes = head[1:] > head[:-1], head[1:] < head[:-1]
            if np.count_nonzero(changes) < _MIN_CHANGES:
                continue
            mark = hashlib.sha256(np.packbits(changes[:: int(np.sign(source.channel.scale))]).data)
            name = f"{source.path}" + f", segment {index}," * (count > 1)
            if mark.digest() in seen:
                raise InputError(
                    f"{FLAGS[kind]} {name} repeats the samples of {seen[mark.digest()]} and would "
                    "make the errors look smaller than they are; give each record once."
                )
            seen[mark.digest()] = name
