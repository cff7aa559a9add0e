"""Listing a folder and working out its captures' figures, behind a display's back."""

import contextlib
import threading
import time
from collections.abc import Callable
from pathlib import Path

from procedures.errors import Aborted
from procedures.offline.figures import FigureCache, Figures
from procedures.offline.listing import Listed, list_runs

# While the bench is busy, the survey rests this many times as long as it works.
_REST, _LONGEST_REST_S = 3, 5.0
# A running capture that has been still for this long was cut off.
_STILL_S = 60


def _is_growing(run: Listed) -> bool:
    with contextlib.suppress(OSError):
        return run.status == "running" and time.time() - run.path.stat().st_mtime < _STILL_S
    return False


class Survey(threading.Thread):
    """Works on its own thread. A display polls `runs`, `figures`, `waiting` and `error`."""

    def __init__(self, folder: Path, cache: FigureCache, is_busy: Callable[[], bool]) -> None:
        # No daemon: HDF5 may crash if the program ends in the middle of a read.
        super().__init__()
        self.runs: list[Listed] | None = None
        self.figures: dict[Path, Figures] = {}
        self.waiting = 0
        self.error = ""
        self._folder, self._cache, self._is_busy = folder, cache, is_busy
        self._stopping, self._rested_s = threading.Event(), time.monotonic()
        self.start()

    def stop(self) -> None:
        self._stopping.set()

    def _give_way(self, _: float = 0.0) -> None:
        if self._is_busy():
            self._stopping.wait(min(_REST * (time.monotonic() - self._rested_s), _LONGEST_REST_S))
        self._rested_s = time.monotonic()
        if self._stopping.is_set() or not threading.main_thread().is_alive():
            self._stopping.set()
            raise Aborted

    def run(self) -> None:
        try:
            self._survey()
        except Aborted:
            pass
        except OSError as error:
            self.error = f"{self._folder} cannot be read: {error.strerror}. Choose another folder."
        finally:
            self.waiting = 0

    def _survey(self) -> None:
        runs = list_runs(self._folder, self._give_way)
        unknown = []
        for run in runs:
            if run.bench is None:
                continue
            if _is_growing(run):
                self.figures[run.path] = Figures(problem="It is still being recorded.")
            elif figures := self._cache.kept(run.path):
                self.figures[run.path] = figures
            else:
                unknown.append(run.path)
        self.waiting, self.runs = len(unknown), runs
        for path in unknown:
            figures = self._cache.analysed(path, self._give_way)
            if not self._stopping.is_set():
                self.figures[path] = figures
                self.waiting -= 1
            self._give_way()
