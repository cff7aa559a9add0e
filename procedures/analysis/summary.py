"""From an analysis' running sums to its result."""

import math

import numpy as np

from calibration.detection.single import SingleDetection
from calibration.detection.tally import Tally
from calibration.estimation.channel import ChannelEstimate, Ratios
from calibration.estimation.selection import noise_to_gain
from procedures.analysis import details
from procedures.analysis.analysis import Analysis
from procedures.analysis.result import Result, Subchannel, UserResult

# Below this rms in ADC steps, rounding no longer acts as a fixed added noise.
_MIN_DARK_STEPS = 0.6


def summarise(analysis: Analysis) -> Result:
    bench = analysis.setup.bench
    data = analysis.data.ratios()
    selected = data.symbols > 0
    overall = data.pooled(selected).estimate(bench.detection_gain, analysis.variance_error)
    symbols = analysis.data.sums.symbols.sum()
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
        lock=details.lock(analysis),
        hybrid=details.hybrid(analysis),
        homodyne=details.homodyne(analysis),
        pilots=details.pilots(analysis),
        single_detection=details.single(sum(analysis.single, SingleDetection())),
        collective_detection=details.collective(analysis, sum(analysis.tallies, Tally()), selected),
        users=tuple(_user(analysis, data, index) for index in range(len(analysis.users))),
        warnings=tuple(_warnings(analysis, overall)),
        rejections=tuple(analysis.rejections),
        subchannels=_subchannels(analysis, data),
        origin=analysis.setup.origin,
    )


def _user(analysis: Analysis, data: Ratios, index: int) -> UserResult:
    user = analysis.users[index]
    used = user.band & (data.symbols > 0)
    own = data.pooled(used).estimate(analysis.setup.bench.detection_gain, analysis.variance_error)
    return UserResult(
        name=user.name,
        sender=user.sender,
        receiver=user.receiver,
        subchannels=int(used.sum()),
        transmittance=float(own.transmittance.value),
        transmittance_stderr=float(own.transmittance.stderr),
        excess_noise=float(own.excess_noise.value),
        excess_noise_stderr=float(own.excess_noise.stderr),
        single_detection=details.single(analysis.single[index]),
        collective_detection=details.collective(analysis, analysis.tallies[index], used),
    )


def _subchannels(analysis: Analysis, data: Ratios) -> tuple[Subchannel, ...]:
    bench, plan = analysis.setup.bench, analysis.setup.plan
    selected = data.symbols > 0
    pilots = analysis.pilots.ratios()
    either = Ratios(*np.where(selected, list(vars(data).values()), list(vars(pilots).values())))
    estimate = either.estimate(bench.detection_gain, analysis.variance_error)
    ratio = gain = gain_stderr = phase = np.full(plan.subcarriers, np.nan)
    if analysis.adaptation.has_gains:
        gains, scale = analysis.adaptation.gains, details.gain_scale(analysis)
        ratio, phase = noise_to_gain(gains), np.angle(gains.gain)
        gain, gain_stderr = scale * np.abs(gains.gain), scale * np.sqrt(gains.error / 2)
    sources = np.where(selected, "data", np.where(either.symbols > 0, "pilots", ""))
    columns = (
        np.arange(plan.subcarriers),
        np.repeat([u.name for u in analysis.users], [u.band.sum() for u in analysis.users]),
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
