"""Small files in the oscilloscopes' formats.

Each writer takes integer `codes` of shape (samples,) or (segments, samples), which stand for
volts = code * volts_per_code + offset_v. An .isf file has no segments.
"""

import struct
from pathlib import Path

import h5py
import numpy as np
import scipy.io


def _stored(codes, dtype):
    return np.atleast_2d(codes).astype(dtype)


def _block(size):
    return b"#%d%d" % (len(str(size)), size)


def write_trc(path, codes, volts_per_code, offset_v, sample_rate_hz, dtype="<i2", text=b""):
    data, order = _stored(codes, dtype), dtype[0]
    triggers = bytes(16 * len(data) if len(data) > 1 else 0)
    header = bytearray(346)
    header[:8], header[16:26], header[196:197] = b"WAVEDESC", b"LECROY_2_3", b"V"
    header[244:245] = b"S"
    struct.pack_into(order + "2h", header, 32, data.itemsize - 1, order == "<")
    struct.pack_into(order + "7i", header, 36, 346, len(text), 0, len(triggers), 0, 0, data.nbytes)
    struct.pack_into(order + "i", header, 116, data.size)
    struct.pack_into(order + "i", header, 144, len(data))
    struct.pack_into(order + "2f", header, 156, volts_per_code, -offset_v)
    struct.pack_into(order + "f", header, 176, 1 / sample_rate_hz)
    body = bytes(header) + text + triggers + data.tobytes()
    path.write_bytes(b"#9%09d" % len(body) + body)


def write_wfm(path, codes, volts_per_code, offset_v, sample_rate_hz, dtype="<i2", version=3):
    data, order = np.pad(_stored(codes, dtype), ((0, 0), (16, 16)), constant_values=99), dtype[0]
    width, frame = data.itemsize, data[0].nbytes
    vertical, horizontal, curve = {1: (166, 478, 800), 2: (168, 480, 802), 3: (168, 488, 818)}[
        version
    ]
    header = bytearray(curve + 20 + 54 * (len(data) - 1))
    header[:10] = (b"\x0f\x0f" if order == "<" else b"\xf0\xf0") + b":WFM#00%d" % version
    struct.pack_into(order + "Bi", header, 15, width, len(header))
    struct.pack_into(order + "I", header, 72, len(data) - 1)
    struct.pack_into(order + "i", header, 122, 2)
    struct.pack_into(order + "2dI1s", header, vertical, volts_per_code, offset_v, 0, b"V")
    struct.pack_into(order + "i", header, vertical + 72, {"i2": 0, "f4": 4, "i1": 7}[dtype[1:]])
    struct.pack_into(order + "2dI1s", header, horizontal, 1 / sample_rate_hz, 0, 0, b"s")
    struct.pack_into(order + "5I", header, curve, 0, 16 * width, frame - 16 * width, frame, frame)
    path.write_bytes(bytes(header) + data.tobytes() + bytes(8))


def write_isf(path, codes, volts_per_code, offset_v, sample_rate_hz, dtype=">i2", points="Y"):
    (data,) = _stored(codes, dtype)
    header = (
        f":WFMPRE:BYT_NR {data.itemsize};BIT_NR {8 * data.itemsize};ENCDG BINARY;"
        f"BN_FMT {'FP' if dtype[1] == 'f' else 'RI'};"
        f"BYT_OR {'MSB' if dtype[0] == '>' else 'LSB'};"
        f'WFID "Ch1, DC coupling; 1 V/div";NR_PT {data.size};PT_FMT {points};XUNIT "s";'
        f'XINCR {1 / sample_rate_hz:.16E};XZERO 0.0;PT_OFF 0;YUNIT "V";'
        f"YMULT {volts_per_code:.16E};YOFF 5.0;YZERO {offset_v + 5 * volts_per_code:.16E};:CURVE "
    )
    path.write_bytes(header.encode() + _block(data.nbytes) + data.tobytes() + b"\n")


def write_bin(
    path, codes, volts_per_code, offset_v, sample_rate_hz, magic=b"AG10", length=140, kinds=(1,)
):
    volts = (_stored(codes, float) * volts_per_code + offset_v).astype("<f4")
    wide = "q" if magic == b"RG03" else "i"
    parts = []
    for index, segment in enumerate(volts):
        header = bytearray(length)
        struct.pack_into("<4i", header, 0, length, 1, len(kinds), segment.size)
        struct.pack_into("<2d2i", header, 32, 1 / sample_rate_hz, 0, 2, 1)
        struct.pack_into("<16sdI", header, 112, b"1", 0, index + 1 if len(volts) > 1 else 0)
        parts.append(header)
        for kind in kinds:
            layout = struct.Struct("<ihh" + wide)
            parts += [layout.pack(layout.size, kind, 4, segment.nbytes), segment.tobytes()]
    body, layout = b"".join(parts), struct.Struct(f"<4s{wide}i")
    path.write_bytes(layout.pack(magic, layout.size + len(body), len(volts)) + body)


def write_csv(path, codes, volts_per_code, offset_v, sample_rate_hz):
    """LeCroy's dialect, if there are several segments; two plain columns otherwise."""
    volts = _stored(codes, float) * volts_per_code + offset_v
    segments, samples = volts.shape
    header = "Time,Ampl"
    if segments > 1:
        rows = "".join(f"#{k + 1},01-Jan-2024 12:00:00,{k}\n" for k in range(segments))
        header = (
            f"LECROYWR8254,1,Waveform\nSegments,{segments},SegmentSize,{samples}\n"
            f"Segment,TrigTime,TimeSinceSegment1\n{rows}{header}"
        )
    times = np.tile(np.arange(samples) / sample_rate_hz, segments)
    lines = "%.12e,%.12e\n" * times.size % tuple(np.c_[times, volts.ravel()].ravel().tolist())
    Path(path).write_text(f"{header}\n{lines}")


def write_h5(path, codes, volts_per_code, offset_v, sample_rate_hz, dtype="<i2", **storage):
    data = _stored(codes, dtype)
    if data.dtype.kind == "f":
        data = data * volts_per_code + offset_v
    with h5py.File(path, "w") as file:
        group = file.create_group("Waveforms/Channel 2")
        group.attrs.update(XInc=1 / sample_rate_hz, YInc=volts_per_code, YOrg=offset_v)
        group.attrs.update(YReference=1, WaveformType=1, YUnits=np.bytes_("Volt"))
        for index, segment in enumerate(data):
            name = f"Channel 2 Seg{index + 1}Data" if len(data) > 1 else "Channel 2Data"
            group.create_dataset(name, data=segment, **storage)


def write_rohde_schwarz(path, codes, volts_per_code, offset_v, sample_rate_hz, dtype="<i2", **more):
    """Write `path` and its .Wfm.bin."""
    data = np.pad(_stored(codes, dtype), ((0, 0), (5, 3)), constant_values=99)
    if data.dtype.kind == "f":
        data = data * volts_per_code + offset_v
    per_division = volts_per_code * 253 / 10
    settings = {
        "SignalResolution": 1 / sample_rate_hz,
        "SignalRecordLength": data.shape[1] - 8,
        "SignalHardwareRecordLength": data.shape[1],
        "LeadingSettlingSamples": 5,
        "NumberOfAcquisitions": len(data),
        "NofQuantisationLevels": 253,
        "VerticalDivisionCount": 10,
        "VerticalScale": per_division,
        "VerticalPosition": 2,
        "VerticalOffset": offset_v + 2 * per_division,
    } | more
    tags = "".join(f'<Prop Name="{name}" Value="{value}"/>\n' for name, value in settings.items())
    path.write_text(f'<?xml version="1.0"?>\n<Database SaveItemType="Data">\n{tags}</Database>')
    header = struct.pack("<2I", {"i1": 0, "i2": 1, "f4": 4}[dtype[1:]], data.shape[1])
    path.with_suffix(".Wfm.bin").write_bytes(header + data.tobytes())


def save_mat(path, variables, version):
    """Save as MATLAB does with -v4, -v6 (version 5), -v7 (5, compressed) or -v7.3."""
    if version != "7.3":
        with path.open("wb") as file:
            scipy.io.savemat(
                file,
                variables,
                format="4" if version == "4" else "5",
                do_compression=version == "7",
            )
        return

    def store(group, fields):
        for name, value in fields.items():
            if isinstance(value, dict):
                store(group.create_group(name), value)
                continue
            is_text = isinstance(value, str)
            array = np.atleast_2d(np.array([*map(ord, value)], "u2") if is_text else value).T
            dataset = group.create_dataset(
                name, data=array, compression="gzip" if array.size > 99 else None
            )
            content = {"float64": "double", "float32": "single"}.get(
                array.dtype.name, array.dtype.name
            )
            dataset.attrs["MATLAB_class"] = np.bytes_("char" if is_text else content)

    with h5py.File(path, "w", userblock_size=512) as file:
        store(file, variables)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def write_mat(path, codes, volts_per_code, offset_v, sample_rate_hz, version="7.3"):
    """PicoScope's variables in version 4, and Keysight's in the others. There are no segments."""
    (data,) = _stored(codes, "i2")
    fields = {"Data": data, "XInc": 1 / sample_rate_hz, "YInc": volts_per_code, "YOrg": offset_v}
    variables = {"Channel_1": fields | {"YUnits": "Volt"}, "Frame": {"Model": "DSO"}}
    if version == "4":
        volts = (data * volts_per_code + offset_v).astype("f4")
        variables = {"Tinterval": 1 / sample_rate_hz, "Length": np.int32(data.size), "A": volts}
    save_mat(path, variables, version)


WRITERS = {"trc": write_trc, "wfm": write_wfm, "isf": write_isf, "bin": write_bin, "csv": write_csv}
