import contextlib
import shutil
import socket
import sqlite3
import stat
import threading
import time
from types import SimpleNamespace

import numpy as np
import pytest

import labapp
from procedures import InputError, RunError, open_capture, reprocess, run
from procedures.acquisition.operator import terminal
from procedures.acquisition.rig import Rig
from procedures.alignment import Alignment
from procedures.base import perform
from procedures.bench.loading import with_settings
from procedures.bench.stations import agreed_settings
from procedures.bench.template import bench_toml
from procedures.checking import CheckRun
from procedures.keys.pairing import Pairing
from procedures.keys.requests import Caller
from procedures.keys.two_stations import AlicesDistillation
from procedures.records import Kind
from tests.stations import Proxy, stations
from tests.support import BRIEF, assert_right, assert_safe, quick_bench

GOOD = {
    "simulation.seed": 3,
    "simulation.loss_db": 0.7,
    "simulation.faults": [{"kind": "missing-trigger", "after": 3}],
    "security.failure_probability": 1e-4,
    "security.disclosed_fraction": 0.2,
    "station.silence_s": 2,
    "visa.timeout_s": 2,
    "run.store_raw": False,
    "run.frames": 10,
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("stations")


@pytest.fixture(scope="module")
def both(folder):
    with stations(quick_bench(BRIEF | GOOD), folder) as served:
        yield served


def wait_for(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@contextlib.contextmanager
def calling(both, address=None):
    """Bob with Alice's bench at his service."""
    caller = Caller(address or both.link["alice"], Pairing(both.link["secret"]), 20)
    try:
        caller.ask("use_bench", settings=agreed_settings(both.bob.model_dump(mode="json")))
        yield caller
    finally:
        caller.end()


def holds_any(data, symbols):
    """Return whether any of the symbols' eight bytes stand anywhere in the data."""
    wanted = np.sort(symbols[symbols != 0].astype("<c8").view("<u8"))
    for first in range(8):
        found = np.frombuffer(data, "<u8", (len(data) - first) // 8, first)
        is_like = np.zeros(2**24, bool)
        is_like[wanted % 2**24] = True
        if np.isin(found[is_like[found % 2**24]], wanted).any():
            return True
    return False


def test_a_run_and_its_key_with_each_side_keeping_its_own_values(both, folder, tmp_path, cli):
    with contextlib.closing(Proxy(both.link["alice"])) as proxy:
        result = run(with_settings(both.bob, {"station.alice": proxy.address}), tmp_path / "b.h5")
    assert_right(result, quick_bench(GOOD))
    assert_safe(both.world)
    assert abs(result.excess_noise - 0.006) < 4 * result.excess_noise_stderr
    assert (result.frames, result.frames_missed, result.seeded) == (10, 1, False)
    again = reprocess(result.capture)
    assert (again.excess_noise, again.frames_missed) == (result.excess_noise, 1)

    (path,) = (folder / "alice").glob("*.sqlite")
    with contextlib.closing(sqlite3.connect(path)) as file:
        stored = file.execute("SELECT disclosed, symbols FROM frames").fetchall()
    with open_capture(result.capture) as capture:
        plan, numbers = capture.setup.plan, range(len(capture))
        data = [n for n in numbers if capture.kind(n) is Kind.DATA]
        his = [capture.record(n).sent.symbols[0, plan.known_symbols :] for n in data]
        measured = np.array([capture.reception(n).quadratures for n in data])
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    kept_back = []
    assert len({mask for mask, _ in stored}) == 10
    for (mask, symbols), known in zip(stored, his, strict=True):
        shown, hers = np.frombuffer(mask, bool), np.frombuffer(symbols, "<c8").reshape(known.shape)
        assert shown.sum() == plan.data_symbols // 5
        np.testing.assert_array_equal(known, hers * shown[:, None])
        kept_back.append(hers[~shown])

    assert "give --alice" in cli("distil", result.capture).err
    before = Pairing(both.link["secret"]).unspent()
    with contextlib.closing(Proxy(both.link["alice"])) as later:
        flags = "--alice", later.address, "--secret", both.link["secret"], "--json"
        found = cli(
            "distil", result.capture, "-o", "keys", *flags, "--set=station.silence_s=9"
        ).json
    public = b"".join(proxy.to_bob + proxy.to_alice + later.to_bob + later.to_alice)
    assert holds_any(public, hers[shown])
    assert not holds_any(public + (tmp_path / "b.h5").read_bytes(), np.array(kept_back))
    assert not holds_any(public + path.read_bytes(), measured)
    key = (tmp_path / "keys/bob.key").read_bytes()
    assert key == (folder / "alice" / found["alice_key"]).read_bytes()
    assert not (tmp_path / "keys/alice.key").exists()
    assert 8 * len(key) == found["key_bits"] == found["length"]["length_bits"] // 8 * 8 - 512
    kept = (plan.data_symbols - shown.sum()) // 4 * 4
    assert found["values"] == 2 * 10 * kept * result.column("selected").sum()
    after = [Pairing(folder / name).unspent() for name in ("alice.secret", "bob.secret")]
    assert after[0] == after[1] == [*before[1:], after[0][-1]]
    assert (folder / "alice.secret").read_text() == (folder / "bob.secret").read_text()


def test_an_alignment_and_each_stations_check(both):
    perform(procedure := Alignment(both.bob, seconds=0.3))
    assert procedure.view.summary()["transmittance"] == pytest.approx(0.85, rel=0.15)
    assert_safe(both.world)
    for role, count in (("alice", 5), ("bob", 2)):
        perform(check := CheckRun(with_settings(both.served, {"station.role": role})))
        assert [finding.ok for finding in check.findings.values()] == [True] * count


def test_a_wrong_secret_or_setting_is_named_before_any_instrument_moves(both, cli, tmp_path):
    bench = with_settings(both.served, {"visa.log_file": str(tmp_path / "visa.log")})
    (tmp_path / "bench.toml").write_text(bench_toml(bench))
    assert cli("pair", "-o", "other").status == 0
    command, told = ("run", "--bench", "bench.toml", "--alice", both.link["alice"]), len(both.told)
    assert "needs --secret" in cli(*command).err
    wrong = cli(*command, "--secret", "other")
    assert (wrong.status, "secrets differ" in wrong.err) == (2, True)
    differs = cli(*command, "--secret", both.link["secret"], "--set", "frame.pilot_symbols=60")
    assert "frame.pilot_symbols is 64 at Alice's and 60 at Bob's" in differs.err
    (tmp_path / "other").chmod(0o644)
    assert "chmod 600" in cli(*command, "--secret", "other").err
    assert "labapp simulate" in cli("alice", "--secret", both.link["secret"]).err
    assert not any("is using the bench" in text for text in both.told[told:])
    assert not (tmp_path / "visa.log").exists()


@pytest.mark.parametrize(
    ("alter", "reason"),
    [
        (lambda piece: piece.replace(b"light_on", b"light_oN"), "altered"),
        (lambda piece: piece[:1] + bytes([piece[1] ^ 1]) + piece[2:], "altered"),
        (lambda piece: piece[:9] + b"\xff" * 4 + piece[13:], "too long"),
        (lambda piece: piece[:-20], "cut short"),
        (None, "replayed"),
    ],
)
def test_a_message_that_was_tampered_with_is_refused(both, alter, reason):
    def tamper(piece):
        if b"light_on" not in piece:
            return piece
        return alter(piece) if alter else next(p for p in proxy.to_alice if b"configure" in p)

    proxy = Proxy(both.link["alice"], alter=tamper)
    with contextlib.closing(proxy), calling(both, proxy.address) as caller:
        caller.ask("configure")
        with pytest.raises(RunError, match=reason):
            caller.ask("light_on")
        assert not both.world.lasers["signal_laser"].power_w
    told = len(both.told)
    with socket.create_connection(("127.0.0.1", int(both.link["alice"].split(":")[1]))) as replay:
        replay.sendall(b"".join(proxy.to_alice))
        wait_for(lambda: any("greeting was replayed" in text for text in both.told[told:]))


def test_alice_goes_safe_when_bob_falls_silent(both):
    is_silent = threading.Event()
    proxy = Proxy(both.link["alice"], alter=lambda piece: b"" if is_silent.is_set() else piece)
    with contextlib.closing(proxy), calling(both, proxy.address) as caller:
        caller.ask("configure"), caller.ask("light_on")
        assert both.world.lasers["signal_laser"].power_w
        is_silent.set()
        wait_for(lambda: "Bob's station was silent for 2 s" in both.told[-1])
    assert_safe(both.world)


LOAD = "load", {"variance": [5.0] * 128, "burst": 0.5, "burst_s": 1e-5}


@pytest.mark.parametrize(
    ("requests", "reason"),
    [
        ([("set_attenuation", {})], "does not offer"),
        ([("load", LOAD[1] | {"variance": [5.1] * 128})], "more light"),
        ([("load", LOAD[1] | {"burst": 1.1})], "burst"),
        ([LOAD, ("disclose", {})], "after playing"),
        ([LOAD, ("play", {}), ("disclose", {}), ("disclose", {})], "only once"),
        ([LOAD, ("play", {}), ("play", {})], "none twice"),
        ([("light_on", {}), LOAD], "does not offer"),
    ],
)
def test_alice_refuses_what_is_not_within_her_limits(unmeasured, requests, reason):
    with calling(unmeasured) as caller:
        first = [(name, {}) for name in ("configure", "light_on", "calibrate_transmitter")]
        for name, arguments in [*first, *requests[:-1]]:
            caller.ask(name, **arguments)
        with pytest.raises(RunError, match=reason):
            caller.ask(requests[-1][0], **requests[-1][1])
    assert_safe(unmeasured.world)


@pytest.fixture(scope="module")
def unmeasured(tmp_path_factory):
    bench = quick_bench({"transmitter.response_groups": 0})
    with stations(bench, tmp_path_factory.mktemp("unmeasured")) as served:
        yield served


def test_a_lossy_link_with_a_searched_bias_and_another_scope(tmp_path):
    settings = {"simulation.loss_db": 9, "modulator.bias_control": "auto", "scope.model": "RTO"}
    bench = quick_bench(BRIEF | settings | {"simulation.seed": 1, "scope.max_delay_s": 5e-5})
    with stations(bench, tmp_path) as served:
        assert_right(labapp.monitor(served.bob, tmp_path / "monitor", frames=2), bench)
        assert_safe(served.world)


@pytest.mark.parametrize(
    "setting",
    [
        {"receiver.kind": "homodyne"},
        {"detection.mode": "collective"},
        {"station.trigger": "timed"},
        {"station.trigger": "timed", "scope.max_delay_s": 4e-3, "attenuator.model": "manual"},
    ],
)
def test_what_two_stations_cannot_do_is_refused(both, tmp_path, setting):
    with pytest.raises(InputError, match=next(iter(setting))):
        run(with_settings(both.bob, setting), tmp_path / "run.h5")


def test_bob_switches_his_bench_off_even_if_alice_is_away(both, tmp_path):
    with contextlib.closing(Rig(both.bob)) as rig:  # as a killed run leaves it
        rig.connect(time.sleep)
        rig.lo_laser.set_output(True)
    with socket.create_server(("127.0.0.1", 0)) as gone:
        address = f"127.0.0.1:{gone.getsockname()[1]}"
    assert both.world.lasers["lo_laser"].power_w
    with pytest.raises(RunError, match="cannot be reached"):
        run(with_settings(both.bob, {"station.alice": address}), tmp_path / "run.h5")
    assert_safe(both.world)


def test_a_full_disk_at_alices_is_told_to_both_and_a_damaged_file_is_named(
    unmeasured, monkeypatch, tmp_path
):
    with calling(unmeasured) as caller:
        for name in ("configure", "light_on", "calibrate_transmitter"):
            caller.ask(name)
        caller.ask(LOAD[0], **LOAD[1]), caller.ask("play")
        monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=10**8))
        with pytest.raises(RunError, match=r"disk is nearly full.*Make room"):
            caller.ask("disclose")
    assert any("nearly full" in text for text in unmeasured.told)
    (tmp_path / "frames-1.sqlite").write_bytes(b"cut short" * 99)
    hers = AlicesDistillation(tmp_path, Pairing(unmeasured.link["secret"]), "a1")
    with pytest.raises(InputError, match=r"restore frames-1\.sqlite"):
        hers.distil(["0" * 32], [0], [])


def test_bob_is_told_what_alices_operator_is_asked_and_waits_for_it(tmp_path, monkeypatch):
    asked, shown = [], []
    monkeypatch.setattr(terminal, "ask", lambda desk, text: (asked.append(text), desk.answer("")))
    bench = quick_bench({"signal_laser.model": "manual"})
    with stations(bench, tmp_path) as served, calling(served) as caller:
        caller.tell = shown.append
        assert caller.ask("configure")[0] is True
        caller.ask("light_on")
    assert len(asked) > 1
    assert all(f"Alice's operator is asked: {text}" in shown for text in asked)
    assert shown[-1] == ""


def test_a_cable_triggers_and_frames_that_stay_missed_get_advice(tmp_path):
    faults = [{"kind": "missing-trigger", "after": 4, "times": 3}]
    settings = {"simulation.faults": faults, "station.trigger": "cable", "visa.timeout_s": 1}
    with stations(quick_bench(BRIEF | settings | {"run.frames": 5}), tmp_path) as served:
        result = run(served.bob, tmp_path / "run.h5")
    assert (result.frames_missed, result.frames_rejected) == (2, 1)
    assert any("Check the cable" in warning for warning in result.warnings)
