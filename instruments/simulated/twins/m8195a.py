"""A simulated Keysight M8195A."""

import numpy as np
from scipy import fft

from instruments.simulated.scpi import Request, ScpiError
from instruments.simulated.twins.generators import M819x, delayed, noise
from instruments.simulated.world import World

_MULTIPLE, _SHORTEST = 256, 1280
_LONGEST = 2**27  # what the simulator can afford
_SMALL_MEMORY = 2**18
_FULL_SCALE = 127
# For each mode, the outputs that play samples. The bench's cables are on 1 and 2, and on 3.
_CHANNELS = {
    "SING": (1,), "DUAL": (1, 4), "FOUR": (1, 2, 3, 4), "MARK": (1,), "DCD": (1, 2), "DCM": (1, 2),
}  # fmt: skip
_FILTERS = {1: "FRATe", 2: "HRATe", 4: "QRATe"}


def _band_limited(codes: np.ndarray, length: int) -> np.ndarray:
    """Return one period of `codes`, shape (any,), in `length` samples and in the same unit.

    Its Fourier series is cut at half of the new rate.
    """
    if length == codes.size:
        return codes.astype(np.float32)
    series = fft.rfft(codes.astype(np.float32), norm="forward", overwrite_x=True)
    return np.asarray(fft.irfft(series[: length // 2 + 1], length, norm="forward"))


class M8195A(M819x):
    """The optics get its output at the rate of their grid of modes, if there are optics.

    A segment has the shape (samples, 2): each sample's byte, and its marker byte.
    """

    identity = "Keysight Technologies,M8195A,SIMULATED,4.0.0.0-1"
    indices = (1, 2, 3, 4)

    def __init__(self, world: World, name: str, port: int) -> None:
        super().__init__(world)
        self._slowed: dict[int, tuple[np.ndarray, np.ndarray]] = {}  # a segment, and the result
        self.option(
            "INSTrument:DACMode", "dac_mode", "SINGle", "DUAL", "FOUR", "MARKer", "DCDuplicate",
            "DCMarker",
        )  # fmt: skip
        self.option("INSTrument:MEMory:EXTended:RDIVider", "divider", "DIV1", "DIV2", "DIV4")
        self.option("TRACe#:MMODe", "memory", "INTernal", "EXTended")
        self.on("TRACe#:MMODe", self._set_memory)
        self.quantity("FREQuency:RASTer", "rate", 64e9, (53.76e9, 65e9))
        self.option("ARM:TRIGger:SOURce", "trigger", "TRIGger", "EVENt", "INTernal")
        self.quantity("VOLTage#[:AMPLitude]", "amplitude", 0.5, (0.075, 1.0))
        self.quantity("VOLTage#:OFFSet", "offset", 0.0, (-1.0, 3.0))
        for divider, keyword in _FILTERS.items():
            fir, reach_s = f"OUTPut#:FILTer:{keyword}", 5e-11 * divider
            self.quantity(f"{fir}:SCALe", f"scale {divider}", 1.0, (0.0, 1.0))
            self.quantity(f"{fir}:DELay", f"delay {divider}", 0.0, (-reach_s, reach_s))
        self.switch("OUTPut#[:STATe]", "on")
        self.on("TRACe#:DELete:ALL", self._delete)
        self.on("TRACe#:DEFine", self._define)
        self.on("TRACe#:DATA", self._store)

    def leave_playing(self, rng: np.random.Generator) -> None:
        for channel in self.indices:
            for number in (1, 2, 3):
                codes = (noise(rng, 2 * _SHORTEST) * _FULL_SCALE).astype(np.int8)
                self._segments[channel, number] = codes.reshape(-1, 2)
        self._run(bool(rng.integers(2)))

    def _is_extended(self, channel: int) -> bool:
        return bool(self.get("memory", channel) == "EXT")

    def _divider(self, channel: int) -> int:
        """The small memory always plays at the raster."""
        return int(self.get("divider")[-1]) if self._is_extended(channel) else 1

    def _set_memory(self, request: Request) -> None:
        """The large memory feeds as many channels as the divider says."""
        memory, channels = request.choice("INTernal", "EXTended"), _CHANNELS[self.get("dac_mode")]
        others = sum(self._is_extended(c) for c in channels if c != request.index)
        if memory == "EXT" and others >= int(self.get("divider")[-1]):
            raise ScpiError(-221)
        self.put("memory", memory, request.index)

    def _sharing(self, channel: int) -> list[int]:
        """Return the channels whose segments are defined and deleted along with this one's."""
        if channel not in _CHANNELS[self.get("dac_mode")]:
            raise ScpiError(-221)
        if not self._is_extended(channel):
            return [channel]
        return [c for c in _CHANNELS[self.get("dac_mode")] if self._is_extended(c)]

    def _words(self, channel: int) -> np.ndarray | None:
        return self._segments.get((channel, int(self.get("segment"))))

    def _delete(self, request: Request) -> None:
        channels = self._sharing(request.index)
        self._segments = {k: v for k, v in self._segments.items() if k[0] not in channels}
        self.changed()

    def _define(self, request: Request) -> None:
        number = int(request.number(1, 2**19))
        longest = _LONGEST if self._is_extended(request.index) else _SMALL_MEMORY
        length = int(request.number(_SHORTEST, longest, position=1))
        if length % _MULTIPLE:
            raise ScpiError(-224)
        keys = [(channel, number) for channel in self._sharing(request.index)]
        if any(key in self._segments for key in keys):
            raise ScpiError(-221)
        self._segments |= {key: np.zeros((length, 2), np.int8) for key in keys}

    def _has_markers(self) -> bool:
        return self.get("dac_mode") in ("MARK", "DCM")

    def _store(self, request: Request) -> None:
        segment = self._segments.get((request.index, int(request.number(1, 2**19))))
        if segment is None:
            raise ScpiError(-221)
        width = 2 if request.index == 1 and self._has_markers() else 1
        count = len(request.block) // width
        offset = int(request.number(0, len(segment) - count, position=1))
        if not count or offset % _MULTIPLE or len(request.block) % (width * _MULTIPLE):
            raise ScpiError(-224)
        data = np.frombuffer(request.block, np.int8).reshape(count, width)
        segment[offset : offset + count, :width] = data
        self._slowed.pop(request.index, None)
        self.changed()

    def _codes(self, channel: int, segment: np.ndarray, length: int) -> np.ndarray:
        """The transform is kept, since a loop is started and stopped many times."""
        kept = self._slowed.get(channel)
        if kept is None or kept[0] is not segment or kept[1].size != length:
            kept = self._slowed[channel] = segment, _band_limited(segment[:, 0], length)
        return kept[1]

    def _outputs(self) -> tuple[np.ndarray, float]:
        stored = len(self._segments[1, int(self.get("segment"))])
        duration_s = stored * self._divider(1) / self.get("rate")
        grid_hz = self._world.hardware.sample_rate_hz if self._world.hardware else None
        length = max(round(duration_s * grid_hz), 2) if grid_hz else stored
        # A period that is no whole number of the grid's samples keeps its true duration.
        rate_hz = length / duration_s
        if grid_hz and abs(rate_hz / grid_hz - 1) < 1e-10:
            rate_hz = grid_hz
        volts = np.zeros((2, length), np.float32)
        for channel in {1, 2}.intersection(_CHANNELS[self.get("dac_mode")]):
            segment, divider = self._words(channel), self._divider(channel)
            if segment is None or not self.get("on", channel):
                continue
            period = max(round(len(segment) * divider / self.get("rate") * rate_hz), 2)
            codes = np.resize(self._codes(channel, segment, period), length)
            peak_v = self.get("amplitude", channel) / 2 * self.get(f"scale {divider}", channel)
            own = codes * (peak_v / _FULL_SCALE) + self.get("offset", channel)
            volts[channel - 1] = delayed(own, self.get(f"delay {divider}", channel) * rate_hz)
        return volts, rate_hz

    def _marker_v(self) -> tuple[float, float]:
        segment, swing_v = self._words(1), self.get("amplitude", 3)
        if segment is None or not (self._has_markers() and self.get("on", 3)):
            return 0.0, 0.0
        low_v = self.get("offset", 3) - swing_v / 2
        return low_v, low_v + swing_v * (int(segment[0, 1]) & 1)
