"""From an analysis' running sums to its result."""

import dataclasses
import math
from typing import Any

import numpy as np

from calibration.detection.single import SingleDetection
from calibration.estimation.channel import ChannelEstimate, Ratios
from calibration.estimation.selection import noise_to_gain
from calibration.theory.tally import Tally
from procedures.analysis import details, systematics
from procedures.analysis.analysis import Analysis
from procedures.analysis.bench_warnings import bench_warnings
from procedures.analysis.budget import noise_budget
from procedures.analysis.key import Key, lacks_a_quadrature, rate_key, repeats
from procedures.analysis.result import Result, Subchannel, UserResult

# Below this rms in ADC steps, rounding no longer acts as a fixed added noise.
_MIN_DARK_STEPS = 0.6
_SIGNIFICANT = 3.0


def summarise(analysis: Analysis) -> Result:
    data = analysis.ratios(analysis.data)
    selected = data.symbols > 0
    overall = analysis.estimate(data.pooled(selected))
    key, lock = rate_key(analysis, data), details.lock(analysis)
    if _is_above_one(overall):
        key = Key(key.rate * np.nan, key.finite_rate * np.nan, key.symbols)
    total = _rates(analysis, key, selected)
    wall_share = analysis.played * analysis.setup.plan.duration_s / analysis.elapsed_s
    symbols, channel = analysis.data.sums.symbols.sum(), channel_values(overall)
    terms, error_budget = systematics.error_budget(analysis, data.pooled(selected))
    compression = systematics.lasting(analysis, terms).get("compression", 0.0)
    result = Result(
        receiver=analysis.setup.bench.receiver.kind,
        frames=analysis.frames,
        frames_rejected=analysis.frames_rejected,
        samples=analysis.samples,
        **channel,
        electronic_noise=float(overall.electronic_noise),
        modulation_variance=float(analysis.variance_sums.sum() / symbols) if symbols else math.nan,
        **total,
        key_rate_bps_stderr=_key_rate_stderr(analysis, data, overall, total["key_rate_bps"]),
        wall_key_rate_bps=total["key_rate_bps"] * wall_share,
        wall_finite_key_rate_bps=total["finite_key_rate_bps"] * wall_share,
        noise_budget=noise_budget(analysis, lock, selected, channel["excess_noise"], compression)
        if lock and selected.any()
        else None,
        shot_noise_allan=details.allan(analysis),
        lock=lock,
        hybrid=details.hybrid(analysis),
        homodyne=details.homodyne(analysis),
        pilots=details.pilots(analysis),
        single_detection=details.single(sum(analysis.single, SingleDetection())),
        collective_detection=details.collective(analysis, sum(analysis.tallies, Tally()), selected),
        users=tuple(_user(analysis, data, key, index) for index in range(len(analysis.users))),
        alarms=analysis.watch.alarms(),
        warnings=tuple(_warnings(analysis, overall)),
        rejections=tuple(analysis.rejections),
        subchannels=_subchannels(analysis, data, key),
        origin=analysis.setup.origin,
        systematics=terms,
        error_budget=error_budget,
        imperfections=systematics.imperfections(analysis),
        spurs=systematics.spurs(
            analysis, lock.beat_hz if lock else analysis.setup.bench.lo_offset_hz
        ),
    )
    warnings = (*bench_warnings(analysis, result), *result.warnings)
    return dataclasses.replace(result, warnings=warnings)


def channel_values(estimate: ChannelEstimate) -> dict[str, Any]:
    return {
        "transmittance": estimate.transmittance.value.tolist(),
        "transmittance_stderr": estimate.transmittance.stderr.tolist(),
        "excess_noise": estimate.excess_noise.value.tolist(),
        "excess_noise_stderr": estimate.excess_noise.stderr.tolist(),
    }


def _per_second(analysis: Analysis, key: Key) -> np.ndarray:
    """Return the kept symbols per second of every frame played, pilot and rejected ones too."""
    return key.symbols / (max(analysis.played, 1) * analysis.setup.plan.duration_s)


def _rates(analysis: Analysis, key: Key, used: np.ndarray) -> dict[str, Any]:
    per_s = _per_second(analysis, key)[used]
    rates: dict[str, float] = {}
    for name, rate in (("key_rate", key.rate), ("finite_key_rate", key.finite_rate)):
        bps = float(rate[used] @ per_s) if per_s.any() else math.nan
        rates |= {name: bps / per_s.sum() if per_s.any() else bps, f"{name}_bps": bps}
    return rates


def _key_rate_stderr(
    analysis: Analysis, data: Ratios, overall: ChannelEstimate, rate_bps: float
) -> float:
    """Return how far the rate falls with one standard error more noise, and one less gain."""
    if not (math.isfinite(rate_bps) and np.isfinite(overall.excess_noise.value)):
        return math.nan
    noise, transmittance = overall.excess_noise, overall.transmittance
    more = data.gain * (noise.stderr - min(float(noise.value), 0.0))
    less = 1 - transmittance.stderr / transmittance.value
    worse = (
        dataclasses.replace(data, excess=data.excess + more),
        dataclasses.replace(data, gain=data.gain * less, excess=data.excess * less),
    )
    rates = (_rates(analysis, rate_key(analysis, w), data.symbols > 0) for w in worse)
    return math.hypot(*(rate["key_rate_bps"] - rate_bps for rate in rates))


def _user(analysis: Analysis, data: Ratios, key: Key, index: int) -> UserResult:
    user = analysis.users[index]
    used = user.band & (data.symbols > 0)
    return UserResult(
        name=user.name,
        sender=user.sender,
        receiver=user.receiver,
        subchannels=int(used.sum()),
        **channel_values(analysis.estimate(data.pooled(used))),
        **_rates(analysis, key, used),
        single_detection=details.single(analysis.single[index]),
        collective_detection=details.collective(analysis, analysis.tallies[index], used),
    )


def _subchannels(analysis: Analysis, data: Ratios, key: Key) -> tuple[Subchannel, ...]:
    plan, selected = analysis.setup.plan, data.symbols > 0
    pilots = analysis.ratios(analysis.pilots)
    either = Ratios(*np.where(selected, list(vars(data).values()), list(vars(pilots).values())))
    estimate = analysis.estimate(either)
    ratio = gain = gain_stderr = phase = phase_stderr = np.full(plan.subcarriers, np.nan)
    if analysis.adaptation.has_gains:
        gains, scale = analysis.adaptation.gains, analysis.gain_scale
        ratio, phase = noise_to_gain(gains), np.angle(gains.gain)
        gain, fit_error = scale * np.abs(gains.gain), scale * np.sqrt(gains.error / 2)
        common = math.hypot(*analysis.calibration_errors)
        response = analysis.corrections.response
        own = np.hypot(analysis.unit_error, response.error if response else 0)
        gain_stderr = np.hypot(fit_error, gain * np.hypot(own, common) / 2)
        phase_stderr = np.minimum(
            np.sqrt(gains.error / 2) / np.maximum(np.abs(gains.gain), 1e-30), np.pi
        )
    sources = np.where(selected, "data", np.where(either.symbols > 0, "pilots", ""))
    columns = {
        "index": np.arange(plan.subcarriers),
        "user": np.repeat([u.name for u in analysis.users], [u.band.sum() for u in analysis.users]),
        "frequency_hz": plan.frequencies_hz,
        "selected": selected,
        "source": [str(source) or None for source in sources],
        **channel_values(estimate),
        "electronic_noise": estimate.electronic_noise,
        "noise_to_gain": ratio,
        "gain": gain,
        "gain_stderr": gain_stderr,
        "phase_rad": phase,
        "phase_rad_stderr": phase_stderr,
        "modulation_variance": analysis.modulation_variance,
        "key_rate": key.rate,
        "finite_key_rate": key.finite_rate,
        "key_rate_bps": key.rate * _per_second(analysis, key),
        "finite_key_rate_bps": key.finite_rate * _per_second(analysis, key),
    }
    if response := analysis.corrections.response:
        columns["transmitter_response"] = response.power
        columns["transmitter_response_stderr"] = response.power * response.error
    rows = zip(*(np.asarray(column).tolist() for column in columns.values()), strict=True)
    return tuple(Subchannel(**dict(zip(columns, row, strict=True))) for row in rows)


def _is_above_one(overall: ChannelEstimate) -> bool:
    return bool(overall.transmittance.value > 1 + 4 * overall.transmittance.stderr)


def _warnings(analysis: Analysis, overall: ChannelEstimate) -> list[str]:
    warnings = []
    if repeats(analysis) > 1 and not analysis.lacks_dark:
        warnings.append(
            f"The {repeats(analysis)} frames repeat one waveform. All of them calibrate the link, "
            "but the finite-size rate counts the symbols of one."
        )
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
    if _is_above_one(overall):
        warnings.append(
            "The transmittance is above 1, so no key rate is given; check detector.efficiency "
            "and power_meter.tap_db."
        )
    if overall.excess_noise.value < -_SIGNIFICANT * overall.excess_noise.stderr:
        warnings.append(
            "The excess noise is significantly negative, so the shot-noise unit is in doubt, and "
            "the key rate with it. Check for detector saturation, a changed LO power or scope "
            "range, and light that passes the closed shutter."
        )
    if lacks_a_quadrature(analysis) and not analysis.setup.codebooks:
        warnings.append(
            "Only one quadrature was measured. The key rate takes the other to be alike, and the "
            "finite-size rate is 0; record more frames."
        )
    if analysis.lacks_dark and analysis.data.frames:
        warnings.append(
            "There is no dark record, so the transmittance, the electronic noise and the key rates "
            "are not given. The excess noise holds if the LO was on in the shot records, which "
            "only a dark record can show. Record one with the LO off, and add it with --dark."
        )
    return warnings + analysis.steps.warnings()
