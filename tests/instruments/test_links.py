"""Links keep their deadlines and come back in step, on every transport."""

import contextlib
import itertools
import os
import pkgutil
import socket
import threading
import time
import typing
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np
import pytest

from instruments import InstrumentError, LinkError, catalog
from instruments.connection import Connection
from instruments.driver import Driver
from instruments.retry import Retrier
from instruments.simulated.bench import SERVERS, TWINS
from instruments.simulated.faults import Faults
from instruments.simulated.scpi import Twin, block
from instruments.simulated.settings import Fault, Simulation
from instruments.simulated.world import World

IDENTITY = "LABAPP,PROBE,SIMULATED,1"
NOISE = np.random.default_rng(1).bytes(2**19)
LARGE = np.zeros(2**24, np.uint8)  # more than the sockets' buffers hold
SHORT_S = 0.15  # where a test waits for the timeout
everywhere = pytest.mark.parametrize("transport", SERVERS)
posix = pytest.mark.skipif(not hasattr(os, "openpty"), reason="needs a pseudo-terminal")


class ProbeTwin(Twin):
    identity = IDENTITY

    def __init__(self):
        super().__init__()
        self.heard, self.blocks, self.busy_s = [], [], 0.0
        self.on("ECHO?", lambda asked: asked.text())
        self.on("DATA?", lambda asked: block(NOISE[: int(asked.text())]))
        self.on("ENDS?", lambda asked: block(b"\n#" * int(asked.text())))
        self.on("DATA", lambda asked: self.blocks.append(asked.block))
        self.on("*OPC?", lambda _: time.sleep(self.busy_s) or "1")

    def execute(self, header, parameters, data=b""):
        self.heard.append(header)
        return super().execute(header, parameters, data)


class Probe(Driver):
    identity_pattern = "PROBE"


class StopError(Exception):
    pass


def stop(_seconds):
    raise StopError


@pytest.fixture
def connect():
    """Yield a function that returns a driver, its twin, and the faults to plan for it."""

    def serve(transport, timeout_s=5.0, keeps=False, twin=None, kind=Probe, **server_settings):
        faults, twin = Faults([], 0), twin or ProbeTwin()
        server = SERVERS[transport](twin, 0, lambda name: faults.strikes(name, "scope"), keeps)
        vars(server).update(server_settings)
        driver = kind(Connection(server.address, timeout_s=timeout_s))
        held.callback(driver.close)
        held.callback(server.close)
        return driver, twin, faults

    with contextlib.ExitStack() as held:
        yield serve


def without_hanging(action):
    """Fail where a call would block for good."""
    outcome = Future()

    def call():
        try:
            outcome.set_result(action())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=call, daemon=True).start()
    return outcome.result(20)


def assert_in_step(driver):
    assert [driver.ask(f"ECHO? {n}") for n in (7, 8)] == ["7", "8"]
    assert driver.identity == IDENTITY


def query(driver, _twin):
    assert driver.number("ECHO? 42") == 42


def download(driver, _twin):
    assert driver.ask_block("DATA? 4000", 4000) == NOISE[:4000]


def upload(driver, twin):
    driver.write_block("DATA ", np.frombuffer(NOISE, np.uint8))
    assert twin.blocks == [NOISE]


LINK_FAULTS = [
    ("late-reply", query),
    ("lost-reply", query),
    ("garbled-reply", query),
    ("endless-reply", query),
    ("dropped-link", query),
    ("reset", query),
    ("dropped-block", download),
    ("dropped-block", upload),
    ("slow-block", download),
    ("indefinite-block", download),
    ("empty-block", download),
    ("no-terminator", download),
    ("stalled-upload", upload),
]


def test_every_kind_of_fault_is_tried():
    of_instruments = {"short-preamble", "header-mode", "missing-trigger", "overload", "no-lock"}
    kinds = set(typing.get_args(Fault.model_fields["kind"].annotation))
    assert {kind for kind, _ in LINK_FAULTS} == kinds - of_instruments


@everywhere
@pytest.mark.parametrize(("kind", "step"), LINK_FAULTS)
def test_a_step_that_meets_a_fault_succeeds_over_a_new_link(connect, transport, kind, step):
    driver, twin, faults = connect(transport, keeps=True)
    driver.identify()
    driver.retrying, seen = Retrier(1), []

    def after_fault(error, _attempt):
        seen.append(error)
        driver.adapter.timeout_s = 5.0

    driver.retrying.on_fault = after_fault
    if kind not in ("dropped-link", "reset", "dropped-block", "indefinite-block", "empty-block"):
        driver.adapter.timeout_s = SHORT_S / (3 if step is upload else 1)
    faults.planned.append(Fault(kind=kind))
    driver.retrying(lambda: step(driver, twin))
    assert faults.struck[0] == 1
    assert len(seen) == (kind != "indefinite-block")
    assert_in_step(driver)


@everywhere
def test_an_upload_that_is_no_longer_read_times_out(connect, transport):
    driver, _, faults = connect(transport, max_recv_size=2**25)
    driver.identify()
    driver.adapter.timeout_s = 0.05
    faults.planned.append(Fault(kind="stalled-upload"))
    with pytest.raises(LinkError, match=r"took no data for 0\.3 s.*visa\.timeout_s"):
        without_hanging(lambda: driver.write_block("DATA ", LARGE))
    assert not driver.adapter.is_open


@everywhere
@pytest.mark.parametrize(
    ("kind", "step"),
    [
        ("stalled-upload", lambda driver: driver.write_block("DATA ", LARGE)),
        ("lost-reply", lambda driver: driver.ask("ECHO? 1")),
        ("slow-block", lambda driver: driver.ask_block("DATA? 9000", 9000)),
    ],
)
def test_an_abort_ends_a_stalled_transfer_and_closes_its_link(connect, transport, kind, step):
    driver, twin, faults = connect(transport, timeout_s=600, keeps=True, max_recv_size=2**25)
    driver.identify()
    faults.planned.append(Fault(kind=kind))
    driver.sleep = stop
    with pytest.raises(StopError):
        without_hanging(lambda: step(driver))
    assert not driver.adapter.is_open
    driver.sleep = time.sleep
    assert_in_step(driver)
    assert not twin.blocks


@everywhere
def test_an_instrument_that_accepts_and_says_nothing_is_given_up(transport):
    with socket.create_server(("127.0.0.1", 0)) as mute:
        address = SERVERS[transport].address_form.format(
            host="127.0.0.1", port=mute.getsockname()[1]
        )
        with pytest.raises(LinkError, match=r"no reply within 0\.15 s.*visa\.timeout_s"):
            Probe(Connection(address, timeout_s=SHORT_S)).identify()
        driver = Probe(Connection(address, timeout_s=600))
        driver.sleep = stop
        with pytest.raises(StopError):
            without_hanging(driver.identify)


@everywhere
def test_an_address_where_nothing_listens_is_a_link_fault(transport):
    server = SERVERS[transport](ProbeTwin())
    server.close()
    with pytest.raises(LinkError, match="check the address") as refusal:
        Probe(Connection(server.address)).identify()
    assert "visa.timeout_s" not in str(refusal.value)


def test_closing_does_not_wait_for_a_hung_instrument():
    def serve_call(link, *state):
        if hung.is_set():
            released.wait(20)
        type(server)._serve_call(server, link, *state)

    hung, released = threading.Event(), threading.Event()
    with contextlib.closing(SERVERS["vxi-11"](ProbeTwin())) as server:
        server._serve_call = serve_call
        server.twin.on("HANG", lambda _: hung.set())
        link = Connection(server.address, timeout_s=600)
        link.open()
        link.write("HANG")
        client = link.connection.visalib.sessions[link.connection.session].interface
        link.close()
        assert client.sock.fileno() == -1
        released.set()


@everywhere
def test_a_link_that_the_instrument_closes_is_a_link_fault(connect, transport):
    driver, _, faults = connect(transport)
    assert_in_step(driver)  # or the fault may strike the greeting, whose end has no reply
    faults.planned.append(Fault(kind="dropped-link"))
    with pytest.raises(LinkError, match="closed the link"):
        driver.ask("ECHO? 1")
    assert_in_step(driver)


@pytest.mark.parametrize("error", [ValueError("pipe error"), AssertionError(), KeyError(3)])
@pytest.mark.parametrize("call", ["write", "read"])
def test_any_exception_of_the_backend_is_a_link_fault(connect, monkeypatch, call, error):
    def fail(*_):
        raise error

    driver, _, _ = connect("hislip")
    driver.identify()
    with monkeypatch.context() as patch:
        patch.setattr(driver.adapter.connection.visalib, call, fail)
        with pytest.raises(LinkError, match=str(error) or "AssertionError"):
            driver.ask("ECHO? 1")
    assert not driver.adapter.is_open
    assert_in_step(driver)


STALE = [IDENTITY.encode(), b"1", b'+0,"No error"', b"OTHER,MODEL,0,0", NOISE[:3000]]


@everywhere
def test_replies_left_unread_never_answer_a_new_links_queries(connect, transport):
    driver, twin, _ = connect(transport)
    for stale in ([STALE[0]], [STALE[1]], [NOISE], STALE):
        twin.unread.extend(stale)
        assert_in_step(driver)
        assert not twin.unread
        driver.close()


@pytest.mark.parametrize("transport", ["socket", "vxi-11"])
def test_any_few_stale_replies_are_skipped_without_a_device_clear(connect, monkeypatch, transport):
    monkeypatch.setattr("instruments.simulated.wire.Wire.clear", lambda _: None)
    driver, twin, _ = connect(transport)
    longest = 4 if transport == "socket" else 2
    queues = [q for n in range(longest) for q in itertools.product(STALE[:3], repeat=n + 1)]
    for stale in [*queues, *itertools.permutations(STALE[::3] + STALE[4:]), [STALE[0]] * 9]:
        twin.unread.extend(stale)
        assert_in_step(driver)
        driver.close()


def test_half_a_block_without_an_end_does_not_spoil_the_identity(connect):
    driver, twin, _ = connect("socket")
    replies = iter([NOISE[:3000] + IDENTITY.encode()])
    twin.on("*IDN?", lambda _: next(replies, IDENTITY))
    assert_in_step(driver)


@pytest.mark.parametrize("transport", ["vxi-11", "hislip"])
def test_a_device_clear_empties_the_output_queue(connect, transport):
    driver, twin, _ = connect(transport)
    twin.unread.extend(STALE)
    driver.adapter.open()
    assert not twin.unread
    assert not twin.heard


@everywhere
@pytest.mark.parametrize(
    ("lateness", "keeps"), [("injected", True), ("slow", True), ("slow", False)]
)
def test_a_twin_can_keep_a_late_reply_past_its_link(connect, transport, keeps, lateness):
    driver, twin, faults = connect(transport, keeps=keeps)
    driver.identify()
    driver.sleep, done = lambda _: "*OPC?" in twin.heard and stop(0), threading.Event()
    if lateness == "slow":
        twin.on("*OPC?", lambda _: done.wait(20) and "1")
    else:
        faults.planned.append(Fault(kind="late-reply"))
    with pytest.raises(StopError):
        driver.ask("*OPC?")
    done.set()
    with twin.lock:
        assert list(twin.unread) == [b"1"] * keeps


@everywhere
def test_another_model_is_asked_only_for_its_identity(connect, transport):
    driver, twin, _ = connect(transport)
    twin.on("*IDN?", lambda _: "OTHER,MODEL,SIMULATED,0")
    twin.unread.extend(STALE[1:3])
    with pytest.raises(InstrumentError, match="says it is 'OTHER,MODEL,SIMULATED,0'"):
        driver.identify()
    assert set(twin.heard) == {"*IDN?"}


def test_an_identity_that_makes_no_sense_is_quoted(connect):
    driver, _, faults = connect("socket", timeout_s=0.3)
    faults.planned.append(Fault(kind="garbled-reply"))
    with pytest.raises(LinkError, match=r"its identity reads 'ÿþ\?'.*check the address"):
        driver.identify()


def scpi_models():
    found = {}
    for role in catalog._MODELS:
        for model in set(catalog.models(role)) & set(TWINS):
            found[model] = role
    return sorted(found.items())


@everywhere
def test_every_scpi_driver_greets_its_twin_through_stale_replies(connect, transport):
    greeted = 0
    for model, role in scpi_models():
        kind = pkgutil.resolve_name(f"instruments.simulated.twins.{TWINS[model]}")
        if issubclass(kind, Twin):
            twin = kind(World(Simulation(), None), role, 1)
            twin.unread.extend([twin.identity.encode(), b"1", twin.identity.encode()])
            driver, _, _ = connect(transport, twin=twin, kind=catalog.driver_class(role, model))
            assert "SIMULATED" in driver.identify(), model
            assert not driver.queued_errors(), model
            assert "SIMULATED" in driver.ask("*IDN?"), model
            greeted += 1
    assert greeted > 15


@everywhere
def test_an_upload_is_waited_for_longer_than_a_query(connect, transport):
    driver, twin, _ = connect(transport, timeout_s=0.3)
    twin.busy_s = 0.5
    upload(driver, twin)
    with pytest.raises(LinkError, match=r" 0\.3 s .*visa\.timeout_s"):
        driver.ask("*OPC?")


@everywhere
def test_a_slow_step_outlasts_the_timeout_that_the_link_opened_with(connect, transport):
    driver, twin, _ = connect(transport, timeout_s=0.3)
    driver.identify()
    twin.busy_s = 0.45
    with driver.patiently():
        assert driver.ask("*OPC?") == "1"


def test_patience_within_patience_is_not_multiplied():
    driver = Probe(Connection("TCPIP0::127.0.0.1::1::SOCKET", timeout_s=2))
    with driver.patiently():
        with driver.patiently():
            assert driver.adapter.timeout_s == 12
        assert driver.adapter.timeout_s == 12
    assert driver.adapter.timeout_s == 2


def test_a_download_in_small_pieces_gives_each_its_whole_timeout(connect):
    driver, _, _ = connect("vxi-11", timeout_s=2, max_recv_size=1024, piece_s=0.002)
    assert driver.ask_block("DATA? 100000", 100_000) == NOISE[:100_000]


@pytest.mark.parametrize(
    ("transport", "is_general"), [*((name, False) for name in SERVERS), ("vxi-11", True)]
)
def test_blocks_full_of_terminators_at_and_around_the_chunk_size(
    connect, monkeypatch, transport, is_general
):
    if is_general:  # as over USB or another VISA library
        from instruments.visa_link import VisaLink

        monkeypatch.setattr("instruments.connection.link_for", lambda *own: VisaLink(*own[:2]))
    driver, twin, _ = connect(transport, max_recv_size=2**16)
    for pairs in (1, 2047, 2048, 2**15, 2**17 - 1, 2**17, 2**17 + 1, 2**18):
        assert driver.ask_block(f"ENDS? {pairs}", 2 * pairs) == b"\n#" * pairs
        assert driver.ask("ECHO? 7") == "7"
    upload(driver, twin)


def test_a_raw_socket_sends_at_once(connect):
    driver, _, _ = connect("socket")
    driver.identify()
    assert driver.adapter._link._link.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)


@everywhere
def test_threads_get_their_own_replies(connect, transport):
    driver, _, _ = connect(transport)
    with ThreadPoolExecutor(4) as pool:
        replies = list(pool.map(lambda n: driver.number(f"ECHO? {n}"), range(400)))
    assert replies == list(range(400))


@pytest.fixture
def serial():
    """Yield a link to a serial port, and the far end of its line, which nobody serves."""
    line, port = os.openpty()
    link = Connection(f"ASRL{os.ttyname(port)}::INSTR")
    link.terminator = ""
    link.open()
    yield link, line
    link.close()
    os.close(line)
    os.close(port)


@posix
def test_a_serial_port_that_takes_nothing_times_out(serial):
    link, _ = serial
    link.timeout_s = SHORT_S
    with pytest.raises(LinkError, match=r"took no data for 0\.15 s"):
        without_hanging(lambda: link.write_bytes(bytes(2**17)))
    link.open()
    with pytest.raises(LinkError, match=r"no reply within 0\.15 s"):
        link.read_bytes(4)


@posix
def test_an_aborted_serial_read_takes_nothing_from_the_next_link(serial):
    link, line = serial
    link.timeout_s, link.sleep = 600, stop
    with pytest.raises(StopError):
        without_hanging(lambda: link.read_bytes(4))
    link.timeout_s, link.sleep = 5, time.sleep
    link.open()
    os.write(line, b"\n\x00ab")
    assert link.read_bytes(4) == b"\n\x00ab"
