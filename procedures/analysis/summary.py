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
from procedures.analysis.assumptions import assumptions, why_no_finite_key
from procedures.analysis.bench_warnings import bench_warnings
from procedures.analysis.budget import noise_budget
from procedures.analysis.key import LOW_END, Key
from procedures.analysis.key_forecast import frames_for_key
from procedures.analysis.result import ErrorBudget, Result, Subchannel, UserResult
from procedures.analysis.run_warnings import run_warnings
from procedures.analysis.span import Span

_LEAST_GAIN = 0.9  # by which the error has to shrink at least
# How the rates fall at one standard error, and at the end of the 95% interval.
_Falls = tuple[list[tuple[np.ndarray, ...]], list[tuple[np.ndarray, ...]]]


def summarise(analysis: Analysis, recent: bool = False) -> Result:
    """With `recent`, the estimates and rates are those of the latest frames since a change."""
    setup, span = (
        analysis.setup,
        analysis.estimates.recent() if recent else analysis.estimates.whole(),
    )
    selected, pooled = span.data.symbols > 0, span.data.pooled(span.data.symbols > 0)
    overall, lock = span.estimate(pooled), analysis.locks.lock
    channel = channel_values(overall)
    key = Key(analysis, span, is_possible=not span.is_above_one)
    falls = key.falls(1.0), key.falls(LOW_END)
    total = _rates(key, falls, selected)
    wall_share = analysis.counts.played * setup.plan.duration_s / analysis.counts.elapsed_s
    terms, error_budget = systematics.error_budget(analysis, span, pooled)
    compression = systematics.lasting(span, terms).get("compression", 0.0)
    margin = key.margin() if total["key_rate_low_bps"] == 0 else math.nan
    is_rated = math.isfinite(total["key_rate_bps"])
    users = tuple(_user(analysis, span, key, falls, n) for n in range(len(analysis.users)))
    needed = [user.frames_for_key or 0 for user in users]
    result = Result(
        receiver=setup.bench.receiver.kind,
        frames=analysis.counts.frames,
        frames_rejected=analysis.counts.frames_rejected,
        samples=analysis.counts.samples,
        **channel,
        electronic_noise=float(overall.electronic_noise),
        modulation_variance=float(
            np.average(span.modulation_variance[selected], weights=span.data.symbols[selected])
        )
        if selected.any()
        else math.nan,
        **total,
        wall_key_rate_bps=total["key_rate_bps"] * wall_share,
        wall_finite_key_rate_bps=total["finite_key_rate_bps"] * wall_share,
        noise_budget=noise_budget(analysis, lock, span, channel["excess_noise"], compression)
        if lock and selected.any()
        else None,
        shot_noise_allan=details.allan(analysis),
        lock=lock,
        hybrid=analysis.locks.hybrid,
        homodyne=analysis.locks.homodyne,
        pilots=details.pilots(analysis),
        single_detection=details.single(sum(analysis.detection.single, SingleDetection())),
        collective_detection=details.collective(
            analysis, sum(analysis.detection.tallies, Tally()), selected
        ),
        users=users,
        alarms=analysis.alarms.listed(),
        warnings=(),
        rejections=tuple(analysis.counts.rejections),
        subchannels=_subchannels(analysis, span, key),
        origin=setup.origin,
        systematics=terms,
        error_budget=error_budget,
        imperfections=systematics.imperfections(analysis),
        spurs=systematics.spurs(analysis, span, lock.beat_hz if lock else setup.bench.lo_offset_hz),
        frames_to_resolve=_frames_to_resolve(span, margin, error_budget, overall),
        no_finite_key_reason=why_no_finite_key(analysis) if is_rated else None,
        assumptions=assumptions(analysis) if is_rated else (),
        seeded=setup.seeded,
        secret=setup.is_secret,
        frames_for_key=max(needed) if all(needed) else None,
        frames_missed=analysis.counts.missed,
        link_changed=span.has_changed,
        window_frames=span.frames if recent and not analysis.estimates.window.is_whole else None,
    )
    warnings = (*bench_warnings(analysis, result), *run_warnings(analysis, span, result, margin))
    return dataclasses.replace(result, warnings=warnings)


def channel_values(estimate: ChannelEstimate) -> dict[str, Any]:
    return {
        "transmittance": estimate.transmittance.value.tolist(),
        "transmittance_stderr": estimate.transmittance.stderr.tolist(),
        "excess_noise": estimate.excess_noise.value.tolist(),
        "excess_noise_stderr": estimate.excess_noise.stderr.tolist(),
    }


def _rates(key: Key, falls: _Falls, used: np.ndarray) -> dict[str, Any]:
    per_s = float(key.per_second[used].sum())
    rates: dict[str, float] = {}
    for name, rate in (("key_rate", key.rate), ("finite_key_rate", key.finite_rate)):
        bps = key.bps(rate, used)
        rates |= {name: bps / per_s if per_s else bps, f"{name}_bps": bps}
    stderr, to_low_end = (key.fall_bps(each, used) for each in falls)
    low = rates["key_rate_bps"] - to_low_end
    return rates | {"key_rate_bps_stderr": stderr, "key_rate_low_bps": low}


def _frames_to_resolve(
    span: Span, margin: float, budget: ErrorBudget | None, overall: ChannelEstimate
) -> int | None:
    """Return the frames after which the 95% interval would lie on one side of no key."""
    if budget is None or not math.isfinite(margin):
        return None
    lasting = (budget.excess_noise_floor / float(overall.excess_noise.stderr)) ** 2
    # Where the noise alone leaves a little key, the other errors have taken it.
    room = min(abs(margin) / LOW_END, _LEAST_GAIN) ** 2 - lasting
    return math.ceil(span.frames * (1 - lasting) / room) if room > 0 else None


def _user(analysis: Analysis, span: Span, key: Key, falls: _Falls, index: int) -> UserResult:
    user = analysis.users[index]
    used = user.band & (span.data.symbols > 0)
    return UserResult(
        name=user.name,
        sender=user.sender,
        receiver=user.receiver,
        subchannels=int(used.sum()),
        **channel_values(span.estimate(span.data.pooled(used), index)),
        **_rates(key, falls, used),
        single_detection=details.single(analysis.detection.single[index]),
        collective_detection=details.collective(analysis, analysis.detection.tallies[index], used),
        frames_for_key=frames_for_key(analysis, span, index),
    )


def _subchannels(analysis: Analysis, span: Span, key: Key) -> tuple[Subchannel, ...]:
    plan, data, pilots, selected = (
        analysis.setup.plan,
        span.data,
        span.pilots,
        span.data.symbols > 0,
    )
    either = Ratios(*np.where(selected, list(vars(data).values()), list(vars(pilots).values())))
    estimate = span.estimate(either)
    ratio = gain = gain_stderr = phase = phase_stderr = np.full(plan.subcarriers, np.nan)
    if analysis.adaptation.has_gains:
        gains, scale = analysis.adaptation.gains, analysis.gain_scale
        ratio, phase = noise_to_gain(gains), np.angle(gains.gain)
        gain, fit_error = scale * np.abs(gains.gain), scale * np.sqrt(gains.error / 2)
        common = math.hypot(span.variance_error, span.errors()[0])
        response = analysis.corrections.response
        own = np.hypot(analysis.noise.unit_error, response.error if response else 0)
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
        "modulation_variance": span.modulation_variance,
        "key_rate": key.rate,
        "finite_key_rate": key.finite_rate,
        "key_rate_bps": key.rate * key.per_second,
        "finite_key_rate_bps": key.finite_rate * key.per_second,
    }
    if response := analysis.corrections.response:
        columns["transmitter_response"] = response.power
        columns["transmitter_response_stderr"] = response.power * response.error
    rows = zip(*(np.asarray(column).tolist() for column in columns.values()), strict=True)
    return tuple(Subchannel(**dict(zip(columns, row, strict=True))) for row in rows)
