"""Alice's symbols from the captures of a bench that one computer runs."""

from collections.abc import Sequence

import numpy as np

from procedures.capture.reader import DamagedRecord
from procedures.keys.alice_side import Symbols
from procedures.keys.messages import NoKey
from procedures.offline.reprocessing import Replay


def symbols_in(captures: Sequence[Replay], numbers: Sequence[dict[str, int]]) -> Symbols:
    """`numbers` gives each capture's records by their tags."""
    places = {
        tag: (capture, number)
        for capture, own in zip(captures, numbers, strict=True)
        for tag, number in own.items()
    }

    def symbols(tag: str) -> tuple[np.ndarray, np.ndarray]:
        try:
            capture, number = places[tag]
            sent = capture.record(number, raw=False).sent
        except (KeyError, DamagedRecord):
            raise NoKey("Alice has no record of a frame that Bob names") from None
        assert sent is not None
        return sent.symbols[0, sent.key_rows(capture.analysis.setup.plan)], sent.variance

    return symbols
