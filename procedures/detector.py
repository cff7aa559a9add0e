"""Characterising the detector: its noise in the dark, and at a ladder of LO powers."""

import math
from pathlib import Path

import numpy as np
from pymeasure.experiment import FloatParameter, IntegerParameter

from calibration.estimation.detector import MIN_POWERS, MIN_SPAN_DB, Spectrum, spectrum
from calibration.estimation.intensity_fit import POWER_ERROR
from calibration.modem.trace import Rejected
from instruments.detector import watts
from instruments.errors import InstrumentError
from procedures.acquisition.steps import Steps
from procedures.analysis.detector_result import (
    DetectorResult,
    Reading,
    band_noise,
    check_power_error,
    dbm,
    from_spectra,
    with_ladder_intensity,
)
from procedures.base import BenchProcedure
from procedures.bench.model import Bench
from procedures.errors import InputError, RunError
from procedures.formats.detector_table import MAX_POWERS
from procedures.offline.outcome import Outcome
from procedures.records import Record

_SAMPLES = 1_000_000
_SPAN_DB = 15.0
_DAMAGE_MARGIN_DB = 1.0
_CREST = 7.0
_RANGE_TRIES = 6


class DetectorRun(BenchProcedure):
    """Steps the LO from `min_dbm` to `max_dbm`; without them, over what the limits allow."""

    roles = "both", "bob"
    min_dbm = FloatParameter("Least LO power", "dBm", description="as the laser allows")
    max_dbm = FloatParameter("Greatest LO power", "dBm", description="as the limits allow")
    powers = IntegerParameter("Powers", minimum=MIN_POWERS, maximum=MAX_POWERS, default=16)
    DATA_COLUMNS = ("Record", "Power")

    def __init__(
        self,
        bench: Bench,
        seed: int | None = None,
        min_dbm: float | None = None,
        max_dbm: float | None = None,
        powers: int = 16,
        power_error: float = POWER_ERROR,
        output: Path | None = None,
    ) -> None:
        super().__init__(bench, seed)
        self.output, self.found = output, Outcome("detector", self.bench, output)
        self.result: DetectorResult | None = None
        self.min_dbm, self.max_dbm, self.powers = min_dbm, max_dbm, powers
        self._asked_dbm = min_dbm, max_dbm
        check_power_error(power_error)
        self._power_error = power_error
        if not MIN_POWERS <= powers <= MAX_POWERS:
            raise InputError(f"The number of powers must be {MIN_POWERS} to {MAX_POWERS}.")
        for power_dbm in (asked for asked in self._asked_dbm if asked is not None):
            if not -100 <= power_dbm <= bench.lo_laser.max_power_dbm:
                raise InputError(
                    f"An LO of {power_dbm:g} dBm is not between -100 dBm and "
                    f"lo_laser.max_power_dbm = {bench.lo_laser.max_power_dbm:g}; change it."
                )
            try:
                bench.balanced_detector.check_lo_power(watts(power_dbm))
            except InstrumentError as error:
                raise InputError(f"The LO cannot be stepped so far: {error}.") from None
        self._ladder_dbm(-math.inf, math.inf)

    def _ladder_dbm(self, least_dbm: float, most_dbm: float) -> np.ndarray:
        """Return the powers for a laser of this range, in the hundredths of a dB that lasers take."""
        low, high = self._asked_dbm
        if any(a is not None and not least_dbm <= a <= most_dbm for a in self._asked_dbm):
            raise InputError(f"The LO laser gives {least_dbm:g} to {most_dbm:g} dBm; stay within.")
        if high is None:
            safe_dbm = dbm(self.bench.balanced_detector.max_lo_power_w) - _DAMAGE_MARGIN_DB
            high = min(most_dbm, self.bench.lo_laser.max_power_dbm, safe_dbm)
        if low is None:
            low = max(least_dbm, high - _SPAN_DB)
        first, last = math.ceil(round(100 * low, 6)), math.floor(round(100 * high, 6))
        if last - first < 100 * MIN_SPAN_DB:
            raise InputError(
                f"The LO could go only from {low:.3g} to {high:.3g} dBm, and the fit needs a rise "
                f"of {MIN_SPAN_DB:g} dB. Widen the span, or step the LO with an attenuator by hand "
                "and give the table to --from."
            )
        return np.linspace(first, last, self.powers).round() / 100

    def measure(self, steps: Steps) -> None:
        laser, scope = steps.rig.lo_laser, self.bench.scope
        ladder_dbm = self._ladder_dbm(*laser.power_range_dbm()).tolist()
        setup = steps.configure()
        channels = self.bench.scope_channels
        rate_hz, _ = steps.rig.scope.configure(
            channels, scope.sample_rate_hz, _SAMPLES, scope.trigger_channel, scope.trigger_level_v
        )
        self.report("Setting the scope's range")
        laser.set_power(ladder_dbm[0])
        laser.set_output(True)
        range_v = self._set_range(steps, ladder_dbm, rate_hz)
        self.report("Dark noise")
        dark = steps.dark()
        records = [self._spectra(dark, "In the dark")]
        self._show(records, [])
        laser.set_output(True)
        self.report("Stepping the LO")
        visited_dbm = [*ladder_dbm, ladder_dbm[0]]
        for count, power_dbm in enumerate(visited_dbm, 1):
            self.checkpoint()
            laser.set_power(power_dbm)
            records.append(self._spectra(steps.noise(), f"At {power_dbm:g} dBm"))
            self._show(records, visited_dbm[:count])
            self.emit("results", {"Record": count, "Power": watts(power_dbm)})
            self.report(self.stage, count / len(visited_dbm))
        power_w = np.array([0.0, *map(watts, visited_dbm)])
        spectra = {channel: [record[k] for record in records] for k, channel in enumerate(channels)}
        top_hz = self.bench.detector.bandwidth_hz
        result = from_spectra(setup.origin, power_w, spectra, top_hz, range_v)
        self.result = with_ladder_intensity(
            result, power_w, spectra, self.bench, setup.plan, self._power_error
        )
        if min(trace.noise_in_steps() for trace in dark.traces) < 1:
            self.result.notes.append(
                "The dark noise is under one step of the scope's ADC, so it and the clearance are "
                "unreliable; lower scope.range_v or the highest power."
            )
        self.found.add(**vars(self.result))

    def _show(self, records: list[list[Spectrum]], visited_dbm: list[float]) -> None:
        powers_w, top_hz = [0.0, *map(watts, visited_dbm)], self.bench.detector.bandwidth_hz
        readings = [
            Reading(channel, power_w, float(noise))
            for k, channel in enumerate(self.bench.scope_channels)
            for power_w, noise in zip(
                powers_w, band_noise([record[k] for record in records], top_hz)[0], strict=True
            )
        ]
        self.found.add(readings=readings)

    def finish(self, status: str) -> None:
        self.found.close(status, self.error, self.unsafe)

    @staticmethod
    def _spectra(record: Record, when: str) -> list[Spectrum]:
        try:
            for trace in record.traces:
                trace.check_levels()
        except Rejected as error:
            raise RunError(f"{when}, {error} (scope.range_v).") from error
        return [spectrum(trace) for trace in record.traces]

    def _set_range(self, steps: Steps, ladder_dbm: list[float], rate_hz: float) -> float:
        """Set one range for all records, since the scope's own noise changes with its range.

        It is scaled up from the lowest power: a saturated detector is quieter at the highest.
        """
        bench, detector = self.bench, self.bench.balanced_detector
        rise = watts(ladder_dbm[-1]) / watts(ladder_dbm[0])
        noise_hz = min(rate_hz, 2.2 * detector.bandwidth_hz)
        sheet_v = detector.shot_noise_v(
            watts(ladder_dbm[-1]), bench.signal_laser.frequency_hz, noise_hz
        )
        range_v, settled = bench.scope.range_v or 2 * _CREST * sheet_v, bool(bench.scope.range_v)
        for _ in range(_RANGE_TRIES):
            steps.try_range(range_v)
            if settled:
                return range_v
            # An imbalance of the diodes grows as the power, and shot noise as its root.
            needed_v = 2 * max(
                abs(t.mean_code * t.volts_per_code + t.offset_v) * rise
                + _CREST * t.volts_per_code * float(t.codes[: 2**16].std()) * math.sqrt(rise)
                for t in steps.noise().traces
            )
            if not needed_v > range_v / 1000:
                raise RunError("The scope sees no noise at all; check scope.channel and the cable.")
            range_v, settled = needed_v, 0.5 < needed_v / range_v < 2
        raise RunError("The detector's noise does not hold still; set scope.range_v by hand.")
