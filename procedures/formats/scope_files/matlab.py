"""MATLAB files from Tektronix, Keysight, PicoScope or a user: which variable means what."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from procedures.formats.scope_files.matlab_variables import (
    version_4,
    version_4_order,
    version_5,
    version_7_3,
)
from procedures.formats.scope_files.recording import (
    MAX_CHANNELS,
    FormatError,
    Recording,
    not_a_trace,
)
from procedures.formats.scope_files.traces import recording_of
from procedures.formats.scope_files.variables import Variable, setting

_MAX_VARIABLES = 1024
_MAKES = {"waveformSource": "mat-tektronix", "yinc": "mat-keysight", "tinterval": "mat-picoscope"}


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


def _as_meant(variable: Variable, variables: dict[str, Variable]) -> Iterator[Variable]:
    """Yield a variable, and what its maker leaves unsaid about it."""
    if variable.kind in ("float", "integer") and variable.size and not variable.lines:
        raise FormatError(
            f"{variable.name} is no vector and no matrix of up to {MAX_CHANNELS} channels; "
            "save only the traces"
        )
    owner, _, field = variable.name.rpartition(".")
    is_keysight = field == "Data" and f"{owner}.YInc" in variables
    if len(variable.lines) > 1 and variable.is_numeric:
        if is_keysight or "waveformSource" in variables:
            raise FormatError(
                "its matrix may hold segments or pairs; save it in the scope's own format"
            )
    elif is_keysight:
        scale, offset = 1.0, 0.0  # floats are volts already
        if variable.kind == "integer":
            scale, offset = (variables[f"{owner}.{key}"].number() for key in ("YInc", "YOrg"))
        variable = replace(variable, name=owner, scaling=(scale, offset))
        for key in ("XUnits", "YUnits"):
            if unit := variables.get(f"{owner}.{key}"):
                yield setting(key, unit.text(), variable.place)
    elif "Tinterval" in variables and variable.kind == "float" and variable.name in set("ABCDEFGH"):
        yield setting("unit", "V", variable.place)  # PicoScope always writes volts
    yield variable


def read(path: Path) -> Recording:
    variables = _variables(path)
    content = variables["waveformType"].text() if "waveformType" in variables else ""
    if content.lower() not in ("analog", ""):
        raise not_a_trace(f"{content} data")
    keys = {variable.key for variable in variables.values()} | set(variables)
    name = next((name for mark, name in _MAKES.items() if mark in keys), "mat")
    meant = [each for variable in variables.values() for each in _as_meant(variable, variables)]
    return recording_of(name, meant, keeps_short=True)
