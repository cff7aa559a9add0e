"""What a table can hold that `import` must treat differently from a plain channel."""

from dataclasses import dataclass

import numpy as np

from procedures.formats.scope_files.recording import Channel, Recording, Samples


class FallingRecording(Recording):
    """Samples in the order of the file, whose times fall. Either order may be the true one."""


@dataclass(frozen=True)
class ComplexChannel(Channel):
    """Two columns as I + iQ. A hybrid's two outputs may bear such names, so both stay at hand."""

    parts: tuple[Channel, ...] = ()


@dataclass(frozen=True)
class Polar:
    magnitude: Samples
    phase_rad: Samples

    def __len__(self) -> int:
        return len(self.magnitude)

    def __getitem__(self, span: slice, /) -> np.ndarray:
        values: np.ndarray = self.magnitude[span] * np.exp(1j * self.phase_rad[span])
        return values


@dataclass(frozen=True)
class Reversed:
    samples: Samples

    def __len__(self) -> int:
        return len(self.samples)

    def __getitem__(self, span: slice, /) -> np.ndarray:
        start, stop, _ = span.indices(len(self))
        return self.samples[len(self) - stop : len(self) - start][::-1]
