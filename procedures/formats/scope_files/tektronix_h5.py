"""Tektronix's .h5: volts in the dataset Data, and the sample interval in Spacing."""

from dataclasses import replace
from pathlib import Path

from procedures.formats.scope_files import plain_hdf5
from procedures.formats.scope_files.hdf5 import open_file
from procedures.formats.scope_files.recording import FormatError, Recording
from procedures.formats.scope_files.traces import recording_of
from procedures.formats.scope_files.variables import Container, setting


def owns(path: Path) -> bool:
    if not plain_hdf5.owns(path):
        return False
    with open_file(path) as file:
        return {"Data", "Spacing", "StartTime"} <= set(file)


def read(path: Path) -> Recording:
    found = {variable.place: variable for variable in plain_hdf5.variables(path)}
    data, spacing = found.get(("Data",)), found.pop(("Spacing",), None)
    if not (data and spacing and spacing.is_numeric and spacing.size == 1):
        raise FormatError("its Data or Spacing is not as Tektronix writes it; save it again")
    if len(data.lines) > 1:
        raise FormatError("its matrix may hold segments or pairs; save it as .wfm")
    variables = [*found.values(), replace(spacing, name="Xspacing", owner=data.place)]
    if data.kind == "float" and not Container(variables).unit(data)[0]:
        variables.append(setting("unit", "V", data.place))
    return recording_of("tektronix-h5", variables)
