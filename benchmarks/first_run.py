"""Print how much longer a first `labapp run` takes than a later one, against release 87cf321.

It takes a few minutes, and wants two idle cores.
"""

import io
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

RELEASE = "87cf321"
ROOT = Path(__file__).resolve().parents[1]


def extra_seconds(tree: Path) -> float:
    """Return the time of a run with an empty cache of kernels, less that of the next run."""
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"PYTHONPATH": str(tree), "NUMBA_CACHE_DIR": f"{folder}/numba"}
        # Python's own compiling must not count for one tree alone.
        environment["PYTHONDONTWRITEBYTECODE"] = "1"

        def run(name: str) -> float:
            arguments = "run", "--seed", "1", "--frames", "1", "-o", f"{folder}/{name}.h5"
            began = time.perf_counter()
            subprocess.run(
                [sys.executable, "-m", "labapp", *arguments],
                cwd=tree,
                env=environment,
                capture_output=True,
                check=True,
            )
            return time.perf_counter() - began

        return run("first") - run("later")


def first_run_ratio(old: Path | None = None, rounds: int = 3) -> float:
    """Return the median of this tree's extra time over that of `old`, by default the release."""
    with tempfile.TemporaryDirectory() as folder:
        if old is None:
            old = Path(folder)
            archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
            with tarfile.open(fileobj=io.BytesIO(archive)) as files:
                files.extraction_filter = getattr(tarfile, "data_filter", None)
                files.extractall(old)
        return statistics.median(
            extra_seconds(ROOT) / extra_seconds(old.resolve()) for _ in range(rounds)
        )


if __name__ == "__main__":
    print(f"The first run's extra time, against {RELEASE}'s: {first_run_ratio():.2f}")
