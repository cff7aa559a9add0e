"""Alice's station: it listens, lets in one Bob at a time, and serves him her bench or a key."""

import contextlib
import queue
import socket
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

from procedures.alice_bench import AliceBench
from procedures.base import MakeSafe, perform
from procedures.bench.loading import with_settings
from procedures.bench.model import Bench
from procedures.bench.stations import agreed_settings, check_agreed, parse_address
from procedures.errors import Aborted, InputError, RunError
from procedures.keys import requests
from procedures.keys.link import Link, LinkDown
from procedures.keys.pairing import Pairing
from procedures.keys.two_stations import AlicesDistillation

_POLL_S = 0.1
_MOST_GREETINGS = 32
_BUSY = "Another Bob is connected; wait until he has finished."


class AliceStation:
    def __init__(
        self, bench: Bench, listen: str, folder: Path, tell: Callable[[str], None] = lambda _: None
    ) -> None:
        """Switch the bench off, as a station that was killed has not, and begin to listen."""
        self._bench = with_settings(bench, {"station.role": "alice"})
        self._pairing, self._folder, self._tell = Pairing(bench.station.secret_file), folder, tell
        host, port = parse_address(listen, "--listen")
        making_safe = MakeSafe(self._bench)
        try:
            folder.mkdir(0o700, exist_ok=True)
        except OSError as error:
            raise InputError(f"The folder {folder} cannot be made: {error.strerror}.") from error
        try:
            family = socket.AF_INET6 if ":" in host else socket.AF_INET
            self._listener = socket.create_server((host, port), family=family)
        except (OSError, UnicodeError) as error:
            raise InputError(f"Alice cannot listen on {listen}: {error}.") from error
        try:
            perform(making_safe)
        except BaseException:
            self._listener.close()
            raise
        port = self._listener.getsockname()[1]
        self.address = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
        self._greetings = threading.Semaphore(_MOST_GREETINGS)
        self._turn, self._stopped = threading.Lock(), threading.Event()
        self._admitted: queue.SimpleQueue[tuple[Link, str]] = queue.SimpleQueue()

    def stop(self) -> None:
        """Any thread may call this."""
        self._stopped.set()

    def _check(self) -> None:
        if self._stopped.is_set():
            raise Aborted

    def serve(self) -> None:
        """Serve until stopped."""
        accepting = threading.Thread(target=self._accept, daemon=True)
        accepting.start()
        try:
            while not self._stopped.is_set():
                with contextlib.suppress(queue.Empty):
                    self._serve(*self._admitted.get(timeout=_POLL_S))
        finally:
            self.stop()
            accepting.join()
            self._listener.close()

    def _accept(self) -> None:
        self._listener.settimeout(_POLL_S)
        while not self._stopped.is_set():
            with contextlib.suppress(OSError):
                connection, place = self._listener.accept()
                if self._greetings.acquire(blocking=False):
                    greeting = connection, f"{place[0]}:{place[1]}"
                    threading.Thread(target=self._greet, args=greeting, daemon=True).start()
                else:
                    connection.close()

    def _greet(self, connection: socket.socket, peer: str) -> None:
        """On its own thread, so that a stranger keeps nobody waiting."""
        silence_s = self._bench.station.silence_s
        try:
            link = Link(connection, self._pairing.message_key, True, silence_s)
            # A Bob who was killed and comes back finds her still switching off.
            if self._turn.acquire(timeout=2 * silence_s):
                self._admitted.put((link, peer))
            else:
                self._hang_up(link, RunError(_BUSY), [])
        except LinkDown as reason:
            self._tell(f"Refused {peer}: {reason}.")
        finally:
            self._greetings.release()

    def _hang_up(self, link: Link, error: BaseException | None, unsafe: list[str]) -> None:
        with contextlib.suppress(LinkDown):
            requests.send(link, (requests.failure(error) if error else {}) | {"unsafe": unsafe})
        link.close()

    def _serve(self, link: Link, peer: str) -> None:
        self._unsafe: list[str] = []
        error: BaseException | None = None
        try:
            head, data = requests.receive(link, self._check)
            if head.get("ask") == "distil":
                self._distil(link, peer, head, data)
            else:
                requests.carry_out(requests.checked(self.use_bench), head, data)
                self._lend_bench(link, peer)
        except Aborted:
            pass
        except Exception as failure:  # whatever one connection does, the next is served
            error = None if self._unsafe else failure  # Bob is told that list in any case
            reason = (
                f"The link has failed: {failure}." if isinstance(failure, LinkDown) else failure
            )
            self._tell(f"{peer}: {reason}")
        finally:
            self._hang_up(link, error, self._unsafe)
            self._turn.release()

    def use_bench(self, settings: dict[str, Any]) -> None:
        check_agreed(agreed_settings(self._bench.model_dump(mode="json")), settings)

    def _lend_bench(self, link: Link, peer: str) -> None:
        self._tell(f"Bob at {peer} is using the bench.")
        procedure = AliceBench(self._bench, link, self._folder, self._tell)
        try:
            perform(procedure, self._check)
        finally:
            self._unsafe = procedure.unsafe
            if procedure.rig is not None and not procedure.unsafe:
                self._tell("The bench is safe.")

    def _distil(self, link: Link, peer: str, head: dict[str, Any], data: bytes) -> None:
        def check() -> None:
            self._check()
            if link.is_stopped:
                raise Aborted

        self._tell(f"Bob at {peer} is distilling a key.")
        with contextlib.closing(AlicesDistillation(self._folder, self._pairing, link.name)) as hers:
            offers, following = requests.checked(hers.distil), requests.checked(hers.exchange)
            try:
                while True:
                    answer, data = requests.carry_out(offers, head, data)
                    requests.send(link, {"answer": answer}, data)
                    offers, (head, data) = following, requests.receive(link, check)
            finally:
                self._tell(f"Wrote {hers.key_file}." if hers.key_file else "There is no key.")
