"""The simulator's tuned loops against plain float64 numpy, and the statistics of its noise."""

import numpy as np
import pytest
from scipy import fft, stats

from instruments.simulated import channel, kernels, receiver, threads
from instruments.simulated.receiver import Detection, Light, Timebase
from instruments.simulated.settings import Hardware, Simulation
from instruments.simulated.transmitter import modulate

HARDWARE = Hardware(
    "heterodyne", 0.7, 1e4, 1.6e9, 2.0, (5.0, 6.0, 7.0), (1, 2, 3), 4, 3.0, 20.0, (1, 2),
    256, 16, range(10, 42), (32,),
)  # fmt: skip
SIGMAS = 4


@pytest.fixture(autouse=True)
def compiled():
    kernels.compile_all()


@pytest.fixture
def rng():
    return np.random.default_rng(8)


def single(rng, *shape):
    return rng.standard_normal(shape, np.float32)


def split_mix(key, count):
    word = np.uint64(key) + np.arange(1, count + 1, dtype=np.uint64) * 0x9E3779B97F4A7C15
    word = (word ^ word >> 30) * 0xBF58476D1CE4E5B9
    word = (word ^ word >> 27) * 0x94D049BB133111EB
    return word ^ word >> 31


def test_noise_is_the_box_muller_transform_of_split_mix():
    assert split_mix(0, 2).tolist() == [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4]  # as published
    words = split_mix(np.random.default_rng(1).bit_generator.random_raw(), 2**19)
    radius = np.sqrt(-2 * np.log(((words >> 22) + 0.5) / 2**42))
    angle = 2 * np.pi * (words % 2**22) / 2**22
    plain = (radius * [np.sin(angle), np.cos(angle)]).T.ravel()
    found = kernels.WhiteNoise(np.random.default_rng(1), 3, 0.5).take(0, plain.size)
    # float32 rounds u near 1 by 6e-8, which moves a small radius r by 6e-8 / r.
    assert np.all(np.abs((found - 0.5) / 3 - plain) < 2e-6 + 1e-7 / np.repeat(radius, 2))
    assert np.mean((found.astype(float) - 0.5) ** 2) == pytest.approx(9 * np.mean(plain**2), 1e-6)


@pytest.mark.parametrize(("first", "count"), [(0, 1), (1, 1), (7, 100), (7, 101), (64, 333)])
def test_any_stretch_of_noise_is_part_of_the_same_row(rng, first, count):
    noise = kernels.WhiteNoise(rng)
    expected = noise.take(0, 500)[first : first + count]
    np.testing.assert_allclose(noise.take(first, count), expected, atol=1e-6)


def test_noise_is_gaussian_out_to_its_tails(rng):
    noise, size, pieces = kernels.WhiteNoise(rng), 2**16, 2**11
    count, levels = size * pieces, np.array([3, 4, 4.5, 5, 5.5])
    sums, beyond = np.zeros(4), np.zeros((2, levels.size))
    for piece in range(pieces):
        x = noise.take(piece * size, size)
        square = x * x
        sums += x.sum(), square.sum(), (square * x).sum(), (square * square).sum()
        far = x[square > 9, None]
        beyond += (far > levels).sum(axis=0), (far < -levels).sum(axis=0)
    errors = np.sqrt(np.array([1, 2, 15, 96]) / count)
    assert np.all(np.abs(sums / count - [0, 1, 0, 3]) < SIGMAS * errors)
    low, high = stats.poisson.interval(1 - 1e-4, count * stats.norm.sf(levels))
    assert np.all((low <= beyond) & (beyond <= high))


@pytest.mark.parametrize("power", [1, 2])
def test_noise_and_its_power_are_white_and_unrelated_to_other_noise(rng, power):
    rows = 2048
    values = np.array([kernels.WhiteNoise(rng).take(0, rows * 1024) ** power for _ in range(2)])
    values = (values - (power - 1)) / np.float32(np.sqrt(power))
    one, other = fft.rfft(values.reshape(2, rows, -1), norm="ortho")[..., 1:-1]
    for scores in (
        (np.mean(np.abs(one) ** 2, axis=0, dtype=float) - 1) * np.sqrt(rows),
        np.mean((one * other.conj()).real, axis=0, dtype=float) * np.sqrt(2 * rows),
    ):
        assert np.abs(scores).max() < SIGMAS + 1  # the greatest of 511
        assert abs(np.mean(scores**2) - 1) < SIGMAS * np.sqrt(2 / scores.size)


@pytest.mark.parametrize(("size_v", "bias_error_v"), [(1e-4, 0.0), (0.2, 0.1), (1.0, 9.0)])
def test_modulator(rng, size_v, bias_error_v):
    truth, drive = Simulation(extinction_db=80), size_v * single(rng, 2, 1001)
    offsets = bias_error_v / np.array(HARDWARE.bias_v_pi)
    swing = HARDWARE.drive_gain * np.array([[1], [1 + truth.iq_gain_error]]) * drive
    i, q = np.sin(np.pi / 2 * (swing + offsets[:2, None])) + 1e-4j
    plain = (i + np.exp(1j * np.pi * (0.5 + offsets[2])) * q) / 2
    found = modulate(drive, np.add(truth.bias_points_v, bias_error_v), truth, HARDWARE)
    assert np.abs(found[0] + 1j * found[1] - plain).max() < 2e-6 * np.abs(plain).max()


@pytest.mark.parametrize("prefix", [0, 5])
def test_symbols_are_added_behind_their_prefix(rng, prefix):
    field, bodies = single(rng, 2, 200), single(rng, 4, 64).view(np.complex64)
    added = np.hstack([bodies[:, 32 - prefix :], bodies]).ravel()
    plain = field[0] + 1j * field[1].astype(float) + np.pad(added, (0, 200 - added.size))
    kernels.add_symbols(*field, bodies, prefix)
    np.testing.assert_allclose(field[0] + 1j * field[1], plain, atol=1e-6)


@pytest.mark.parametrize(("taps", "step"), [(32, 0.79), (80, 2.3)])
def test_resampling(rng, taps, step):
    field, table, found = single(rng, 2, 3000), single(rng, 65, taps), single(rng, 2, 1001)
    kernels.resample(*field, kernels.aligned(table), 0.3011, step, found)
    fraction, whole = np.modf(0.3011 + step * np.arange(1001))
    windows = field.astype(float)[:, whole.astype(int)[:, None] + np.arange(taps)]
    plain = np.sum(windows * table[np.rint(64 * fraction).astype(int)], axis=2)
    np.testing.assert_allclose(found, plain, atol=2e-5)


def test_beat(rng):
    kicks, field = rng.integers(-(2**15), 2**15, 50_001, np.int16), single(rng, 2, 50_001)
    turns, current = np.empty(kicks.size, np.float32), np.ones(kicks.size, np.float32)
    last = kernels.beat_phase(0.2, 0.1011, kicks, 1e-6, turns)
    kernels.add_beat(field, turns, -0.3, 0.5, current)
    walk = 0.2 + 0.1011 * np.arange(1, kicks.size + 1) + 1e-6 * np.cumsum(kicks + 0.5)
    plain = 1 + 0.5 * ((field[0] + 1j * field[1]) * np.exp(2j * np.pi * (walk - 0.3))).real
    np.testing.assert_allclose(current, plain, atol=3e-6)
    assert last == pytest.approx(walk[-1] - np.rint(walk[-1]), abs=1e-7)


@pytest.mark.parametrize("levels", [2**8, 2**16])
def test_digitising(rng, levels):
    response = single(rng, kernels.DETECTOR_TAPS) / 5
    current, added_v = single(rng, 5000 + response.size), single(rng, 5001)
    volts = np.convolve(current.astype(float), response, "valid") + added_v
    steps = volts / (1 + (volts / 1.8) ** 8) ** (1 / 8) / (3.4 / levels)
    codes = np.empty(volts.size, np.int16)
    kernels.add_filtered(current, response, added_v)
    kernels.quantise(added_v, 1.8, 3.4 / levels, levels, codes)
    plain = np.clip(steps, -levels // 2, levels // 2 - 1)
    assert np.any(plain != steps)
    assert np.abs(codes / (2**16 // levels) - plain).max() < 0.5 + 3e-7 * levels


def record(truth, samples=200_001):
    rng = np.random.default_rng(2)
    field = np.full((2, 50_000), 1e6, np.float32)
    channel.disturb(field, 2e9, 0.0, truth, HARDWARE, rng)
    light = Light(field, field[:, :1], True, 2e9, 250e6, None, 0.008, 1.28e-19)
    timebase = Timebase(2.5e9, samples, 4.0)
    return np.array(Detection(light, timebase, truth, HARDWARE, rng).codes())


def test_a_record_does_not_depend_on_the_threads(monkeypatch):
    records = []
    for count in (1, 2, 5):
        monkeypatch.setattr(threads, "THREADS", count)
        records.append(record(Simulation()))
    assert records[0].std() > 1000
    assert np.all(records[0] == records)


def test_chunks_join_without_a_seam(monkeypatch):
    truth = Simulation(linewidth_hz=0, adc_bits=16, spur_v=0.01)
    whole = record(truth, samples=20_000)
    monkeypatch.setattr(receiver, "_CHUNK", 1001)
    pieces = record(truth, samples=20_000)
    assert np.abs(whole.astype(int) - pieces).max() <= 1


def test_the_beat_has_the_lasers_linewidth(rng):
    light = Light(None, np.zeros((2, 1)), True, 2e9, 0.0, None, 0.008, 1.28e-19)
    truth, lag = Simulation(linewidth_hz=2e4), 100
    turns = Detection(light, Timebase(2.5e9, 0, 1), truth, HARDWARE, rng)._beat_turns(2 * 10**6)
    steps = np.diff(np.unwrap(2 * np.pi * turns[::lag].astype(float)))
    expected = 2 * np.pi * truth.linewidth_hz * lag / 2.5e9
    assert np.mean(steps**2) == pytest.approx(expected, SIGMAS * np.sqrt(2 / steps.size))
