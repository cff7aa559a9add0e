"""From a record's ADC codes to its reception."""

import contextlib

import numpy as np

from calibration.modem.receiver import Receiver
from calibration.modem.trace import Clipped, Rejected, Trace
from procedures.analysis.frame import Frame
from procedures.records import Reception, Record, Sent, Setup

# A locked LO has no phase walk; the tracker then follows only a slow wander of the timing.
_LOCKED_LINEWIDTH_HZ = 0.1


class FrontEnd:
    """Keeps no state between records, so that threads can share it."""

    def __init__(self, setup: Setup) -> None:
        bench = setup.bench
        self._plan = setup.plan
        self.receiver = Receiver(
            setup.plan,
            setup.sample_rate_hz,
            bench.lo_offset_hz,
            bench.beat_search_hz,
            _LOCKED_LINEWIDTH_HZ if bench.is_homodyne else bench.receiver.linewidth_hz,
            has_codewords=bool(setup.codebooks),
        )

    def locate(self, traces: tuple[Trace, ...], sent: Sent) -> float | None:
        """Return the sample at which the first frame begins, if there is one."""
        return self.receiver.locate(traces[0], self._preamble(sent))

    def _preamble(self, sent: Sent) -> np.ndarray:
        return sent.symbols[0, : self._plan.preamble_symbols]

    def sift(self, record: Record, reception: Reception) -> Frame | None:
        """Return a frame's sums, if it has any. `Analysis.add` says why it has none."""
        if record.sent is None or reception.rejection:
            return None
        with contextlib.suppress(Rejected):
            return Frame.of(self._plan, record, reception)
        return None

    def receive(self, record: Record) -> Reception:
        try:
            if record.sent is None:
                spectrum, findings = self.receiver.examine_noise(record.traces)
                steps = min(trace.noise_in_steps() for trace in record.traces)
                return Reception(spectrum=spectrum, noise_in_steps=steps, findings=findings)
            preamble = self._preamble(record.sent)
            quadratures, lock, phase, findings = self.receiver.examine_frame(
                record.traces, preamble
            )
            return Reception(quadratures, lock, phase, findings=findings)
        except Rejected as rejection:
            return Reception(rejection=str(rejection), is_clipped=isinstance(rejection, Clipped))
