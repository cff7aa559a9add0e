"""Compiling the receiver's kernels before an instrument waits for them."""

import functools

import numpy as np

from calibration.estimation.agreement import check_agreement
from calibration.estimation.channel import Measured
from calibration.estimation.delay import delay_domain
from calibration.estimation.gains import Gains
from calibration.estimation.moments import Moments, Spans
from calibration.estimation.noisy_bands import noise_above_floor
from calibration.modem.frame import FramePlan
from calibration.modem.randomness import SymbolSource
from calibration.modem.receiver import Receiver
from calibration.modem.trace import Trace
from calibration.modem.transmitter import Powers, frame_field, pilot_symbols


@functools.cache
def warm_up() -> None:
    """Receive one short frame and one noise record."""
    plan = FramePlan(2e9, 1024, 64, 40, 128, 219, 16, 8, 16, 0, 64)
    powers = Powers(50.0, 1.0, 10.0, 1.0)
    symbols = pilot_symbols(plan, powers, SymbolSource(0), plan.rows)
    field = np.pad(frame_field(plan, powers, symbols[np.newaxis]), 4096)
    beat = (field * np.exp(0.25j * np.pi * np.arange(field.size))).real / powers.peak_field(plan)
    hiss = np.random.default_rng(0).normal(0, 500, beat.size)
    codes = (2e4 * beat + hiss).astype(np.int16)
    receiver = Receiver(plan, 2e9, 250e6, 25e6)
    quadratures, *_ = receiver.frame(
        [Trace(codes, 1.0, 0.0, 2e9)], symbols[: plan.preamble_symbols]
    )
    receiver.noise([noise := Trace(hiss.astype(np.int16), 1.0, 0.0, 2e9)])
    noise.noise_in_steps()
    noise.code_counts()
    noise_above_floor(Measured(np.zeros(2), np.ones(2)))
    moments = Moments.of(symbols, quadratures[0])
    check_agreement(Spans.of(symbols, quadratures[0], np.array([0, 40, plan.rows])))
    delay_domain(Gains(moments.gain, moments.gain_variance, moments.noise))
