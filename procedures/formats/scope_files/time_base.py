"""The sample interval of a trace in a container, from a rate, an interval or a vector of times."""

import math
import re
from typing import NamedTuple

import numpy as np

from procedures.formats.scope_files.recording import FormatError, unrounded
from procedures.formats.scope_files.variables import Container, Variable, unit_and_factor

_SECONDS = r"(?:in)?((?:[munp]|milli|micro|nano)?s(?:ec(?:ond)?s?)?)?"
_RATE = re.compile(
    r"(?:fs|sr|s?rate|samp(?:le|ling)?(?:rate|freq(?:uency)?))(?:in)?([kmg]?(?:hz|sps))?"
)
_INTERVAL = re.compile(
    r"(?:dt|ts|deltat|xinc(?:rement)?|xspacing|wfincrement|tinterval|time(?:step|interval)"
    rf"|sampl(?:e|ing)(?:interval|period)){_SECONDS}"
)
_TIME = re.compile(rf"(?:t|time)(?:s|axis|stamps?|vec(?:tor)?|base|array|values)??{_SECONDS}")
_QUANTITY = re.compile(r"([-+]?[\d.]*\d(?:[eE][-+]?\d+)?) *(\D*)")
_STRETCH = 2**20


class Statement(NamedTuple):
    error: float  # relative, from rounding
    interval_s: float
    source: str


def _step(times: Variable) -> tuple[float, float]:
    """Return the step of a time axis, and the relative error that rounding may have left in it."""
    axis, count = times.lines[0], len(times.lines[0])
    first, last = axis[:1][0].real, axis[count - 1 :][0].real
    with np.errstate(all="ignore"):
        step = (last.item() - first.item()) / (count - 1)
        rounding = float(np.spacing(max(abs(first), abs(last)))) if times.kind == "float" else 0.0
        for start in range(0, count, _STRETCH):
            values = axis[start : start + _STRETCH].real
            # Nanoseconds since 1970 have more digits than a float.
            since = values - first if values.dtype == np.int64 else values.astype(float) - first
            error = np.abs(since - step * np.arange(start, start + values.size)).max()
            if not (0 < step < math.inf and error <= step / 4 + 2 * rounding):
                raise FormatError(
                    f"{times.label} does not rise in even steps; save one unbroken trace"
                )
    return step, 2 * rounding / (step * (count - 1))


class TimeBase:
    def __init__(self, container: Container) -> None:
        self._container = container
        self._known: dict[int, Statement | None] = {}
        self.notes: list[str] = []
        self.used: set[str] = set()
        self.axes = [v for v in container.members if v.is_numeric and self._is_axis(v)]
        self._axis_ids = {id(axis) for axis in self.axes}
        holders = [v.place for v in container.members if v.is_numeric and v.length >= 16]
        taken = {place[:depth] for place in holders for depth in range(len(place) + 1)}
        self._apart = [v for v in container.variables if v.owner not in taken]

    def _is_axis(self, variable: Variable) -> bool:
        return variable.size > 1 and bool(
            _TIME.fullmatch(variable.key) or self._container.unit(variable, False)[0] == "s"
        )

    def _factor(self, variable: Variable, written: str | None, base: str) -> float | None:
        """Return what turns a variable into `base`, if anything states its unit."""
        unit, factor = self._container.unit(variable, inherited=False)
        if not unit:
            unit, factor = unit_and_factor(written or "")
        if not unit and base == "s":
            unit, factor = self._container.x_unit(variable)
        if unit and unit != base:
            raise FormatError(f"{variable.label} is in {unit!r}; save it in {base}")
        return factor if unit else None

    def _of_axis(self, axis: Variable) -> Statement | None:
        step, error = _step(axis)
        match = _TIME.fullmatch(axis.key)
        # The s of `times` is a plural, and that of `time_s` a unit.
        written = match[1] if match and axis.words[-1] not in ("times", "ts") else None
        factor = self._factor(axis, written, "s")
        if factor is None and step == 1:
            self.notes.append(
                f"{axis.label} steps by 1 without a unit, so it is taken as an index."
            )
            return None
        if factor is None:
            self.notes.append(f"{axis.label} states no unit; seconds were assumed.")
        return Statement(error, step * (factor or 1), axis.label)

    def _of_setting(self, variable: Variable) -> Statement | None:
        rate, interval = _RATE.fullmatch(variable.key), _INTERVAL.fullmatch(variable.key)
        if not (match := rate or interval):
            return None
        if variable.is_numeric and variable.size == 1:
            value, written = variable.number(), match[1]
        elif quantity := _QUANTITY.fullmatch(variable.text()):
            value, written = float(quantity[1]), quantity[2] or match[1]
        else:
            return None
        if variable.key == "ts" and value > 1e8:  # a time stamp
            return None
        if interval:
            factor = self._factor(variable, written, "s") or 1
            return Statement(0, unrounded(value) * factor, variable.label)
        if not value > 0:
            raise FormatError(f"its sample rate, {variable.label}, is {value:g}")
        return Statement(
            0, 1 / (value * (self._factor(variable, written, "Hz") or 1)), variable.label
        )

    def _agreed(self, scope: list[Variable], trace: Variable) -> Statement | None:
        stated = []
        # NI's own statement overrules a user's properties.
        for variable in [v for v in scope if v.key == "wfincrement"] or scope:
            is_axis = id(variable) in self._axis_ids
            if is_axis and variable.length != trace.length:
                continue
            if id(variable) not in self._known:
                self._known[id(variable)] = (self._of_axis if is_axis else self._of_setting)(
                    variable
                )
            if statement := self._known[id(variable)]:
                stated.append(statement)
        stated.sort()
        for other in stated[1:]:
            if not agree(stated[0], other):
                raise FormatError(
                    f"{stated[0].source} gives a sample interval of {stated[0].interval_s:g} s and "
                    f"{other.source} {other.interval_s:g} s; keep only the right one"
                )
        self.used.update(statement.source for statement in stated)
        return stated[0] if stated else None

    def of(self, trace: Variable) -> Statement | None:
        stated = [s for scope in self._container.scopes(trace) if (s := self._agreed(scope, trace))]
        for other in stated[1:]:
            if not agree(stated[0], other):
                self.notes.append(
                    f"{other.source} gives another sample interval, {other.interval_s:g} s; "
                    f"{stated[0].source} stands nearer to the trace and was used."
                )
        if stated:
            return stated[0]
        if found := self._agreed(self._apart + self.axes, trace):
            self.notes.append(f"{found.source} stands in another group, and was assumed to apply.")
        return found


def agree(one: Statement, other: Statement) -> bool:
    tolerance = 1e-4 + max(one.error, other.error)
    return math.isclose(one.interval_s, other.interval_s, rel_tol=tolerance)
