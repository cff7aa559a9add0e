"""What Bob announces before any key symbol is used: the frames, and the reference for each."""

import functools
import hashlib
from collections.abc import Iterable, Iterator
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from calibration.distillation.length import Doubts, Reference
from calibration.distillation.rotation import DIMENSION
from calibration.modem.frame import FramePlan
from procedures.keys.messages import Garbled

GROUP_SYMBOLS = DIMENSION // 2
WORD_BITS = 2**20
_Positive = tuple[Annotated[float, Field(gt=0, le=1e12)], ...]
_Error = Annotated[float, Field(ge=0, le=1e3)]


def frame_tag(plan: FramePlan, symbols: np.ndarray) -> str:
    """Return a frame's name, from its preamble and pilots: they are public, and fresh in each."""
    # Their signs alone survive a waveform's export and import.
    known = np.ascontiguousarray(symbols[0, : plan.known_symbols]).view(np.float32) > 0
    return hashlib.sha256(np.packbits(known).tobytes()).hexdigest()[:32]


class _Strict(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Segment(_Strict):
    """Frames in a row over which the link held still. The last six have a value for each sub-channel."""

    frames: tuple[Annotated[str, Field(pattern="^[0-9a-f]{32}$")], ...] = Field(min_length=1)
    symbols: int = Field(gt=0, le=10**8, multiple_of=GROUP_SYMBOLS)  # of a sub-channel in a frame
    subchannels: tuple[Annotated[int, Field(ge=0, lt=4096)], ...] = Field(min_length=1)
    variance: _Positive
    gain: _Positive
    added_noise: _Positive
    electronic_noise: tuple[Annotated[float, Field(ge=0, le=1e6)], ...]
    shot_per_data: _Positive
    snr: _Positive  # as expected; it serves the likelihoods alone

    @model_validator(mode="after")
    def _check(self) -> Self:
        sizes = {len(values) for _, values in list(self)[3:]}
        if sizes != {len(set(self.subchannels)), len(self.subchannels)} or len(sizes) > 1:
            raise ValueError("sub-channels")
        return self


class Plan(_Strict):
    protocol: Literal[1] = 1
    epsilon: float = Field(ge=1e-100, le=0.1)
    efficiency: float = Field(gt=0, le=1)
    leak: float = Field(ge=0, le=1e3)
    errors: tuple[_Error, _Error, _Error, _Error]  # as in `Doubts`
    code_seed: int = Field(ge=0, lt=2**63)
    segments: tuple[Segment, ...] = Field(min_length=1)

    @classmethod
    def decoded(cls, data: bytes) -> "Plan":
        try:
            plan = cls.model_validate_json(data)
        except ValidationError:
            raise Garbled("the plan") from None
        if len(set(tags := plan.frames)) < len(tags):
            raise Garbled("the plan names a frame twice")
        return plan

    @property
    def frames(self) -> list[str]:
        return [tag for segment in self.segments for tag in segment.frames]

    @property
    def doubts(self) -> Doubts:
        return Doubts(*self.errors)

    def column(self, name: str) -> np.ndarray:
        """Return a value of every part. A part is one sub-channel in one segment."""
        return np.concatenate([getattr(segment, name) for segment in self.segments])

    @functools.cached_property
    def reference(self) -> Reference:
        symbols = [[s.symbols * len(s.frames)] * len(s.subchannels) for s in self.segments]
        names = "variance", "gain", "added_noise", "electronic_noise", "shot_per_data"
        columns = {name: self.column(name) for name in names}
        return Reference(
            np.concatenate(symbols), efficiency=self.efficiency, leak=self.leak, **columns
        )

    @functools.cached_property
    def snr(self) -> np.ndarray:
        return self.column("snr")

    @functools.cached_property
    def deviation(self) -> np.ndarray:
        """The expected rms of Bob's values in each part."""
        return self.reference.gain * np.sqrt(self.reference.variance * (1 + 1 / self.snr))

    @functools.cached_property
    def values(self) -> int:
        return 2 * int(self.reference.symbols.sum())

    @property
    def word_count(self) -> int:
        return -(-self.values // WORD_BITS)

    def first_bit(self, word: int) -> int:
        """The words are as long as each other, to within a group."""
        return DIMENSION * (self.values // DIMENSION * word // self.word_count)

    def words(self, frames: Iterable[np.ndarray]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield each word's groups, shape (groups, 8), and the part to which each belongs.

        `frames` gives each frame's key symbols in turn, shape (symbols, all sub-channels).
        """
        held: list[tuple[np.ndarray, np.ndarray]] = []
        pieces, count = self._pieces(iter(frames)), 0
        for word in range(self.word_count):
            size = (self.first_bit(word + 1) - self.first_bit(word)) // DIMENSION
            while count < size:
                held.append(next(pieces))
                count += len(held[-1][0])
            groups, parts = (np.concatenate(each) for each in zip(*held, strict=True))
            held, count = [(groups[size:], parts[size:])], count - size
            yield groups[:size], parts[:size]

    def _pieces(self, frames: Iterator[np.ndarray]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        first = 0
        for segment in self.segments:
            own = np.arange(first, first := first + len(segment.subchannels))
            parts = np.repeat(own, segment.symbols // GROUP_SYMBOLS)
            for _ in segment.frames:
                symbols = next(frames)[: segment.symbols].T[list(segment.subchannels)]
                values = np.ascontiguousarray(symbols, np.complex64).view(np.float32)
                yield values.reshape(-1, DIMENSION), parts
