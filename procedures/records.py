"""What a bench delivers, and what the receiver makes of it."""

from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

from calibration.estimation.response import Response
from calibration.modem.demodulator import NoiseSpectrum
from calibration.modem.frame import FramePlan
from calibration.modem.receiver import Findings, Lock
from calibration.modem.trace import Trace
from procedures.bench.layout import disclosed_symbols
from procedures.bench.model import Bench


class Kind(IntEnum):
    DARK = 1
    SHOT = 2
    PILOT = 3
    DATA = 4
    CODEWORDS = 5

    @property
    def is_frame(self) -> bool:
        return self >= Kind.PILOT


@dataclass(frozen=True)
class Setup:
    """What holds for every record of a capture."""

    bench: Bench
    plan: FramePlan
    sample_rate_hz: float  # the scope's nominal rate
    samples: int  # of the longest record
    origin: str  # "simulated", "instruments" or "import"
    codebooks: tuple[np.ndarray, ...] = ()  # of each user, where frames carry codewords
    seeded: bool | None = None  # whether a seed gave Alice's symbols; None if that is not known

    @property
    def is_secret(self) -> bool:
        return self.seeded is False and self.origin != "simulated"

    @property
    def is_bobs(self) -> bool:
        """Whether Alice has a station of her own, and disclosed only a share of her data."""
        return self.bench.station.role == "bob" and self.origin != "import"

    @property
    def seen_symbols(self) -> int:
        """Of each sub-channel in a data frame: those from which T and xi are estimated."""
        return disclosed_symbols(self.bench, self.plan) if self.is_bobs else self.plan.data_symbols

    @property
    def key_symbols(self) -> int:
        """Of each sub-channel in a data frame: those that can go into a key."""
        return self.plan.data_symbols - self.is_bobs * self.seen_symbols


@dataclass(frozen=True)
class Sent:
    """Alice's side of a frame."""

    symbols: np.ndarray  # x + jp in shot-noise units, shape (lanes, rows, subcarriers)
    variance: np.ndarray  # V_A of each sub-channel's data; 0 where it carries none
    variance_error: float = 0.0  # relative standard error of V_A, from the power meter
    image_ratio: float = 0.0  # the modulator's image over its signal, in power, if measured
    response: Response | None = None  # the transmitter's, for which the symbols already allow
    disclosed: np.ndarray | None = None  # at two stations: a mask of the data's rows that Bob knows

    def public_rows(self, plan: FramePlan) -> np.ndarray | slice:
        """Return the rows of `symbols` that Bob knows."""
        if self.disclosed is None:
            return slice(None)
        return np.flatnonzero(np.r_[np.ones(plan.known_symbols), self.disclosed])

    def key_rows(self, plan: FramePlan) -> np.ndarray:
        """Return the rows of `symbols` that can go into a key."""
        rows = np.arange(plan.known_symbols, plan.rows)
        return rows if self.disclosed is None else rows[~self.disclosed]


@dataclass(frozen=True)
class Record:
    """One scope record. `traces` has one entry per detector, or none if they were not kept."""

    kind: Kind
    time_s: float
    samples: int
    traces: tuple[Trace, ...]
    sent: Sent | None = None
    lane: int = 0  # Bob's choice in homodyne: 0 for x, 1 for p
    elapsed_s: float = float("nan")  # by the computer's clock; `time_s` is by the bench's
    intensity_noise: float = float("nan")  # the LO's, over its shot noise, if it was measured
    intensity_noise_stderr: float = float("nan")
    missed: int = 0  # frames that were played before this one, and that no record caught


@dataclass(frozen=True)
class Reception:
    """A frame's quadratures and lock, a noise record's spectrum, or why there is neither."""

    quadratures: np.ndarray | None = None  # volts, shape (detectors, rows, subcarriers)
    lock: Lock | None = None
    phase_rad: np.ndarray | None = None
    spectrum: NoiseSpectrum | None = None
    rejection: str = ""
    noise_in_steps: float = float("nan")
    findings: Findings = field(default_factory=Findings)
    is_clipped: bool = False  # which is then the rejection
