import json
import struct
import tracemalloc
import zlib
from functools import partial

import h5py
import numpy as np
import pytest

from procedures.errors import InputError
from procedures.formats.scope_files.opening import open_recording
from procedures.formats.scope_files.recording import unrounded
from procedures.offline.inspection import describe
from tests.scope_writers import (
    damaged,
    save_mat,
    write_bin,
    write_h5,
    write_isf,
    write_mat,
    write_rohde_schwarz,
    write_trc,
    write_wfm,
)

CODES = np.random.default_rng(1).integers(-120, 120, (12, 150)).astype(np.int16)
SCALE, OFFSET, RATE = 2e-3, 0.25, 2.5e9
VOLTS = CODES * SCALE + OFFSET


def write_npy(path, codes, scale, offset, rate):
    with path.open("wb") as file:
        np.save(file, codes * scale + offset)


def write_sigmf(path, codes, scale, offset, rate):
    path.write_text(json.dumps({"global": {"core:datatype": "ri16_le", "core:sample_rate": rate}}))
    codes.tofile(path.with_suffix(".sigmf-data"))


SEGMENTED = {
    "trc": write_trc,
    "trc 8 bit": partial(write_trc, dtype="<i1", text=b"a remark"),
    "trc big-endian": partial(write_trc, dtype=">i2"),
    "wfm": write_wfm,
    "wfm 1": partial(write_wfm, version=1, dtype=">i2"),
    "wfm 2": partial(write_wfm, version=2, dtype="<i1"),
    "wfm float": partial(write_wfm, dtype="<f4"),
    "bin": write_bin,
    "bin with a longer header": partial(write_bin, magic=b"RG01", length=144),
    "bin 64 bit": partial(write_bin, magic=b"RG03"),
    "h5": write_h5,
    "h5 float": partial(write_h5, dtype="<f4", compression="gzip"),
    "r&s": write_rohde_schwarz,
    "r&s 8 bit": partial(write_rohde_schwarz, dtype="<i1"),
    "r&s float": partial(write_rohde_schwarz, dtype="<f4"),
}
VERSIONS = ("4", "6", "7", "7.3")
ALL = SEGMENTED | {
    "isf": write_isf,
    "isf little-endian": partial(write_isf, dtype="<i2"),
    "isf 8 bit": partial(write_isf, dtype=">i1"),
    **{f"mat {version}": partial(write_mat, version=version) for version in VERSIONS},
}
FAMILIES = {
    name: ALL[name]
    for name in ("trc", "wfm", "isf", "bin", "h5", "r&s", *(f"mat {v}" for v in VERSIONS))
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "trace.bin"  # whatever the format, since content decides


def built(path, write, codes=CODES[0]):
    write(path, codes, SCALE, OFFSET, RATE)
    return path


def volts(channel):
    return np.array([segment[:] for segment in channel.segments]) * channel.scale + channel.offset


def patch(path, offset, data):
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(data)


def refusal(path):
    with pytest.raises(InputError) as error:
        describe(path)
    assert path.name in str(error.value)
    return str(error.value)


@pytest.mark.parametrize("index", range(25))
def test_real_files_give_the_manifest(cli, reference, index):
    folder = reference / "scope-files"
    manifest = json.loads((folder / "manifest.json").read_text())
    assert len(manifest) == 25
    expected = manifest[index]
    outcome = cli("inspect", folder / expected["file"], "--json")
    assert outcome.status == 0, outcome.err
    found, close = outcome.json, 1e-6 * expected["std"]
    if not expected["format"].startswith("csv"):
        assert found["format"] == expected["format"]
    assert (found["segments"], found["samples"]) == (expected["segments"], expected["samples"])
    assert len(found["channels"]) == expected["channels"]
    assert found["sample_interval_s"] == pytest.approx(expected["dt"], rel=1e-7, abs=0)
    for key in ("mean", "std"):
        assert found["channels"][0][key] == pytest.approx(expected[key], abs=close)
    first = volts(open_recording(folder / expected["file"]).channels[0])[0, :3].real
    assert first == pytest.approx(expected["first"], rel=1e-6, abs=close)


@pytest.mark.parametrize("name", ALL)
def test_built_files_give_their_volts_and_segments(path, name):
    for rows in (1, 12) if name in SEGMENTED else (1,):
        recording = open_recording(built(path, ALL[name], CODES[:rows]))
        (channel,) = recording.channels
        assert recording.sample_interval_s == 1 / RATE
        assert channel.unit == "V"
        np.testing.assert_allclose(volts(channel), VOLTS[:rows], atol=1e-7)
        if not name.startswith("bin") and "float" not in name and name != "mat 4":
            assert channel.segments[-1][7:40].dtype.kind == "i"
            np.testing.assert_array_equal(channel.segments[-1][7:40], CODES[rows - 1, 7:40])


@pytest.mark.parametrize("name", FAMILIES)
def test_a_long_file_is_not_loaded(path, name):
    codes = np.resize(CODES[0], 20_000_000 if name == "mat 7" else 2_000_000)
    built(path, FAMILIES[name], codes)
    tracemalloc.start()
    try:
        (channel,) = open_recording(path).channels
        end = channel.segments[0][codes.size - 1000 :]
        assert tracemalloc.get_traced_memory()[1] < codes.nbytes / 2
    finally:
        tracemalloc.stop()
    np.testing.assert_allclose(
        end * channel.scale + channel.offset, codes[-1000:] * SCALE + OFFSET, atol=1e-7
    )


def test_two_billion_samples_are_within_the_limits(path):
    built(path, partial(write_trc, dtype="<i1"))
    patch(path, 11 + 60, struct.pack("<I", 2 * 10**9))
    patch(path, 11 + 116, struct.pack("<I", 2 * 10**9))
    patch(path, 11 + 346 + 2 * 10**9 - 1, b"\7")  # a sparse file
    (segment,) = open_recording(path).channels[0].segments
    assert (len(segment), segment[-2:].tolist()) == (2 * 10**9, [0, 7])
    path.unlink()


def test_only_a_rounded_interval_is_snapped():
    for interval_s in (1e-9, 1 / 3e9, 1 / 3.125e9, 1 / 256e9, 7e-9):
        assert unrounded(float(np.float32(interval_s))) == pytest.approx(
            interval_s, rel=1e-15, abs=0
        )
    for interval_s in (1.00000001e-9, float(np.nextafter(np.float32(1e-9), np.float32(1)))):
        assert unrounded(interval_s) == interval_s


def test_lecroy_is_found_after_bytes_that_are_no_text(path):
    path.write_bytes(b"\xe9\xff\x80" + built(path, write_trc).read_bytes())
    np.testing.assert_allclose(volts(open_recording(path).channels[0]), VOLTS[:1], atol=1e-7)


def test_short_lecroy_data_name_both_sizes(path):
    whole = built(path, write_trc, CODES).read_bytes()
    path.write_bytes(whole[:-100])
    assert f"{len(whole)} bytes, and {path.name} has {len(whole) - 100}" in refusal(path)


def test_tektronix_signature_has_its_colon(path):
    assert built(path, write_wfm).read_bytes()[2:10] == b":WFM#003"
    assert describe(path)["format"] == "tektronix-wfm"
    patch(path, 2, b"WFM#003 ")
    assert "format is unknown" in refusal(path)


def test_a_second_isf_curve_is_not_taken_for_samples(path):
    path.write_bytes(built(path, write_isf).read_bytes() * 2)
    np.testing.assert_allclose(volts(open_recording(path).channels[0]), VOLTS[:1])


def test_false_rigol_metadata_are_refused(path):
    write = partial(write_bin, magic=b"RG01")
    patch(built(path, write), 12 + 12, struct.pack("<I", 1000))
    assert "contradicts" in refusal(path)
    path.write_bytes(built(path, write).read_bytes() + bytes(4000))
    assert "cannot be trusted" in refusal(path)


def test_sigmf_integers_stay_codes(path):
    (channel,) = open_recording(built(path, write_sigmf)).channels
    assert (channel.unit, volts(channel).tolist()) == ("", CODES[:1].tolist())


@pytest.mark.parametrize(
    ("write", "offset", "data", "word"),
    [
        (write_trc, 11 + 316, b"\x09", "peak-detect"),
        (write_trc, 11 + 316, b"\x06", "envelope"),
        (write_trc, 11 + 244, b"Hz", "against Hz"),
        (write_trc, 11 + 16, b"LECROY_1_0", "LECROY_1_0"),
        (write_wfm, 244, b"\1", "peak-detect"),
        (write_wfm, 2000, b"tekmeta!\1\0\0\0\7\0\0\0IQ_span", "IQ pairs"),
        (write_wfm, 122, b"\6", "logic"),
        (partial(write_isf, points="ENV"), 0, b"", "envelope"),
        (partial(write_bin, kinds=(2, 3)), 0, b"", "peak-detect"),
        (partial(write_rohde_schwarz, InterleavedTraceCount=2), 0, b"", "envelope"),
    ],
)
def test_what_is_no_plain_trace_is_refused(path, write, offset, data, word):
    patch(built(path, write), offset, data)
    assert word in refusal(path)


def test_rohde_schwarz_opens_by_either_name_and_needs_both(path):
    payload = built(path, write_rohde_schwarz).with_suffix(".Wfm.bin")
    payload = payload.rename(path.with_name("TRACE.WFM.BIN"))
    assert describe(payload) == describe(path)
    path.unlink()
    assert "copy TRACE.bin" in refusal(payload)


@pytest.mark.parametrize("case", ["link", "storage", "unwritten"])
def test_hdf5_samples_must_lie_in_the_file(path, case):
    other = built(path.with_name("other.h5"), write_h5)
    name = "Waveforms/Channel 2/Channel 2Data"
    with h5py.File(built(path, write_h5), "r+") as file:
        del file[name]
        if case == "link":
            file[name] = h5py.ExternalLink(other, name)
        elif case == "storage":
            file.create_dataset(name, (100,), "i2", external=[(other, 0, 200)])
        else:
            file.create_dataset(name, (2**35,), "i2", chunks=(2**20,))
    assert ("holds fewer" if case == "unwritten" else "in the file itself") in refusal(path)


@pytest.mark.parametrize("version", VERSIONS)
def test_a_users_matlab_file(path, version):
    x, p, times = *VOLTS[:2], np.arange(150) / RATE - 1e-8
    for variables, expected, interval_s in (
        ({"x": x, "note": "a remark", "band": [1.0, 2.0]}, [x], None),
        ({"x": x[:, None], "y": p, "Fs": RATE}, [x, p], 1 / RATE),
        ({"t": times, "v": x}, [x], 1 / RATE),
        ({"time_ns": times * 1e9, "v": VOLTS[:2]}, [x, p], 1 / RATE),
        ({"v": VOLTS[:2].T, "dt": 1 / RATE, "time": times}, [x, p], 1 / RATE),
    ):
        save_mat(path, variables, version)
        recording = open_recording(path)
        assert recording.sample_interval_s == (
            interval_s and pytest.approx(interval_s, rel=1e-12, abs=0)
        )
        np.testing.assert_array_equal([volts(c)[0] for c in recording.channels], expected)
    for variables, word in (
        ({"v": x, "t": times, "fs": 1e9}, "keep only the right one"),
        ({"v": x, "t": times + 1e-8 * (times > 0)}, "even steps"),
        ({"fs": 1e9}, "no vector"),
        ({"data": x, "waveformType": "IQ"}, "IQ"),
    ):
        save_mat(path, variables, version)
        assert word in refusal(path)


@pytest.mark.parametrize("version", VERSIONS[:3])
def test_complex_matlab_samples_stay_complex(path, version):
    save_mat(path, {"z": VOLTS[0] + 1j * VOLTS[1]}, version)
    np.testing.assert_array_equal(
        volts(open_recording(path).channels[0])[0], VOLTS[0] + 1j * VOLTS[1]
    )


def test_a_compressed_matlab_variable_cannot_lie_about_its_size(path):
    save_mat(path, {"v": VOLTS[0]}, "6")
    data = bytearray(path.read_bytes())
    struct.pack_into("<I", data, 128 + 36, 2**31)
    packed = zlib.compress(data[128:])
    path.write_bytes(data[:128] + struct.pack("<2I", 15, len(packed)) + packed)
    assert "declares 2147483648 samples" in refusal(path)


@pytest.mark.parametrize("name", [*FAMILIES, "npy", "sigmf"])
def test_damage_ends_in_a_clear_error_or_a_valid_read(path, name):
    write = (FAMILIES | {"npy": write_npy, "sigmf": write_sigmf})[name]
    built(path, write, CODES[:3] if name in SEGMENTED else CODES[0])
    files = {file: file.read_bytes() for file in sorted(path.parent.iterdir())}
    rng, errors, trials = np.random.default_rng(7), [], 100
    describe(path)  # imports are not to be counted
    tracemalloc.start()
    try:
        for trial in range(trials):
            file = list(files)[trial % len(files)]
            file.write_bytes(damaged(files[file], rng))
            try:
                found = describe(path)
            except InputError as error:
                errors.append(str(error))
            else:
                assert 0 < found["samples"] * found["segments"] <= sum(map(len, files.values()))
            file.write_bytes(files[file])
        assert tracemalloc.get_traced_memory()[1] < 2**25
    finally:
        tracemalloc.stop()
    assert errors
    assert all("trace." in error and "()" not in error for error in errors)


@pytest.mark.parametrize("name", FAMILIES)
def test_a_cut_file_never_gives_part_of_its_samples(path, name):
    built(path, FAMILIES[name], CODES if name in SEGMENTED else CODES[0])
    file = path.with_suffix(".Wfm.bin") if name == "r&s" else path
    data = file.read_bytes()
    for share in (0.3, 0.6, 0.9):
        file.write_bytes(data[: int(share * len(data))])
        refusal(path)
