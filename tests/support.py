"""Helpers that tests share."""

import re
from pathlib import Path

import numpy as np

from instruments.simulated import channel
from procedures import load_bench

# Short frames and no waiting for ramps; everything else is the default bench.
QUICK = {
    "frame.duration_s": 2e-4,
    "run.frames": 2,
    "modulator.ramp_v_per_s": 1e6,
}
# On top of that, the least that still gives T within its errors.
BRIEF = {
    "run.frames": 1,
    "pilots.frames": 1,
    "transmitter.response_groups": 4,
    "lo_laser.power_step_db": 0,
}


def quick_bench(settings=None):
    return load_bench(None, QUICK | (settings or {}))


def documented_procedure(folder, replaced="", replacement=""):
    """Write the manual's own procedure into a folder, and return its path."""
    page = (Path(__file__).parents[1] / "docs/own-procedure.md").read_text()
    code = re.search(r"```python\n(.*?)```", page, re.DOTALL)[1]
    assert len(code.splitlines()) <= 25
    assert replaced in code
    (path := Path(folder) / "attenuation.py").write_text(code.replace(replaced, replacement, 1))
    return path


def set_flags(settings):
    return [word for key, value in settings.items() for word in ("--set", f"{key}={value}")]


def complex_normal(rng, *shape):
    """Return complex Gaussian values of unit power."""
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def assert_right(result, bench, share=1.0):
    """T lies within four errors of the simulated channel's, of which `share` reaches the LO."""
    each = channel.transmittance(bench.simulation, result.column("frequency_hz"))
    truth = share * each[result.column("selected")].mean()
    assert result.frames_rejected == 0
    assert abs(result.transmittance - truth) < 4 * result.transmittance_stderr < 0.15 * truth


def assert_safe(world):
    assert world.is_blocked
    assert not world.shutter_open
    assert not world.watch.excesses
    assert [laser.power_w for laser in world.lasers.values()] == [0, 0]
    assert world.loop is None
    assert not any(world.supply_v.values())
    assert not any(world.squeezers_v.values())
