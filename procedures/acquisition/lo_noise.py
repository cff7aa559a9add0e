"""Telling the LO's intensity noise from its shot noise, by lowering its power."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from calibration.estimation.intensity_noise import intensity_noise, step, tone_power
from calibration.estimation.response import multitone
from calibration.modem.trace import Rejected
from procedures.acquisition.steps import Steps
from procedures.analysis.analysis import Analysis
from procedures.analysis.noise_records import MIN_CLEARANCE

_MIN_STEP_DB = 1.5
_SHOT_RECORDS = 2  # in each block
_MIN_LOW_BLOCKS, _MAX_LOW_BLOCKS = 3, 20
_SUSPECT = 2.0  # standard errors
# What a laser's own setting is trusted to, where Alice's tone is too faint to check it.
_SETTING_ERROR = 0.02
_MAX_SETTING_ERROR = 0.2
_REACH_HZ = 5e7


@dataclass(frozen=True)
class LoNoise:
    """An `intensity_noise` of exactly 0 says that none was seen."""

    intensity_noise: float
    intensity_noise_stderr: float
    power_step_db: float
    method: str  # what gave the ratio of the two powers: "setting" or "tone"


class _Blocks:
    """Measures the unit at either power. The records are not kept: no frame has their unit."""

    def __init__(self, steps: Steps, analysis: Analysis, step_db: float) -> None:
        assert analysis.noise.dark is not None
        self._steps, self._receiver, self._step_db = steps, analysis.front_end.receiver, step_db
        # The whole of the band filter's width counts, which is wider than the band.
        self._dark_v2, self._dark_symbols = (
            float(analysis.noise.dark.power.sum()),
            analysis.noise.dark.symbols,
        )
        self.is_low = False

    def set_power(self, is_low: bool) -> None:
        rig, dbm = self._steps.rig, self._steps.bench.lo_laser.power_dbm
        if is_low != self.is_low:
            rig.retrying(lambda: rig.lo_laser.set_power(dbm - is_low * self._step_db))
            self.is_low = is_low

    def unit(self) -> tuple[float, float, float]:
        """Return ln(shot - dark), its variance from the shot records, and its error from the dark."""
        spectra = [self._receiver.noise(self._steps.noise().traces) for _ in range(_SHOT_RECORDS)]
        power = np.mean([spectrum.power for spectrum in spectra], axis=0)
        # Bins at half the spacing are worth half as many independent ones.
        shot_v2, values = float(power.sum()), float(power.sum() ** 2 / np.sum(power**2)) / 2
        if not shot_v2 > MIN_CLEARANCE * self._dark_v2:
            raise Rejected("it shows no shot noise above the dark noise")
        unit_v2, symbols = shot_v2 - self._dark_v2, sum(spectrum.symbols for spectrum in spectra)
        return (
            math.log(unit_v2),
            (shot_v2 / unit_v2) ** 2 / (symbols * values),
            self._dark_v2 / unit_v2 / math.sqrt(self._dark_symbols * values),
        )


def measure_lo_noise(
    steps: Steps, analysis: Analysis, tune: Callable[[], object]
) -> LoNoise | None:
    """Return the LO's intensity noise, or None where its power cannot be lowered enough.

    A first look trusts the laser's setting. If that shows anything, the powers alternate, and the
    beat with Alice's tone measures them, together with any change of the detector's gain.
    """
    laser, rig = steps.bench.lo_laser, steps.rig
    if laser.is_manual or laser.power_step_db < _MIN_STEP_DB:
        return None
    least_dbm = rig.retrying(rig.lo_laser.power_range_dbm)[0]
    step_db = math.floor(min(laser.power_step_db, laser.power_dbm - least_dbm) * 100 + 1e-6) / 100
    if step_db < _MIN_STEP_DB:
        return None
    blocks, set_ratio = _Blocks(steps, analysis, step_db), 10 ** (-step_db / 10)
    try:
        high = blocks.unit()
        blocks.set_power(True)
        low = blocks.unit()
        blocks.set_power(False)
        fall = math.exp(low[0] - high[0]) / set_ratio
        error = math.sqrt(low[1] + high[1] + (low[2] - high[2]) ** 2)
        if abs(fall - 1) <= _SUSPECT * error:
            return LoNoise(0.0, error / (1 - set_ratio), step_db, "setting")
        tune()
        by_setting = intensity_noise(fall, math.hypot(error, _SETTING_ERROR), set_ratio)
        by_tone = _by_tone(steps, blocks, set_ratio)
    except Rejected:  # too little clearance at the lower power, or a fault that the run will name
        blocks.set_power(False)
        return None
    if by_tone[1] < by_setting[1] or math.isnan(by_setting[1]):
        return LoNoise(*by_tone, step_db, "tone") if math.isfinite(by_tone[1]) else None
    return LoNoise(*by_setting, step_db, "setting")


def _by_tone(steps: Steps, blocks: _Blocks, set_ratio: float) -> tuple[float, float]:
    """Return rho and its error, which is made about as small as that of the run's own T."""
    bench, plan = steps.bench, steps.plan
    # At half its power the tone hardly compresses the receiver.
    field = steps.alice.powers.tone_fields(plan)[plan.phase_tone_bin] / math.sqrt(2)
    probe = (
        multitone(np.array([plan.phase_tone_bin]), plan.fft_size) * field / steps.alice.peak_field
    )
    low_blocks = math.ceil(0.7 * bench.run.frames / (1 - set_ratio) ** 2)
    is_low = np.arange(1 + 2 * min(max(low_blocks, _MIN_LOW_BLOCKS), _MAX_LOW_BLOCKS)) % 2
    tone_hz, rows = bench.lo_offset_hz + plan.phase_tone_hz, []
    for own in is_low:
        blocks.set_power(bool(own))
        unit = blocks.unit()
        each = [tone_power(trace, tone_hz, _REACH_HZ) for trace in steps.glimpse(probe)]
        power_v2, tone_hz = sum(power for power, _ in each), each[0][1]
        if not power_v2 > 0:
            blocks.set_power(False)
            return math.nan, math.nan
        rows.append((*unit, math.log(power_v2)))
    units, variances, dark_errors, tones = np.transpose(rows)
    power_ratio = math.exp(step(tones, is_low)[0])
    if abs(power_ratio / set_ratio - 1) > _MAX_SETTING_ERROR:
        return math.nan, math.nan
    fall, scatter = step(units - tones, is_low)
    counting = math.sqrt(variances.mean() * 4 / is_low.size)
    error = math.hypot(max(scatter, counting), step(dark_errors, is_low)[0])
    return intensity_noise(math.exp(fall), error, power_ratio)
