"""From an analysis' running sums to its result."""

import math

import numpy as np

from calibration.estimation.channel import ChannelEstimate, Ratios
from calibration.estimation.selection import noise_to_gain
from procedures.analysis.analysis import Analysis
from procedures.analysis.result import LockSummary, Result, SingleSummary, Subchannel

# Below this rms in ADC steps, rounding no longer acts as a fixed added noise.
_MIN_DARK_STEPS = 0.6


def summarise(analysis: Analysis) -> Result:
    bench = analysis.setup.bench
    data = analysis.data.ratios()
    selected = data.symbols > 0
    overall = data.pooled(selected).estimate(bench.detection_gain, analysis.variance_error)
    symbols = analysis.data.sums.symbols.sum()
    single = analysis.single
    return Result(
        receiver=bench.receiver.kind,
        frames=analysis.frames,
        frames_rejected=analysis.frames_rejected,
        samples=analysis.samples,
        transmittance=float(overall.transmittance.value),
        transmittance_stderr=float(overall.transmittance.stderr),
        excess_noise=float(overall.excess_noise.value),
        excess_noise_stderr=float(overall.excess_noise.stderr),
        electronic_noise=float(overall.electronic_noise),
        modulation_variance=float(analysis.variance_sums.sum() / symbols) if symbols else math.nan,
        key_rate_bps=math.nan,
        finite_key_rate_bps=math.nan,
        lock=LockSummary(*(analysis.lock_sums / analysis.locked).tolist())
        if analysis.locked
        else None,
        single_detection=SingleSummary(
            snr=single.signal / single.error,
            predicted_snr=single.predicted_signal
            / (single.predicted_leak + single.predicted_noise),
            leak=single.predicted_leak / single.predicted_signal,
        )
        if single.predicted_signal
        else None,
        warnings=tuple(_warnings(analysis, overall)),
        rejections=tuple(analysis.rejections),
        subchannels=_subchannels(analysis, data),
        origin=analysis.setup.origin,
    )


def _subchannels(analysis: Analysis, data: Ratios) -> tuple[Subchannel, ...]:
    bench, plan = analysis.setup.bench, analysis.setup.plan
    selected = data.symbols > 0
    pilots = analysis.pilots.ratios()
    either = Ratios(*np.where(selected, list(vars(data).values()), list(vars(pilots).values())))
    estimate = either.estimate(bench.detection_gain, analysis.variance_error)
    ratio = gain = gain_stderr = phase = np.full(plan.subcarriers, np.nan)
    if analysis.tracker is not None:
        gains = analysis.gains()
        unit = np.where(analysis.unit_v2 > 0, analysis.unit_v2, np.nan)
        scale = np.sqrt(2 / unit / bench.detection_gain)
        ratio, phase = noise_to_gain(gains), np.angle(gains.gain)
        gain, gain_stderr = scale * np.abs(gains.gain), scale * np.sqrt(gains.error / 2)
    sources = np.where(selected, "data", np.where(either.symbols > 0, "pilots", ""))
    columns = (
        np.arange(plan.subcarriers),
        plan.frequencies_hz,
        selected,
        np.array([str(source) or None for source in sources]),
        estimate.transmittance.value,
        estimate.transmittance.stderr,
        estimate.excess_noise.value,
        estimate.excess_noise.stderr,
        estimate.electronic_noise,
        ratio,
        gain,
        gain_stderr,
        phase,
    )
    rows = zip(*(column.tolist() for column in columns), strict=True)
    return tuple(Subchannel(*row) for row in rows)


def _warnings(analysis: Analysis, overall: ChannelEstimate) -> list[str]:
    warnings = []
    if analysis.rejected:
        first = analysis.rejections[0]
        warnings.append(
            f"{analysis.rejected} of {analysis.records} records were rejected. The first, "
            f"record {first.record} ({first.kind}): {first.reason}."
        )
    if analysis.dark_in_steps < _MIN_DARK_STEPS:
        warnings.append(
            f"The dark noise spans only {analysis.dark_in_steps:.2f} ADC steps rms, so the "
            "electronic noise is uncertain and T with it; narrow the scope's range or use more bits."
        )
    transmittance = overall.transmittance
    if transmittance.value > 1 + 4 * transmittance.stderr:
        warnings.append(
            "The transmittance is above 1; check detector.efficiency and power_meter.tap_db."
        )
    return warnings
