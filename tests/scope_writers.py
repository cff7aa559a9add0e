"""Small files in the oscilloscopes' formats.

Each writer takes integer `codes` of shape (samples,) or (segments, samples), which stand for
volts = code * volts_per_code + offset_v. An .isf file has no segments.
"""

import struct
from functools import partial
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


# In the writers below, the rows of `codes` are channels.


def write_tektronix_h5(path, codes, volts_per_code, offset_v, sample_rate_hz):
    (data,) = _stored(codes, float) * volts_per_code + offset_v
    with h5py.File(path, "w") as file:
        file.update(Data=data.astype("f4"), Spacing=[1 / sample_rate_hz], StartTime=[-1e-6])


def write_hdf5(path, codes, volts_per_code, offset_v, sample_rate_hz, libver=None, **storage):
    with h5py.File(path, "w", libver=libver) as file:
        file["meta/operator"] = "Alice"
        for n, volts in enumerate(_stored(codes, float) * volts_per_code + offset_v):
            dataset = file.create_dataset(f"run/ch{n:02}", data=volts * 1e3, **storage)
            dataset.attrs.update(Xspacing=1e9 / sample_rate_hz, Xunits="ns", Yunits="mV")


def write_npz(path, codes, volts_per_code, offset_v, sample_rate_hz, save=np.savez, matrix=False):
    volts = _stored(codes, float) * volts_per_code + offset_v
    arrays = {"ch": volts.T.copy()} if matrix else {f"ch{n}": v for n, v in enumerate(volts)}
    with path.open("wb") as file:
        save(file, **arrays, sample_rate=sample_rate_hz, unit="V")


def tdms_write(objects, data, order="<", flags=0):
    """Return one "segment". `objects` maps paths to an index and properties; None repeats them."""

    def text(value):
        return struct.pack(order + "I", len(value.encode())) + value.encode()

    meta = b"" if objects is None else struct.pack(order + "I", len(objects))
    for name, (index, properties) in (objects or {}).items():
        meta += text(name) + index + struct.pack(order + "I", len(properties))
        for key, value in properties.items():
            code, form = {str: (0x20, ""), int: (7, "I"), float: (10, "d")}[type(value)]
            stored = struct.pack(order + form, value) if form else text(value)
            meta += text(key) + struct.pack(order + "I", code) + stored
    contents = 8 | (0 if objects is None else 6) | (0x40 if order == ">" else 0) | flags
    sizes = struct.pack(order + "I2Q", 4713, len(meta) + len(data), len(meta))
    return b"TDSm" + struct.pack("<I", contents) + sizes + meta + data


def write_tdms(
    path, codes, volts_per_code, offset_v, sample_rate_hz, each=None, order="<", form="", chunks=1
):
    """Write `chunks` times `each` samples at a time. `form` may be "interleaved" or "daqmx"."""
    data, is_daqmx = _stored(codes, order + "i2"), form == "daqmx"
    each, n = each or data.shape[1], int(is_daqmx)
    scale = {"Scale_Type": "Linear", "Linear_Slope": float(volts_per_code)}
    scale |= {"Linear_Y_Intercept": float(offset_v), "Linear_Input_Source": 0 if n else 2**32 - 1}
    properties = {f"NI_Scale[{n}]_{key}": value for key, value in scale.items()}
    properties |= {"NI_Number_Of_Scales": n + 1, "NI_Scaling_Status": "unscaled"}
    properties |= {"wf_increment": 1 / sample_rate_hz, "wf_samples": each, "unit_string": "Volts"}

    def index(c, count):
        if is_daqmx:
            fields = (0x1269, 2**32 - 1, 1, count, 1, 3, 0, 2 * c, 0, 0, 1, 2 * len(data))
            return struct.pack(order + "3IQ8I", *fields)
        return struct.pack(order + "3IQ", 20, 2, 1, count)

    flags, before = {"": 0, "interleaved": 0x20, "daqmx": 0xA0}[form], 0
    with path.open("wb") as file:
        for start in range(0, data.shape[1], each * chunks):
            block = data[:, start : start + each * chunks]
            count = each if block.shape[1] == each * chunks else block.shape[1]
            objects = {
                f"/'Bench'/'Dev1/ai{c}'": (index(c, count), {} if start else properties)
                for c in range(len(data))
            }
            stored = block.T if form else block.reshape(len(data), -1, count).swapaxes(0, 1)
            objects = None if count == before else objects
            file.write(tdms_write(objects, stored.tobytes(), order, flags))
            before = count


def write_sbench(path, codes, volts_per_code, offset_v, sample_rate_hz, dtype="<i2", **more):
    """Write `path`, which ends in .bin, and its header."""
    data = _stored(codes, dtype)
    full = 8192 if data.itemsize == 2 else 128
    blocks = "".join(
        f"[Ch{c}]\nName = AI-Ch{c}\nXUnit = {more.get('XUnit', 's')}\nYUnit = V\n"
        f"OrigMaxRange = {volts_per_code * full * 1e3}\nUserOffset = {offset_v * 1e6}\n\n"
        for c in range(len(data))
    )
    general = {"NumAChannels": len(data), "LenH": 0, "LenL": data.shape[1], "SegmentL": 4096}
    general |= {"Resolution": 6 * data.itemsize + 2, "Samplerate": sample_rate_hz}
    general |= {"MaxADCValue": full} | {k: v for k, v in more.items() if k != "XUnit"}
    first, *rest = (f"{key} = {value}\n" for key, value in general.items())
    header = f"FileType = 16\n{first}\n{blocks}{''.join(rest)}"
    path.with_name(path.stem + "_binheader.txt").write_text(header, newline="\r\n")
    path.write_bytes(data.T.tobytes())


def write_wav(path, codes, volts_per_code, offset_v, sample_rate_hz, dtype="i2", form=""):
    """Integers are the codes, and floats the volts. `form` may be "extensible" or "rf64"."""
    width, kind, rate = int(dtype[1]), 3 if dtype[0] == "f" else 1, round(sample_rate_hz)
    rows = _stored(codes, float).T
    if kind == 3:
        data = (rows * volts_per_code + offset_v).astype("<" + dtype).tobytes()
    else:
        words = np.ascontiguousarray(rows + 128 * (dtype == "u1"), "<i4")
        data = words.view("u1").reshape(-1, 4)[:, :width].tobytes()
    row, tag = width * rows.shape[1], 0xFFFE if form == "extensible" else kind
    fields = struct.pack("<2H2I2H", tag, rows.shape[1], rate, rate * row % 2**32, row, 8 * width)
    if form == "extensible":
        fields += struct.pack("<2HIH", 22, 8 * width, 0, kind)
        fields += bytes.fromhex("000000001000800000aa00389b71")

    def chunk(name, body, size=None):
        return name + struct.pack("<I", size or len(body)) + body + bytes(len(body) % 2)

    size = 2**32 - 1 if form == "rf64" else None
    body = chunk(b"fmt ", fields) + chunk(b"JUNK", b"odd") + chunk(b"data", data, size)
    body += chunk(b"LIST", b"INFO")
    if size:
        body = chunk(b"ds64", struct.pack("<3QI", len(body) + 40, len(data), len(rows), 0)) + body
    path.write_bytes(chunk(b"RF64" if size else b"RIFF", b"WAVE" + body, size))


CONTAINERS = {
    "tektronix h5": write_tektronix_h5,
    "hdf5": write_hdf5,
    "hdf5 gzip": partial(write_hdf5, compression="gzip", shuffle=True),
    "hdf5 latest": partial(write_hdf5, libver="latest", compression="lzf"),
    "npz": write_npz,
    "npz deflated": partial(write_npz, save=np.savez_compressed),
    "npz deflated matrix": partial(write_npz, save=np.savez_compressed, matrix=True),
    "tdms one write": write_tdms,
    "tdms small writes": partial(write_tdms, each=100),
    "tdms big-endian chunks": partial(write_tdms, each=37, chunks=3, order=">"),
    "tdms interleaved": partial(write_tdms, each=64, form="interleaved"),
    "tdms daqmx": partial(write_tdms, each=50, chunks=2, form="daqmx"),
    "sbench": write_sbench,
    "wav": write_wav,
    "wav 24 bit": partial(write_wav, dtype="i3", form="extensible"),
    "wav 32 bit": partial(write_wav, dtype="i4", form="rf64"),
    "wav float": partial(write_wav, dtype="f4", form="extensible"),
}


def damaged(data, rng):
    """Return a copy that is cut short, or has a few fields overwritten, mostly in its header."""
    if rng.random() < 0.25:
        return data[: rng.integers(len(data))]
    data = bytearray(data)
    for _ in range(rng.integers(1, 5)):
        lie = (rng.bytes(1), rng.bytes(4), b"\xff\xff\xff\x7f", b"\xff" * 8, bytes(4), b"9" * 9)[
            rng.integers(6)
        ]
        start = int(len(data) * rng.random() ** 2)
        data[start : start + len(lie)] = lie
    return data


WRITERS = {"trc": write_trc, "wfm": write_wfm, "isf": write_isf, "bin": write_bin, "csv": write_csv}
