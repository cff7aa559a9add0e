"""Alignment on a simulated bench: its figures, its diagnoses, and whether its advice works."""

import math
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from calibration.estimation.glance import Spectrum, glance
from calibration.modem.trace import Trace
from procedures import InputError, run
from procedures.acquisition import alice_level
from procedures.alignment import POLARISATION, TUNE, Alignment
from procedures.analysis.checklist import Check, verdict
from procedures.base import perform
from procedures.errors import Aborted
from tests.instruments.served import first_error
from tests.support import BRIEF, QUICK, assert_right, assert_safe, quick_bench, set_flags

CROSSED = {"simulation.polarisation_rad": (math.pi, 0)}


def aligned(changes, *script, actions=()):
    """Do one update for each step of a script, which gets the procedure; return the views."""
    alignment, views = Alignment(quick_bench(changes), seed=1), []
    steps, update = list(script or [None] * 2), alignment._update

    def scripted(*arguments):
        if not alignment._requests and (step := steps.pop(0)):
            step(alignment)
        update(*arguments)
        views.append(alignment.view)
        if not steps:
            alignment.abort()

    alignment._update = scripted
    for action in actions:
        alignment.request(action)
    with pytest.raises(Aborted):
        perform(alignment)
    world = alignment.rig.simulated.world
    assert alignment.outcome == "finished"
    assert_safe(world)
    return views


def link(**changes):
    def change(alignment):
        world = alignment.rig.simulated.world
        world.truth = world.truth.model_copy(update=changes)

    return change


def command(name, text):
    return lambda alignment: first_error(alignment.rig.simulated.servers[name].twin, text)


@settings(max_examples=15)
@given(st.floats(2e8, 7e8), st.floats(3e8, 3e9), st.integers(0, 1000))
def test_tones_are_weighed_against_the_shot_noise(beat_hz, flux, seed):
    rate_hz, tones_hz, rng = 2.5e9, (4.28e8, 3.1e7, 1.54e8), np.random.default_rng(seed)
    times_s = np.arange(2**17) / rate_hz

    def trace(shot, lines):
        # Vacuum has variance 1 a sample, and a detected flux F the amplitude 2 sqrt(F / rate).
        volts = rng.normal(0, math.hypot(shot, 0.4), times_s.size) + lines
        return Trace(np.rint(1000 * volts).astype(np.int16), 1e-3, 0.0, rate_hz)

    lines = sum(np.cos(2 * np.pi * (beat_hz + hz) * times_s) for hz in tones_hz)
    lit = trace(1, 2 * math.sqrt(flux / 3 / rate_hz) * lines)
    seen = glance(lit, Spectrum(lit), Spectrum(trace(0, 0)), tones_hz, np.linspace(3e8, 6e8, 99))
    assert seen.beat_hz == pytest.approx(beat_hz, abs=2e4)
    assert seen.clearance == pytest.approx(1.16 / 0.16, rel=0.1)
    # Nine medians of 1024 bins know a floor to about 2%. A tone that meets an image is left out.
    assert seen.tones.flux == pytest.approx(flux, rel=0.08) or beat_hz < 2.1e8


@pytest.mark.parametrize("receiver", ["rf-heterodyne", "heterodyne", "homodyne"])
def test_it_reads_t_and_follows_a_step_at_once(receiver):
    *_, before, after = aligned({"receiver.kind": receiver}, None, None, None, link(loss_db=9.0))
    assert before.readings[-1].transmittance == pytest.approx(10**-0.2, rel=0.1)
    assert after.readings[-1].transmittance == pytest.approx(10**-0.9, rel=0.1)
    assert after.best["transmittance"] == pytest.approx(10**-0.2, rel=0.1)
    assert before.summary()["ready"]
    assert "more than at best" in after.checks[4].message


def test_its_other_figures_are_those_of_the_parts():
    bias_v = [4.12 + 0.1, 7.27, 5.24 + 0.4]
    (*_, view) = aligned({"modulator.bias_v": bias_v, "simulation.extinction_db": 200})
    now = view.readings[-1]
    # An arm b off its null passes b / 4, a full-scale sideband sin(0.2 pi) / 2, and d gives d^2 / 4.
    carrier = (math.pi * 0.1 / 6 / 4 / (math.sin(0.2 * math.pi) / 2)) ** 2
    assert now.carrier_suppression_db == pytest.approx(-10 * math.log10(carrier), abs=1)
    assert now.image_suppression_db == pytest.approx(-20 * math.log10(0.2 * math.pi / 9.5), abs=1)
    assert now.clearance_db == pytest.approx(10 * math.log10(1.08 / 0.08), abs=0.5)
    assert now.beat_error_hz == pytest.approx(2.7e6, abs=2e4)
    assert 2 < now.headroom_db < 8


def test_a_change_of_alices_light_is_not_taken_for_the_channels():
    def dim(alignment):
        link(modulator_loss_db=11.0)(alignment)
        alignment.sleep(1.05)

    (*_, view) = aligned({}, None, dim)
    assert view.readings[-1].transmittance == pytest.approx(10**-0.2, rel=0.1)


@pytest.mark.parametrize(
    ("fault", "check", "words"),
    [
        (link(beat_error_hz=-3e8), "Beat", "300 MHz too low"),
        (link(lo_loss_db=200.0), "LO", "LO is off or does not reach"),
        (command("lo_laser", ":SOUR1:POW:STAT 0"), "LO", "LO laser is off"),
        (link(polarisation_rad=(math.pi, 0)), "Channel", "polarisation may be crossed"),
        (link(stuck_shutter=True), "Alice", "Check that the shutter is open"),
        (command("attenuator", ":OUTP1:STAT 0"), "Alice", "shutter is closed"),
        (command("signal_laser", ":SOUR1:POW:STAT 0"), "Alice", "signal laser is off"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_fault_is_named_in_the_next_update_and_blames_nothing_else(fault, check, words):
    def set_db(alignment):
        settings_db.append(alignment.rig.simulated.world.attenuation_db)

    settings_db = []
    good, bad, _ = aligned({}, set_db, fault, set_db)
    assert good.summary()["ready"]
    assert [each.name for each in bad.checks if each.ok is False] == [check]
    assert words in bad.summary()["advice"]
    assert settings_db[0] == settings_db[1]  # light that comes back must not be bright


def test_the_advice_does_not_mislead():
    def said(view, name):
        return next(each.message for each in view.checks if each.name == name)

    alias, mirror, folded, bright, noisy, far = aligned(
        {"lo_laser.tuning_range_hz": 1e8},
        link(beat_error_hz=1.2e9),
        link(beat_error_hz=-5.02e8),
        link(beat_error_hz=-2.5e8 - 15.625e6, loss_db=4.0),  # a tone on the carrier's alias
        link(beat_error_hz=0.0, loss_db=-1.5),
        link(loss_db=2.0, rin_db_per_hz=-135.0),
        link(beat_error_hz=-2.5e9, rin_db_per_hz=-190.0),
    )
    for view, words in ((alias, "alias"), (mirror, "other sideband")):
        assert words in said(view, "Beat")
        assert "trim_hz" not in said(view, "Beat")
    assert folded.readings[-1].transmittance == pytest.approx(10**-0.4, rel=0.12)
    assert "promise too much key" in bright.summary()["advice"]
    assert "intensity noise" in said(noisy, "LO")
    assert "intensity noise" not in said(far, "LO")
    assert "may be an alias" in said(aligned({"simulation.beat_error_hz": -2.5e9})[0], "Channel")


def test_a_check_that_cannot_be_judged_is_no_pass():
    assert verdict((Check("LO", True, ""), Check("Channel", None, "")))[0] is False


@pytest.mark.parametrize(
    ("changes", "updates", "actions", "words"),
    [
        ({"simulation.dither_hz": 3e7}, 9, (), "frequency dither"),
        ({"simulation.spur_v": 0.02, "simulation.spur_hz": 284e6}, 1, (), "spur at 284 MHz"),
        (
            {"simulation.beat_error_hz": 4e8, "lo_laser.tuning_range_hz": 1e8},
            2,
            (TUNE,),
            "raise lo_laser.tuning_range_hz from 1e+08",
        ),
    ],
)
def test_what_would_keep_a_run_from_locking_is_named(changes, updates, actions, words):
    summary = aligned(changes, *[None] * updates, actions=actions)[-1].summary()
    assert words in summary["advice"]
    assert summary["transmittance"] < 1.1 * 10**-0.2


def test_a_mended_fault_turns_the_checklist_green(monkeypatch):
    def mend(alignment):
        assert alignment.rig.simulated.world.attenuation_db > 40  # not bright when it comes back
        link(stuck_shutter=False)(alignment)
        monkeypatch.setattr(alice_level, "_PAUSE_S", 0)
        monkeypatch.setattr(alice_level, "_LEAST_PAUSE_S", 0)

    views = aligned({"simulation.stuck_shutter": True}, None, mend, None)
    assert [view.summary()["ready"] for view in views] == [False, True, True]
    assert views[-1].readings[-1].transmittance == pytest.approx(10**-0.2, rel=0.1)


def test_a_run_succeeds_once_the_advice_on_range_and_beat_is_followed(tmp_path):
    faults = {"scope.range_v": 0.2, "simulation.beat_error_hz": 3e8}
    bench, advices = BRIEF | faults | {"lo_laser.tuning_range_hz": 0}, []
    while not (summary := aligned(bench, None)[-1].summary())["ready"]:
        advices.append(advice := summary["advice"])
        assert len(advices) < 5
        if trim := re.search(r"trim_hz = (\S+)\.", advice):
            bench["lo_laser.trim_hz"] = float(trim[1])
        else:
            wider = re.search(r"raise it to (\S+)\.", advice)
            bench["scope.range_v"] = float(wider[1]) if wider else 2 * bench["scope.range_v"]
    assert "The scope clips" in advices[0]
    assert "300 MHz too high" in advices[-1]
    assert_right(run(quick_bench(bench), tmp_path / "run.h5", seed=1), quick_bench(bench))


def test_it_tunes_and_turns_only_when_asked():
    faults = CROSSED | {"simulation.beat_error_hz": 1.2e8, "polarisation.model": "HMP4040"}
    faults |= {"polarisation.max_v": 5, "polarisation.ramp_v_per_s": 1e6}
    first, *_, last = aligned(
        faults | {"polarisation.channels": (1, 2)}, actions=(TUNE, POLARISATION)
    )
    assert first.readings[-1].beat_error_hz == pytest.approx(1.2e8, abs=1e5)
    assert "Optimise the polarisation" in first.checks[4].message
    assert last.trim_hz == pytest.approx(1.2e8, abs=1e6)
    assert last.readings[-1].transmittance == pytest.approx(10**-0.2, rel=0.1)
    assert last.summary()["ready"]
    with pytest.raises(InputError, match=r"polarisation\.model"):
        Alignment(quick_bench()).request(POLARISATION)


def test_the_command_stores_nothing_unless_asked(cli, tmp_path):
    flags = "--seconds", 0.3, *set_flags(QUICK | {"simulation.beat_error_hz": -4e7})
    found = cli("align", "--json", *flags).json
    assert found["beat_error_hz"] == pytest.approx(-4e7, abs=1e5)
    assert found["transmittance"] == pytest.approx(10**-0.2, rel=0.1)
    assert found["updates_per_s"] > 0
    assert not list(tmp_path.iterdir())
    assert "A run will work" in cli("align", "--tune", "-o", "kept.json", *flags).out
    assert cli("report", "kept.json").status == 0
    assert "lo_laser.trim_hz = -40e6" in (tmp_path / "kept.html").read_text()
    assert cli("align", "--seconds", 0).status == 2
