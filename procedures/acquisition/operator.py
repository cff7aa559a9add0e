"""Asking the operator from a procedure's thread, and waiting for the answer."""

import contextlib
import queue
import sys
import threading
import time
from collections.abc import Callable

from instruments.errors import InstrumentError

_POLL_S = 0.05


class Desk:
    """A display shows `question`, and hands in an `answer`."""

    def __init__(self) -> None:
        self.question = ""
        self.on_question: Callable[[str], None] = lambda _: None
        self._answers: queue.SimpleQueue[str | None] = queue.SimpleQueue()

    def answer(self, text: str | None) -> None:
        """None says that nobody can answer."""
        self.question = ""
        self._answers.put(text)

    def ask(self, instruction: str, patience_s: float, sleep: Callable[[float], None]) -> str:
        # An answer that came too late must not confirm another instruction.
        while not self._answers.empty():
            self._answers.get()
        deadline, self.question = time.monotonic() + patience_s, instruction
        try:
            self.on_question(instruction)
            while time.monotonic() < deadline:
                with contextlib.suppress(queue.Empty):
                    if (text := self._answers.get(timeout=_POLL_S)) is None:
                        break
                    return text
                sleep(0)
        finally:
            self.question = ""
        raise InstrumentError(
            f'nobody confirmed "{instruction}" A manual role needs a terminal or the dashboard'
        )


def _drop_typed_ahead() -> None:
    """A stray Enter must not confirm an instruction that nobody has read. A script's input stays."""
    with contextlib.suppress(Exception):  # no terminal; termios has an error class of its own
        if not sys.stdin.isatty():
            return
        if sys.platform == "win32":
            import msvcrt

            while msvcrt.kbhit():
                msvcrt.getwch()
        else:
            import termios

            termios.tcflush(sys.stdin, termios.TCIFLUSH)


class _Terminal:
    """There is one standard input, and a read that an abort left waiting serves the next question."""

    def __init__(self) -> None:
        self._desk: Desk | None = None
        self._reading = threading.Lock()

    def ask(self, desk: Desk, instruction: str) -> None:
        self._desk = desk
        _drop_typed_ahead()
        with contextlib.suppress(OSError):
            print(f">>> {instruction}", file=sys.stderr, flush=True)
        if self._reading.acquire(blocking=False):
            threading.Thread(target=self._read, daemon=True).start()

    def _read(self) -> None:
        line = b""
        with contextlib.suppress(OSError, ValueError, AttributeError):
            # A thread that waits in a buffered read would make Python crash at its exit.
            line = getattr(sys.stdin.buffer, "raw", sys.stdin.buffer).readline(1000)
        self._reading.release()
        assert self._desk is not None
        self._desk.answer(line.decode(errors="replace") if line else None)


terminal = _Terminal()
