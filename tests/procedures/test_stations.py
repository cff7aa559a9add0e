import contextlib
import socket
import sqlite3
import stat
import threading
import time

import numpy as np
import pytest

import labapp
from procedures import InputError, RunError, open_capture, reprocess, run
from procedures.alignment import Alignment
from procedures.base import perform
from procedures.bench.loading import with_settings
from procedures.bench.stations import agreed_settings
from procedures.bench.template import bench_toml
from procedures.checking import CheckRun
from procedures.keys.pairing import Pairing
from procedures.keys.requests import Caller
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
        measured = capture.reception(data[0]).quadratures[0, -1].tobytes()
    public, bobs_file = b"".join(proxy.to_bob + proxy.to_alice), (tmp_path / "b.h5").read_bytes()
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    assert len({mask for mask, _ in stored}) == 10
    for (mask, symbols), known in zip(stored, his, strict=True):
        shown, hers = np.frombuffer(mask, bool), np.frombuffer(symbols, "<c8").reshape(known.shape)
        assert shown.sum() == plan.data_symbols // 5
        np.testing.assert_array_equal(known, hers * shown[:, None])
    assert hers[shown][0].tobytes() in public
    assert not any(hers[~shown][0, :4].tobytes() in each for each in (public, bobs_file))
    assert not any(measured[:32] in each for each in (public, path.read_bytes()))

    assert "give --alice" in cli("distil", result.capture).err
    flags = "--alice", both.link["alice"], "--secret", both.link["secret"]
    before = Pairing(both.link["secret"]).unspent()
    found = cli("distil", result.capture, "-o", "keys", "--json", *flags).json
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
    assert "secrets differ" in cli(*command, "--secret", "other").err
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
    with socket.create_connection(("127.0.0.1", int(both.link["alice"].split(":")[1]))) as replay:
        replay.sendall(b"".join(proxy.to_alice))
        wait_for(lambda: any("greeting was replayed" in text for text in both.told[-3:]))


def test_alice_goes_safe_when_bob_falls_silent(both):
    is_silent = threading.Event()
    proxy = Proxy(both.link["alice"], alter=lambda piece: b"" if is_silent.is_set() else piece)
    with contextlib.closing(proxy), calling(both, proxy.address) as caller:
        caller.ask("configure"), caller.ask("light_on")
        assert both.world.lasers["signal_laser"].power_w
        is_silent.set()
        wait_for(lambda: "silent for 2 s" in both.told[-1])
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
    "setting", [{"receiver.kind": "homodyne"}, {"detection.mode": "collective"}]
)
def test_what_needs_one_computer_is_refused(both, tmp_path, setting):
    with pytest.raises(InputError, match=next(iter(setting))):
        run(with_settings(both.bob, setting), tmp_path / "run.h5")
