"""The parts of a result that describe the receiver and the detectors."""

import math

import numpy as np

from calibration.detection.single import SingleDetection
from calibration.theory.tally import Tally
from procedures.analysis.analysis import Analysis
from procedures.analysis.result import (
    AllanPoint,
    CodewordSummary,
    PilotSummary,
    SingleSummary,
)


def allan(analysis: Analysis) -> tuple[AllanPoint, ...]:
    if analysis.noise.shot_records < 2 or analysis.noise.lacks_dark:
        return ()
    first_s, last_s = analysis.noise.shot_times_s
    step_s = (last_s - first_s) / (analysis.noise.shot_records - 1) or math.nan
    return tuple(
        AllanPoint(k, k * step_s, sigma, count)
        for k, sigma, count in analysis.noise.allan.deviations()
    )


def pilots(analysis: Analysis) -> PilotSummary | None:
    adaptation = analysis.adaptation
    if not (carrier := adaptation.single_carrier):
        return None
    scale = float(np.mean(analysis.gain_scale**-2) ** -0.5)
    window = np.abs(adaptation.window.gain) if adaptation.window else np.empty(0)
    return PilotSummary(
        estimator=analysis.setup.bench.pilots.estimator,
        moves=adaptation.moves,
        single_carrier_gain=scale * abs(carrier.gain),
        single_carrier_gain_stderr=scale * math.sqrt(carrier.error / 2),
        single_carrier_snr=carrier.snr,
        window_gains=tuple((scale * window).tolist()),
    )


def single(sums: SingleDetection) -> SingleSummary | None:
    if not sums.predicted_signal:
        return None
    return SingleSummary(
        snr=sums.signal / (sums.power - sums.signal),
        predicted_snr=sums.predicted_signal / (sums.predicted_leak + sums.predicted_noise),
        common_gain_snr=sums.common_signal / (sums.power - sums.common_signal),
        leak=sums.predicted_leak / sums.predicted_signal,
    )


def collective(analysis: Analysis, tally: Tally, used: np.ndarray) -> CodewordSummary | None:
    if not (tally.blocks and used.any()):
        return None
    # The first data frame knew the gains and the noise from the pilot phase alone.
    plan, gains = analysis.setup.plan, analysis.adaptation.gains
    symbols = analysis.setup.bench.pilots.frames * plan.rows * used.sum()
    variance = analysis.setup.bench.transmitter.modulation_variance
    snr = np.mean(2 * variance * np.abs(gains.gain[used]) ** 2 / gains.noise[used])
    predicted, stderr = tally.prediction(math.sqrt((1 + 2 / snr) / symbols))
    low, high = tally.interval()
    return CodewordSummary(
        blocks=tally.blocks,
        errors=tally.errors,
        error_rate=tally.errors / tally.blocks,
        error_rate_low=low,
        error_rate_high=high,
        predicted_error_rate=predicted,
        predicted_error_rate_stderr=stderr,
        union_bound=min(tally.union_bound / tally.blocks, 1.0),
        rayleigh_bound=min(tally.rayleigh_bound / tally.blocks, 1.0),
        inversion_error_rate=tally.inversion_errors / tally.blocks,
        decorrelator_error_rate=tally.decorrelator_errors / tally.blocks,
        bits_per_codeword=tally.bits / tally.blocks,
    )
