"""Compiling the receiver's kernels before an instrument waits for them.

The parts share no kernel but those of the phase tracker, so that processes can take one each.
"""

import functools

import numpy as np

from calibration.estimation.agreement import check_agreement
from calibration.estimation.changes import Series
from calibration.estimation.channel import Measured
from calibration.estimation.delay import delay_domain
from calibration.estimation.gains import Gains
from calibration.estimation.moments import Moments, Spans
from calibration.estimation.noisy_bands import noise_above_floor
from calibration.modem.frame import FramePlan
from calibration.modem.randomness import SymbolSource
from calibration.modem.receiver import Receiver
from calibration.modem.smoothing import group_means, steady_turn
from calibration.modem.trace import Trace
from calibration.modem.tracking import Tone, track_phase
from calibration.modem.transmitter import Powers, frame_field, pilot_symbols


def _hiss(count: int) -> np.ndarray:
    return np.random.default_rng(0).normal(0, 500, count)


def _symbols(rows: int, columns: int) -> np.ndarray:
    return _hiss(2 * rows * columns).astype(np.float32).view(np.complex64).reshape(rows, columns)


@functools.cache
def warm_receiver() -> None:
    """Receive one short frame and one noise record."""
    plan = FramePlan(2e9, 1024, 64, 40, 128, 219, 16, 8, 16, 0, 64)
    powers = Powers(50.0, 1.0, 10.0, 1.0)
    symbols = pilot_symbols(plan, powers, SymbolSource(0), plan.rows)
    field = np.pad(frame_field(plan, powers, symbols[np.newaxis]), 4096)
    beat = (field * np.exp(0.25j * np.pi * np.arange(field.size))).real / powers.peak_field(plan)
    hiss = _hiss(beat.size)
    codes = (2e4 * beat + hiss).astype(np.int16)
    receiver = Receiver(plan, 2e9, 250e6, 25e6)
    receiver.frame([Trace(codes, 1.0, 0.0, 2e9)], symbols[: plan.preamble_symbols])
    receiver.noise([Trace(hiss.astype(np.int16), 1.0, 0.0, 2e9)])


@functools.cache
def warm_tracker() -> None:
    """A frame needs these kernels late, so another process can have them ready by then."""
    track_phase(Tone(1e4 + _symbols(1, 256)[0], 0, 64, 250e6, 2e9), 1e10, None)
    points = group_means(1e4 + _symbols(1, 256)[0], 4, 64)
    steady_turn(points, points, 0.1, 16)


@functools.cache
def warm_code_counts() -> None:
    noise = Trace(_hiss(4096).astype(np.int16), 1.0, 0.0, 2e9)
    noise.noise_in_steps()
    noise.code_counts()


@functools.cache
def warm_sums() -> None:
    sent, received = np.split(_symbols(128, 16), 2)
    check_agreement(Spans.of(sent, sent + received, np.array([0, 40, len(sent)])))


@functools.cache
def warm_double_sums() -> None:
    Moments.of(*np.split(_symbols(128, 16), 2))


@functools.cache
def warm_delays() -> None:
    ones = np.ones(16)
    delay_domain(Gains(ones + 0j, ones / 100, ones))


@functools.cache
def warm_noisy_bands() -> None:
    noise_above_floor(Measured(np.zeros(2), np.ones(2)))


@functools.cache
def warm_changes() -> None:
    ones = np.ones((2, 2))
    Series(ones, ones, ones, ones[0]).steps(ones[0] > 0)


ESTIMATORS = warm_sums, warm_delays, warm_noisy_bands, warm_changes, warm_code_counts


def warm_up() -> None:
    """Compile the kernels of the receiver and of the estimators, all in this process."""
    for part in (warm_receiver, *ESTIMATORS, warm_double_sums):
        part()
