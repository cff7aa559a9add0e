"""The receiver at the edge of what it can lock to."""

import numpy as np
import pytest

from calibration.modem.frame import FramePlan
from calibration.modem.randomness import SymbolSource
from calibration.modem.receiver import Receiver
from calibration.modem.trace import Rejected, Trace
from calibration.modem.transmitter import Powers, frame_field, pilot_symbols

SHORTEST = FramePlan(2e9, 1024, 64, 40, 128, 219, 16, 8, 8, 0, 32)


def receive(powers, seed, linewidth_hz=None):
    """Receive the shortest frame over a lossless link, with an ideal clock."""
    symbols = pilot_symbols(SHORTEST, powers, SymbolSource(seed), SHORTEST.rows)
    field = np.pad(frame_field(SHORTEST, powers, symbols[np.newaxis]), 4096)
    beat = 2 * (field * np.exp(0.25j * np.pi * np.arange(field.size))).real / np.sqrt(2e9)
    codes = 200 * (beat + np.random.default_rng(seed).standard_normal(beat.size))
    receiver = Receiver(SHORTEST, 2e9, 250e6, 25e6, linewidth_hz)
    return receiver.frame([Trace(codes.astype(np.int16), 1e-4, 0.0, 2e9)], symbols[:8])


def test_a_short_frame_with_a_faint_phase_tone_is_received_whole_or_rejected():
    locked = 0
    for seed in range(30):
        try:
            quadratures, lock, _ = receive(Powers(5.0, 2.0, 0.01, 1.0), seed)
        except Rejected:
            continue
        locked += 1
        assert np.isfinite(quadratures).all()
        assert abs(lock.clock_ppm) < 30
    assert locked > 10


def test_a_linewidth_that_rounds_to_nothing_is_a_steady_phase():
    _, lock, phase = receive(Powers(5.0, 2.0, 16.0, 1.0), 0, linewidth_hz=5e-324)
    assert abs(lock.clock_ppm) < 3
    assert np.abs(phase).max() < 0.02


@pytest.mark.parametrize("powers", [Powers(5.0, 1e-4, 16.0, 1.0), Powers(5.0, 2.0, 16.0, 1e-4)])
def test_what_is_too_faint_to_find_names_the_cure(powers):
    with pytest.raises(Rejected, match=r"frame\.preamble_symbols"):
        receive(powers, 0)
