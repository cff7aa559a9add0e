"""What every reader returns. Samples stay in their file until a stretch is asked for."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import numpy as np

MAX_SAMPLES = 2**36
MAX_SEGMENTS = 2**20
MAX_CHANNELS = 64
_STRETCH = 2**20


class FormatError(ValueError):
    """A file breaks its format's rules. The message leaves out the file's name."""


class Samples(Protocol):
    def __len__(self) -> int: ...

    def __getitem__(self, span: slice, /) -> np.ndarray: ...


class Mapped:
    """Samples at a fixed stride in a file. Each slice is mapped, copied and unmapped."""

    def __init__(
        self, path: Path, offset: int, dtype: np.dtype | str, count: int, stride: int | None = None
    ) -> None:
        self._path, self._offset, self._count = path, offset, count
        self._dtype = np.dtype(dtype)
        self._stride = stride or self._dtype.itemsize
        if offset < 0 or not 0 < count <= MAX_SAMPLES or self._stride < self._dtype.itemsize:
            raise FormatError(f"it declares {count} samples at byte {offset}")
        needed, size = offset + self._bytes(count), path.stat().st_size
        if needed > size:
            raise FormatError(
                f"it is cut short: its header asks for {needed} bytes, and {path.name} has {size}"
            )

    def _bytes(self, count: int) -> int:
        return (count - 1) * self._stride + self._dtype.itemsize

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, span: slice, /) -> np.ndarray:
        start, stop, _ = span.indices(self._count)
        native = self._dtype.newbyteorder("=")
        if stop <= start:
            return np.empty(0, native)
        offset = self._offset + start * self._stride
        pages = np.memmap(self._path, np.uint8, "r", offset, self._bytes(stop - start))
        return np.ndarray(stop - start, self._dtype, pages, strides=self._stride).astype(native)


@dataclass(frozen=True)
class Channel:
    """Stored values by segment, with value = stored * scale + offset in `unit`."""

    name: str
    segments: Sequence[Samples]
    scale: float = 1.0
    offset: float = 0.0
    unit: str = "V"

    def __post_init__(self) -> None:
        if not (math.isfinite(self.scale) and math.isfinite(self.offset) and self.scale):
            raise FormatError(f"channel {self.name} has a scale of {self.scale:g}")
        if not 0 < len(self.segments) <= MAX_SEGMENTS or not len(self.segments[0]):
            raise FormatError(f"channel {self.name} holds no samples")

    def stretches(self) -> Iterator[np.ndarray]:
        for segment in self.segments:
            for start in range(0, len(segment), _STRETCH):
                yield segment[start : start + _STRETCH]

    def mean_and_std(self) -> tuple[float, float]:
        """Return those of the real part, in `unit`, over all finite samples."""
        count, mean, squares = 0, 0.0, 0.0
        with np.errstate(all="ignore"):
            for stretch in self.stretches():
                values = stretch.real.astype(float)
                values = values[np.isfinite(values)]
                if values.size:
                    step, total = values.mean() - mean, count + values.size
                    squares += values.var() * values.size + step**2 * count * values.size / total
                    count, mean = total, mean + step * values.size / total
            if not count:
                return math.nan, math.nan
            return float(mean * self.scale + self.offset), float(
                np.sqrt(squares / count) * abs(self.scale)
            )


@dataclass(frozen=True)
class Recording:
    format: str
    sample_interval_s: float | None
    channels: Sequence[Channel]

    def __post_init__(self) -> None:
        if self.sample_interval_s is not None and not 1e-15 < self.sample_interval_s < 1e6:
            raise FormatError(f"it declares a sample interval of {self.sample_interval_s:g} s")
        if not 0 < len(self.channels) <= MAX_CHANNELS:
            raise FormatError(f"it holds {len(self.channels)} analogue channels")

    def describe(self) -> dict[str, object]:
        segments = self.channels[0].segments
        return {
            "format": self.format,
            "sample_interval_s": self.sample_interval_s,
            "segments": len(segments),
            "samples": len(segments[0]),
            "channels": [
                dict(
                    zip(
                        ("name", "unit", "mean", "std"),
                        (c.name, c.unit, *c.mean_and_std()),
                        strict=True,
                    )
                )
                for c in self.channels
            ],
        }
