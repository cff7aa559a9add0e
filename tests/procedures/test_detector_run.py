import math

import numpy as np
import pytest
from scipy import constants

from instruments.simulated.world import World
from procedures.base import perform
from procedures.detector import DetectorRun
from procedures.errors import Aborted, InputError, RunError
from tests.support import assert_safe, quick_bench


@pytest.fixture
def seen_w(monkeypatch):
    """The LO's true power in each record."""
    powers, expose = [], World.expose

    def spy(world, *arguments):
        powers.append(world.lasers["lo_laser"].power_w)
        return expose(world, *arguments)

    monkeypatch.setattr(World, "expose", spy)
    return powers


def measure(settings, **options):
    procedure = DetectorRun(quick_bench(settings), 1, **options)
    try:
        perform(procedure)
    finally:
        assert_safe(procedure.rig.simulated.world)
    return procedure.result


def test_saturation_is_bracketed_and_the_lo_stays_under_the_damage_limit(seen_w):
    result = measure({"detector.damage_power_w": 0.011}, powers=8)
    (found,) = result.detectors
    # The simulated noise is compressed by (1 + (P / 18 mW)^8)^-1/2.
    assert found.linear_max_w < 0.018 * (0.98**-2 - 1) ** (1 / 8) < found.saturation_w
    assert max(seen_w) == pytest.approx(0.011 / 0.55 / 10**0.1, rel=0.003)
    assert result.recommended_lo_power_w < found.linear_max_w
    assert math.isnan(found.bandwidth_hz)
    assert "bandwidth is beyond" in result.notes[0]
    assert found.spurs == []


def test_both_detectors_of_a_hybrid_match_the_closed_forms():
    settings = {"receiver.kind": "heterodyne", "detector.bandwidth_hz": 6e8}
    result = measure(settings | {"simulation.spur_v": 0.004}, powers=5)
    # Schottky's 2 e I G^2; a two-pole Butterworth passes 0.867 of it up to its corner.
    amperes_per_w = 0.7 / 2 * constants.e / (constants.h * 193.4e12)
    per_w = 2 * constants.e * amperes_per_w * 16e3**2 * 0.867
    for found, gain in zip(result.detectors, (1, 0.93), strict=True):
        assert found.noise_per_w == pytest.approx(per_w * gain**2, rel=0.01)
        assert found.bandwidth_hz == pytest.approx(6e8, rel=0.03)
        assert math.isnan(found.saturation_w)
        electronic = 0.08 * 10**0.9 * 1e-3 / (result.recommended_lo_power_w / 2)
        low_db = np.mean([band.clearance_db for band in found.clearance[:8]])
        assert low_db == pytest.approx(10 * np.log10(1 + 1 / electronic), abs=0.1)
        (spur,) = found.spurs
        assert (spur.frequency_hz, spur.rms_v) == pytest.approx((1e8, 0.004 / 2**0.5), rel=0.04)
    assert sum("Saturation was not reached" in note for note in result.notes) == 2


def test_drift_is_named():
    result = measure({"simulation.lo_drift_per_s": 0.1}, powers=4, max_dbm=9)
    assert any("changed by +" in note for note in result.notes)


@pytest.mark.parametrize(
    ("settings", "options", "cause"),
    [
        ({}, {"max_dbm": 13.1}, "max_power_dbm"),
        ({}, {"min_dbm": math.nan}, "max_power_dbm"),
        ({"detector.damage_power_w": 0.005}, {"max_dbm": 10}, "damage_power_w"),
        ({}, {"min_dbm": 9, "max_dbm": 6}, "needs a rise"),
        ({}, {"powers": 3}, "number of powers"),
    ],
)
def test_limits_are_checked_before_there_is_a_rig(settings, options, cause):
    with pytest.raises(InputError, match=cause):
        DetectorRun(quick_bench(settings), **options)


@pytest.mark.parametrize(
    ("options", "cause"), [({"min_dbm": 0}, "gives 5.5 to 15"), ({"max_dbm": 7}, "needs a rise")]
)
def test_the_lasers_own_range_is_checked_before_any_light(seen_w, options, cause):
    with pytest.raises(InputError, match=cause):
        measure({}, **options)
    assert not seen_w


def test_a_clipped_record_fails_the_run():
    with pytest.raises(RunError, match="clipped"):
        measure({"scope.range_v": 0.1}, powers=4)


def test_an_abort_leaves_the_bench_safe():
    procedure = DetectorRun(quick_bench(), 1)
    with pytest.raises(Aborted):
        perform(procedure, lambda: procedure.fraction and procedure.abort())
    assert procedure.result is None
    assert_safe(procedure.rig.simulated.world)


@pytest.mark.parametrize(("kind", "detectors"), [("rf-heterodyne", 1), ("heterodyne", 2)])
@pytest.mark.parametrize("rin_db", [-200, -150, -143])
def test_the_ladder_gives_the_intensity_noise_at_the_benchs_power(kind, detectors, rin_db):
    settings = {"receiver.kind": kind, "simulation.rin_db_per_hz": rin_db}
    result = measure(settings, powers=6, max_dbm=9.5, power_error=0)
    lo_w = 10**0.9 * 1e-3
    # RIN eta P / (2 h nu CMRR), with the power on one detector.
    ratio = 10 ** (rin_db / 10 - 2.5) * 0.7 * lo_w / detectors / (2 * constants.h * 193.4e12)
    assert result.intensity_noise_lo_power_w == pytest.approx(lo_w)
    assert result.intensity_noise_stderr < 0.03
    assert result.intensity_noise == pytest.approx(ratio, abs=4 * result.intensity_noise_stderr)
