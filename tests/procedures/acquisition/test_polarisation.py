"""Finding and following the polarisation, judged by the simulated fibre's true overlap."""

import contextlib
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from calibration.estimation import climb
from instruments import InstrumentError
from instruments.simulated.polarisation import overlap
from instruments.simulated.settings import Simulation
from procedures import InputError, open_capture
from procedures.acquisition.rig import Rig
from procedures.base import perform
from procedures.calibration_run import CalibrationRun
from procedures.monitoring import Monitor
from tests.support import BRIEF, assert_right, assert_safe, quick_bench

SQUEEZERS = {
    "polarisation.model": "HMP4040",
    "polarisation.channels": (2, 4),
    "polarisation.max_v": 5.0,
    "polarisation.ramp_v_per_s": 1e6,
}


def lost_db(share):
    return -10 * math.log10(share)


@given(st.floats(0.1, 3.0), st.floats(0, 6.28), st.lists(st.floats(0, 2.9), min_size=3, max_size=3))
def test_the_simulated_paddles_follow_jones_calculus(away, bearing, angles):
    field = np.array([math.cos(away / 2), math.sin(away / 2) * np.exp(1j * bearing)])
    for angle, waves in zip(angles, (0.268, 0.475, 0.23), strict=True):
        turn = np.array([[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]])
        field = turn @ np.diag([1, np.exp(2j * np.pi * waves)]) @ turn.T @ field
    found = overlap(Simulation(polarisation_rad=(away, bearing)), 0.0, angles, ())
    assert found == pytest.approx(max(abs(field[0]) ** 2, 1e-3), abs=1e-9)


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.integers(2, 3))
def test_a_search_reaches_the_top_through_noise_and_within_its_bounds(seed, paddles):
    rng = np.random.default_rng(seed)
    truth = Simulation(polarisation_rad=(math.acos(rng.uniform(-1, 1)), rng.uniform(0, 6.28)))

    def share(position):
        assert 0 <= position.min() <= position.max() <= 1
        return overlap(truth, 0.0, tuple(position * math.radians(170)), ())

    def read(position):
        return share(position) * rng.normal(1, 0.005)

    ranked = climb.survey(read, rng.random(paddles))
    assert lost_db(share(climb.climb_best(read, [place for _, place in ranked])[1])) < 0.1


def watched(procedure):
    """Return a list that gets the true loss by polarisation of each data frame."""

    def keep(record):
        if record.kind.name == "DATA":
            losses_db.append(lost_db(procedure.rig.simulated.world.overlap()))
        return working(record)

    losses_db, working, procedure.keep = [], procedure.keep, keep
    return losses_db


@pytest.mark.parametrize(
    ("control", "away"), [({"polarisation.model": "MPC220"}, 2.2), (SQUEEZERS, math.pi)]
)
def test_a_run_turns_the_polarisation_first(tmp_path, control, away):
    bench = quick_bench(BRIEF | control | {"simulation.polarisation_rad": (away, 4.0)})
    procedure = CalibrationRun(bench, tmp_path / "run.h5", seed=3)
    losses_db = watched(procedure)
    perform(procedure)
    assert max(losses_db) < 0.1
    assert_right(procedure.result, bench)
    assert_safe(procedure.rig.simulated.world)


def test_without_a_controller_the_polarisation_counts_as_loss(tmp_path):
    bench = quick_bench(BRIEF | {"simulation.polarisation_rad": (math.pi / 2, 0.0)})
    perform(procedure := CalibrationRun(bench, tmp_path / "run.h5", seed=3))
    assert_right(procedure.result, bench, share=0.5)


def test_hands_get_a_live_reading(tmp_path):
    by_hand = {"polarisation.model": "manual", "simulation.polarisation_rad": (2.0, 1.0)}
    procedure = CalibrationRun(quick_bench(BRIEF | by_hand), tmp_path / "run.h5", seed=3)
    shown = []

    def operator(instruction, _, meanwhile):
        meanwhile(0)
        shown.append((instruction, procedure.stage))
        return ""

    procedure.desk.ask = operator
    perform(procedure)
    ((instruction, stage),) = shown
    assert "until the tone is strongest" in instruction
    assert "dBmV, best" in stage
    assert_right(procedure.result, procedure.bench)


def test_a_monitor_follows_a_drift_and_leaves_a_steady_fibre_alone(tmp_path):
    def adjustments():
        with open_capture(procedure.output) as capture:
            return [e["record"] for e in capture.events() if e["event"] == "polarisation"]

    def data_frame(steps):
        world = steps.rig.simulated.world
        if procedure.frames >= 4:
            away = 1.0 + 0.1 * (procedure.frames - 3)
            world.truth = world.truth.model_copy(update={"polarisation_rad": (away, 2.0)})
        return working(steps)

    bench = quick_bench(
        BRIEF | {"polarisation.model": "MPC320", "simulation.polarisation_rad": (1.0, 2.0)}
    )
    procedure = Monitor(bench, tmp_path, seed=2, frames=15)
    losses_db, working, procedure.data_frame = watched(procedure), procedure.data_frame, data_frame
    perform(procedure)
    assert max(losses_db) < 0.3 < lost_db(math.cos(1.1 / 2) ** 2)
    first, second, *others = adjustments()
    assert second > first + 2 * 4
    assert len(others) <= 2


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"polarisation.max_v": None}, "polarisation.max_v is missing"),
        ({"polarisation.channels": (1, 1)}, "names a channel twice"),
    ],
)
def test_squeezers_need_their_limit_and_their_own_channels(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        CalibrationRun(quick_bench(SQUEEZERS | changes), tmp_path / "run.h5")


def test_two_spellings_of_the_bias_supplys_address_share_its_channels(tmp_path):
    real = {
        f"{name}.address": f"TCPIP0::127.0.0.1::{n}::SOCKET"
        for n, name in enumerate(quick_bench().devices, 1)
    }
    again = real["bias_supply.address"].replace("TCPIP0::127.0.0.1", "tcpip::localhost")
    real |= {"polarisation.address": again, "detector.damage_power_w": 0.01}
    with pytest.raises(InputError, match=r"polarisation\.channels and bias_supply\.channels both"):
        CalibrationRun(quick_bench(SQUEEZERS | real), tmp_path / "run.h5")


def test_squeezers_whose_supply_restarts_end_the_search():
    with contextlib.closing(Rig(quick_bench(SQUEEZERS))) as rig:
        rig.polarisation.move_to(np.array([0.3, 0.6]))
        rig.simulated.servers["polarisation"].twin.reset()
        with pytest.raises(InstrumentError, match="restarted"):
            rig.polarisation.move_to(np.array([0.4, 0.6]))
