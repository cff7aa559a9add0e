"""Watching that no output rises past its limit in the bench file."""

from collections import deque
from collections.abc import Iterable

_ROUNDING = 1.002


class Watch:
    """What an earlier user left above a limit may stay there or fall, but never rise."""

    def __init__(self) -> None:
        self.excesses: deque[str] = deque(maxlen=100)
        self._limits: dict[str, float] = {}
        self._levels: dict[str, float] = {}

    def begin(self, limits: Iterable[tuple[str, float]]) -> None:
        self._limits = dict(limits)

    def see(self, output: str, level: float) -> None:
        before, self._levels[output] = self._levels.get(output, 0.0), level
        limit = self._limits.get(output)
        if limit is not None and level > _ROUNDING * max(limit, before):
            self.excesses.append(
                f"{output} rose from {before:.4g} to {level:.4g}, past {limit:.4g}"
            )
