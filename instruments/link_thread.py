"""Calling a VISA library on another thread, since its calls can block and cannot be aborted."""

import contextlib
import queue
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

from instruments.deadline import POLL_S, Deadline
from instruments.retry import Outcome


class LinkThread:
    """Makes one link's calls in order. Unlike an executor's, a stuck one lets the program exit."""

    def __init__(self) -> None:
        self._calls: queue.SimpleQueue[tuple[Callable[[], Any], Future[Any]] | None]
        self._calls = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._work, name="link", daemon=True)
        self._thread.start()

    def _work(self) -> None:
        while entry := self._calls.get():
            action, future = entry
            try:
                future.set_result(action())
            except BaseException as error:
                future.set_exception(error)
            del entry, action, future  # they may hold a whole record

    def call(self, action: Callable[[], Outcome], deadline: Deadline) -> Outcome:
        future: Future[Outcome] = Future()
        self._calls.put((action, future))
        while not future.done():
            with contextlib.suppress(TimeoutError):
                future.exception(POLL_S)
            if not future.done():
                deadline.check()
        return future.result()

    def end(self, last: Callable[[], object] = lambda: None) -> None:
        """Make a last call once the present one has returned. Nobody hears of its failure."""
        self._calls.put((last, Future()))
        self._calls.put(None)

    def has_ended(self, within_s: float) -> bool:
        # The garbage collector closes forgotten links, on any thread and while Python exits.
        if threading.current_thread() is not self._thread and not sys.is_finalizing():
            self._thread.join(within_s)
        return not self._thread.is_alive()
