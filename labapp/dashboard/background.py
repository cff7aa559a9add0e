"""Slow work beside the window, such as reading a folder or writing a report."""

import threading
from collections.abc import Callable
from typing import Generic, TypeVar

from procedures.errors import Aborted

Outcome = TypeVar("Outcome")


class Background(threading.Thread, Generic[Outcome]):
    """`work` is given a function for its progress, which raises once the work is to stop."""

    def __init__(self, work: Callable[[Callable[[float], None]], Outcome]) -> None:
        super().__init__(daemon=True)
        self.outcome: Outcome | None = None
        self.error: Exception | None = None
        self.fraction = 0.0
        self._work, self._stopping = work, False
        self.start()

    def stop(self) -> None:
        self._stopping = True

    def _advance(self, fraction: float) -> None:
        self.fraction = fraction
        if self._stopping:
            raise Aborted

    def run(self) -> None:
        try:
            self.outcome = self._work(self._advance)
        except Aborted:
            pass
        except Exception as error:
            self.error = error
