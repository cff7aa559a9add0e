"""Two stations on loopback, and a proxy to put between them."""

import contextlib
import queue
import shutil
import socket
import threading
import time
from types import SimpleNamespace

from procedures.acquisition.simulation import as_served, simulate
from procedures.alice_station import AliceStation
from procedures.bench.loading import with_settings
from procedures.keys.pairing import pair


@contextlib.contextmanager
def stations(bench, folder):
    """Serve a bench's twins and Alice's station in this process; yield what Bob needs."""
    pair(folder / "alice.secret")
    shutil.copy(folder / "alice.secret", folder / "bob.secret")
    with contextlib.closing(simulate(bench)) as twins:
        served, told = as_served(bench, twins), []
        hers = with_settings(served, {"station.secret_file": str(folder / "alice.secret")})
        station = AliceStation(hers, "127.0.0.1:0", folder / "alice", told.append)
        serving = threading.Thread(target=station.serve)
        serving.start()
        link = {"alice": station.address, "secret": folder / "bob.secret"}
        his = {"role": "bob", "alice": station.address, "secret_file": str(link["secret"])}
        try:
            bob = with_settings(served, {"station": his})
            yield SimpleNamespace(world=twins.world, served=served, bob=bob, told=told, link=link)
        finally:
            station.stop()
            serving.join()


class Proxy:
    """It delays what passes, and lets `alter` change each piece that goes to Alice."""

    def __init__(self, address, delay_s=0.0, alter=lambda piece: piece):
        self._port, self._delay_s, self._alter = int(address.split(":")[1]), delay_s, alter
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._sockets, self.to_alice, self.to_bob = [self._listener], [], []
        self.address = f"127.0.0.1:{self._listener.getsockname()[1]}"
        self._start(self._accept)

    def _start(self, work, *arguments):
        def quietly():
            with contextlib.suppress(OSError):
                work(*arguments)

        threading.Thread(target=quietly, daemon=True).start()

    def _accept(self):
        while True:
            bob = self._listener.accept()[0]
            alice = socket.create_connection(("127.0.0.1", self._port))
            self._sockets += [bob, alice]
            for source, target, log in ((bob, alice, self.to_alice), (alice, bob, self.to_bob)):
                target.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self._start(self._read, source, pieces := queue.SimpleQueue(), log)
                self._start(self._write, target, pieces)

    def _read(self, source, pieces, log):
        try:
            while piece := source.recv(2**20):
                log.append(piece)
                passed = self._alter(piece) if log is self.to_alice else piece
                pieces.put((time.monotonic() + self._delay_s, passed))
        finally:
            pieces.put((0, None))

    def _write(self, target, pieces):
        while True:
            due_s, piece = pieces.get()
            if piece is None:
                return target.shutdown(socket.SHUT_WR)
            time.sleep(max(due_s - time.monotonic(), 0))
            target.sendall(piece)

    def close(self):
        for each in self._sockets:
            with contextlib.suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)
            each.close()
