"""The M8195A, and the resampling that brings a frame to its rate."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pymeasure.test import expected_protocol

from instruments import InstrumentError, resampling
from instruments.keysight.m8195a import M8195A, clocking
from procedures.bench.layout import loop_periods
from tests.instruments.generators import assert_plays, generator_on, upload, waveform
from tests.instruments.wire import checked


@settings(max_examples=30)
@given(st.integers(3, 6000), st.integers(1, 54), st.floats(0, 0.45), st.floats(0, 7))
def test_a_looped_tone_is_interpolated_without_a_seam(length, factor, share, phase):
    def tone(samples):
        return np.cos(2 * np.pi * int(share * length) * np.arange(samples) / samples + phase)

    found = np.concatenate([*resampling.interpolated(tone(length), factor)])
    assert np.abs(found - tone(length * factor)).max() < 1e-4


@given(st.lists(st.lists(st.floats(-127, 127), min_size=1, max_size=9), min_size=1, max_size=9))
def test_rounding_errors_never_add_up(pieces):
    codes = np.concatenate([*resampling.rounded(map(np.array, pieces))])
    assert np.array_equal(codes, np.rint(codes))
    assert np.abs(np.cumsum(codes - np.concatenate(pieces))).max() <= 0.5 + 1e-9


@given(st.floats(*M8195A.limits.sample_rates_hz), st.integers(1, 5000))
def test_every_rate_and_loop_within_the_limits_fits_the_unit(rate_hz, period):
    factor, divider = clocking(rate_hz)
    assert 53.76e9 * (1 - 1e-12) <= rate_hz * factor * divider <= 65e9
    length = period * loop_periods(period, M8195A.limits) * factor
    assert length >= 1280
    assert length % 256 == 0


def test_it_takes_i_with_marker_bytes_and_q_without():
    i = np.tile(np.int8([127, 0]), (3584, 1))
    i[:1400, 1] = 1
    script = [
        *checked(":ABOR"),
        (":INST:DACM?", "DUAL"),
        *checked(":OUTP1 OFF;:OUTP4 OFF", "*RST"),
        ("*OPC?", "1"),
        *checked(
            ":ROSC:SOUR INT",
            ":INST:DACM DCM;:INST:MEM:EXT:RDIV DIV4;:TRAC1:MMOD EXT;:TRAC2:MMOD EXT",
            ":FREQ:RAST 56000000000",
        ),
        ("*OPC?", "1"),
        *checked(
            ":FUNC:MODE ARB;:INIT:GATE OFF;:TRIG:BEG:HWD ON",
            ":VOLT1 0.4000;:VOLT1:OFFS 0",
            ":VOLT2 0.4000;:VOLT2:OFFS 0",
            ":VOLT3 0.5;:VOLT3:OFFS 0.25",
        ),
        *[(":INST:DACM?", "DCM"), (":TRAC1:MMOD?", "EXT"), (":TRAC2:MMOD?", "EXT")],
        *[(":INST:MEM:EXT:RDIV?", "DIV4"), (":FREQ:RAST?", "5.6E10")],
        *[(":VOLT1?", "0.4"), (":VOLT2?", "0.4")],
        *checked(":ABOR", ":TRAC1:DEL:ALL", ":TRAC1:DEF 1,3584"),
        *upload(":TRAC1:DATA 1,0,", i),
        *upload(":TRAC2:DATA 1,0,", np.full(3584, -3, np.int8)),
        *checked(":TRAC1:SEL 1;:TRAC1:COUN 1;:TRAC1:ADV AUTO;:TRAC1:MARK ON"),
        *checked(":ABOR", ":OUTP1 ON;:OUTP2 ON;:OUTP3 ON;:INIT:CONT OFF", ":INIT:IMM"),
        ("*OPC?", "1"),
        *checked(":TRIG:BEG"),
    ]
    with expected_protocol(M8195A, script) as awg:
        awg.configure(2e9, 0.4, external_clock=False)
        awg.load(np.full(512, 1 - 3j / 127))
        awg.play(loop=False)


@pytest.mark.parametrize("rate_hz", [2e9, 3.3e9])
def test_it_uploads_in_pieces_with_either_divider(monkeypatch, rate_hz):
    monkeypatch.setattr("instruments.keysight.m8195a._UPLOAD_SAMPLES", 1024)
    with generator_on("M8195A", rate_hz) as (awg, _, _, triggers):
        awg.configure(rate_hz, 0.4, False)
        awg.load(waveform(1))
        awg.play(loop=False)
    # Rounding errors, uniform and differenced, leave q pi / (6 k^1.5) rms in the frame's band.
    spread_v = 0.2 / 127 * np.pi / 6 / clocking(rate_hz)[0] ** 1.5
    errors_v = triggers[0].volts - 0.2 * np.array([waveform(1).real, waveform(1).imag])
    assert triggers[0].rate_hz == rate_hz
    assert errors_v.std() == pytest.approx(spread_v, rel=4 * np.sqrt(0.9 / errors_v.size))


@pytest.mark.parametrize("size", [0.02, 0.1, 0.5, 1.0])
def test_a_tone_has_the_same_gain_whatever_its_size(size):
    tone = size * np.exp(2j * np.pi * 221 / 1024 * np.arange(1024))
    with generator_on("M8195A", 2e9) as (awg, _, world, _):
        awg.configure(2e9, 0.4, False)
        awg.load(tone)
        awg.play(loop=True)
        i, q = world.loop.volts / 0.2
    assert np.mean((i + 1j * q) / tone) == pytest.approx(1, abs=5e-4)


def test_an_overshoot_is_refused_rather_than_clipped_or_scaled():
    with generator_on("M8195A") as (awg, _, world, _):
        awg.configure(5e8, 0.4, False)
        awg.load(waveform(1))
        awg.play(loop=True)
        with pytest.raises(InstrumentError, match=r"reaches 1\.13\d of full scale"):
            awg.load(np.tile([0.8j, 0.8j, -0.8j, -0.8j], 128))
        assert_plays(world.loop, waveform(1), awg)


def test_a_frame_too_long_for_this_computer_is_refused_before_it_is_resampled():
    with generator_on("M8195A") as (awg, _, _, _):
        awg.configure(2.5e8, 0.4, False)
        with pytest.raises(InstrumentError, match=r"frame.duration_s less than 0\.00984"):
            awg.load(np.zeros(2_560_000, np.complex64))
