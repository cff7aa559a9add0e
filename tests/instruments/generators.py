"""What the tests of the waveform generators share."""

import contextlib
from types import SimpleNamespace

import numpy as np

from instruments import catalog
from tests.instruments.served import served

MODELS = catalog.models("awg")
LENGTH = 3072
RATE_HZ = 5e8


@contextlib.contextmanager
def generator_on(model, rate_hz=RATE_HZ):
    """Yield the driver, its twin, the world, and the drives that have triggered the scope."""
    with served("awg", model) as (awg, twin, world):
        triggers = []
        world.hardware = SimpleNamespace(sample_rate_hz=rate_hz)
        world.on_trigger = triggers.append
        yield awg, twin, world, triggers


def waveform(seed, length=LENGTH):
    """Return a period that fills the usable band, and all but reaches full scale between samples."""
    rng, reach = np.random.default_rng(seed), int(0.45 * length)
    spectrum = rng.standard_normal((2, reach)) + 1j * rng.standard_normal((2, reach))
    fine = np.fft.irfft(spectrum, 16 * length)
    i, q = 0.995 * fine[:, ::16] / np.abs(fine).max(axis=1, keepdims=True)
    return i + 1j * q


def assert_plays(drive, samples, awg, rate_hz=RATE_HZ):
    """At 0.4 V peak to peak, within half a step of the DAC and the rounding before it."""
    step_v = 0.4 / (2**awg.limits.bits - 2)
    assert drive.rate_hz == rate_hz
    assert drive.volts.shape == (2, samples.size)
    assert np.abs(drive.volts - 0.2 * np.array([samples.real, samples.imag])).max() < 0.7 * step_v


def upload(command, data):
    size = str(data.nbytes)
    message = f"{command}#{len(size)}{size}".encode() + data.tobytes() + b"\n"
    return [(message, None), ("*OPC?", "1"), (":SYST:ERR?", '0,"No error"')]
