"""What the records show of an imperfect bench: the corrections, and the doubts that remain."""

import math
from dataclasses import dataclass

from calibration.estimation.channel import Ratios
from calibration.estimation.response import Response
from calibration.estimation.shot_scatter import ShotScatter
from calibration.modem.receiver import Findings
from procedures.bench.layout import powers
from procedures.records import Kind, Record, Setup

# A fault is named once it stands this many standard errors high, or is this unlikely by chance.
SURE, UNLIKELY = 4.0, 2e-4
_LIKELY = 0.05
# A real detector's gain is not one cubic curve at every frequency.
_COMPRESSION_MODEL_ERROR = 0.15


@dataclass(frozen=True)
class Doubt:
    """One cause's standard errors. They are common to all sub-channels."""

    name: str
    scale: float = 0.0  # relative, of V_A, and so of both T and xi
    gain: float = 0.0  # relative, of T alone
    noise: float = 0.0  # of the excess noise as Bob sees it, in his shot-noise units
    lasting: float = 1.0  # the share of its variance that more frames do not lessen


class Compression:
    """The share g of its gain that the receiver loses between shot-noise records and frames."""

    def __init__(self) -> None:
        self._per_v2 = self._weight = 0.0
        self._shot_v2 = math.nan
        self._loads = {False: [0.0, 0], True: [0.0, 0]}  # of pilot and of data frames

    def add(self, kind: Kind, findings: Findings) -> None:
        if kind is Kind.SHOT:
            self._shot_v2 = findings.variance_v2
        elif kind.is_frame and findings.compression_stderr > 0 and self._shot_v2 > 0:
            weight = (findings.variance_v2 / findings.compression_stderr) ** 2
            self._per_v2 += weight * findings.compression / findings.variance_v2
            self._weight += weight
            load = self._loads[kind >= Kind.DATA]
            load[:] = load[0] + findings.variance_v2 - self._shot_v2, load[1] + 1

    @property
    def measured(self) -> tuple[float, float]:
        """Return g and its standard error; NaN if no frame has shown it."""
        if not self._weight:
            return math.nan, math.nan
        total_v2, frames = self._loads[self._loads[True][1] > 0]
        load_v2 = total_v2 / frames
        return self._per_v2 / self._weight * load_v2, abs(load_v2) / math.sqrt(self._weight)

    @property
    def is_sure(self) -> bool:
        lost, stderr = self.measured
        return abs(lost) > SURE * stderr


class Corrections:
    def __init__(self, setup: Setup) -> None:
        self._bench, self._is_import = setup.bench, setup.origin == "import"
        self._always = setup.bench.receiver.corrections == "always"
        self.compression = Compression()
        self.scatter = ShotScatter(has_times=not self._is_import)
        self.response: Response | None = None
        self.variance_error = self.image_ratio = 0.0
        self._intensity_noise = math.nan, math.nan

    def add(self, record: Record, findings: Findings) -> None:
        """Take in a record that was not rejected."""
        self.compression.add(record.kind, findings)
        if sent := record.sent:
            self.variance_error = max(self.variance_error, sent.variance_error)
            self.image_ratio = max(self.image_ratio, sent.image_ratio)
            self.response = sent.response
        if math.isfinite(record.intensity_noise):
            self._intensity_noise = record.intensity_noise, record.intensity_noise_stderr

    @property
    def intensity_noise(self) -> tuple[float, float]:
        """The LO's intensity noise over its shot noise, as stated or measured, and its error."""
        detector = self._bench.detector
        if detector.intensity_noise is None:
            ratio, stderr = self._intensity_noise
            # The tone that gave the LO's power was compressed by its own load, which was half of
            # that which it has in a frame. That passed for intensity noise.
            levels = powers(self._bench)
            share = levels.phase_tone / (levels.phase_tone + levels.clock_tone + 1) / 2
            return ratio - bool(ratio) * (1 + ratio) * share * self.gain_loss, stderr
        return detector.intensity_noise, detector.intensity_noise_stderr

    @property
    def applied_intensity_noise(self) -> tuple[float, float]:
        """One too small to be seen is left in the unit, where it can only lower T."""
        ratio, stderr = self.intensity_noise
        if self._bench.detector.intensity_noise is not None:
            return ratio, stderr
        if not abs(ratio) > 0:
            return 0.0, 0.0
        applied = max(ratio, -2 * stderr, -0.5)
        return applied, math.hypot(stderr, applied - ratio)

    @property
    def _corrects_compression(self) -> bool:
        is_measured = self.compression.measured[1] > 0
        return is_measured and (self._always or self.compression.is_sure)

    @property
    def gain_loss(self) -> float:
        """The g that is undone. A gain that surely rises is not: that would hide noise."""
        lost, stderr = self.compression.measured
        if not self._corrects_compression or (lost < 0 and self.compression.is_sure):
            return 0.0
        return min(max(lost, -2 * stderr), 0.5)

    def corrected(self, ratios: Ratios) -> Ratios:
        error = self.response.error if self.response else 0.0
        return ratios.corrected(self.gain_loss, self.applied_intensity_noise[0], error)

    def scatter_error(self, frames: int) -> float:
        """Return the relative error between so many frames' LO power and that of their unit."""
        if self.scatter.chance >= (_LIKELY if self._always else UNLIKELY):
            return 0.0
        if self._is_import:  # its frames may all come from one moment
            return self.scatter.excess * math.sqrt(1 + 1 / self.scatter.records)
        return self.scatter.excess * math.sqrt(2 / max(frames, 1))

    @property
    def likely_scatter(self) -> float:
        """The most that one frame's unit may well be off, for tests that must not cry wolf."""
        return self.scatter.excess * (1.5 + 6 / max(self.scatter.records - 2, 1))

    def doubts(self, total_noise: float, frames: int) -> list[Doubt]:
        """`total_noise` is all the noise of a frame, in Bob's shot-noise units."""
        bench, detector = self._bench, self._bench.detector
        groups = max(bench.response_groups, 1)
        ratio, ratio_error = self.applied_intensity_noise
        scatter, stated = self.scatter_error(frames), detector.shot_noise_error
        return [
            Doubt("power_meter", math.hypot(self.variance_error, bench.power_meter.relative_error)),
            Doubt(
                "transmitter_response", self.response.common_error(groups) if self.response else 0
            ),
            Doubt("detector_efficiency", gain=detector.efficiency_stderr / detector.efficiency),
            self._compression_doubt(total_noise),
            Doubt("shot_noise_scatter", 0, scatter, scatter * (1 + ratio), float(self._is_import)),
            Doubt("shot_noise_error", gain=stated, noise=stated * (1 + ratio)),
            Doubt("intensity_noise", gain=ratio_error / (1 + ratio)),
        ]

    def _compression_doubt(self, total_noise: float) -> Doubt:
        if not self._corrects_compression:
            return Doubt("compression")
        lost, stderr = self.compression.measured
        lasting = math.hypot(_COMPRESSION_MODEL_ERROR * lost, lost - self.gain_loss)
        error = math.hypot(stderr, lasting)
        share = (lasting / error) ** 2 * self.compression.is_sure
        return Doubt("compression", 0, 2 * error, 2 * error * total_noise, share)
