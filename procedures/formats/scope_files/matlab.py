"""MATLAB files from Tektronix, Keysight, PicoScope or a user: which variable means what."""

import itertools
import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from procedures.formats.scope_files.keysight_h5 import UNITS
from procedures.formats.scope_files.matlab_variables import (
    Variable,
    version_4,
    version_4_order,
    version_5,
    version_7_3,
)
from procedures.formats.scope_files.recording import (
    MAX_CHANNELS,
    Channel,
    FormatError,
    Recording,
    not_a_trace,
    unrounded,
)

_MAX_VARIABLES = 1024
_MIN_SAMPLES = 16  # beside a longer vector, a shorter one is a setting
_RATE = re.compile(r"(?:fs|sr|s?rate|sampl(?:e|ing)(?:rate|freq(?:uency)?))(?:([kmg]?)hz)?")
_INTERVAL = re.compile(r"(?:dt|ts|xinc|tinterval|sampl(?:e|ing)(?:interval|period))(?:([mun]?)s)?")
_TIME = re.compile(r"(?:t|time|timeaxis|timestamp|tvec)(?:([mun]?)s)?")
_HERTZ = {"k": 1e3, "m": 1e6, "g": 1e9}
_SECONDS = {"m": 1e-3, "u": 1e-6, "n": 1e-9}


def matches(head: bytes) -> bool:
    return (
        head[124:128] in (b"\0\1IM", b"\1\0MI", b"\0\2IM")
        or head.startswith((b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT"))
        or bool(version_4_order(head))
    )


def _variables(path: Path) -> dict[str, Variable]:
    with path.open("rb") as file:
        head = file.read(520)
    is_hdf5 = head[512:516] == b"\x89HDF" or head.startswith(b"MATLAB 7.3")
    reader = version_4 if version_4_order(head) else version_7_3 if is_hdf5 else version_5
    found = list(itertools.islice(reader(path), _MAX_VARIABLES + 1))
    if len(found) > _MAX_VARIABLES:
        raise FormatError(f"it holds over {_MAX_VARIABLES} variables; save only the traces")
    return {variable.name: variable for variable in found}


def _key(variable: Variable) -> str:
    return variable.name.rpartition(".")[2].lower().replace("_", "")


def _number(variable: Variable) -> float:
    return float(variable.lines[0][:1][0].real)


def _text(variable: Variable | None, default: str) -> str:
    if variable is None or variable.kind != "text" or not variable.lines:
        return default
    return "".join(chr(int(code)) for code in variable.lines[0][:64] if 32 <= code < 256).strip()


def _step(times: Variable) -> tuple[float, float]:
    """Return the step of a time axis, and the relative error that rounding may have left in it."""
    axis, count = times.lines[0], len(times.lines[0])
    first, last = axis[:1][0].real, axis[count - 1 :][0].real
    step = (float(last) - float(first)) / (count - 1)
    with np.errstate(all="ignore"):
        rounding = float(np.spacing(max(abs(first), abs(last)))) if times.kind == "float" else 0.0
        for start in range(0, count, 2**20):
            values = axis[start : start + 2**20].real.astype(float)
            error = np.abs(
                values - float(first) - step * np.arange(start, start + values.size)
            ).max()
            if not (0 < step < math.inf and error <= step / 4 + 2 * rounding):
                raise FormatError(
                    f"{times.name} does not rise in even steps; save one unbroken trace"
                )
    return step, 2 * rounding / (step * (count - 1))


def _intervals(numbers: list[Variable]) -> Iterator[tuple[float, float, str]]:
    """Yield each statement of the sample interval: its relative error, seconds and source."""
    for variable in numbers:
        key = _key(variable)
        if variable.size > 1:
            if match := _TIME.fullmatch(key):
                step, error = _step(variable)
                yield error, step * _SECONDS.get(match[1], 1), variable.name
        elif match := _INTERVAL.fullmatch(key):
            yield 0, unrounded(_number(variable)) * _SECONDS.get(match[1], 1), variable.name
        elif match := _RATE.fullmatch(key):
            if not _number(variable) > 0:
                raise FormatError(f"its sample rate, {variable.name}, is {_number(variable):g}")
            yield 0, 1 / (_number(variable) * _HERTZ.get(match[1], 1)), variable.name


def _interval(numbers: list[Variable]) -> float | None:
    stated = sorted(_intervals(numbers))
    for error, interval_s, name in stated[1:]:
        if not math.isclose(interval_s, stated[0][1], rel_tol=1e-4 + error):
            raise FormatError(
                f"{stated[0][2]} gives a sample interval of {stated[0][1]:g} s and {name} "
                f"{interval_s:g} s; keep only the right one"
            )
    return stated[0][1] if stated else None


def _channels(trace: Variable, variables: dict[str, Variable]) -> list[Channel]:
    owner = trace.name.rpartition(".")[0]
    name, scale, offset = trace.name, 1.0, 0.0
    # PicoScope names no unit, and always writes volts.
    is_volts = "Tinterval" in variables and "Length" in variables and trace.kind == "float"
    unit = _text(variables.get("verticalUnits"), "V" if is_volts else "")
    axis = _text(variables.get("horizontalUnits") or variables.get(f"{owner}.XUnits"), "s")
    if axis not in ("s", "Second"):
        raise not_a_trace(f"values against {axis}")
    is_keysight = name == f"{owner}.Data" and f"{owner}.YInc" in variables
    if is_keysight:
        name, unit = owner, _text(variables.get(f"{owner}.YUnits"), "")
        if trace.kind == "integer":
            scale, offset = (_number(variables[f"{owner}.{key}"]) for key in ("YInc", "YOrg"))
    if len(trace.lines) == 1:
        return [Channel(name, trace.lines, scale, offset, UNITS.get(unit, unit))]
    if is_keysight or "waveformSource" in variables:
        raise FormatError(
            "its matrix may hold segments or pairs; save it in the scope's own format"
        )
    return [Channel(f"{name}{n + 1}", [line], unit=unit) for n, line in enumerate(trace.lines)]


def read(path: Path) -> Recording:
    variables = _variables(path)
    content = _text(variables.get("waveformType"), "Analog")
    if content.lower() != "analog":
        raise not_a_trace(f"{content} data")
    numbers = [v for v in variables.values() if v.kind != "text" and v.size]
    for variable in numbers:
        if not variable.lines:
            raise FormatError(
                f"{variable.name} is no vector and no matrix of up to {MAX_CHANNELS} channels; "
                "save only the traces"
            )
    traces = [v for v in numbers if v.size > 1 and not _TIME.fullmatch(_key(v))]
    if not traces:
        raise FormatError("it holds no vector of samples; save the trace as a numeric variable")
    shortest = min(_MIN_SAMPLES, max(len(v.lines[0]) for v in traces))
    channels = [c for v in traces if len(v.lines[0]) >= shortest for c in _channels(v, variables)]
    keys = {_key(variable) for variable in numbers} | set(variables)
    marks = {
        "waveformSource": "mat-tektronix",
        "yinc": "mat-keysight",
        "tinterval": "mat-picoscope",
    }
    name = next((name for mark, name in marks.items() if mark in keys), "mat")
    return Recording(name, _interval(numbers), channels)
