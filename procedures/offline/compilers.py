"""Compiling in several processes, since numba's compiler takes one kernel at a time.

A job is a module's function, without arguments, that makes numba compile some kernels. Other
processes only fill numba's cache, so if one fails, its job is just done here instead.
"""

import contextlib
import multiprocessing
import os
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from calibration import jit
from procedures.threads import cores

Job = Callable[[], None]

_MOST_PROCESSES = 2  # with more, the longest job sets the pace
_POLL_S = 0.05
# Unlike multiprocessing, this does not run the user's script again.
_START = (
    "import sys; sys.path[:] = sys.argv[1:]; "
    "from procedures.offline.compile_worker import serve; serve()"
)


def _spare_cores() -> int:
    # A frozen program, or one that embeds Python, gives its own name here.
    can_start = Path(sys.executable or "").name.lower().startswith("python")
    # A campaign's workers have taken the other cores.
    if not (can_start and jit.can_cache()) or multiprocessing.parent_process():
        return 0
    return min(cores() - 1, _MOST_PROCESSES)


class _Compiler:
    """A process that takes jobs from the front of a queue, once it is ready for them."""

    def __init__(self, waiting: deque[Job]) -> None:
        self.is_busy = False
        self._process = subprocess.Popen(
            [sys.executable, "-c", _START, *map(str, sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            bufsize=0,
            env=os.environ | jit.cache_environment() | {"OPENBLAS_NUM_THREADS": "1"},
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        )
        self._feeder = threading.Thread(target=self._feed, args=(waiting,), daemon=True)
        self._feeder.start()

    def _feed(self, waiting: deque[Job]) -> None:
        assert self._process.stdin is not None
        assert self._process.stdout is not None
        # When no job is left, closing the pipe ends the process.
        with contextlib.suppress(IndexError, OSError), self._process.stdin:
            for line in self._process.stdout:
                if line.endswith(b"ready\n"):
                    self.is_busy = True  # first, so that a taken job is always waited for
                    job = waiting.popleft()
                    self._process.stdin.write(f"{job.__module__}:{job.__name__}\n".encode())
        self.is_busy = False

    def wait(self, check: Callable[[], None]) -> None:
        while self.is_busy:
            check()
            self._feeder.join(_POLL_S)

    def end(self) -> None:
        with self._process:
            self._process.kill()
            self._feeder.join()


@contextlib.contextmanager
def _compilers(waiting: deque[Job]) -> Iterator[list[_Compiler]]:
    """Start processes at the first kernel that the cache lacks, and end them with the block."""
    started: list[_Compiler] = []

    def start() -> None:
        with contextlib.suppress(OSError):
            for _ in range(min(_spare_cores(), len(waiting))):
                started.append(_Compiler(waiting))

    try:
        with jit.if_compiling(start):
            yield started
    finally:
        for compiler in started:
            compiler.end()


@contextlib.contextmanager
def compiling_ahead(jobs: Sequence[Job]) -> Iterator[None]:
    """If the block has to compile anything, have spare cores work through `jobs` meanwhile."""
    with _compilers(deque(jobs)):
        yield


def compile_together(jobs: Sequence[Job], check: Callable[[], None] = lambda: None) -> None:
    """Do the jobs from the last one back, while spare cores start from the first.

    Put the longest job last, and the shortest where the processes meet. `check` may raise, to stop.
    """
    waiting, left = deque(jobs), list(jobs)
    with _compilers(waiting) as compilers, jit.collecting_rarely():
        while True:
            try:
                waiting.pop()
            except IndexError:  # another thread takes from it too, so it cannot be asked first
                break
            left.pop()()
            check()
        for compiler in compilers:
            compiler.wait(check)
    for job in left:  # this loads what the others have compiled
        job()
        check()
