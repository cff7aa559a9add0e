"""Each injected fault ends in a right result or a clear error, with the outputs off."""

import concurrent.futures
import socket

import numpy as np
import pytest

from instruments import LinkError
from instruments.connection import Connection
from instruments.keysight.infiniium import Infiniium
from instruments.modulator import IQModulator
from instruments.simulated.scpi import Twin, block
from instruments.simulated.server import Server
from instruments.simulated.settings import Fault
from instruments.simulated.twins.supplies import HMP4040
from procedures import RunError, open_capture
from procedures.base import perform
from procedures.calibration_run import CalibrationRun
from tests.support import assert_safe, quick_bench

SHORT = {"visa.timeout_s": 0.5, "frame.duration_s": 1e-4, "run.frames": 1, "pilots.frames": 1}


def faulty_run(tmp_path, *faults, settings=None):
    bench = quick_bench(SHORT | {"simulation.faults": list(faults)} | (settings or {}))
    return CalibrationRun(bench, tmp_path / "run.h5", seed=1)


@pytest.mark.parametrize(
    ("kind", "instrument", "after"),
    [
        ("late-reply", "power_meter", 20),
        ("late-reply", "scope", 60),
        ("lost-reply", "bias_supply", 30),
        ("garbled-reply", "attenuator", 30),
        ("garbled-reply", "lo_laser", 0),
        ("endless-reply", "signal_laser", 4),
        ("dropped-link", "awg", 130),
        ("dropped-block", "scope", 5),
        ("dropped-block", "awg", 3),
        ("slow-block", "scope", 0),
        ("empty-block", "scope", 5),
        ("no-terminator", "scope", 5),
        ("short-preamble", "scope", 5),
        ("header-mode", "scope", 80),
        ("missing-trigger", "scope", 1),
        ("overload", "power_meter", 40),
    ],
)
def test_a_passing_fault_is_retried_and_recorded(tmp_path, monkeypatch, kind, instrument, after):
    monkeypatch.setattr("instruments.connection._SLOWEST_BYTES_PER_S", 2e6)
    procedure = faulty_run(tmp_path, {"kind": kind, "instrument": instrument, "after": after})
    perform(procedure)
    result, world = procedure.result, procedure.rig.simulated.world
    assert world.faults.struck[0] == 1
    assert result.frames_rejected == 0
    assert result.transmittance == pytest.approx(0.631, abs=4 * result.transmittance_stderr)
    with open_capture(result.capture) as capture:
        assert instrument in [e["instrument"] for e in capture.events() if e["event"] == "fault"]
    assert_safe(world)


def test_blocks_without_a_length_are_read_by_the_preamble(tmp_path):
    procedure = faulty_run(tmp_path, {"kind": "indefinite-block", "times": 99})
    perform(procedure)
    result = procedure.result
    assert procedure.rig.simulated.world.faults.struck[0] > 5
    assert result.transmittance == pytest.approx(0.631, abs=4 * result.transmittance_stderr)


@pytest.mark.parametrize(
    ("kind", "instrument", "message"),
    [
        ("lost-reply", "scope", "scope: .*no reply within 0.5 s .*tried 2 times"),
        ("missing-trigger", "scope", "no trigger; check the cable"),
        ("dropped-block", "scope", "closed the link"),
        ("overload", "power_meter", "overloaded"),
    ],
)
def test_a_lasting_fault_ends_the_run_safely(tmp_path, kind, instrument, message):
    fault = {"kind": kind, "instrument": instrument, "times": 999}
    procedure = faulty_run(tmp_path, fault, settings={"visa.retries": 1})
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


def test_a_repeated_frame_has_new_symbols(tmp_path, monkeypatch):
    procedure = faulty_run(tmp_path, {"kind": "missing-trigger"})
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


class Blocks(Twin):
    identity = "KEYSIGHT TECHNOLOGIES,DSOS204A,0,0"

    def __init__(self):
        super().__init__()
        self.on("DATA?", lambda asked: block(b"\n#" * int(asked.text())))
        self.on("ECHO?", lambda asked: asked.text())


@pytest.fixture
def driver(monkeypatch):
    monkeypatch.setattr(Infiniium, "greeting", ())
    server = Server(Blocks())
    scope = Infiniium(Connection(server.address, timeout_s=2))
    yield scope
    scope.close()
    server.close()


@pytest.mark.parametrize("raw_socket", [True, False])
def test_blocks_full_of_terminators_at_and_around_the_chunk_size(driver, raw_socket):
    driver.identify()
    link = driver.adapter._socket._link
    assert link.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)
    if not raw_socket:  # as over VXI-11 or another VISA library
        driver.adapter._socket = None
    for pairs in (1, 2047, 2048, 2**17 - 1, 2**17, 2**17 + 1, 2**18):
        assert driver.ask_block(f"DATA? {pairs}", 2 * pairs) == b"\n#" * pairs
        assert driver.ask("ECHO? 7") == "7"


def test_threads_get_their_own_replies(driver):
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        replies = list(pool.map(lambda n: driver.number(f"ECHO? {n}"), range(400)))
    assert replies == list(range(400))


def test_an_address_where_nothing_listens_fails_at_once():
    server = Server(Blocks())
    server.close()
    with pytest.raises(LinkError, match="check the address"):
        Infiniium(Connection(server.address)).identify()
