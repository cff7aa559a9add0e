"""The Allan deviation of a series that may grow for ever."""

import math
from dataclasses import dataclass


@dataclass
class _Octave:
    previous: float
    means: int = 1
    squares: float = 0.0


class Allan:
    """sigma^2(k) = <(next mean - mean)^2> / 2, over adjoining means of k = 1, 2, 4... values."""

    def __init__(self) -> None:
        self._octaves: list[_Octave] = []

    def add(self, value: float) -> None:
        for octave in self._octaves:
            previous, octave.previous = octave.previous, value
            octave.squares += (value - previous) ** 2
            octave.means += 1
            if octave.means % 2:
                return
            value = (value + previous) / 2
        self._octaves.append(_Octave(value))

    def deviations(self) -> list[tuple[int, float, int]]:
        """Return k, the deviation, and the number of differences behind it."""
        return [
            (2**power, math.sqrt(octave.squares / (2 * (octave.means - 1))), octave.means - 1)
            for power, octave in enumerate(self._octaves)
            if octave.means > 1
        ]
