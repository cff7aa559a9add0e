"""Captures after a kill, a full disk or damage, and the sample of each format version."""

import dataclasses
import json
import os
import signal
import stat
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest

from instruments.simulated import channel
from procedures import InputError, open_capture, reprocess
from procedures.bench.loading import with_settings
from procedures.capture import layout
from procedures.capture.chunks import read_chunk
from procedures.capture.writer import CaptureWriter
from procedures.offline.recovery import recover
from procedures.offline.viewing import view_of

ROOT = Path(__file__).parents[3]
SAMPLE = ROOT / "data" / "capture-v1.h5"
FRAME = 5  # the sample's data frame
linux = pytest.mark.skipif(sys.platform != "linux", reason="needs fork and RLIMIT_FSIZE")


def python(*arguments):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=120)


def numbers(result):
    return result.as_json() | {"capture": None}


@pytest.fixture
def copy(tmp_path):
    path = tmp_path / "run.h5"
    path.write_bytes(SAMPLE.read_bytes())
    return path


def chunk(path, name, number):
    with h5py.File(path) as file:
        info = file[name].id.get_chunk_info_by_coord((number, *[0] * (file[name].ndim - 1)))
    return info.byte_offset, info.size


def flip(path, offset):
    data = bytearray(path.read_bytes())
    data[offset] ^= 1
    path.write_bytes(data)


def assert_recovers(cli, path):
    before = path.read_bytes()
    outcome = cli("recover", path, "--json")
    assert outcome.status == 0
    assert path.read_bytes() == before
    new = Path(outcome.json["capture"])
    assert os.name != "posix" or stat.S_IMODE(new.stat().st_mode) == 0o600
    with h5py.File(new) as file:
        count = len(file["records"][:])
        assert [len(file[name][:]) for name in ("adc/codes", "bob/quadratures")] == [count] * 2
    assert numbers(reprocess(new)) == numbers(reprocess(path))
    return outcome


@pytest.mark.parametrize("version", range(1, layout.VERSION + 1))
def test_a_capture_of_each_version_still_gives_its_result(version):
    path = ROOT / "data" / f"capture-v{version}.h5"
    expected, result = json.loads(path.with_suffix(".json").read_text()), reprocess(path)
    found = result.as_json()
    for key in ("frames", "frames_rejected", "samples"):
        assert found[key] == expected[key]
    for key in ("modulation_variance", "electronic_noise"):
        assert found[key] == pytest.approx(expected[key], rel=2e-3)
    pairs = zip([found, *found["subchannels"]], [expected, *expected["subchannels"]], strict=True)
    for now, then in pairs:
        assert now.get("selected") == then.get("selected")
        for key in ("transmittance", "excess_noise"):
            error = then[f"{key}_stderr"]
            assert now[key] == pytest.approx(then[key], abs=0.1 * error)
            assert now[f"{key}_stderr"] == pytest.approx(error, rel=0.03)

    with open_capture(path) as capture:
        truth = capture.setup.bench.simulation
    used_hz = result.column("frequency_hz")[result.column("selected")]
    for key in ("transmittance", "excess_noise"):
        true = getattr(channel, key)(truth, used_hz).mean()
        assert found[key] == pytest.approx(true, abs=3 * found[f"{key}_stderr"])


@linux
def test_real_kills_and_size_caps_lose_no_finished_record():
    done = python(ROOT / "benchmarks" / "crashes.py", "--kills", 4, "--caps", 3)
    assert done.returncode == 0, done.stderr
    rows = {line[:46].strip(): line[46:].split() for line in done.stdout.splitlines()}
    assert rows["Finished records lost"] == ["0", "0"]
    assert min(map(int, rows["Records finished"])) > 0


FULL_DISK = """
import resource, sys
from pathlib import Path
from benchmarks.crashes import SHORT
from procedures import RunError, load_bench
from procedures.base import perform
from procedures.calibration_run import CalibrationRun
from procedures.offline.recovery import recover
from tests.support import assert_safe

class Capped(CalibrationRun):
    def measure(self, steps):
        self.world = self.rig.simulated.world
        resource.setrlimit(resource.RLIMIT_FSIZE, (cap, resource.RLIM_INFINITY))
        super().measure(steps)

folder = Path(sys.argv[1])
for cap in (1_200_000, 4000):
    procedure = Capped(load_bench(None, SHORT), folder / f"{cap}.h5", 1)
    try:
        perform(procedure)
    except RunError as error:
        print(error)
    assert_safe(procedure.world)
resource.setrlimit(resource.RLIMIT_FSIZE, (500_000, resource.RLIM_INFINITY))
try:
    recover(folder / "1200000.h5", folder / "copy.h5")  # in the process that failed to write it
except RunError as error:
    print(error)
"""


@linux
def test_a_full_disk_ends_with_a_clear_error_and_a_safe_bench(cli, tmp_path):
    done = python("-c", FULL_DISK, tmp_path)
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.count("is the disk full?") == 3
    (path,) = tmp_path.iterdir()
    described = cli("inspect", path, "--json").json
    assert described["status"] == "failed"
    assert f"Its {sum(described['records'].values())} finished records" in done.stdout
    with open_capture(path) as capture:
        assert view_of(capture).result.measured
    assert_recovers(cli, path)


KILLED = """
import os, signal, sys
from pathlib import Path
from procedures import open_capture
from procedures.capture.writer import CaptureWriter, _create_hdf5

folder, sample = Path(sys.argv[1]), open_capture(sys.argv[2])
unbegun = _create_hdf5(folder / "unbegun.h5", 1)
bare, writer = (CaptureWriter(folder / name, sample.setup) for name in ("bare.h5", "run.h5"))
for number in range(len(sample)):
    writer.append(sample.record(number), sample.reception(number))
os.kill(os.getpid(), signal.SIGKILL)
"""


@linux
def test_a_killed_capture_opens_directly_and_its_copy_opens_anywhere(cli, tmp_path):
    assert python("-c", KILLED, tmp_path, SAMPLE).returncode == -signal.SIGKILL
    path = tmp_path / "run.h5"
    with pytest.raises(OSError, match="open for write"):
        h5py.File(path)
    with open_capture(path) as capture:
        result = view_of(capture).result
    assert result.transmittance == reprocess(SAMPLE).transmittance
    assert "cut off" in result.warnings[-1]
    assert "cut off" in assert_recovers(cli, path).err

    for command in ("reprocess", "inspect", "recover"):
        assert "before the first record" in cli(command, "unbegun.h5").err
    assert "no usable data frame" in cli("reprocess", "bare.h5").err
    assert "no finished record" in cli("recover", "bare.h5").err
    assert cli("inspect", "bare.h5", "--json").json["records"] == {}


@pytest.mark.parametrize("name", ["adc/codes", "alice/symbols", "alice/variance", "records"])
@pytest.mark.parametrize("zeroed", [False, True])
def test_a_damaged_frame_is_named_and_left_out(cli, copy, name, zeroed):
    offset, size = chunk(copy, name, FRAME)
    flip(copy, offset + size // 2)
    if zeroed:
        with copy.open("r+b") as file:
            file.seek(offset)
            file.write(bytes(size))
    result = reprocess(copy)
    (rejection,) = result.rejections
    assert (rejection.record, result.frames_rejected) == (FRAME, 1)
    assert f"/{name}" in rejection.reason
    assert [lost["record"] for lost in assert_recovers(cli, copy).json["damaged"]] == [FRAME]


def test_damaged_quadratures_are_rebuilt_from_the_codes(cli, copy):
    flip(copy, chunk(copy, "bob/quadratures", FRAME)[0])
    done = assert_recovers(cli, copy).json
    assert (done["damaged"], done["rebuilt"]) == ([], [FRAME])
    with h5py.File(done["capture"]) as new, h5py.File(SAMPLE) as old:
        rebuilt, stored = (file["bob/quadratures"][FRAME] for file in (new, old))
    assert np.abs(rebuilt - stored).max() < 0.05 * stored.std()


def test_a_flipped_bit_anywhere_is_noticed_or_harmless(copy):
    """HDF5's own blocks are among the places: reading a bad one again must come to an end."""
    data, whole = SAMPLE.read_bytes(), numbers(reprocess(SAMPLE))
    blocks = [data.index(mark) + 20 for mark in (b"OHDR", b"EAHD", b"EAIB")]
    settings = [data.index(b'"efficiency": 0.') + 16, data.index(b"prefix_samples") + 40]
    outcomes = set()
    for offset in [*blocks, *settings, *np.random.default_rng(1).integers(14000, size=15)]:
        copy.write_bytes(data)
        flip(copy, offset)
        try:
            result = reprocess(copy)
        except InputError:
            outcomes.add("refused")
            continue
        assert offset not in settings
        notes = [*result.warnings, *(rejection.reason for rejection in result.rejections)]
        # Format 1 says only in its log that it was seeded. Without that, it is still not secret.
        assert result.seeded is not False
        assert numbers(result) | {"seeded": True} == whole or any(
            "damaged" in n or "cut off" in n for n in notes
        )
        outcomes.add("read")
    assert outcomes == {"refused", "read"}


def replace(file, name, *arguments, **options):
    del file[name]
    file.create_dataset(name, *arguments, **options)


def link_out(file):
    del file["adc"]
    file["adc"] = h5py.ExternalLink(str(SAMPLE), "adc")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: f.attrs.modify("format_version", layout.VERSION + 1), "Upgrade labapp"),
        (lambda f: f.attrs.pop("format"), "not a labapp capture"),
        (lambda f: f.attrs.modify("sample_rate_hz", 2.6e9), "damaged"),
        (lambda f: f.attrs.modify("record_samples", 2**60), "damaged"),
        (lambda f: f["frame_plan"].attrs.modify("guard_symbols", 9), "damaged"),
        (lambda f: replace(f, "bench", (2**40,), "u1"), "damaged"),
        (lambda f: replace(f, "status", (1,), "S2000000000"), "damaged"),
        (lambda f: replace(f, "log", (2**40,), "u1", chunks=(2**31,)), "damaged"),
        (lambda f: replace(f, "records", (2**40,), "S1000", chunks=(1,)), "damaged"),
        (link_out, "damaged"),
    ],
)
def test_a_changed_description_is_refused(cli, copy, change, message):
    with h5py.File(copy, "r+") as file:
        change(file)
    for command in ("reprocess", "recover"):
        outcome = cli(command, copy)
        assert outcome.status == 2
        assert message in outcome.err


@pytest.mark.parametrize("size", [0, 20, 3000, 500_000, -1])
def test_a_truncated_file_is_refused(cli, copy, size):
    copy.write_bytes(SAMPLE.read_bytes()[:size])
    for command in ("reprocess", "inspect"):
        outcome = cli(command, copy)
        assert outcome.status == 2
        assert ("incomplete" if size else "empty") in outcome.err


def test_recover_saves_the_start_of_a_truncated_file(cli, copy):
    copy.write_bytes(SAMPLE.read_bytes()[: chunk(SAMPLE, "adc/codes", FRAME + 1)[0] + 100])
    assert f"Record {FRAME + 1} (unknown) is left out" in cli("recover", copy, "-o", "new.h5").out
    assert reprocess("new.h5").measured
    assert "never overwritten" in cli("recover", copy, "-o", copy).err


def test_a_foreign_file_is_refused(cli, copy):
    copy.write_text("Time,Volts\n")
    assert "not a labapp capture" in cli("recover", copy).err


def test_recover_warns_of_a_file_that_grows_meanwhile(copy, tmp_path):
    os.utime(copy, (0, 0))
    done = recover(copy, tmp_path / "new.h5", lambda _: copy.touch())
    assert "still being recorded" in done.warnings[0]


def test_a_capture_without_codes_is_recovered_too(tmp_path):
    path = tmp_path / "run.h5"
    with open_capture(SAMPLE) as sample:
        bench = with_settings(sample.setup.bench, {"run.store_raw": False})
        writer = CaptureWriter(path, dataclasses.replace(sample.setup, bench=bench))
        for number in range(len(sample)):
            writer.append(sample.record(number), sample.reception(number))
        writer.close("finished")
    flip(path, chunk(path, "noise/spectra", 0)[0])
    done = recover(path, tmp_path / "new.h5")
    assert [lost.record for lost in done.damaged] == [0]
    assert reprocess(path).measured
    assert numbers(reprocess(done.capture)) == numbers(reprocess(path))


@pytest.mark.parametrize("size", [1, 255, 256, 257, 70_001])
def test_our_checksum_is_hdf5s(tmp_path, size):
    rows = np.stack([np.random.default_rng(size).integers(0, 2**16, size), np.full(size, 65535)])
    with h5py.File(tmp_path / "sums.h5", "w") as file:
        stored = file.create_dataset(
            "rows", data=rows.astype("<u2"), chunks=(1, size), fletcher32=True
        )
        for number, row in enumerate(rows):
            assert np.array_equal(read_chunk(stored, number)[0], row)
        spoilt = bytearray(stored.id.read_direct_chunk((0, 0))[1])
        spoilt[size] ^= 4
        stored.id.write_direct_chunk((0, 0), spoilt)
        with pytest.raises(ValueError, match="checksum"):
            read_chunk(stored, 0)
