"""Where a procedure's own thread spends its time."""

import contextlib
import time
from collections.abc import Iterator

PARTS = "calibration", "upload", "download", "analysis"


class Stopwatch:
    """Only the outermost part counts. What other threads do meanwhile costs no time of its own."""

    def __init__(self) -> None:
        self._is_timing = False
        self.lap()

    def lap(self) -> None:
        self._began_s, self._spent_s = time.monotonic(), dict.fromkeys(PARTS, 0.0)

    @contextlib.contextmanager
    def timing(self, part: str) -> Iterator[None]:
        was_timing, self._is_timing, began_s = self._is_timing, True, time.monotonic()
        try:
            yield
        finally:
            self._is_timing = was_timing
            self._spent_s[part] += 0.0 if was_timing else time.monotonic() - began_s

    def spent_s(self) -> dict[str, float]:
        """Return the seconds of each part since the lap began, and of all else as "other"."""
        other_s = time.monotonic() - self._began_s - sum(self._spent_s.values())
        return {part: round(s, 3) for part, s in (self._spent_s | {"other": other_s}).items()}
