"""What an analysis reports. `--json`, the summary and the tables all read from here."""

import math
from dataclasses import dataclass
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np

from procedures.formats.json_values import plain

if TYPE_CHECKING:
    import pandas


@dataclass(frozen=True)
class Subchannel:
    index: int
    user: str
    frequency_hz: float
    selected: bool
    source: str | None  # "data" or "pilots": the symbols behind T and xi
    transmittance: float
    transmittance_stderr: float
    excess_noise: float
    excess_noise_stderr: float
    electronic_noise: float
    noise_to_gain: float
    gain: float  # the MMSE amplitude gain, scaled so that its square is T
    gain_stderr: float
    phase_rad: float
    phase_rad_stderr: float
    modulation_variance: float
    key_rate: float  # bits per symbol, before overheads
    finite_key_rate: float
    key_rate_bps: float
    finite_key_rate_bps: float
    transmitter_response: float = math.nan  # power, over that which the samples ask for
    transmitter_response_stderr: float = math.nan


@dataclass(frozen=True)
class Rejection:
    record: int
    kind: str
    reason: str


@dataclass(frozen=True)
class LockSummary:
    """Means over the locked frames."""

    start_s: float
    beat_hz: float
    clock_ppm: float
    linewidth_hz: float
    phase_error_rad: float
    dither_hz: float = 0.0  # the peak of the beat's smooth swing


@dataclass(frozen=True)
class SingleSummary:
    """Single adaptive detection: signal over noise of z', and the leak between its values."""

    snr: float
    predicted_snr: float
    common_gain_snr: float  # had one gain served all sub-channels
    leak: float  # relative to the signal


@dataclass(frozen=True)
class CodewordSummary:
    """Collective detection. Rates and bounds are errors per codeword."""

    blocks: int
    errors: int
    error_rate: float
    error_rate_low: float  # the 95% interval
    error_rate_high: float
    predicted_error_rate: float
    predicted_error_rate_stderr: float
    union_bound: float
    rayleigh_bound: float  # for gains that fade about this mean
    inversion_error_rate: float
    decorrelator_error_rate: float
    bits_per_codeword: float


@dataclass(frozen=True)
class UserResult:
    name: str
    sender: str
    receiver: str
    subchannels: int  # in use
    transmittance: float
    transmittance_stderr: float
    excess_noise: float
    excess_noise_stderr: float
    key_rate: float
    finite_key_rate: float
    key_rate_bps: float
    finite_key_rate_bps: float
    single_detection: SingleSummary | None
    collective_detection: CodewordSummary | None
    key_rate_bps_stderr: float = math.nan
    key_rate_low_bps: float = math.nan
    frames_for_key: int | None = None


@dataclass(frozen=True)
class PilotSummary:
    """Amplitude gains, scaled so that their squares are T."""

    estimator: str
    moves: int  # frames in which the gains had moved by more than their error
    single_carrier_gain: float
    single_carrier_gain_stderr: float
    single_carrier_snr: float
    window_gains: tuple[float, ...]  # the mean under the sliding window, step by step


@dataclass(frozen=True)
class HybridSummary:
    """The mismatch of the second detector, which was corrected."""

    gain_ratio: float
    phase_error_rad: float
    delay_s: float


@dataclass(frozen=True)
class HomodyneSummary:
    x_frames: int
    p_frames: int
    lo_phase_error_rad: float  # rms over the data frames


@dataclass(frozen=True)
class NoiseBudget:
    """Parts of the excess noise, in shot-noise units."""

    phase_tracking: float
    tone_leakage: float
    quantisation: float  # of the AWG; the scope's is in the noise records too, and cancels
    unexplained: float
    adc_share_of_electronic_noise: float
    recommended_phase_tone_db: float


@dataclass(frozen=True)
class Systematic:
    """What one doubt adds, in quadrature, to the standard errors of T and xi."""

    name: str
    transmittance: float
    excess_noise: float


@dataclass(frozen=True)
class ErrorBudget:
    statistical_transmittance: float  # the standard errors without any doubt
    statistical_excess_noise: float
    transmittance_limited_by: str | None  # "statistics", or the name of a systematic
    excess_noise_limited_by: str | None
    excess_noise_floor: float  # the standard error that any number of frames would leave
    wanted_excess_noise_stderr: float
    frames_needed: int | None  # for that; None if the floor is higher


@dataclass(frozen=True)
class Imperfections:
    """What was measured of the receiver and the LO."""

    compression: float  # the share of its gain that the receiver loses in a frame
    compression_stderr: float
    intensity_noise: float  # over the shot noise
    intensity_noise_stderr: float
    shot_noise_scatter: float  # relative rms of one record, beyond its counting error


@dataclass(frozen=True)
class SpurSummary:
    frequency_hz: float  # on the scope
    subtracted: bool
    amplitude_v: float  # the greatest in any record, if subtracted
    records: int  # from which it was subtracted
    subchannels: tuple[int, ...]  # set aside, if it was not


@dataclass(frozen=True)
class AllanPoint:
    records: int
    tau_s: float
    deviation: float  # relative to the shot-noise unit
    differences: int


@dataclass(frozen=True)
class Alarm:
    kind: str  # "excess_noise", "lost_lock", "clipping", "lo_drift" or "loss"
    record: int
    time_s: float
    message: str
    active: bool
    value: float = math.nan  # the excess noise in SNU, the LO's relative drift, or the loss in dB
    subchannels: tuple[int, ...] = ()  # which have that excess noise


@dataclass(frozen=True, repr=False)
class Result:
    """NaN marks a value that was not measured; JSON has null there."""

    receiver: str
    frames: int
    frames_rejected: int
    samples: int
    transmittance: float
    transmittance_stderr: float
    excess_noise: float
    excess_noise_stderr: float
    electronic_noise: float
    modulation_variance: float
    key_rate: float  # bits per symbol, before overheads
    finite_key_rate: float
    key_rate_bps: float  # per second of frames played, after overheads
    key_rate_bps_stderr: float
    finite_key_rate_bps: float
    wall_key_rate_bps: float  # per second that the run took
    wall_finite_key_rate_bps: float
    noise_budget: NoiseBudget | None
    shot_noise_allan: tuple[AllanPoint, ...]
    lock: LockSummary | None
    hybrid: HybridSummary | None
    homodyne: HomodyneSummary | None
    pilots: PilotSummary | None
    single_detection: SingleSummary | None
    collective_detection: CodewordSummary | None
    users: tuple[UserResult, ...]
    alarms: tuple[Alarm, ...]
    warnings: tuple[str, ...]
    rejections: tuple[Rejection, ...]
    subchannels: tuple[Subchannel, ...]
    capture: str | None = None
    origin: str | None = None
    status: str | None = None
    systematics: tuple[Systematic, ...] = ()
    error_budget: ErrorBudget | None = None
    imperfections: Imperfections | None = None
    spurs: tuple[SpurSummary, ...] = ()
    key_rate_low_bps: float = math.nan  # at the unfavourable end of the 95% interval
    frames_to_resolve: int | None = None  # where that is 0: the data frames that would settle it
    no_finite_key_reason: str | None = None  # if given, the asymptotic rate is only a projection
    assumptions: tuple[str, ...] = ()
    seeded: bool | None = None  # None where a file of the first release does not say
    secret: bool = False
    link_changed: bool = False
    window_frames: int | None = None  # the latest data frames behind the figures; None for all
    wall_time_s: dict[str, float] | None = None  # what the run waited for, once it has ended
    frames_for_key: int | None = None  # from which `distil` would give every user a key
    frames_missed: int = 0  # at two stations: played, caught by no record, and replaced

    @property
    def measured(self) -> bool:
        """Whether any data frame was usable. Without a dark record, T is NaN all the same."""
        return any(subchannel.selected for subchannel in self.subchannels)

    def column(self, name: str) -> np.ndarray:
        """Return one value of every sub-channel, such as `column("transmittance")`."""
        return np.array([getattr(subchannel, name) for subchannel in self.subchannels])

    def to_pandas(self) -> "pandas.DataFrame":
        """Return a table with a row for each sub-channel."""
        import pandas  # slow to import, and no command needs it

        return pandas.DataFrame([vars(subchannel) for subchannel in self.subchannels])

    def _headline(self) -> dict[str, str]:
        rate = f"{self.key_rate_bps:.4g} ± {self.key_rate_bps_stderr:.2g}"
        return {
            "transmittance": f"{self.transmittance:.4g} ± {self.transmittance_stderr:.2g}",
            "excess_noise": f"{self.excess_noise:.3g} ± {self.excess_noise_stderr:.2g}",
            "key_rate_bps": "not resolved" if self.key_rate_low_bps == 0 else rate,
            "finite_key_rate_bps": f"{self.finite_key_rate_bps:.4g}",
            "subchannels": f"{self.column('selected').sum()} of {len(self.subchannels)} in use",
            "frames": str(self.frames if self.window_frames is None else self.window_frames),
            "origin": str(self.origin),
        }

    def __repr__(self) -> str:
        shown = self._headline() | {"warnings": len(self.warnings)}
        return f"<Result: {', '.join(f'{name} {text}' for name, text in shown.items())}>"

    def _repr_html_(self) -> str:
        """Jupyter shows this."""
        notes = [("alarm", a.message) for a in self.alarms if a.active]
        notes += [("warning", text) for text in self.warnings]
        cells = (
            f'<tr><th>{name}</th><td style="text-align: left">{escape(text)}</td></tr>'
            for name, text in [*self._headline().items(), *notes]
        )
        return f"<table>{''.join(cells)}</table>"

    def as_json(self) -> dict[str, Any]:
        return dict(plain(self))
