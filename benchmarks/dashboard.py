"""The window with 1024 sub-channels: redraws, stalls, memory, and the time to abort."""

import dataclasses
import itertools
import os
import sys
import tempfile
import time

import numpy as np
import psutil
from PyQt5 import QtCore, QtWidgets

from labapp.dashboard.start import keep_responsive
from labapp.dashboard.window import Window
from procedures import load_bench

UPDATES = int(sys.argv[1]) if len(sys.argv) > 1 else 10_000


def spin(until):
    """Run the event loop; return the longest time for which it served no timer."""
    loop, timer, ticks = QtCore.QEventLoop(), QtCore.QTimer(), [time.perf_counter()]
    longest = [0.0]

    def tick():
        now = time.perf_counter()
        longest[0], ticks[0] = max(longest[0], now - ticks[0]), now
        if until():
            loop.quit()

    timer.timeout.connect(tick)
    timer.start(2)
    loop.exec()
    return longest[0]


def long_views(views):
    """Repeat measured views for ever, each as new, with the history of a long run."""
    rows = tuple(
        row._replace(time_s=0.3 * n)
        for n, row in zip(range(1000), itertools.cycle(views[-1].rows[2:]))
    )
    waterfall = tuple(itertools.islice(itertools.cycle(views[-1].waterfall), 300))
    for view in itertools.cycle(views):
        yield dataclasses.replace(view, rows=rows, waterfall=waterfall)


def main():
    bench = load_bench(None, {"transmitter.subcarriers": 1024, "frame.duration_s": 2e-3})
    window = Window(bench, None, QtCore.QSettings("memory.ini", QtCore.QSettings.IniFormat))
    keep_responsive()
    window.show()
    runner, views = window.runner, {}
    shown_s = time.perf_counter()
    spin(lambda: time.perf_counter() > shown_s + 1)
    window.controls.procedures.setCurrentText("Monitor")
    window.controls.queue.click()
    stall_s = spin(lambda: len(views.setdefault(len(window.view.rows), window.view).rows) >= 20)
    print(f"Longest stall while measuring: {stall_s * 1e3:.0f} ms")
    began = time.perf_counter()
    window.controls.abort.click()
    world = runner.procedure.rig.simulated.world
    for state, reached in (
        ("the light is off", lambda: not any(laser.power_w for laser in world.lasers.values())),
        ("the bias is ramped down", lambda: not any(world.supply_v.values())),
        ("the capture is closed", lambda: not runner.is_busy),
    ):
        spin(reached)
        print(f"From Abort until {state}: {time.perf_counter() - began:.2f} s")

    supply, drawn, memory = long_views([v for n, v in views.items() if n > 8]), [0], []

    def feed():
        view = window.view
        if view.result is runner.history.view.result and not window.docks.stale(view):
            runner.history.view = next(supply)
            drawn[0] += 1
            if drawn[0] % (UPDATES // 10) == 0:
                memory.append(psutil.Process().memory_info().rss / 1e6)
        return drawn[0] >= UPDATES

    began = time.perf_counter()
    stall_s = spin(feed)
    print(f"Redraws of four plots: {UPDATES / (time.perf_counter() - began):.1f} a second")
    print(f"Longest stall meanwhile: {stall_s * 1e3:.0f} ms")
    print(f"Memory at each tenth of {UPDATES} updates, in MB: {np.round(memory).astype(int)}")
    window.close()


if __name__ == "__main__":
    application = QtWidgets.QApplication([])
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        main()
