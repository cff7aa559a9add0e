"""Clipping that a scope's digital filter has smeared over many codes."""

import numpy as np
import pytest

from calibration.modem.trace import Clipped, Trace

RAIL = 30_000
NOISE = np.random.default_rng(0).standard_normal(130_000)
TONES = np.cos(np.outer([0.7, 1.1], np.arange(NOISE.size)))


def trace(values, rail, offset=0.0):
    """Return what a scope with this rail delivers, with `offset` at its code 0."""
    step = rail / RAIL
    return Trace(np.rint((values - offset) / step).astype(np.int16), step, offset, 1e9, 2 * rail)


@pytest.mark.parametrize("taps", [(1 / 4, 1 / 2, 1 / 4), (1 / 3,) * 3, (0.1, 0.8, 0.1)])
def test_clipping_behind_a_low_pass_is_found_from_the_range(taps):
    clipped = np.clip(NOISE, -2, 2)  # 4.6% of the samples
    with pytest.raises(Clipped, match="range's end"):
        trace(np.convolve(clipped, taps, "valid"), 2.0).check_levels()


@pytest.mark.parametrize("side", [-1, 1])
def test_one_end_of_the_range_is_enough(side):
    values = np.convolve(np.minimum(NOISE + 4, 6), (0.1, 0.8, 0.1), "valid")
    with pytest.raises(Clipped, match=f"end at {6 * side} V"):
        trace(side * values, 6.0, offset=side * 2.0).check_levels()


@pytest.mark.parametrize("tones", [1, 2])
@pytest.mark.parametrize("height", [0, 1, 3, 10, 30, 1000])
@pytest.mark.parametrize("mean", [0, 50])
def test_a_well_ranged_record_passes_however_strong_its_tones(tones, height, mean):
    values = NOISE + height * TONES[:tones].sum(axis=0) + mean
    trace(values, 1.05 * (mean + tones * height + 6.5)).check_levels()


def test_noise_that_just_fits_a_range_set_by_hand_passes():
    trace(NOISE, 1.001 * np.abs(NOISE).max()).check_levels()
