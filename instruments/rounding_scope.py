"""Oscilloscopes that round or clamp a setting without complaint."""

from instruments.errors import InstrumentError
from instruments.scope import Oscilloscope

# From a fine vernier up to the widest gap of a 1-2-5 sequence.
_RAISES = (1.0, 1.02, 1.1, 1.3, 1.6, 2.0, 2.6)
# Bits 2 to 5 of *ESR?: query, device, execution and command errors.
ERROR_BITS = 0b111100


class RoundingScope(Oscilloscope):
    def set_at_least(self, command: str, query: str, wanted: float) -> float:
        """Ask for more until `query` reaches `wanted`, and return its reply: less, if it cannot."""
        for factor in _RAISES:
            self.write(command % (wanted * factor))
            if (found := self.number(query)) >= wanted * (1 - 1e-9):
                break
        return found

    def set_scale(self, header: str, range_v: float, divisions: int) -> None:
        """Set a channel's volts per division, so that it spans `range_v` or more."""
        scale_v = self.set_at_least(f"{header} %.10g", f"{header}?", range_v / divisions)
        if scale_v * divisions < range_v * (1 - 1e-9):
            raise InstrumentError(
                f"{self.name}: its range ends at {scale_v * divisions:.3g} V, short of "
                f"{range_v:.3g} V; lower scope.range_v or the detector's output"
            )
