"""Trying again after a fault that may pass."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator
from typing import TypeVar

from instruments.errors import LinkError

Outcome = TypeVar("Outcome")
_PAUSE_S = 0.1


class Retrier:
    """Only the outermost action is repeated, so a sequence of commands starts again as a whole."""

    def __init__(self, retries: int = 0) -> None:
        self.retries = retries
        self.faults = 0
        self.on_fault: Callable[[LinkError, int], None] = lambda _error, _attempt: None
        self.sleep: Callable[[float], None] = time.sleep
        self._thread = threading.local()

    @contextlib.contextmanager
    def once(self) -> Iterator[None]:
        """Nothing within is repeated."""
        outer, self._thread.inside = getattr(self._thread, "inside", False), True
        try:
            yield
        finally:
            self._thread.inside = outer

    def note(self, error: LinkError) -> None:
        """Count the fault of a step that ran once, on another thread, and is about to be repeated."""
        self.faults += 1
        self.on_fault(error, 1)
        if not self.retries:
            raise error

    def __call__(self, action: Callable[[], Outcome]) -> Outcome:
        if getattr(self._thread, "inside", False) or not self.retries:
            return action()
        attempt = 1
        while True:
            try:
                with self.once():
                    return action()
            except LinkError as error:
                self.faults += 1
                self.on_fault(error, attempt)
                if attempt > self.retries:
                    raise LinkError(f"{error} (tried {attempt} times)") from error
            self.sleep(_PAUSE_S * (attempt**2 - 1))
            attempt += 1
