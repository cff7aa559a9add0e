import csv
import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from calibration.distillation import length
from calibration.distillation.forecast import Forecast, likely_noise
from calibration.distillation.length import Doubts, Reference, Residuals


def link_of(row):
    count = int(row["subchannels"])
    passed, variance = (
        np.linspace(row[f"{n}_first"], row[f"{n}_last"], count) for n in ("t", "v_a")
    )
    gain, ones = np.sqrt(row["efficiency"] * passed / 2), np.ones(count)
    return Reference(
        ones * row["frames"] * row["symbols_per_frame"],
        variance,
        gain,
        gain**2 * row["excess_noise"],
        ones * row["electronic_noise"],
        ones * row["shot_per_data"],
        row["efficiency"],
        row["leak"],
    )


def usual(frames=32, passed=0.63, noise=0.006):
    row = {"subchannels": 113, "frames": frames, "symbols_per_frame": 1730, "excess_noise": noise}
    row |= {"t_first": passed, "t_last": passed, "v_a_first": 5.7, "v_a_last": 5.7, "leak": 1 / 16}
    return link_of(row | {"efficiency": 0.7, "electronic_noise": 0.084, "shot_per_data": 1.0})


def test_every_reference_length_is_met(reference):
    with (reference / "key_lengths.csv").open() as file:
        rows = [{k: float(v) for k, v in row.items()} for row in csv.DictReader(file)]
    assert len(rows) > 40
    for row in rows:
        link = link_of(row)
        expected = Forecast(link, Doubts(), row["eps"]).reference()
        residuals = Residuals(1 + link.electronic_noise + link.added_noise, 0 * link.gain)
        shared = link.symbols @ link.information(link.added_noise)
        leak = math.ceil(row["n"] - (1 - row["failed_share"]) * row["beta"] * shared)
        scored, leak = length.score(expected, residuals), leak + row["leak_other_bits"]
        found = length.key_length(expected, *scored, leak, row["eps"], int(row["d"]))
        assert abs(found - row["before_floor_bits"]) <= 2, row
        assert abs(max(math.floor(found), 0) - row["key_bits"]) <= 2, row


@given(st.floats(0.02, 1), st.floats(0.5, 1.2), st.floats(0, 0.5))
def test_the_score_never_rates_the_eavesdropper_below_the_true_channel(passed, share, added):
    expected = Forecast(usual(passed=passed), Doubts(), 1e-10).reference()
    gain = np.minimum(expected.gain * share, 0.35**0.5)
    miss = gain - expected.gain
    residuals = Residuals(1.084 + added + miss**2 * 5.7, miss)
    bound = length.holevo_bits(expected) + length.score(expected, residuals)[0]
    assert bound >= expected.symbols @ expected.holevo(gain, added + 0 * gain) - 1


@given(st.sampled_from(["variance", "efficiency", "gain", "noise"]), st.floats(0.05, 1))
def test_more_doubt_never_gives_more_key(name, passed):
    link = usual(passed=passed)
    expected = Forecast(link, Doubts(), 1e-10).reference()
    residuals, lengths = Residuals(1.084 + link.added_noise, 0 * link.gain), []
    for error in (0, 1e-3, 1e-2):
        doubts = replace(Doubts(), **{name: error})
        worst, *scored = length.worst_corner(expected, residuals, doubts, 1e-10)
        true = length.corners(doubts, 1e-10)[worst].applied(expected)
        lengths.append(length.key_length(true, *scored, 0, 1e-10))
    assert lengths[0] + 1 > lengths[1] > lengths[2] - 1


def test_noise_below_vacuum_is_measured_in_standard_errors():
    link = usual()
    error = 1.084 * math.sqrt(2 / (113 * 32 * 1730))
    residuals = Residuals(np.full(113, 1.084 - 7 * error), np.zeros(113))
    assert length.excess_in_errors(link, residuals, 0) == pytest.approx(-7)


@pytest.mark.parametrize(("passed", "least"), [(0.316228, 17), (0.1, 381)])
def test_the_frames_for_a_key_leave_room_for_bad_luck(passed, least):
    """The least frames are those of the reference table, at a beta of 0.93."""
    needed = Forecast(usual(8, passed), Doubts(), 1e-10, 0.93).frames_needed(8)
    assert 1.1 * least < needed < 1.8 * least
    assert Forecast(usual(8, passed, 0.3), Doubts(), 1e-10, 0.93).frames_needed(8) is None


def test_a_doubt_that_averages_out_does_not_forbid_a_key():
    forecast = Forecast(usual(8, 0.316228), Doubts(noise=2e-3), 1e-10, 0.93)
    assert forecast.frames_needed(8) is None
    assert 30 < forecast.frames_needed(8, lambda frames: 2e-3 * np.sqrt(8 / frames)) < 120


def test_a_usual_noise_fills_in_only_for_one_that_is_badly_known():
    assert likely_noise(-0.05, 0.05) == pytest.approx(0.01, abs=1e-3)
    assert likely_noise(0.003, 1e-4) == pytest.approx(0.003, abs=1e-5)
    assert likely_noise(2.0, 0.05) == 2.0
