"""Keysight's .h5: a group for each channel, with a dataset for each segment."""

import re
from pathlib import Path

import h5py

from procedures.formats.scope_files.hdf5 import Sliced, attribute, members, open_file
from procedures.formats.scope_files.keysight_bin import LOGIC, NOT_TRACES
from procedures.formats.scope_files.recording import Channel, FormatError, Recording, not_a_trace
from procedures.formats.scope_files.variables import unit_and_factor


def owns(path: Path) -> bool:
    """Other programs may call a group Waveforms too."""
    if not h5py.is_hdf5(path):
        return False
    with open_file(path) as file:
        if not isinstance(file.get("Waveforms", getlink=True), h5py.HardLink):
            return False
        group = file["Waveforms"]
        return isinstance(group, h5py.Group) and any(
            isinstance(group.get(name, getlink=True), h5py.HardLink)
            and isinstance(group[name], h5py.Group)
            and "XInc" in group[name].attrs
            for name in group
        )


def _in_order(group: h5py.Group, kind: type) -> list[tuple[str, h5py.HLObject]]:
    """HDF5 lists segment 10 before segment 2."""
    found = [member for member in members(group) if isinstance(member[1], kind)]
    return sorted(found, key=lambda m: re.sub(r"\d+", lambda n: n[0].zfill(9), m[0]))


def _channel(path: Path, name: str, group: h5py.Group) -> Channel:
    content, axis = attribute(group, "WaveformType", 1), attribute(group, "XUnits", "")
    if content in NOT_TRACES or axis not in ("Second", "s", ""):
        raise not_a_trace(NOT_TRACES.get(content, f"values against {axis}"))
    datasets = [d for key, d in _in_order(group, h5py.Dataset) if key.endswith("Data")]
    traces = [Sliced(path, dataset) for dataset in datasets]
    if not traces or any(d.size != len(t) for d, t in zip(datasets, traces, strict=True)):
        raise not_a_trace(f"a matrix or nothing in {name}")
    scale, offset = 1.0, 0.0  # floats are volts already
    if datasets[0].dtype.kind in "iu":
        scale, offset = float(attribute(group, "YInc")), float(attribute(group, "YOrg"))
    unit, factor = unit_and_factor(str(attribute(group, "YUnits", "")))
    return Channel(name, traces, scale * factor, offset * factor, unit)


def read(path: Path) -> Recording:
    with open_file(path) as file:
        found = _in_order(file["Waveforms"], h5py.Group)
        logic = [name for name, group in found if attribute(group, "WaveformType", 1) == LOGIC]
        groups = [(name, group) for name, group in found if name not in logic]
        if not groups:
            raise not_a_trace("logic data")
        channels = [_channel(path, name, group) for name, group in groups]
        bases = {
            (float(attribute(g, "XInc")), len(c.segments))
            for (_, g), c in zip(groups, channels, strict=True)
        }
    if len(bases) > 1:
        raise FormatError("its waveforms differ in time base; save each channel by itself")
    notes = (f"Passed over as logic lines: {', '.join(logic)}.",) if logic else ()
    return Recording("keysight-h5", bases.pop()[0], channels, notes)
