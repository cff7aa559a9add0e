"""Keysight's .h5: a group for each channel, with a dataset for each segment."""

import re
from pathlib import Path

import h5py

from procedures.formats.scope_files.hdf5 import Sliced, attribute, members, open_file
from procedures.formats.scope_files.keysight_bin import LOGIC, NOT_TRACES
from procedures.formats.scope_files.recording import Channel, FormatError, Recording, not_a_trace

UNITS = {"Volt": "V", "Amp": "A", "Ampere": "A", "Watt": "W", "Unknown": ""}


def matches(head: bytes) -> bool:
    return head.startswith(b"\x89HDF\r\n\x1a\n")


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
    unit = attribute(group, "YUnits", "")
    return Channel(name, traces, scale, offset, UNITS.get(unit, unit))


def read(path: Path) -> Recording:
    with open_file(path) as file:
        waveforms = dict(members(file)).get("Waveforms")
        if not isinstance(waveforms, h5py.Group):
            raise FormatError("it is HDF5, but neither a labapp capture nor a Keysight waveform")
        groups = [
            (name, group)
            for name, group in _in_order(waveforms, h5py.Group)
            if attribute(group, "WaveformType", 1) != LOGIC
        ]
        channels = [_channel(path, name, group) for name, group in groups]
        bases = {
            (float(attribute(g, "XInc")), len(c.segments))
            for (_, g), c in zip(groups, channels, strict=True)
        }
    if len(bases) > 1:
        raise FormatError("its waveforms differ in time base; save each channel by itself")
    return Recording("keysight-h5", bases.pop()[0] if bases else None, channels)
