"""Small files in the oscilloscopes' formats.

Each writer takes integer `codes` of shape (samples,) or (segments, samples), which stand for
volts = code * volts_per_code + offset_v. An .isf file has no segments.
"""

import struct

import numpy as np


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
        f"BN_FMT {dict(i='RI', u='RP', f='FP')[dtype[1]]};"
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
    np.savetxt(path, np.c_[times, volts.ravel()], "%.12e", ",", header=header, comments="")


WRITERS = {"trc": write_trc, "wfm": write_wfm, "isf": write_isf, "bin": write_bin, "csv": write_csv}
