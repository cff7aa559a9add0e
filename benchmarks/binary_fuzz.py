"""Cut and alter files of each container format, and count how reading them ends.

    python -m benchmarks.binary_fuzz [CASES [FORMAT ...]]

Each format runs in a process of its own, so that a crash or a hang of a library shows. Only .npz
has a checksum: elsewhere a changed sample, scale or name is a valid file, and counts as "changed".
A cut file must be refused, unless it ends between two writes of TDMS.
"""

import faulthandler
import resource
import subprocess
import sys
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import numpy as np

from procedures.errors import InputError
from procedures.formats.scope_files.opening import naming, open_recording
from procedures.offline.inspection import describe
from tests.scope_writers import CONTAINERS, damaged

HANG_S, MAX_MB = 10, 500


def contents(path: Path) -> tuple[float | None, list[list[float]]]:
    recording = open_recording(path)
    with naming(path), np.errstate(all="ignore"):
        describe(path)
        values = [(c.segments[0][:] * c.scale + c.offset).tolist() for c in recording.channels]
    return recording.sample_interval_s, values


def fuzz(name: str, cases: int, folder: Path) -> bool:
    rng, path, outcomes = np.random.default_rng(16), folder / "trace.bin", Counter[str]()
    codes = rng.integers(-120, 120, (1 if "tektronix" in name else 2, 250))
    CONTAINERS[name](path, codes, 2e-3, 0.25, 1e6)
    files = [(file, file.read_bytes()) for file in sorted(folder.iterdir())]
    clean = contents(path)
    for case in range(cases):
        file, whole = files[case % len(files)]
        file.write_bytes(data := damaged(whole, rng))
        faulthandler.dump_traceback_later(HANG_S, exit=True)
        try:
            found = contents(path)
        except InputError:
            outcome = "refused"
        else:
            is_cut = len(data) < len(whole)
            outcome = "same" if found == clean else "changed"
            if outcome == "changed" and is_cut and whole[len(data) :].startswith(b"TDSm"):
                outcome = "cut between writes"
            elif outcome == "changed" and (is_cut or name.startswith("npz")):
                outcome = "WRONG"
        outcomes[outcome] += 1
        file.write_bytes(whole)
    faulthandler.cancel_dump_traceback_later()
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"{name:24} {peak_mb:4.0f} MB  {dict(sorted(outcomes.items()))}", flush=True)
    return peak_mb < MAX_MB and "WRONG" not in outcomes


def main() -> int:
    cases, *names = sys.argv[1:] or ["2000"]
    if len(names) == 1:
        faulthandler.enable()
        warnings.simplefilter("error")
        with tempfile.TemporaryDirectory() as folder:
            return not fuzz(names[0], int(cases), Path(folder))
    command = [sys.executable, "-m", "benchmarks.binary_fuzz", cases]
    failed = [name for name in names or CONTAINERS if subprocess.run([*command, name]).returncode]
    print(f"Failed: {failed}" if failed else "No failure.")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
