"""Each fault of the simulated bench against its closed form."""

from dataclasses import replace

import numpy as np
import pytest
from pydantic import ValidationError
from scipy import fft, signal

from instruments.detector import PLANCK, watts
from instruments.simulated import filters, kernels, receiver, transmitter
from instruments.simulated.receiver import Timebase
from instruments.simulated.settings import Hardware, Simulation
from instruments.simulated.world import Drive, Emission, World

HARDWARE = Hardware(
    "rf-heterodyne", 0.7, 1e4, 1.2e9, 2.0, (5.0, 6.0, 7.0), (1, 2, 3), 4, 3.0, 20.0, (1, 2),
    1024, 64, range(40, 168), (128,), lo_power_dbm=8.0,
)  # fmt: skip
QUIET = {
    "seed": 1, "excess_noise": 0, "noisy_band_excess": 0, "linewidth_hz": 0, "ripple_db": 0,
    "echoes": (), "beat_error_hz": 0, "clock_ppm": 0, "electronic_noise": 0, "adc_bits": 16,
    "iq_gain_error": 0, "extinction_db": 200, "meter_noise_w": 0,
    "awg_hold": False, "driver_bandwidth_hz": 0,
}  # fmt: skip
SIGNAL_HZ, AWG_HZ, SCOPE_HZ = 193.4e12, 2e9, 2.5e9
SAMPLES, RANGE_V, SIGMAS = 250_000, 1.0, 4
LO_W = watts(HARDWARE.lo_power_dbm)


@pytest.fixture(autouse=True)
def compiled():
    kernels.compile_all()


def bench(tone_hz=None, beat_hz=250e6, lo_w=LO_W, hardware=HARDWARE, drive_v=0.003, **faults):
    """Return a world that sends one tone, or whose shutter is closed."""
    world = World(Simulation(**QUIET | faults), hardware)
    world.supply_v = dict(zip((1, 2, 3), world.truth.bias_points_v, strict=True))
    world.lasers["signal_laser"] = Emission(0.01, SIGNAL_HZ)
    world.lasers["lo_laser"] = Emission(lo_w, SIGNAL_HZ - beat_hz)
    if tone_hz is not None:
        angles = 2 * np.pi * tone_hz / AWG_HZ * np.arange(2000)
        volts = drive_v * np.array([np.cos(angles), np.sin(angles)], np.float32)
        world.loop, world.shutter_open = Drive(volts, AWG_HZ, looped=True), True
    return world


def record(world, samples=SAMPLES, port=0):
    return world.expose(Timebase(SCOPE_HZ, samples, RANGE_V))()[port] * (RANGE_V / 2**16)


def line(volts, frequency_hz):
    """Return a line's complex amplitude."""
    return 2 * np.mean(
        volts * np.exp(-2j * np.pi * frequency_hz / SCOPE_HZ * np.arange(volts.size))
    )


def line_error_v(samples=SAMPLES):
    """Return a bound on its standard error: the shot noise's density is within 1.3 of its mean."""
    return record(bench()).std() * np.sqrt(2 * 1.3 / samples)


def peak_hz(volts):
    return np.argmax(np.abs(fft.rfft(volts - volts.mean()))) * SCOPE_HZ / volts.size


@pytest.mark.parametrize("tone_hz", [31e6, 225e6, -300e6, 750e6])
@pytest.mark.parametrize(
    ("faults", "power_gain"),
    [
        ({"awg_hold": True}, lambda f: np.sinc(f / AWG_HZ) ** 2),
        ({"driver_bandwidth_hz": 5e8}, lambda f: 1 / (1 + (f / 5e8) ** 2)),
        ({"driver_ripple_db": 1}, lambda f: 10 ** (0.1 * np.cos(2 * np.pi * f / 150e6))),
        (
            {"driver_ripple_db": 3, "driver_ripple_period_hz": 2e7},  # too long for taps
            lambda f: 10 ** (0.3 * np.cos(2 * np.pi * f / 2e7)),
        ),
    ],
)
def test_the_meter_and_bob_see_the_same_response(faults, power_gain, tone_hz):
    flat, rough = bench(tone_hz), bench(tone_hz, **faults)
    gain = power_gain(tone_hz)
    assert rough.meter_power_w() / flat.meter_power_w() == pytest.approx(gain, rel=1.2e-3)
    before, after = (abs(line(record(world), 250e6 + tone_hz)) for world in (flat, rough))
    error_v = SIGMAS * line_error_v() * (1 + np.sqrt(gain))
    assert before > 50 * error_v
    assert after == pytest.approx(before * np.sqrt(gain), abs=error_v + 5e-4 * after)


def test_the_default_has_a_hold_and_a_mild_pole():
    gain = transmitter.response(Simulation(), AWG_HZ, np.array([5e8]))
    assert gain == pytest.approx(np.sinc(0.25) / (1 + 0.25j))


def test_the_response_leaves_the_excess_noise_alone():
    noisy = {"tone_hz": 0.0, "excess_noise": 5}
    flat, rough = bench(**noisy), bench(**noisy, awg_hold=True, driver_bandwidth_hz=2e8)
    for world in (flat, rough):
        world.loop = replace(world.loop, volts=0 * world.loop.volts)
    assert np.array_equal(record(flat), record(rough))


def test_a_kept_loop_follows_the_waveform_and_the_settings():
    world = bench(500e6, driver_bandwidth_hz=5e8)
    half_w = world.meter_power_w()
    world.truth = world.truth.model_copy(update={"driver_bandwidth_hz": 2.5e8})
    assert world.meter_power_w() == pytest.approx(2 * half_w / 5, rel=2e-3)
    world.loop = bench(250e6).loop
    assert world.meter_power_w() == pytest.approx(half_w, rel=2e-3)


@pytest.mark.parametrize("looped", [False, True])
@pytest.mark.parametrize("length", [5, 2000])
def test_taps_join_across_chunks_and_ends(monkeypatch, looped, length):
    monkeypatch.setattr(filters, "_CHUNK", 333)
    rng = np.random.default_rng(3)
    rows, taps = rng.standard_normal((2, length), np.float32), rng.standard_normal(16, np.float32)
    padded = np.pad(rows, ((0, 0), (8, 7)), "wrap" if looped else "constant")
    plain = [np.convolve(row, taps, "valid") for row in padded]
    np.testing.assert_allclose(filters.by_taps(rows, taps, 7, looped), plain, atol=1e-5)


@pytest.mark.parametrize(
    ("beat_hz", "error_hz", "seen_hz"),
    [(250e6, 60e6, 410e6), (-600e6, 0, 500e6), (250e6, -500e6, 150e6), (250e6, 2e9, 150e6),
     (-1.6e9, 0, 1e9), (2.9e9, 0, 500e6)],
)  # fmt: skip
def test_a_beat_of_either_sign_aliases_with_the_detectors_true_gain(beat_hz, error_hz, seen_hz):
    volts = record(bench(100e6, beat_hz, beat_error_hz=error_hz))
    assert peak_hz(volts) == pytest.approx(seen_hz)
    direct_v = abs(line(record(bench(100e6, seen_hz - 100e6)), seen_hz))
    true, seen = (1 + (f / 1.2e9) ** 4 for f in (beat_hz + error_hz + 100e6, seen_hz))
    expected_v = direct_v * np.sqrt(seen / true)
    assert abs(line(volts, seen_hz)) == pytest.approx(expected_v, abs=2 * SIGMAS * line_error_v())


def test_a_beat_far_outside_the_band_shows_nothing():
    volts = record(bench(100e6, beat_error_hz=-5e9))
    assert volts.var() == pytest.approx(record(bench()).var(), rel=SIGMAS * np.sqrt(5 / SAMPLES))
    with pytest.raises(ValidationError):
        Simulation(beat_error_hz=5.1e9)


def test_the_beat_drifts_by_the_seeded_clock():
    world = bench(100e6, beat_drift_hz_per_s=-2e7)
    assert [peak_hz(record(world)) for _ in range(3)] == pytest.approx([348e6, 346e6, 344e6])


@pytest.mark.parametrize(("swing_hz", "rate_hz"), [(1e6, 888), (3e7, 2e4)])
def test_the_dither_swings_the_beat_from_a_new_phase_each_record(swing_hz, rate_hz):
    world, phases = bench(100e6, drive_v=0.02, dither_hz=swing_hz, dither_rate_hz=rate_hz), []
    for _ in range(2):
        volts = record(world, 2**21)
        beat = signal.hilbert(volts - volts.mean())[1000:-1000:2]
        time_s = 2 * np.arange(beat.size) / SCOPE_HZ
        turns = np.unwrap(np.angle(beat)) / (2 * np.pi) - 350e6 * time_s
        angles = 2 * np.pi * rate_hz * time_s
        basis = np.column_stack([np.cos(angles), np.sin(angles), np.ones(beat.size)])
        fit = np.linalg.lstsq(basis, turns)[0]
        assert 2 * np.pi * rate_hz * np.hypot(*fit[:2]) == pytest.approx(swing_hz, rel=1e-4)
        assert np.std(turns - basis @ fit) < 1.5 * record(bench()).std() / volts.std() / (2 * np.pi)
        phases.append(np.arctan2(*fit[:2]))
    assert abs(phases[0] - phases[1]) > 0.01


@pytest.mark.parametrize("lo_w", [LO_W, LO_W / 2])
def test_saturation_is_a_tanh_at_a_fixed_voltage(lo_w):
    shot_v = record(bench(), 2**21).std()
    linear = record(bench(100e6, drive_v=0.02, lo_w=lo_w))
    bent = record(bench(100e6, drive_v=0.02, lo_w=lo_w, saturation_shot_rms=20))
    assert np.abs(bent - linear).max() > shot_v / 4
    # Rounding to the ADC's steps, and what the error of `shot_v` does to the bend.
    error_v = RANGE_V / 2**16 + 2 * SIGMAS * np.abs(bent - linear).max() / 2**10.5
    assert np.abs(bent - 20 * shot_v * np.tanh(linear / (20 * shot_v))).max() < error_v


def power_ratios(records=1, tone_hz=None, lo_w=LO_W, **faults):
    """Return the LO's power over that without the fault; the two worlds share their noise."""
    clean, rough = bench(tone_hz, lo_w=lo_w), bench(tone_hz, lo_w=lo_w, **faults)
    return np.array([record(rough, 4000).var() / record(clean, 4000).var() for _ in range(records)])


def test_the_lo_scatters_from_record_to_record():
    ratios = power_ratios(400, lo_scatter=0.02)
    assert ratios.mean() == pytest.approx(1, abs=SIGMAS * 0.02 / np.sqrt(400))
    assert ratios.std() == pytest.approx(0.02, rel=SIGMAS / np.sqrt(800))


def test_the_lo_is_stronger_only_while_the_signal_is_blocked():
    assert power_ratios(lo_shot_excess=0.003) == pytest.approx(1.003, abs=1e-4)
    assert power_ratios(tone_hz=100e6, lo_shot_excess=0.003) == 1
    by_shutter, by_switch = bench(lo_shot_excess=0.1), bench(100e6, lo_shot_excess=0.1)
    by_switch.switch_open = False
    assert np.array_equal(record(by_shutter), record(by_switch))


@pytest.mark.parametrize("step_db", [0, -3, 1])
def test_a_step_of_the_lo_errs_in_proportion(step_db):
    ratio = power_ratios(lo_w=LO_W * 10 ** (step_db / 10), lo_step_error=0.05)
    assert 10 * np.log10(ratio) == pytest.approx(0.05 * step_db, abs=2e-3)


@pytest.mark.parametrize("tone_hz", [None, 100e6])
@pytest.mark.parametrize(("lo_w", "cmrr_db"), [(LO_W, 25), (LO_W / 2, 25), (LO_W, 15)])
def test_intensity_noise_grows_with_the_square_of_the_lo(lo_w, cmrr_db, tone_hz):
    rough = record(bench(tone_hz, lo_w=lo_w, rin_db_per_hz=-150, cmrr_db=cmrr_db))
    added = rough - record(bench(tone_hz, lo_w=lo_w))
    share = 1e-15 * 10 ** (-cmrr_db / 10) * 0.7 * lo_w / (2 * PLANCK * SIGNAL_HZ)
    found = added.var() / record(bench(lo_w=lo_w)).var()
    assert found == pytest.approx(share, rel=SIGMAS * np.sqrt(5 / SAMPLES))


def test_both_detectors_of_a_hybrid_see_the_same_intensity_noise():
    hybrid = replace(HARDWARE, receiver="heterodyne")
    added = [
        record(bench(hardware=hybrid, rin_db_per_hz=-145), port=port)
        - record(bench(hardware=hybrid), port=port)
        for port in (0, 1)
    ]
    assert np.corrcoef(added)[0, 1] > 0.999


@pytest.mark.parametrize(
    ("state", "ratio"), [({"tone_hz": 100e6}, 1), ({}, 0.6), ({"lo_w": 0.0}, 0.3)]
)
def test_the_spur_has_its_size_in_each_kind_of_record_and_a_new_phase(state, ratio):
    world = bench(**state, spur_v=0.01, spur_hz=77e6, spur_shot_ratio=0.6, spur_dark_ratio=0.3)
    lines = np.array([line(record(world), 77e6) for _ in range(8)])
    assert np.abs(lines) == pytest.approx(0.01 * ratio, abs=SIGMAS * line_error_v())
    assert abs(np.mean(lines / np.abs(lines))) < 0.8


def test_faults_join_across_chunks(monkeypatch):
    faults = {"dither_hz": 1e7, "rin_db_per_hz": -145, "spur_v": 0.01, "saturation_shot_rms": 30}
    whole = record(bench(100e6, **faults), 20_000)
    monkeypatch.setattr(receiver, "_CHUNK", 1001)
    assert np.abs(whole - record(bench(100e6, **faults), 20_000)).max() <= RANGE_V / 2**16
