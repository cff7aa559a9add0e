"""NI's TDMS, through the optional npTDMS. Successive writes of a channel are one trace."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from procedures.formats.scope_files.recording import FormatError, Recording, Samples
from procedures.formats.scope_files.tdms_layout import Layout, Runs
from procedures.formats.scope_files.traces import recording_of
from procedures.formats.scope_files.variables import Place, Variable, kind_of, setting

_MAX_SCALES = 64
_RAW = 0xFFFFFFFF  # as the input of a scale
_UNITS = ("unit_string", "NI_UnitDescription")


def matches(head: bytes) -> bool:
    return head.startswith((b"TDSm", b"TDSh"))


@contextlib.contextmanager
def _library() -> Iterator[None]:
    """npTDMS logs some faults, which are checked for here, and raises plain `Exception` at others."""
    try:
        from nptdms.log import log_manager
    except ImportError:
        raise FormatError(
            "it is NI TDMS, which needs npTDMS; install the extra with `pip install 'labapp[tdms]'`"
        ) from None
    level = log_manager.log_level
    log_manager.set_level("ERROR")
    try:
        yield
    except FormatError:
        raise
    except Exception as error:
        raise FormatError(f"it is damaged ({error!s:.200}); save or copy it again") from error
    finally:
        log_manager.set_level(level)


class _Scaled:
    """Samples through a scale that is no straight line."""

    def __init__(self, codes: Runs, scaling: Any, scalers: list[int]) -> None:
        self._codes, self._scaling, self._scalers = codes, scaling, scalers

    def __len__(self) -> int:
        return len(self._codes)

    def __getitem__(self, span: slice, /) -> np.ndarray:
        from nptdms.base_segment import RawChannelDataChunk

        codes = self._codes[span].astype(float)
        with _library(), np.errstate(all="ignore"):
            chunk = RawChannelDataChunk(codes, dict.fromkeys(self._scalers, codes))
            return np.asarray(self._scaling.scale(chunk))


def _place(name: str) -> Place:
    from nptdms.common import ObjectPath

    path = ObjectPath.from_string(name)
    return tuple(part for part in (path.group, path.channel) if part is not None)


def _scaled(
    codes: Runs, levels: list[dict[str, Any]], scalers: list[int]
) -> tuple[Samples, tuple[float, float] | None]:
    """Apply the scales of the channel, its group or the file. A straight line keeps the codes."""
    from nptdms import scaling

    for properties in levels:
        count = scaling._get_number_of_scalings(properties) or 0
        if properties.get("NI_Scaling_Status") == "scaled":
            return codes, (1.0, 0.0)
        if not count:
            continue
        chain = scaling.get_scaling(properties, {}, {}) if count <= _MAX_SCALES else None
        if chain is None:
            raise FormatError("one of its scales is of an unknown kind; save it scaled")
        last = chain.scalings[-1]
        if isinstance(last, scaling.DaqMxScalerScaling) and last.scale_id in scalers:
            break
        if isinstance(last, scaling.LinearScaling) and last.input_source in (_RAW, *scalers):
            return codes, (float(last.slope), float(last.intercept))
        return _Scaled(codes, chain, scalers), (1.0, 0.0)
    return codes, None


def _channel(layout: Layout, name: str, place: Place, levels: list[dict[str, Any]]) -> Variable:
    own, codes, stored = levels[0], layout.samples.get(name), layout.objects[name]
    daqmx = getattr(stored, "daqmx_metadata", None)
    content = getattr(stored.data_type, "__name__", "Void")
    is_lines = daqmx and any(hasattr(scaler, "raw_bit_offset") for scaler in daqmx.scalers)
    if "NI_LineNames" in own or content == "Boolean" or is_lines:
        return Variable(place[1], 0, [], "logic", place[:1])
    if own.get("DecimationLevel", 0) not in (0, "0"):
        return Variable(place[1], 0, [], "other", place[:1], fault="as a decimated preview")
    if codes is None:
        faults = {"String": "as text", "TimeStamp": "as time stamps"}
        fault = faults.get(content, "as empty or as no plain numbers")
        return Variable(place[1], 0, [], "other", place[:1], fault=fault)
    if name in layout.changed:
        raise FormatError(
            f"the {layout.changed[name]} of {place[1]!r} changes within the file; save each "
            "acquisition in a file of its own"
        )
    samples, line = _scaled(codes, levels, [s.scale_id for s in daqmx.scalers] if daqmx else [])
    is_raw = content == "DaqMxRawData" or own.get("NI_Scaling_Status") == "unscaled"
    if line is None and is_raw and codes.dtype.kind in "iu":
        # The unit is that of a scale which the file lacks.
        own.update(dict.fromkeys(_UNITS, "code"))
    return Variable(place[1], len(codes), [samples], kind_of(codes.dtype), place[:1], scaling=line)


def read(path: Path) -> Recording:
    with path.open("rb") as file:
        if file.read(4) == b"TDSh":
            raise FormatError("it is only the index of a TDMS file; give the .tdms file itself")
    with _library():
        layout = Layout(path)
        places = {name: _place(name) for name in layout.objects}
        properties = {place: layout.properties[name] for name, place in places.items()}
        variables = [
            _channel(layout, name, place, [properties.get(place[:n], {}) for n in (2, 1, 0)])
            for name, place in places.items()
            if len(place) == 2
        ]
    variables += [
        setting(key, value, place)
        for place, own in properties.items()
        for key, value in own.items()
        if isinstance(value, str | int | float) and value
        if not key.startswith(("NI_Scal", "NI_Number_Of_Scales"))
    ]
    notes = []
    if any(own.get("wf_increment") == 1 for own in properties.values()):
        notes.append("A wf_increment is 1 s, which LabVIEW also writes if none was set.")
    return recording_of("tdms", variables, notes)
