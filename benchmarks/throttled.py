"""A frame's time behind two links of 12 MB/s, over that of its transfers one after the other."""

import contextlib
import json
import re
import socket
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import numpy as np

from procedures import load_bench
from procedures.base import perform
from procedures.calibration_run import CalibrationRun

BYTES_PER_S = 12e6
_PIECE = 2**16


class Throttle:
    """A relay on loopback that passes `BYTES_PER_S` in each direction."""

    def __init__(self, address):
        self._target = "127.0.0.1", int(re.search(r"::(\d+)::SOCKET", address)[1])
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.address = f"TCPIP0::127.0.0.1::{self._listener.getsockname()[1]}::SOCKET"
        self.bytes = 0
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        while True:
            ends = self._listener.accept()[0], socket.create_connection(self._target)
            for source, target in (ends, ends[::-1]):
                source.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                threading.Thread(target=self._pass, args=(source, target), daemon=True).start()

    def _pass(self, source, target):
        free_s = 0.0
        with contextlib.suppress(OSError), target:
            while data := source.recv(_PIECE):
                # A late wake-up is made good, but an idle link saves nothing up.
                now_s = time.monotonic()
                free_s = (now_s if now_s > free_s + 0.005 else free_s) + len(data) / BYTES_PER_S
                time.sleep(max(free_s - now_s, 0))
                target.sendall(data)
                self.bytes += len(data)


def frame_over_transfers(frames=10, settings=()):
    """Return each frame's time over that of its transfers, and the megabytes of one frame."""
    with tempfile.TemporaryDirectory() as name:
        served, flags = Path(name) / "served.toml", [f"--set={each}" for each in settings]
        command = [sys.executable, "-m", "labapp", "simulate", "--json", "-o", served, *flags]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as twins:
            try:
                addresses = json.loads(twins.stdout.readline())
                links = {key: Throttle(addresses[key]) for key in ("awg", "scope")}
                slow = {f"{key}.address": link.address for key, link in links.items()}
                run = CalibrationRun(
                    load_bench(served, slow), Path(name) / "run.h5", frames=frames + 2
                )
                marks, data_frame = [], run.data_frame

                def marked(steps):
                    marks.append((time.monotonic(), sum(link.bytes for link in links.values())))
                    return data_frame(steps)

                run.data_frame = marked
                perform(run)
            finally:
                twins.terminate()
    seconds, moved = np.diff(marks[1:], axis=0).T
    return seconds / (moved / BYTES_PER_S), np.median(moved) / 1e6


if __name__ == "__main__":
    for bits in (10, 8):
        ratios, megabytes = frame_over_transfers(settings=[f"simulation.adc_bits={bits}"])
        print(f"{bits}-bit scope: {np.median(ratios):.2f} of the transfers of {megabytes:.1f} MB")
