"""From a record's ADC codes to its reception."""

import numpy as np

from calibration.modem.receiver import Receiver
from calibration.modem.trace import Rejected
from procedures.records import Reception, Record, Setup


class FrontEnd:
    """Keeps no state between records, so that threads can share it."""

    def __init__(self, setup: Setup) -> None:
        wanted = setup.bench.receiver
        self._plan = setup.plan
        self.receiver = Receiver(
            setup.plan,
            setup.sample_rate_hz,
            wanted.lo_offset_hz,
            wanted.beat_search_hz,
            wanted.linewidth_hz,
        )

    def receive(self, record: Record) -> Reception:
        (trace,) = record.traces
        try:
            if record.sent is None:
                spectrum = self.receiver.noise(trace)
                return Reception(spectrum=spectrum, noise_in_steps=trace.noise_in_steps())
            preamble = record.sent.symbols[0, : self._plan.preamble_symbols]
            quadratures, lock = self.receiver.frame(trace, preamble)
        except Rejected as rejection:
            return Reception(rejection=str(rejection))
        return Reception(quadratures[np.newaxis], lock)
