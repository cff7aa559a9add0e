"""Which variables of a container are traces. Whatever is passed over is named in a note."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from procedures.formats.scope_files.names import (
    FREQUENCY,
    SHORT_FREQUENCY,
    quadrature_of,
    says_spectrum,
)
from procedures.formats.scope_files.recording import (
    MAX_CHANNELS,
    Channel,
    FormatError,
    Recording,
    Samples,
)
from procedures.formats.scope_files.time_base import TimeBase, agree
from procedures.formats.scope_files.variables import Container, Variable, unit_and_factor

MIN_SAMPLES = 16
TABLE = "as a table, being no vector and no matrix of a few long channels"
_SPECTRUM, _LOGIC = "as a spectrum", "as logic lines"
_AXIS = "as an axis of time, frequency or index, since it only rises or only falls"
_HEAD, _STRETCH = 4096, 2**20
_ENVELOPE = "as peak-detect or envelope values"
_ENDS = dict.fromkeys(("min", "minima", "minimum"), "min")
_ENDS |= dict.fromkeys(("max", "maxima", "maximum"), "max")
_MAX_LOGIC_LEVELS = 16
_LOGIC_NAME = re.compile(r"logic|digital(?!i[sz])|gpio|mask$|flags$|port\d|^pod\d|^dio")
_LINE_NAME = re.compile(r"(?:ch\d+)?(?:d|di|bit|line)\d+")
_SCALE = r"scalefactor|yinc(?:rement)?|(?:volts?|v)per(?:code|count|lsb|bit)"
_OFFSET = r"addoffset|yorg|yorigin"
_OTHER_SCALE = r".*(?:scal(?:e|ing)|gain|slope|conversion|range|lsb).*|ymult?|yreference"


def is_axis(line: Samples) -> bool:
    """Noise never keeps to one direction; times, frequencies and indices do."""
    rises = falls = start = 0
    while start < len(line) - 1 and not (rises and falls):
        values = line[start : start + 1 + (_STRETCH if start else _HEAD)]
        if values.dtype.kind == "c":
            return False
        rises += int(np.count_nonzero(values[1:] > values[:-1]))
        falls += int(np.count_nonzero(values[1:] < values[:-1]))
        start += values.size - 1
    return not (rises and falls) and rises + falls >= max(MIN_SAMPLES - 1, len(line) // 100)


def _is_frequency(container: Container, variable: Variable) -> bool:
    if FREQUENCY.fullmatch(variable.key) or container.unit(variable, False)[0] == "Hz":
        return True
    # F is also one of PicoScope's channels. An FFT's frequencies jump back half way.
    head = min(variable.length // 2, _HEAD)
    return bool(SHORT_FREQUENCY.fullmatch(variable.key)) and is_axis(variable.lines[0][:head])


def _is_logic(variable: Variable) -> bool:
    is_line = _LINE_NAME.fullmatch(variable.key)
    if not (is_line or _LOGIC_NAME.search(variable.key)):
        return False
    head = variable.lines[0][:_HEAD].real
    # D1 and D2 may as well be two detectors, which have more than two levels.
    return bool((head == np.round(head)).all()) and not (is_line and np.unique(head).size > 2)


def _objection(container: Container, variable: Variable) -> str:
    """Return why a variable is no trace, whatever else the file holds."""
    if variable.fault:
        return variable.fault
    if variable.kind not in ("float", "integer"):
        return {"text": "as text", "logic": _LOGIC}.get(variable.kind, "as no plain numbers")
    if variable.size < 2:
        return "as a setting" if variable.size else "as empty"
    if not variable.lines:
        return TABLE
    against = container.x_unit(variable)[0]
    quantity = container.stated(variable, r"(?:wf)?x(?:name|label)").lower()
    if against == "Hz" or (against != "s" and quantity.startswith("freq")):
        return _SPECTRUM
    if against not in ("s", ""):
        return f"as values against {against}"
    if _is_frequency(container, variable):
        return "as a frequency axis"
    return _SPECTRUM if "Hz" in container.unit(variable)[0] else ""


def _extreme(variable: Variable) -> tuple[object, ...] | None:
    """Return what a minimum shares with its maximum."""
    if _ENDS.keys().isdisjoint(variable.words):
        return None
    stem = tuple(word for word in variable.words if word not in _ENDS)
    return variable.owner, variable.name.rpartition(".")[0], variable.length, stem


def _suspicions(found: list[Variable]) -> list[str]:
    """Return why each variable's name speaks against it. "shot_max" alone is only a name."""
    ends: dict[object, set[str]] = defaultdict(set)
    for variable in found:
        ends[_extreme(variable)].update(_ENDS[word] for word in variable.words if word in _ENDS)

    def suspicion(variable: Variable) -> str:
        if says_spectrum(variable.words):
            return _SPECTRUM
        if "envelope" in variable.words or len(ends[_extreme(variable)]) == 2:
            return _ENVELOPE
        return _LOGIC if _is_logic(variable) else ""

    return [suspicion(variable) for variable in found]


def _belies(variable: Variable, suspicion: str) -> bool:
    """Tell whether the values look like samples, whatever the name says."""
    head = variable.lines[0][:_HEAD]
    if suspicion == _SPECTRUM:
        is_signed = head.dtype.kind != "c" and head.min() < 0 < head.max()
        return bool(is_signed) and len(variable.words) > 1 and "db" not in variable.key
    return np.unique(head).size > _MAX_LOGIC_LEVELS


class _Choice:
    def __init__(self, container: Container, keeps_short: bool) -> None:
        self.container, self.time = container, TimeBase(container)
        self.notes: list[str] = []
        self._passed: dict[str, list[str]] = defaultdict(list)
        self.traces = self._long(self._candidates(), keeps_short)

    def pass_over(self, label: str, reason: str) -> None:
        self._passed[reason].append(label)

    def passed(self) -> list[str]:
        lists = {r: [n for n in ns if n not in self.time.used] for r, ns in self._passed.items()}
        return [f"Passed over {reason}: {', '.join(ns)}." for reason, ns in lists.items() if ns]

    def refusal(self, cause: str) -> FormatError:
        return FormatError(" ".join([f"{cause}.", *self.passed()])[:2000].rstrip("."))

    def _candidates(self) -> list[Variable]:
        members, times = self.container.members, {id(axis) for axis in self.time.axes}
        reasons = [
            "as a time axis" if id(v) in times else _objection(self.container, v) for v in members
        ]
        timed = {axis.length for axis in self.time.axes}
        spectra = {
            (v.owner, v.length)
            for v, reason in zip(members, reasons, strict=True)
            if reason == "as a frequency axis" and v.length not in timed
        }
        found = []
        for variable, reason in zip(members, reasons, strict=True):
            depths = range(len(variable.owner) + 1)
            if not reason and any((variable.owner[:n], variable.length) in spectra for n in depths):
                reason = _SPECTRUM
            if reason:
                self.pass_over(variable.label, reason)
            else:
                found.append(variable)
        return self._unsuspected(found)

    def _unsuspected(self, found: list[Variable]) -> list[Variable]:
        kept, is_sole = [], sum(v.length >= MIN_SAMPLES for v in found) == 1
        for variable, reason in zip(found, _suspicions(found), strict=True):
            is_long = variable.length >= MIN_SAMPLES
            if reason and not (is_sole and is_long and _belies(variable, reason)):
                self.pass_over(variable.label, reason)
                continue
            if is_long and (reason or _extreme(variable)):
                self.notes.append(
                    f"{variable.label} was taken as plain samples in time, and not "
                    f"{reason or _ENVELOPE}."
                )
            kept.append(variable)
        return kept

    def _long(self, found: list[Variable], keeps_short: bool) -> list[Variable]:
        longest = max((v.length for v in found), default=0)
        # A setting must not stand in for samples that cannot be read.
        unread = max((v.extent for v in self.container.members), default=0)
        shortest: float = min(MIN_SAMPLES, longest)
        if not keeps_short:
            shortest = max(MIN_SAMPLES, min(longest / 4, max(1024, longest / 100)))
        traces = []
        for variable in found:
            if variable.length < shortest or unread > 4 * longest:
                self.pass_over(variable.label, "as too short for a trace")
            elif not keeps_short and variable.length < 4 * len(variable.lines):
                self.pass_over(variable.label, TABLE)
            else:
                traces.append(variable)
        return traces

    def without_axes(self) -> list[tuple[Variable, list[int]]]:
        """Return each trace with the numbers of its lines that are samples."""
        kept = []
        for variable in self.traces:
            numbers = [n for n, line in enumerate(variable.lines) if not is_axis(line)]
            for n in sorted(set(range(len(variable.lines))) - set(numbers)):
                line = f"line {n + 1} of " if len(variable.lines) > 1 else ""
                self.pass_over(line + variable.label, _AXIS)
            if numbers:
                kept.append((variable, numbers))
        return kept

    def scaling(self, trace: Variable, line: int) -> tuple[float, float, str]:
        unit, factor = self.container.unit(trace, line=line)
        if not unit and (apart := self.container.unit_apart):
            unit, factor = unit_and_factor(apart.text())
            self.time.used.add(apart.label)
            self.notes.append(f"{apart.label} stands in another group, and was assumed to apply.")
        scale, offset = trace.scaling or (1.0, 0.0)
        if trace.kind == "integer" and not trace.scaling:
            step, zero = (self.container.nearest(trace, key) for key in (_SCALE, _OFFSET))
            other = self.container.nearest(trace, _OTHER_SCALE)
            if step and step.is_numeric:
                scale, offset = step.number(), zero.number() if zero and zero.is_numeric else 0.0
                self.notes.append(f"The codes of {trace.label} were multiplied by {step.label}.")
            elif other and other.is_numeric:
                unit, factor = "", 1.0
                self.notes.append(
                    f"{trace.label} stays codes: the meaning of {other.label} is not known."
                )
        return scale * factor, offset * factor, unit


def _on_quadratures(names: list[str]) -> list[str]:
    return [
        f"{name} and {names[pair[0]]} may be the I and Q of one complex signal. They were read "
        "as two real channels."
        for name in names
        if (pair := quadrature_of(name, dict(enumerate(names))))
    ]


def recording_of(
    name: str, variables: Iterable[Variable], notes: Sequence[str] = (), keeps_short: bool = False
) -> Recording:
    """Return the traces that share the time base of the longest.

    With `keeps_short`, a vector of 16 values is a trace beside one of any length.
    """
    choice = _Choice(Container(variables), keeps_short)
    if (count := sum(len(v.lines) for v in choice.traces)) > 2 * MAX_CHANNELS:
        raise FormatError(f"it holds {count} traces, and the limit is {MAX_CHANNELS}; save fewer")
    traces = choice.without_axes()
    if not traces:
        raise choice.refusal("it holds no vector of samples in time; save the trace as one")
    bases = [choice.time.of(trace) for trace, _ in traces]
    first = max(range(len(traces)), key=lambda n: (traces[n][0].length, bases[n] is not None))
    base, length = bases[first], traces[first][0].length
    names = Counter(trace.name for trace, _ in traces)
    channels = []
    for (trace, numbers), own in zip(traces, bases, strict=True):
        if base and not own and (trace.length == length or keeps_short):
            choice.notes.append(f"{base.source} was assumed to apply to {trace.label} too.")
        elif not (agree(own, base) if own and base else own is base):
            choice.pass_over(trace.label, "as on another time base than the longest trace")
            continue
        title = trace.name if names[trace.name] == 1 else trace.label
        if len(trace.lines) > 1:
            choice.notes.append(f"Each line of the matrix {trace.label} was taken as a channel.")
        if trace.lines[0][:1].dtype.kind == "c":
            choice.notes.append(f"{trace.label} is complex; its real part is described.")
        for n in numbers:
            ending = str(n + 1) if len(trace.lines) > 1 else ""
            channels.append(Channel(title + ending, [trace.lines[n]], *choice.scaling(trace, n)))
    choice.notes += _on_quadratures([channel.name for channel in channels])
    said = dict.fromkeys([*notes, *choice.notes, *choice.time.notes, *choice.passed()])
    return Recording(name, base.interval_s if base else None, channels, tuple(said))
