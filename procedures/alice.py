"""Composing the frames that Alice sends."""

import numpy as np

from calibration.modem.frame import FramePlan
from calibration.modem.randomness import SymbolSource
from calibration.modem.transmitter import frame_field, ofdm_field, pilot_symbols, spread
from procedures.bench.layout import powers
from procedures.bench.model import Bench
from procedures.records import Sent


class Alice:
    """Every frame is fresh, its preamble and pilots too."""

    def __init__(self, bench: Bench, plan: FramePlan, seed: int | None) -> None:
        self.plan = plan
        self.powers = powers(bench)
        self.variance_error = 0.0
        self._source = SymbolSource(seed)

    @property
    def peak_field(self) -> float:
        return self.powers.peak_field(self.plan)

    def pilot_frame(self) -> Sent:
        symbols = pilot_symbols(self.plan, self.powers, self._source, self.plan.rows)
        return Sent(symbols[np.newaxis], np.zeros(self.plan.subcarriers), self.variance_error)

    def data_frame(self, selected: np.ndarray) -> Sent:
        plan, variance = self.plan, self.powers.modulation_variance
        values = self._source.gaussian((plan.data_symbols, int(selected.sum())))
        data = spread(values * np.float32(np.sqrt(variance)), selected)
        known = pilot_symbols(plan, self.powers, self._source, plan.known_symbols)
        return Sent(np.vstack([known, data])[np.newaxis], variance * selected, self.variance_error)

    def field(self, sent: Sent) -> np.ndarray:
        """Return a frame's field in sqrt(photons/s)."""
        return frame_field(self.plan, self.powers, sent.symbols[0])

    def bare_band(self, samples: int) -> np.ndarray:
        """Return a field of subcarriers alone, for the power meter, which would also see tones."""
        rows = -(-samples // self.plan.symbol_samples)
        symbols = pilot_symbols(self.plan, self.powers, self._source, rows)
        return ofdm_field(self.plan, symbols)[:samples]
