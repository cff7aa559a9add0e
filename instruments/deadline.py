"""How long one transfer may take, and noticing an abort while it lasts."""

import time
from collections.abc import Callable

POLL_S = 0.05  # no single wait for a link is longer
# An abort leaves an exchange that ends sooner alone, so that it costs no healthy link.
_ABORT_AFTER_S = 0.25


class Deadline:
    """A transfer may rest for `timeout_s`, and in all take `transfer_s` more than that."""

    def __init__(
        self,
        timeout_s: float,
        transfer_s: float = 0.0,
        sleep: Callable[[float], None] = lambda _: None,
    ) -> None:
        self.timeout_s, self.total_s = timeout_s, timeout_s + transfer_s
        self.abort: BaseException | None = None  # what `sleep` raised, which is no link fault
        self._sleep = sleep
        self._began = self._moved = time.monotonic()
        self._next_poll = self._began + _ABORT_AFTER_S

    def note_progress(self) -> None:
        self._moved = time.monotonic()

    def check(self) -> None:
        now = time.monotonic()
        if now > self._next_poll:
            self._next_poll = now + POLL_S
            try:
                self._sleep(0)
            except BaseException as abort:
                self.abort = abort
                raise
        is_over, rest_s = now - self._began > self.total_s, now - self._moved
        if is_over and rest_s < self.timeout_s / 2:
            raise CrawlError("the transfer slowed to a crawl")
        if is_over or rest_s > self.timeout_s:
            raise TimeoutError


class CrawlError(ConnectionError):
    """Bytes still move, but too few to end in time."""
