"""Kill runs at random moments, cap the file size of others, and count the finished records lost.

Each run is `labapp run` on the simulated bench, forked from this warmed-up process. It sends a
checksum of every record that its writer has finished, and the file must give each one back.
Needs Linux.
"""

import argparse
import gc
import os
import resource
import signal
import struct
import sys
import tempfile
import time
import traceback
import zlib
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np
import rich.progress  # noqa: F401  (so that no run has to)

from labapp.cli import main as labapp
from procedures import InputError, load_bench, open_capture, reprocess, run
from procedures.capture.reader import DamagedRecord
from procedures.capture.writer import CaptureWriter
from procedures.offline.inspection import describe
from procedures.offline.recovery import recover

SHORT = [
    "frame.duration_s=1.7e-5",
    "frame.pilot_symbols=8",
    "transmitter.subcarriers=16",
    "transmitter.spacing_hz=7.8125e6",
    "scope.max_delay_s=4e-6",
    "receiver.lo_offset_hz=4e8",
    "pilots.frames=1",
    "run.frames=3",
    "modulator.ramp_v_per_s=1e6",
]
WORD = struct.Struct("<q")
WRITING = -1  # sent before a record is written; its checksum follows once it is finished


@dataclass(frozen=True)
class Ending:
    status: int
    errors: str
    checksums: list[int]
    was_writing: bool


def checksum(record):
    parts = [trace.codes.astype("<i2") for trace in record.traces]
    parts += [record.sent.symbols.astype("<c8")] if record.sent else []
    return zlib.crc32(b"".join(part.tobytes() for part in parts))


def child(path, words, errors, cap_bytes):
    """Run the command, and never return."""
    append, status = CaptureWriter.append, 70

    def acknowledged(writer, record, reception):
        finished = WORD.pack(checksum(record))
        os.write(words, WORD.pack(WRITING))
        append(writer, record, reception)
        os.write(words, finished)

    try:
        CaptureWriter.append = acknowledged
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        os.dup2(errors, 2)
        sys.stdout, sys.stderr = os.fdopen(1, "w"), os.fdopen(2, "w", buffering=1)
        if cap_bytes:
            resource.setrlimit(resource.RLIMIT_FSIZE, (cap_bytes, cap_bytes))
        labapp(["run", "-o", str(path), *(f"--set={setting}" for setting in SHORT)])
    except SystemExit as exit_:
        status = exit_.code or 0
    except BaseException:
        traceback.print_exc()
    finally:
        gc.collect()
        os._exit(status)


def crash(path, cap_bytes=0, records=0, delay_s=0.0):
    """Run under a cap; or kill the run `delay_s` after it begins to write record `records`."""
    (words, words_in), (errors, errors_in) = os.pipe(), os.pipe()
    if not (pid := os.fork()):
        child(path, words_in, errors_in, cap_bytes)
    os.close(words_in)
    os.close(errors_in)
    with os.fdopen(words, "rb") as pipe, os.fdopen(errors) as stderr:
        data = b""
        if not cap_bytes:
            if records:
                data = pipe.read(WORD.size * (2 * records - 1))
            else:
                deadline_s = time.monotonic() + 30
                while not path.exists() and time.monotonic() < deadline_s:
                    time.sleep(2e-4)
            time.sleep(delay_s)
            os.kill(pid, signal.SIGKILL)
        sent = [word for (word,) in WORD.iter_unpack(data + pipe.read())]
        message = stderr.read()
    status = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
    finished = [word for word in sent if word != WRITING]
    return Ending(status, message, finished, sent[-1:] == [WRITING])


def lost(path, checksums):
    """Return how many of the acknowledged records a file does not give back."""
    found = 0
    try:
        with open_capture(path) as capture:
            for number, expected in enumerate(checksums[: len(capture)]):
                capture.reception(number)
                found += checksum(capture.record(number)) == expected
    except (InputError, DamagedRecord):
        pass
    return len(checksums) - found


def judge(path, ending):
    counts = Counter(runs=1, acknowledged=len(ending.checksums), writing=ending.was_writing)
    counts["lost"] = lost(path, ending.checksums)
    counts["empty"] = not ending.checksums
    counts["unclear"] = "Traceback" in ending.errors or not (
        ending.status == -signal.SIGKILL or (ending.status == 1 and "disk full" in ending.errors)
    )
    if ending.checksums and not counts["lost"]:
        copy = path.with_name("copy.h5")
        damaged = recover(path, copy).damaged
        with h5py.File(copy) as file:
            rows = len(file["records"][:])
        counts["wrong"] = bool(
            damaged
            or lost(copy, ending.checksums)
            or sum(describe(path)["records"].values()) != rows
            or reprocess(path).as_json() | {"capture": str(copy)} != reprocess(copy).as_json()
        )
        copy.unlink()
    if counts["lost"] or counts["unclear"] or counts["wrong"]:
        print(f"Failed: {dict(counts)}, exit {ending.status}\n{ending.errors}", file=sys.stderr)
    path.unlink(missing_ok=True)
    return counts


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--caps", type=int, default=20)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    rng, killed, capped = np.random.default_rng(options.seed), Counter(), Counter()
    with tempfile.TemporaryDirectory() as folder:
        tempfile.tempdir = folder  # killed runs cannot tidy up
        whole, path = Path(folder) / "whole.h5", Path(folder) / "run.h5"
        run(load_bench(None, SHORT), whole)
        with open_capture(whole) as capture:
            count = len(capture)
        for _ in range(options.kills):
            # From 0.1 to 30 ms, even in the logarithm, so that many kills land within a write.
            records, delay_s = int(rng.integers(count - 1)), 10 ** rng.uniform(-4, -1.5)
            killed.update(judge(path, crash(path, records=records, delay_s=delay_s)))
        for _ in range(options.caps):
            cap_bytes = int(rng.uniform(0.01, 0.98) * whole.stat().st_size)
            capped.update(judge(path, crash(path, cap_bytes)))
    titles = {
        "runs": "Runs",
        "writing": "Stopped while writing a record",
        "empty": "Stopped before the first record",
        "acknowledged": "Records finished",
        "lost": "Finished records lost",
        "wrong": "Recovered copies that differ",
        "unclear": "Other endings than the kill or a clear error",
    }
    print(f"{'':46}{'killed':>8}{'capped':>8}")
    for key, title in titles.items():
        print(f"{title:46}{killed[key]:8d}{capped[key]:8d}")
    sys.exit(any(killed[key] + capped[key] for key in ("lost", "wrong", "unclear")))


if __name__ == "__main__":
    main()
