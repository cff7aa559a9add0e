"""A change that reaches the optics only after `simulation.settling_s`."""

import threading
from collections.abc import Callable

from instruments.simulated.world import World


class Delay:
    """Holds one change at a time: a new one replaces the one that is under way."""

    def __init__(self, world: World) -> None:
        self._world = world
        self._lock = threading.RLock()
        self._change: Callable[[], None] | None = None
        self._timer: threading.Timer | None = None

    @property
    def is_pending(self) -> bool:
        with self._lock:
            return self._change is not None

    def start(self, change: Callable[[], None], at_once: bool = False) -> None:
        with self._lock:
            self._stop_timer()
            self._change = change
            if at_once or not self._world.truth.settling_s:
                self.finish()
                return
            self._timer = threading.Timer(self._world.truth.settling_s, self._expire)
            self._timer.daemon = True
            self._timer.start()

    def finish(self) -> None:
        with self._lock:
            self._stop_timer()
            change, self._change = self._change, None
            if change:
                change()

    def _stop_timer(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer = None

    def _expire(self) -> None:
        with self._lock:
            if threading.current_thread() is self._timer:  # else it was cancelled too late
                self.finish()
