"""The few figures of a capture that a list shows, and a cache of them outside the user's folders."""

import contextlib
import dataclasses
import hashlib
import json
import math
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from pydantic import TypeAdapter

from procedures.formats.files import read_text
from procedures.formats.state_files import MAX_STATE_BYTES, replace
from procedures.offline.campaign import store
from procedures.offline.campaign.task import VERSION, Task, analyse


@dataclass(frozen=True)
class Figures:
    """They have the names and the meanings that they have in a `Result`."""

    transmittance: float = math.nan
    transmittance_stderr: float = math.nan
    excess_noise: float = math.nan
    excess_noise_stderr: float = math.nan
    key_rate_bps: float = math.nan
    key_rate_bps_stderr: float = math.nan
    key_rate_low_bps: float = math.nan
    no_finite_key_reason: str | None = None  # if given, the rate is only a projection
    problem: str = ""  # why there are none


_NUMBERS = [field.name for field in dataclasses.fields(Figures) if field.type is float]
_STORED = TypeAdapter(Figures)


def _stamp(path: Path) -> list[object]:
    """A campaign knows a file by its digest, but that means reading gigabytes for each look."""
    status = path.stat()
    names = [field.name for field in dataclasses.fields(Figures)]  # no default may fill a gap
    return [status.st_size, status.st_mtime_ns, status.st_ctime_ns, VERSION, store.REVISION, names]


class FigureCache:
    """A small file for each capture. If the cache is damaged or full, only time is lost."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def _place(self, path: Path) -> Path:
        name = hashlib.sha256(os.fsencode(path.resolve())).hexdigest()[:32]
        return self._folder / f"{name}.json"

    def kept(self, path: Path) -> Figures | None:
        """Return the figures of this very file by this very analysis, if they are known."""
        with contextlib.suppress(ValueError, TypeError, OSError, RecursionError):
            stamp, values = json.loads(read_text(self._place(path), MAX_STATE_BYTES))
            if stamp == _stamp(path):
                return _STORED.validate_python(values)
        return None

    def analysed(self, path: Path, progress: Callable[[float], None] = lambda _: None) -> Figures:
        """Analyse a capture on this thread alone, and keep its figures."""
        try:
            stamp = _stamp(path)  # first, so that a capture that grows meanwhile is done again
        except OSError as error:
            return Figures(problem=f"{path} cannot be read: {error.strerror}.")
        outcome = analyse(Task(path, {}, False, VERSION, threads=1), progress)
        figures = Figures(problem=outcome.error)
        if (result := outcome.result) is None:
            return figures  # the cause may pass, so it is not kept
        if result.measured:
            numbers = {name: float(getattr(result, name)) for name in _NUMBERS}
            figures = Figures(
                **numbers, no_finite_key_reason=result.no_finite_key_reason, problem=""
            )
        with contextlib.suppress(OSError):
            self._folder.mkdir(parents=True, exist_ok=True)
            replace(self._place(path), json.dumps([stamp, dataclasses.asdict(figures)]).encode())
        return figures
