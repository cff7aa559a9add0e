"""Composing the frames that Alice sends."""

from dataclasses import replace

import numpy as np

from calibration.detection.placement import Group
from calibration.estimation.response import Response
from calibration.estimation.spreading import window_mask
from calibration.modem.frame import FramePlan
from calibration.modem.randomness import SymbolSource
from calibration.modem.transmitter import frame_field, ofdm_field, pilot_symbols, spread
from procedures.bench.layout import pilot_window, powers
from procedures.bench.model import Bench
from procedures.bench.users import users_of
from procedures.records import Sent

# A tone that the transmitter all but blocks would take the modulator's whole range.
_MAX_TONE_LIFT = 4.0


class Alice:
    """Every frame is fresh, its preamble and pilots too."""

    def __init__(self, bench: Bench, plan: FramePlan, seed: int | None) -> None:
        self.plan = plan
        self.powers = powers(bench)
        self.variance_error = self.image_ratio = 0.0
        self.gain_ratio = 1.0  # the modulator's Q over its I, in field
        self._bench = bench
        self._source = SymbolSource(seed)
        self.predistort(None)

    def predistort(self, response: Response | None, tones: tuple[float, float] = (1, 1)) -> None:
        """Make up for a transmitter's power response, in the band and at the phase and clock tone.

        The drive keeps its mean power over the band.
        """
        self.response, self.drive = response, self.powers
        self._emphasis: np.ndarray | None = None
        self.peak_field = self.powers.peak_field(self.plan)
        if response is None:
            return
        mean = float(np.mean(1 / response.power))
        self._emphasis = np.sqrt(1 / (mean * response.power)).astype(np.float32)
        phase, clock = (1 / max(mean * tone, 1 / _MAX_TONE_LIFT) for tone in tones)
        self.drive = replace(
            self.powers,
            phase_tone=self.powers.phase_tone * phase,
            clock_tone=self.powers.clock_tone * clock,
        )
        # An allocation may put all of the data's power where the emphasis is greatest.
        most = max(self.powers.pilot, float(self._emphasis.max()) ** 2)
        self.peak_field = replace(self.drive, pilot=most).peak_field(self.plan)

    def _emphasised(self, symbols: np.ndarray) -> np.ndarray:
        return symbols if self._emphasis is None else symbols * self._emphasis

    def _sent(self, symbols: np.ndarray, variance: np.ndarray) -> Sent:
        return Sent(symbols, variance, self.variance_error, self.image_ratio, self.response)

    def _pilots(self, rows: int) -> np.ndarray:
        return pilot_symbols(self.plan, self.powers, self._source, rows)

    def _blank_frame(self) -> np.ndarray:
        """Return a frame's symbols with the preamble and the pilots filled in."""
        plan = self.plan
        symbols = np.zeros((plan.lanes, plan.rows, plan.subcarriers), np.complex64)
        for lane in symbols:
            lane[: plan.known_symbols] = self._pilots(plan.known_symbols)
        # This makes the preamble one sideband, which an LO of any phase sees.
        symbols[1:, : plan.preamble_symbols] = -1j * symbols[0, : plan.preamble_symbols]
        return symbols

    def pilot_frame(self) -> Sent:
        plan, window = self.plan, pilot_window(self._bench)
        lit = window_mask(plan.subcarriers, window, plan.data_symbols, self._bench.pilots.repeats)
        symbols = self._blank_frame()
        for lane in symbols[:, plan.known_symbols :]:
            lane[:] = self._pilots(plan.data_symbols) * lit * (plan.subcarriers / window) ** 0.5
        return self._sent(symbols, np.zeros(plan.subcarriers))

    def data_frame(self, variance: np.ndarray) -> Sent:
        """Spread each user's Gaussian values over its sub-channels, each with its own V_A."""
        symbols = self._blank_frame()
        amplitude = np.sqrt(variance).astype(np.float32)
        for lane in symbols[:, self.plan.known_symbols :]:
            for user in users_of(self._bench):
                if (own := user.band & (variance > 0)).any():
                    values = self._source.gaussian((len(lane), int(own.sum())))
                    lane += spread(values, own) * amplitude
        return self._sent(symbols, variance)

    def codeword_frame(self, groups: list[Group]) -> Sent:
        symbols, variance = self._blank_frame(), np.zeros(self.plan.subcarriers)
        for group in groups:
            variance[group.subchannels] = self.powers.modulation_variance
            for lane in symbols[:, self.plan.known_symbols :]:
                shape = (group.blocks(len(lane)),)
                indices = [self._source.choice(len(book), shape) for book in group.codebooks]
                words = group.to_symbols(group.spread(indices))
                lane[:, group.subchannels] = words * np.sqrt(self.powers.modulation_variance)
        return self._sent(symbols, variance)

    def field(self, sent: Sent) -> np.ndarray:
        """Return a frame's field in sqrt(photons/s).

        Homodyne sends x on I and p on Q, so unequal arms would give each its own V_A.
        """
        symbols = self._emphasised(sent.symbols)
        if self.plan.lanes > 1 and self.gain_ratio != 1:
            arms = np.array([1, 1 / self.gain_ratio]) * np.sqrt((1 + self.gain_ratio**2) / 2)
            symbols = symbols * arms.astype(np.float32)[:, None, None]
        return frame_field(self.plan, self.drive, symbols)

    def bare_band(self, samples: int) -> np.ndarray:
        """Return a field of subcarriers alone, for the power meter, which would also see tones."""
        rows = -(-samples // self.plan.symbol_samples)
        return ofdm_field(self.plan, self._emphasised(self._pilots(rows)))[:samples]
