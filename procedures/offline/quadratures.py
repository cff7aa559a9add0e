"""A capture's data frames as arrays, for the user's own analysis."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from procedures.capture.reader import Capture
from procedures.offline.reprocessing import Replay
from procedures.records import Kind


@dataclass(frozen=True)
class Quadratures:
    """One data frame after its pilots: x + jp in shot-noise units, shape (symbols, sub-channels)."""

    record: int
    alice: np.ndarray
    bob: np.ndarray
    selected: np.ndarray  # whether each sub-channel carried data


def read_quadratures(capture: Capture) -> Iterator[Quadratures]:
    """Yield the accepted data frames of an open capture, holding one at a time.

    bob = sqrt(eta T / m) alice + noise, with noise of variance 1 + v_el + eta T xi / m in each of
    x and p; m is 1 for homodyne and 2 for either heterodyne. Each sub-channel of `bob` is turned
    to Alice's phase by this frame's own symbols.
    """
    replay = Replay(capture)
    analysis, head = replay.analysis, capture.setup.plan.known_symbols
    for number in range(len(capture)):
        capture.require_open()
        record, reception = replay.receive(number)
        if analysis.add(record, reception) or record.kind < Kind.DATA:
            continue
        frame = analysis.latest
        assert frame is not None
        assert record.sent is not None
        to_snu = analysis.to_snu(frame)
        bob = frame.bob[head:] * to_snu.astype(np.complex64)
        yield Quadratures(number, frame.alice[head:].copy(), bob, record.sent.variance > 0)
