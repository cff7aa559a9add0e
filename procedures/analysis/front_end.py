"""From a record's ADC codes to its reception."""

import numpy as np

from calibration.modem.receiver import Receiver
from calibration.modem.trace import Rejected, Trace
from procedures.records import Reception, Record, Sent, Setup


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

    def locate(self, traces: tuple[Trace, ...], sent: Sent) -> float | None:
        """Return the sample at which the first frame begins, if there is one."""
        return self.receiver.locate(traces[0], self._preamble(sent))

    def _preamble(self, sent: Sent) -> np.ndarray:
        return sent.symbols[0, : self._plan.preamble_symbols]

    def receive(self, record: Record) -> Reception:
        (trace,) = record.traces
        try:
            if record.sent is None:
                spectrum = self.receiver.noise(trace)
                return Reception(spectrum=spectrum, noise_in_steps=trace.noise_in_steps())
            quadratures, lock = self.receiver.frame(trace, self._preamble(record.sent))
        except Rejected as rejection:
            return Reception(rejection=str(rejection))
        return Reception(quadratures[np.newaxis], lock)
