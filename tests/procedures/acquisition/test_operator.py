import functools
import os
import sys
import time

import pytest

from procedures.acquisition.operator import Desk, terminal


@pytest.mark.skipif(not hasattr(os, "openpty"), reason="there is no pseudo-terminal")
def test_a_stray_enter_confirms_nothing(monkeypatch):
    keys, screen = os.openpty()
    with os.fdopen(keys, "r+b", 0) as keyboard, os.fdopen(screen) as stdin:
        monkeypatch.setattr(sys, "stdin", stdin)
        desk = Desk()
        desk.on_question = functools.partial(terminal.ask, desk)
        keyboard.write(b"\n")
        keyboard.read(2)  # its echo: the terminal has it

        def answer(_):
            keyboard.write(b"done\n")
            time.sleep(0.05)

        assert desk.ask("switch the light off", 5.0, answer) == "done\n"
