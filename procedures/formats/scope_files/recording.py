"""What every reader returns. Samples stay in their file until a stretch is asked for."""

import contextlib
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
_PIECE_BYTES = 2**23


class FormatError(ValueError):
    """A file breaks its format's rules. The message leaves out the file's name."""


def not_a_trace(content: str) -> FormatError:
    return FormatError(
        f"it holds {content} and not plain samples in time; save an analogue channel, "
        "acquired in sample mode"
    )


def cut_short(path: Path, needed: int) -> FormatError:
    return FormatError(
        f"it is cut short: its header asks for {needed} bytes, and {path.name} has "
        f"{path.stat().st_size}; save or copy it again"
    )


class Samples(Protocol):
    def __len__(self) -> int: ...

    def __getitem__(self, span: slice, /) -> np.ndarray: ...


class Strided:
    """Samples at a fixed stride, fetched in pieces so that other channels take little room."""

    def __init__(self, offset: int, dtype: np.dtype | str, count: int, stride: int | None) -> None:
        self._offset, self._dtype, self._count = offset, np.dtype(dtype), count
        self._stride = stride or self._dtype.itemsize

    def _fetch(self, offset: int, size: int) -> bytes | np.ndarray:
        raise NotImplementedError

    def _bytes(self, count: int) -> int:
        return (count - 1) * self._stride + self._dtype.itemsize

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, span: slice, /) -> np.ndarray:
        start, stop, _ = span.indices(self._count)
        values = np.empty(max(stop - start, 0), self._dtype.newbyteorder("="))
        step = max(_PIECE_BYTES // self._stride, 1)
        for done in range(0, values.size, step):
            count = min(step, values.size - done)
            data = self._fetch(self._offset + (start + done) * self._stride, self._bytes(count))
            values[done : done + count] = np.ndarray(count, self._dtype, data, strides=self._stride)
        return values


class Mapped(Strided):
    """Samples at a fixed stride in a file. Each slice is mapped, copied and unmapped."""

    def __init__(
        self,
        path: Path,
        offset: int,
        dtype: np.dtype | str,
        count: int,
        stride: int | None = None,
        may_overlap: bool = False,
    ) -> None:
        super().__init__(offset, dtype, count, stride)
        self._path = path
        least = 1 if may_overlap else self._dtype.itemsize
        if offset < 0 or not 0 < count <= MAX_SAMPLES or self._stride < least:
            raise FormatError(f"it declares {count} samples at byte {offset}")
        if offset + self._bytes(count) > path.stat().st_size:
            raise cut_short(path, offset + self._bytes(count))

    def _fetch(self, offset: int, size: int) -> np.ndarray:
        return np.memmap(self._path, np.uint8, "r", offset, size)


class Pairs:
    """Complex samples whose parts are stored apart."""

    def __init__(self, real: Samples, imag: Samples) -> None:
        self._real, self._imag = real, imag

    def __len__(self) -> int:
        return len(self._real)

    def __getitem__(self, span: slice, /) -> np.ndarray:
        return self._real[span] + 1j * self._imag[span]


def mapped_segments(
    path: Path,
    offset: int,
    dtype: str,
    count: int,
    segments: int,
    step: int,
    stride: int | None = None,
) -> list[Mapped]:
    """Map segments of `count` samples, which start `step` bytes apart."""
    if not 0 < segments <= MAX_SEGMENTS:
        raise FormatError(f"it declares {segments} segments; the limit is {MAX_SEGMENTS}")
    # The last comes first, so that a false count fails at once.
    return [Mapped(path, offset + k * step, dtype, count, stride) for k in range(segments)[::-1]][
        ::-1
    ]


def read_bytes(path: Path, offset: int, count: int) -> bytes:
    size = path.stat().st_size
    if min(offset, count) < 0 or offset + count > size:
        raise cut_short(path, offset + count)
    with path.open("rb") as file:
        file.seek(offset)
        return file.read(count)


def beside(path: Path, name: str) -> Path | None:
    """Return the other file of a pair, in any letter case, if it is there."""
    if path.with_name(name).is_file():
        return path.with_name(name)
    with contextlib.suppress(OSError):  # a folder may be readable and yet not listable
        return next((p for p in path.parent.iterdir() if p.name.lower() == name.lower()), None)
    return None


def text_of(field: bytes) -> str:
    """Return the text in a field that is padded with zeros."""
    return "".join(filter(str.isprintable, field.partition(b"\0")[0].decode("latin-1"))).strip()


def unrounded(interval_s: float) -> float:
    """Return the round interval, or that of the round rate, which a float32 stands for.

    It must give the very same float32. Any other value is returned as it is.
    """
    if 1e-15 < interval_s < 1e6 and float(np.float32(interval_s)) == interval_s:
        for digits in range(1, 6):
            for value in (
                1 / float(f"{1 / interval_s:.{digits}g}"),
                float(f"{interval_s:.{digits}g}"),
            ):
                if float(np.float32(value)) == interval_s:
                    return value
    return interval_s


@dataclass(frozen=True)
class Channel:
    """Stored values by segment, with value = stored * scale + offset in `unit`.

    The unit is "" unless the file or its format states one.
    """

    name: str
    segments: Sequence[Samples]
    scale: float = 1.0
    offset: float = 0.0
    unit: str = ""

    def __post_init__(self) -> None:
        if not (math.isfinite(self.scale) and self.scale):
            raise FormatError(f"channel {self.name} has a scale of {self.scale:g}")
        if not math.isfinite(self.offset):
            raise FormatError(f"channel {self.name} has an offset of {self.offset:g}")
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
    """A file's traces. `notes` are whole sentences on what was assumed, skipped or dropped."""

    format: str
    sample_interval_s: float | None
    channels: Sequence[Channel]
    notes: tuple[str, ...] = ()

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
                | (
                    {}
                    if len(c.segments[0]) == len(segments[0])
                    else {"samples": len(c.segments[0])}
                )
                for c in self.channels
            ],
            "notes": list(self.notes),
        }
