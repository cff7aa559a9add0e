"""Starting Qt, or saying what it lacks."""

import gc
import os
import signal
import sys
from collections.abc import Sequence
from pathlib import Path

from labapp import console
from labapp.sheets.catalog import is_sheet
from procedures.base import MakeSafe
from procedures.bench.loading import load_bench
from procedures.capture.reader import open_capture
from procedures.errors import RunError
from procedures.offline.reprocessing import Replay

_LIBRARIES = (
    "libgl1 libglib2.0-0 libfontconfig1 libdbus-1-3 libxext6 libx11-xcb1 libxkbcommon-x11-0 "
    "libxcb-icccm4 libxcb-image0 libxcb-keysyms1 libxcb-randr0 libxcb-render-util0 libxcb-shape0 "
    "libxcb-xfixes0 libxcb-xinerama0 fonts-dejavu-core"
)
_INSTALL = f"On Debian or Ubuntu: sudo apt install {_LIBRARIES}"
_INSTEAD = "`labapp report` needs no display."


def keep_responsive() -> None:
    """Call once the window exists."""
    # Qt gives the interpreter's lock away in every call, and would wait 5 ms for it each time.
    sys.setswitchinterval(2e-4)
    # A full collection of the libraries' objects would stop every thread for a tenth of a second.
    gc.freeze()


def start(
    capture: Path | None,
    bench_file: Path | None,
    settings: list[str],
    own: Sequence[Path] = (),
    station: Sequence[str] = (),
) -> None:
    # With a capture, the settings are those of its analysis.
    bench = load_bench(bench_file, [*(() if capture else settings), *station])
    if station:
        MakeSafe(bench)  # which refuses a bad address or secret before a window opens
    if capture and not is_sheet(capture):
        with open_capture(capture) as opened:
            Replay(opened, settings)
    screens = ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM")
    if sys.platform == "linux" and not any(map(os.environ.get, screens)):
        raise RunError(
            "There is no display. Run this on a desktop or through `ssh -X`, or install xvfb and "
            f"use `xvfb-run`. {_INSTEAD}"
        )
    try:
        from PyQt5 import QtCore, QtGui, QtWidgets
    except ImportError as error:
        cure = "Install it with: pip install PyQt5" if error.name == "PyQt5" else _INSTALL
        raise RunError(f"Qt cannot be loaded ({error}). {cure}\n{_INSTEAD}") from error

    def before_qt_aborts(kind: QtCore.QtMsgType, _: object, message: str | None) -> None:
        if kind == QtCore.QtMsgType.QtFatalMsg:
            console.note(
                "Error: Qt cannot open a window. Check that DISPLAY names a running display, and "
                f"that Qt has its libraries. {_INSTALL}\n{_INSTEAD}"
            )
            os._exit(1)

    QtCore.qInstallMessageHandler(before_qt_aborts)
    QtWidgets.QApplication.setAttribute(QtCore.Qt.ApplicationAttribute.AA_EnableHighDpiScaling)
    application = QtWidgets.QApplication(["labapp"])
    QtCore.qInstallMessageHandler(None)
    if not QtGui.QFontDatabase().families():
        raise RunError(f"Qt finds no font. {_INSTALL}")

    from labapp.dashboard.window import Window

    window = Window(bench, bench_file, QtCore.QSettings("labapp", "dashboard"), station)
    for path in own:
        window.add_procedures(path)
    # PyQt aborts on an exception in a slot, which would leave the bench as it is.
    sys.excepthook = lambda _, error, __: window.complain(error)
    interrupts = []

    def interrupted(number: int, _: object) -> None:
        interrupts.append(number)
        QtCore.QTimer.singleShot(0, window.close)  # type: ignore[arg-type]

    for number in signal.valid_signals():
        if signal.getsignal(number) is signal.default_int_handler:
            signal.signal(number, interrupted)
    keep_responsive()
    window.show()
    if capture:
        window.open_stored(capture, settings)
    try:
        application.exec()
    finally:
        window.runner.stop_and_wait()
        sys.excepthook = sys.__excepthook__
    # Left to the interpreter's end, Qt's objects would die in an order that can crash.
    unsafe = window.runner.unsafe
    window.deleteLater()
    application.sendPostedEvents(None, QtCore.QEvent.Type.DeferredDelete)
    if unsafe:
        raise RunError(unsafe)
    if interrupts:
        raise KeyboardInterrupt
