"""Plain and Tektronix HDF5, .npz, TDMS, SBench and WAV."""

import itertools
import struct
import sys
import tracemalloc
import wave
import zipfile
import zlib
from functools import partial
from pathlib import Path

import h5py
import nptdms
import numpy as np
import pytest

from procedures.capture import layout
from procedures.errors import InputError
from procedures.formats.scope_files import inflating
from procedures.formats.scope_files.opening import naming, open_recording
from procedures.offline.importing import import_traces
from procedures.offline.inspection import describe
from procedures.offline.waveform import export_waveform
from tests.scope_writers import (
    CONTAINERS,
    damaged,
    save_mat,
    write_hdf5,
    write_npz,
    write_sbench,
    write_tdms,
    write_wav,
)
from tests.support import quick_bench

CODES = np.random.default_rng(2).integers(-120, 120, (4, 200))
X, P = CODES[:2] * 1e-3
RAMP = np.arange(200.0)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "trace.bin"


def values(path):
    channels = open_recording(path).channels
    with naming(path), np.errstate(all="ignore"):
        return [(c.segments[0][:] * c.scale + c.offset).tolist() for c in channels]


def refusal(path):
    with pytest.raises(InputError) as error:
        open_recording(path).describe()
    assert path.name in str(error.value)
    return str(error.value)


def is_codes(name):
    return name.startswith("wav") and "float" not in name


@pytest.mark.parametrize("name", CONTAINERS)
def test_any_stretch_of_any_recording_comes_back(path, name):
    rng = np.random.default_rng(3)
    for _ in range(3):
        shape = 1 if "tektronix" in name else rng.integers(1, 5), rng.integers(16, 700)
        codes = rng.integers(-(2**15), 2**15, shape)
        scale, offset, rate = rng.uniform(1e-6, 1e-4), rng.normal(), float(rng.integers(1, 4e9))
        CONTAINERS[name](path, codes, scale, offset, rate)
        recording = open_recording(path)
        assert 1 / recording.sample_interval_s == pytest.approx(rate, rel=1e-12)
        expected = codes if is_codes(name) else codes * scale + offset
        for channel, row in zip(recording.channels, expected, strict=True):
            assert channel.unit == ("" if name.startswith("wav") else "V")
            for span in (slice(None), slice(*sorted(rng.integers(0, shape[1] + 9, 2).tolist()))):
                found = channel.segments[0][span] * channel.scale + channel.offset
                np.testing.assert_allclose(found, row[span], atol=1e-6)
        if name.startswith("tdms"):
            theirs = [channel[:] for channel in nptdms.TdmsFile.read(path)["Bench"].channels()]
            np.testing.assert_allclose(values(path), theirs, atol=1e-12)


@pytest.mark.parametrize("name", CONTAINERS)
def test_damage_is_refused_or_leaves_a_valid_file(path, name):
    CONTAINERS[name](path, CODES[:1], 2e-3, 0.25, 1e6)
    whole, clean, rng = path.read_bytes(), values(path), np.random.default_rng(4)
    for share in (0.31, 0.62, 0.93):
        path.write_bytes(whole[: int(share * len(whole))])
        refusal(path)
    for _ in range(4):
        path.write_bytes(damaged(whole, rng))
        try:
            found = values(path)
        except InputError:
            continue
        assert found == clean if name.startswith("npz") else len(found[0]) <= len(clean[0])


def test_a_rough_frame_imports_from_tdms_as_from_npy(tmp_path, rough_link):
    frame = Path(export_waveform(quick_bench(), tmp_path / "frame", seed=6).files[0])
    records = rough_link.record(frame, rough_link.Link(excess_noise=0.05, range_v=0.12, seed=4))
    for kind, volts in records.items():
        np.save(tmp_path / f"{kind}.npy", volts)
        with nptdms.TdmsWriter(tmp_path / f"{kind}.tdms") as file:
            for part in np.array_split(volts, 7):
                properties = {"wf_increment": 4e-10, "unit_string": "V"}
                file.write_segment([nptdms.ChannelObject("Bench", "ai0", part, properties)])
    npy, tdms = (
        import_traces(
            frame, *([tmp_path / f"{k}.{e}"] for k in records), tmp_path / f"{e}.h5", rate
        )
        for e, rate in (("npy", 2.5e9), ("tdms", None))
    )
    assert tdms.transmittance == pytest.approx(npy.transmittance, rel=1e-9)
    assert tdms.excess_noise == pytest.approx(npy.excess_noise, rel=1e-7)
    # The result is HDF5 too, and must not be mistaken for a trace.
    assert describe(tmp_path / "npy.h5")["format"] == layout.FORMAT
    assert "is a labapp capture" in refusal(tmp_path / "npy.h5")


def save_npz(path, variables):
    with path.open("wb") as file:
        np.savez(file, **variables)


def save_hdf5(path, variables):
    with h5py.File(path, "w") as file:
        file.create_group("run").update(variables)


SAVERS = [save_npz, save_hdf5, partial(save_mat, version="7")]


@pytest.mark.parametrize("save", SAVERS)
def test_only_traces_pass_and_the_rest_is_named(path, save):
    others = {"x_axis": RAMP * 3, "D3": CODES[2] % 2, "gate": CODES[3] > 0, "who": "Bob"}
    others |= {"band": [1.0, 2.0], "freq": RAMP[:100], "level": X[:100]}
    others |= {"v_min": X, "v_max": P}
    save(path, {"D1": CODES[0], "ch2_mV": P * 1e3, "time_us": RAMP / 4} | others)
    found = describe(path)
    assert [(c["name"], c["unit"]) for c in found["channels"]] == [("D1", ""), ("ch2_mV", "V")]
    np.testing.assert_allclose(values(path), [CODES[0], P])
    assert found["sample_interval_s"] == pytest.approx(2.5e-7, rel=1e-12)
    assert [name for name in others if name not in " ".join(found["notes"])] == []


@pytest.mark.parametrize("save", SAVERS)
@pytest.mark.parametrize(
    ("variables", "words"),
    [
        ({"f": np.fft.fftfreq(200), "y": X}, "spectrum"),
        ({"psd": X, "fs": 1e9}, "spectrum"),
        ({"v": X, "xunits": "Hz"}, "spectrum"),
        ({"logic": CODES[0] % 16}, "logic"),
        ({"t": RAMP}, "time axis"),
        ({"frames": np.ones((70, 100)), "temperature": X[:20]}, "matrix"),
        ({"v": X, "fs": 1e9, "dt": 2e-9}, "keep only the right one"),
    ],
)
def test_what_is_no_trace_is_refused_by_name(path, save, variables, words):
    save(path, variables)
    assert words in refusal(path)


def test_the_unit_of_a_quadrature_is_not_that_of_its_axis(path):
    save_npz(path, {"x": X * 1e3, "x_unit": "mV", "dt": 1e-9})
    np.testing.assert_allclose(values(path), [X])


def test_a_column_of_times_is_no_channel(path):
    table = np.c_[RAMP * 1e-9, X]
    for save in (np.save, np.savez):
        with path.open("wb") as file:
            save(file, table)
        assert values(path) == [X.tolist()]
        assert "line 1 " in " ".join(describe(path)["notes"]).lower()


def test_hdf5_keeps_to_one_time_base_and_to_its_own_file(path):
    write_hdf5(other := path.with_name("other.h5"), CODES[:1], 1, 0, 1e6)
    with h5py.File(path, "w", userblock_size=512) as file:
        file.attrs["sample_rate"] = "2.5 GS/s"
        file.update(fast=X, slow=P[:150], events=np.zeros(300, "f8,i4"), short=P[:32])
        file.update(far=h5py.ExternalLink(other, "run/ch00"), near=h5py.SoftLink("/far"), loop=file)
        file["slow"].attrs["dt"] = 1.0
        file.create_dataset("outside", (200,), "i2", external=[(other, 0, 400)])
        names = set(file) - {"fast"}
    found = describe(path)
    assert (values(path), found["sample_interval_s"]) == ([X.tolist()], 4e-10)
    assert {name for name in names if name not in " ".join(found["notes"])} == set()


def test_codes_under_an_unknown_scale_are_not_volts(path):
    for scale, unit, expected in (("scale_factor", "V", X), ("gain", "", CODES[0])):
        with h5py.File(path, "w") as file:
            file.create_dataset("v", data=CODES[0]).attrs.update({"units": "V", scale: 1e-3})
        assert open_recording(path).channels[0].unit == unit
        np.testing.assert_allclose(values(path), [expected])


def test_damaged_texts_never_reach_the_hdf5_library(path):
    write_hdf5(path, CODES[:1], 1, 0, 1e6)
    whole = path.read_bytes()
    heap = whole.index(b"GCOL")
    for start, lie in (
        (heap + 16, bytes(16)),
        (whole.index(struct.pack("<IQ", 2, heap)), b"\xff" * 4),
    ):
        path.write_bytes(whole[:start] + lie + whole[start + len(lie) :])
        assert "texts or attributes are damaged" in refusal(path)


class Trap:
    def __reduce__(self):
        return pytest.fail, ("unpickled",)


def test_npz_is_never_unpickled(path):
    save_npz(path, {"v": X, "settings": np.array(Trap())})
    assert "Python objects, which are not loaded: settings" in describe(path)["notes"][0]
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("sheet1.xml", "")
    assert "without NumPy arrays" in refusal(path)


@pytest.mark.parametrize("name", ["npz deflated", "hdf5 gzip", "mat"])
def test_inflating_has_a_limit(path, name, monkeypatch):
    zeros = np.zeros(10**6)
    if name == "mat":
        save_mat(path, {"v": zeros}, "7")
    else:
        CONTAINERS[name](path, zeros, 1, 0, 1e6)
    assert describe(path)["samples"] == zeros.size
    monkeypatch.setattr(inflating, "_FREE_BYTES", 2**20)
    assert "inflate past the limit" in refusal(path)


def test_an_hdf5_chunk_cannot_lie_about_its_size(path):
    noise = np.random.default_rng(6).integers(-(2**15), 2**15, 10**5, "i2")
    with h5py.File(path, "w") as file:
        file.create_dataset("v", data=noise, chunks=noise.shape, compression="gzip")
    assert describe(path)["samples"] == noise.size
    with h5py.File(path, "r+") as file:
        file["v"].id.write_direct_chunk((0,), zlib.compress(noise.tobytes() + bytes(10**6)))
    assert "inflates to a wrong size" in refusal(path)


def test_a_deflated_member_is_read_anywhere_after_marks_are_thinned(path, monkeypatch):
    monkeypatch.setattr(inflating, "_PIECE", 64)
    rng = np.random.default_rng(5)
    codes = rng.integers(-99, 99, 3000)
    write_npz(path, codes, 1, 0, 1e6, save=np.savez_compressed)
    (trace,) = open_recording(path).channels[0].segments
    for start in rng.integers(0, 3000, 40).tolist():
        np.testing.assert_array_equal(trace[start : start + 90], codes[start : start + 90])


@pytest.mark.parametrize(("samples", "each"), [(10**6, None), (20_000, 10)])
def test_neither_a_huge_tdms_write_nor_many_small_ones_are_kept(path, samples, each):
    write_tdms(path, codes := np.resize(CODES[0], samples), 1, 0, 1e6, each)
    tracemalloc.start()
    try:
        end = open_recording(path).channels[0].segments[0][-100:]
        assert tracemalloc.get_traced_memory()[1] < 300_000
    finally:
        tracemalloc.stop()
    np.testing.assert_array_equal(end, codes[-100:])


def save_tdms(path, *writes):
    with nptdms.TdmsWriter(path) as file:
        for channels in writes:
            file.write_segment([nptdms.ChannelObject("g", k, *v) for k, v in channels.items()])


def test_tdms_channels_by_their_properties(path):
    curve = {"NI_Scale[0]_Scale_Type": "Polynomial", "unit_string": "mV"}
    curve |= {f"NI_Scale[0]_Polynomial_Coefficients[{n}]": n + 1.0 for n in range(4)}
    others = {
        "preview": (X, {"DecimationLevel": 1}),
        "lines": (CODES[1], {"NI_LineNames": "a,b"}),
        "level": (P, {"wf_xunit_string": "Hz", "wf_increment": 5.0}),
        "remarks": (["a", "b"], {}),
    }
    save_tdms(path, others | {"v": (X, curve)})
    found = describe(path)
    np.testing.assert_allclose(values(path), [np.polyval([4, 3, 2, 1], X) / 1e3])
    assert found["sample_interval_s"] is None
    assert [name for name in others if f"g/{name}" not in " ".join(found["notes"])] == []
    save_tdms(path, *({"v": (X, {"wf_increment": dt})} for dt in (1e-6, 2e-6)))
    assert "wf_increment of 'v' changes" in refusal(path)
    save_tdms(path, {"v": (X, {"NI_Scale[0]_Scale_Type": "Novel"})})
    assert "scales is of an unknown kind" in refusal(path)


def test_tdms_names_its_extra(path, monkeypatch):
    write_tdms(path, CODES, 1, 0, 1e6)
    monkeypatch.setitem(sys.modules, "nptdms.log", None)
    assert "labapp[tdms]" in refusal(path)


def test_sbench_opens_by_either_name_and_needs_both(path):
    header = path.with_name("trace_binheader.txt")
    write_sbench(path, CODES[[0, 2, 1, 3]], 1, 0, 1e6, "i1", RawDataFormat=0x20000)
    assert values(header) == values(path) == CODES.tolist()
    for more, words in (
        ({"NumAChannels": 0}, "logic"),
        ({"XUnit": "Hz"}, "spectrum"),
        ({"LenH": 1}, "cut short"),
        ({"LenL": 100}, "too long"),
    ):
        write_sbench(path, CODES, 1, 0, 1e6, **more)
        assert words in refusal(path)
    write_sbench(path, CODES, 1, 0, 1e6)
    header.write_bytes(header.read_bytes()[:-3])
    assert "last line has no end" in refusal(path)
    aside = path.rename(path.with_name("alone.bin"))
    assert "copy trace.bin" in refusal(header)
    assert "alone_binheader.txt" in refusal(aside)


def test_wav_of_pythons_own_writer(path):
    for width, count in itertools.product((1, 3), (1, 3)):
        codes = CODES[:count, :199] + 128 if width == 1 else CODES[:count, :199] * 60_001
        with wave.open(str(path), "wb") as file:
            file.setparams((count, width, 48000, 0, "NONE", ""))
            words = np.ascontiguousarray(codes.T, "<i4").view("u1").reshape(-1, 4)
            file.writeframes(words[:, :width].tobytes())
        assert values(path) == codes.tolist()


@pytest.mark.parametrize(
    ("start", "lie", "words"),
    [(20, b"\7", "compressed"), (24, b"\1", "contradicts"), (4, b"\x30\0", "broken off")],
)
def test_a_wav_header_must_fit_its_samples(path, start, lie, words):
    write_wav(path, CODES, 1, 0, 1e6)
    whole = path.read_bytes()
    path.write_bytes(whole[:start] + lie + whole[start + len(lie) :])
    assert words in refusal(path)
