"""A stored run as a display shows it, also while it is still being written."""

import dataclasses
import math
import threading
import time
from collections import deque
from collections.abc import Callable
from pathlib import Path

from calibration.modem.trace import Rejected
from procedures.analysis.frame import Frame
from procedures.analysis.history import Adjusted, History, View
from procedures.analysis.record_view import RecordView, look_at
from procedures.analysis.result import Result
from procedures.bench.loading import Overrides
from procedures.bench.model import Bench
from procedures.capture.reader import Capture, open_capture
from procedures.errors import Aborted
from procedures.offline.reprocessing import Replay, reprocess

_REFRESH_S = 0.25


def _replay(capture: Capture, settings: Overrides) -> tuple[Replay, History]:
    history = History()
    return Replay(capture, settings, history), history


def _publish(replay: Replay, history: History) -> View:
    if math.isnan(history.range_v):
        range_v = replay.capture.last_event("range").get("range_v")
        history.range_v = range_v if isinstance(range_v, float) else math.nan
    events = (event for event in replay.capture.events() if event.get("event") == "polarisation")
    history.adjustments = deque(map(Adjusted.of, events))
    return history.publish(replay.analysis, replay.result())


def view_of(
    capture: Capture, settings: Overrides = (), progress: Callable[[float], None] = lambda _: None
) -> View:
    """Analyse a capture, and keep what each frame showed."""
    replay, history = _replay(capture, settings)
    replay.advance(progress)
    return _publish(replay, history)


def _look(replay: Replay, number: int) -> RecordView:
    record, reception = replay.receive(number)
    frame, rejection = None, reception.rejection
    if not rejection:
        try:
            frame = Frame.of(replay.analysis.setup.plan, record, reception)
        except Rejected as error:
            rejection = str(error)
    return look_at(replay.analysis, number, record, reception, rejection, frame)


class Viewer(threading.Thread):
    """Reads on its own thread. A display polls `view`, `fraction` and `error`."""

    def __init__(self, path: Path, settings: Overrides = (), other: Path | None = None) -> None:
        super().__init__(daemon=True)
        self.path, self.other = path, other
        self.view = View()
        self.bench: Bench | None = None
        self.instruments: object = {}
        self.fraction = 0.0
        self.error: Exception | None = None
        self.settings, self.created_utc = settings, ""
        self._wanted: int | None = None
        self._wake, self._stopping = threading.Event(), False
        self.start()

    def show_record(self, number: int | None) -> None:
        """Show one frame, or with None the latest."""
        self._wanted = number
        self._wake.set()

    def stop(self) -> None:
        self._stopping = True
        self._wake.set()

    def _advance(self, fraction: float) -> None:
        self.fraction = min(fraction, 0.99)  # until the view is out
        if self._stopping:
            raise Aborted

    def run(self) -> None:
        try:
            other = reprocess(self.other, self.settings, self._advance) if self.other else None
            with open_capture(self.path) as capture:
                self._follow(capture, other)
        except Aborted:
            pass
        except Exception as error:
            self.error = error

    def _follow(self, capture: Capture, other: Result | None) -> None:
        replay, history = _replay(capture, self.settings)
        self.created_utc = capture.created_utc
        self.bench = replay.analysis.setup.bench
        published_s, shown = time.monotonic(), None

        def progress(fraction: float) -> None:
            nonlocal published_s
            self._advance(fraction)
            if time.monotonic() - published_s > _REFRESH_S:
                self.view = dataclasses.replace(_publish(replay, history), other=other)
                published_s = time.monotonic()

        while not self._stopping:
            self._wake.clear()
            state = len(capture), capture.status, self._wanted
            if state != shown:
                if shown is None or state[:2] != shown[:2]:
                    replay.advance(progress)
                    _publish(replay, history)
                    self.instruments = capture.last_event("snapshot").get("instruments", {})
                frame = history.view.frame if state[2] is None else _look(replay, state[2])
                self.view = dataclasses.replace(history.view, frame=frame, other=other)
                self.fraction, shown = 1.0, state
            self._wake.wait(_REFRESH_S)
            if capture.status == "running":
                capture.refresh()
