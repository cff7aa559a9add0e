"""Each injected fault ends in a right result or a clear error, with the outputs off.

tests/instruments/test_links.py tries each fault of a link on each transport, and
benchmarks/transports.py does so in whole runs.
"""

import contextlib
import os
import signal

import numpy as np
import pytest

from instruments import InstrumentError
from instruments.modulator import IQModulator
from instruments.simulated.bench import SERVERS
from instruments.simulated.settings import Fault
from instruments.simulated.twins.supplies import HMP4040
from procedures import RunError, open_capture
from procedures.acquisition.rig import Rig
from procedures.base import perform
from procedures.calibration_run import CalibrationRun
from tests.procedures.acquisition.stalling import signal_a_stalled_run
from tests.support import assert_safe, quick_bench

SHORT = {"visa.timeout_s": 0.5, "frame.duration_s": 1e-4, "run.frames": 1, "pilots.frames": 1}
SHORT |= {"transmitter.response_groups": 0, "lo_laser.power_step_db": 0}
PROBED = {"transmitter.response_groups": 4}


def faulty_run(tmp_path, *faults, settings=None):
    bench = quick_bench(SHORT | {"simulation.faults": list(faults)} | (settings or {}))
    return CalibrationRun(bench, tmp_path / "run.h5", seed=1)


@pytest.mark.parametrize(
    ("transport", "kind", "instrument", "after"),
    [
        ("socket", "late-reply", "power_meter", 20),
        ("socket", "garbled-reply", "attenuator", 30),
        ("socket", "dropped-block", "scope", 5),
        ("socket", "header-mode", "scope", 80),
        ("vxi-11", "lost-reply", "bias_supply", 30),
        ("vxi-11", "stalled-upload", "awg", 3),
        ("vxi-11", "missing-trigger", "scope", 1),
        ("hislip", "dropped-link", "awg", 130),
        ("hislip", "missing-trigger", "scope", 1),
        ("hislip", "overload", "power_meter", 0),
    ],
)
def test_a_passing_fault_is_retried_and_recorded(tmp_path, transport, kind, instrument, after):
    fault = {"kind": kind, "instrument": instrument, "after": after}
    settings = {"simulation.transport": transport, "simulation.keeps_replies": True}
    procedure = faulty_run(tmp_path, fault, settings=settings)
    perform(procedure)
    result, world = procedure.result, procedure.rig.simulated.world
    assert world.faults.struck[0] == 1
    assert result.frames_rejected == 0
    assert result.transmittance == pytest.approx(0.631, abs=4 * result.transmittance_stderr)
    with open_capture(result.capture) as capture:
        assert instrument in [e["instrument"] for e in capture.events() if e["event"] == "fault"]
    assert_safe(world)


def record(rig):
    rig.scope.configure((1,), 5e9, 10_000, None, 0.1)
    rig.scope.arm(False)
    assert rig.scope.fetch()[0].codes.size == 10_000


def reading(rig):
    assert abs(rig.power_meter.number("MEAS:POW?")) < 1e-6


@pytest.mark.parametrize("transport", SERVERS)
def test_faults_of_the_instruments_themselves_on_each_transport(transport):
    with contextlib.closing(Rig(quick_bench({"simulation.transport": transport}))) as rig:
        faults = rig.simulated.world.faults
        record(rig)
        for place, (kind, step) in enumerate(
            [("short-preamble", record), ("header-mode", record), ("overload", reading)]
        ):
            faults.planned.append(Fault(kind=kind))
            rig.retrying(lambda step=step: step(rig))
            assert (faults.struck[place], rig.retrying.faults) == (1, place + 1)
        faults.planned.append(Fault(kind="no-lock"))
        rig.lo_laser.configure(193.4e12, 0, 9)
        rig.lo_laser.settling_s = 0.05
        with pytest.raises(InstrumentError, match="lock"):
            rig.lo_laser.set_output(True)


def test_blocks_without_a_length_are_read_by_the_preamble(tmp_path):
    procedure = faulty_run(tmp_path, {"kind": "indefinite-block", "times": 99})
    perform(procedure)
    result = procedure.result
    assert procedure.rig.simulated.world.faults.struck[0] > 5
    assert result.transmittance == pytest.approx(0.631, abs=4 * result.transmittance_stderr)


@pytest.mark.parametrize(
    ("transport", "kind", "instrument", "message"),
    [
        ("hislip", "lost-reply", "scope", "scope: .*no reply within 0.5 s .*tried 2 times"),
        ("socket", "missing-trigger", "scope", "no trigger; check the cable"),
        ("vxi-11", "dropped-block", "scope", "closed the link"),
        ("socket", "overload", "power_meter", "overloaded"),
    ],
)
def test_a_lasting_fault_ends_the_run_safely(tmp_path, transport, kind, instrument, message):
    fault = {"kind": kind, "instrument": instrument, "times": 999}
    settings = {"visa.retries": 1, "simulation.transport": transport}
    procedure = faulty_run(tmp_path, fault, settings=settings)
    with pytest.raises(RunError, match=message):
        perform(procedure)
    assert_safe(procedure.rig.simulated.world)


def from_the_data_frame_on(procedure, **fault):
    def data_frame(steps):
        steps.rig.simulated.world.faults.planned.append(Fault(**fault))
        return working(steps)

    working, procedure.data_frame = procedure.data_frame, data_frame
    return procedure


@pytest.mark.parametrize("instrument", ["attenuator", "scope", "awg", "bias_supply"])
def test_an_instrument_that_restarts_gives_no_number(tmp_path, instrument):
    # Only homodyne talks to the supply in every frame.
    settings = {"receiver.kind": "homodyne"} if instrument == "bias_supply" else {}
    procedure = faulty_run(tmp_path, settings=settings)
    from_the_data_frame_on(procedure, kind="reset", instrument=instrument)
    with pytest.raises(RunError, match=f"{instrument} came back from a fault"):
        perform(procedure)
    assert not procedure.result.measured
    assert_safe(procedure.rig.simulated.world)


def test_an_unreachable_instrument_is_named_and_the_others_are_made_safe(tmp_path):
    fault = {"kind": "dropped-link", "instrument": "attenuator", "times": 999}
    procedure = from_the_data_frame_on(faulty_run(tmp_path, settings={"visa.retries": 1}), **fault)
    with pytest.raises(RunError, match="SWITCH OFF BY HAND: attenuator could not"):
        perform(procedure)
    assert len(procedure.unsafe) == 1
    assert_safe(procedure.rig.simulated.world)


def test_an_awg_that_hangs_in_an_upload_is_named_and_the_light_goes_off(tmp_path):
    def data_frame(steps):
        assert all(laser.power_w for laser in steps.rig.simulated.world.lasers.values())
        steps.rig.awg.adapter.timeout_s = 0.1
        planned = steps.rig.simulated.world.faults.planned
        planned += [Fault(kind="stalled-upload")]
        steps.rig.retrying.on_fault = lambda *_: planned.append(
            Fault(kind="lost-reply", instrument="awg", times=999)
        )
        return working(steps)

    procedure = faulty_run(tmp_path, settings={"simulation.transport": "vxi-11", "visa.retries": 1})
    working, procedure.data_frame = procedure.data_frame, data_frame
    with pytest.raises(RunError, match=r"(?s)visa\.timeout_s.*SWITCH OFF BY HAND: awg could not"):
        perform(procedure)
    world = procedure.rig.simulated.world
    assert world.faults.struck[0] == 1
    assert len(procedure.unsafe) == 1
    assert_safe(world)


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
@pytest.mark.parametrize(("transport", "name"), [("vxi-11", "SIGTERM"), ("hislip", "SIGINT")])
def test_a_signal_ends_a_run_safely_while_an_upload_is_stalled(tmp_path, transport, name):
    bench = quick_bench(SHORT | {"simulation.transport": transport, "visa.timeout_s": 600})
    ending = signal_a_stalled_run(bench, tmp_path, getattr(signal, name))
    assert (ending.status, "Traceback" in ending.errors) == (130, False)
    assert_safe(ending.world)


def test_a_repeated_frame_has_new_symbols(tmp_path, monkeypatch):
    procedure = faulty_run(tmp_path, {"kind": "missing-trigger"}, settings=PROBED)
    loaded = []

    def load(modulator, field):
        if field.size == procedure.plan.samples:
            loaded.append(field.tobytes())
        working(modulator, field)

    working = IQModulator.load
    monkeypatch.setattr(IQModulator, "load", load)
    perform(procedure)
    assert len(set(loaded)) == len(loaded) == 5  # the meter's probe twice, pilots twice, and data


def test_the_bias_never_steps(tmp_path, monkeypatch):
    def changed(twin):
        working(twin)
        seen.append([twin._world.supply_v[channel] for channel in (1, 2, 3)])

    seen, working = [[0, 0, 0]], HMP4040.changed
    monkeypatch.setattr(HMP4040, "changed", changed)
    faults = {
        "kind": "dropped-link",
        "instrument": "bias_supply",
        "times": 99,
        "probability": 0.004,
    }
    perform(faulty_run(tmp_path, faults))
    assert np.max(seen) == 7.3
    assert seen[-1] == [0, 0, 0]
    assert np.abs(np.diff(seen, axis=0)).max() <= 0.251
