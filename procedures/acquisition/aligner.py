"""Fast readings of looped tones, which need no lock."""

import math
from dataclasses import dataclass

import numpy as np

from calibration.estimation.glance import Glance, Spectrum, glance
from calibration.modem.spectrum import folded
from calibration.modem.trace import Clipped, Rejected, Trace
from instruments.detector import PLANCK, watts
from instruments.errors import InstrumentError, LinkError
from procedures.acquisition.lo_tuner import marker_tones
from procedures.acquisition.steps import SHORT_SAMPLES, Steps
from procedures.analysis.checklist import Reading
from procedures.analysis.record_view import Curve

_RANGES = 2.0 ** np.arange(-4, 5)  # times that which the data sheets suggest
_HEADROOM_DB = 1.0, 14.0  # outside these, an automatic range moves
_FRAME_CREST = 5.0  # a frame's noise passes this about once, which does no harm
_SUSPECT_DB = 1.0
_CARRIER_CLEAR_DB, _IMAGE_CLEAR_DB = 30.0, 22.0  # of the tones over their error


@dataclass(frozen=True)
class Spectra:
    """Of the first detector, in Hz and V^2/Hz, with where the tones should be and where they are."""

    lit: Curve
    dark: Curve
    expected_hz: tuple[float, ...]
    found_hz: tuple[float, ...]


def _db(ratio: float) -> float:
    return 10 * math.log10(ratio) if ratio > 0 else math.nan


class Aligner:
    def __init__(self, steps: Steps) -> None:
        """Take the dark records, for which the LO must still be off."""
        self._steps, bench = steps, steps.bench
        self._tones_hz, self._probe = marker_tones(steps)
        self._band_hz = bench.lo_offset_hz + steps.plan.frequencies_hz
        self.alice = steps.sender.level(self._probe)
        self.scope_fault = ""
        self._last_flux = self.spur_hz = math.nan
        self.noise_excess = math.nan  # the LO's noise over the data sheets' shot noise
        shot_v = bench.balanced_detector.shot_noise_v(
            watts(bench.lo_laser.power_dbm), bench.signal_laser.frequency_hz, 1.0
        )
        self._noise_ratio = 1 + (bench.detector.intensity_noise or 0.0)  # to its shot noise
        self._usual_v2_per_hz = 2 * shot_v**2 * self._noise_ratio
        steps.set_record_length(SHORT_SAMPLES)
        usual_v = bench.scope.range_v or steps.usual_range_v()
        self._darks: dict[float, Spectrum] = {}
        for range_v in [usual_v] if bench.scope.range_v else (usual_v * _RANGES).tolist():
            try:
                steps.rig.scope.set_range(range_v)
            except LinkError:
                raise
            except InstrumentError:  # beyond the scope's own
                continue
            self._darks[range_v] = Spectrum(steps.look()[0])
        self._range_v = min(self._darks, key=lambda v: abs(math.log(v / usual_v)), default=usual_v)
        steps.try_range(self._range_v)

    def resume(self) -> None:
        """Go on after another step has used the instruments."""
        self._steps.set_record_length(SHORT_SAMPLES)
        self.alice.resume()

    def read(self, time_s: float) -> tuple[Reading, Spectra]:
        reading, spectra, seen = self._look(time_s)
        flux, last_flux, self._last_flux = seen.tones.flux, self._last_flux, seen.tones.flux
        # A change of Alice's own light must not pass for one of the channel.
        has_come_or_gone = math.isnan(flux) != math.isnan(last_flux)
        if self.alice.watch(abs(_db(flux / last_flux)) > _SUSPECT_DB, has_come_or_gone):
            reading, spectra, seen = self._look(time_s)
            self._last_flux = seen.tones.flux
        return reading, spectra

    def _ranged(self) -> tuple[tuple[Trace, ...], float]:
        """Return a record and its headroom in dB, on the best of the ranges."""
        ranges_v = sorted(self._darks)
        for _ in ranges_v:
            traces, self.scope_fault = self._steps.look(), ""
            headroom_db = min(map(self._headroom_db, traces))
            place = ranges_v.index(self._range_v)
            place += (headroom_db < _HEADROOM_DB[0]) - (headroom_db > _HEADROOM_DB[1])
            if not 0 <= place < len(ranges_v) or ranges_v[place] == self._range_v:
                break
            self._steps.try_range(ranges_v[place])
            self._range_v = ranges_v[place]
        return traces, headroom_db

    def _headroom_db(self, trace: Trace) -> float:
        try:
            trace.check_levels()
        except Clipped:
            self.scope_fault = (
                "The scope clips. Leave scope.range_v out, so that it is set for you, or double it."
                if self._steps.bench.scope.range_v
                else "The trace clips on the scope's widest range. Lower lo_laser.power_dbm."
            )
            return 0.0
        except Rejected:
            self.scope_fault = "The trace is flat. Check the detector's cable and scope.channel."
            return math.nan
        ends = np.array([trace.codes.min(), trace.codes.max()], float)
        range_v = trace.range_v if math.isfinite(trace.range_v) else self._range_v
        return 2 * _db(range_v / 2 / np.abs(ends * trace.volts_per_code + trace.offset_v).max())

    def _look(self, time_s: float) -> tuple[Reading, Spectra, Glance]:
        bench, alice = self._steps.bench, self.alice
        (trace, *_), headroom_db = self._ranged()
        lit, dark = Spectrum(trace), self._darks[self._range_v]
        seen = glance(trace, lit, dark, self._tones_hz, self._band_hz)
        expected_hz, found_hz = (
            folded(beat_hz + np.array(self._tones_hz), trace.sample_rate_hz)
            for beat_hz in (bench.lo_offset_hz, seen.beat_hz)
        )
        found_hz = found_hz[np.isfinite(found_hz)]
        spectra = Spectra(lit.shown(), dark.shown(), tuple(expected_hz), tuple(found_hz))
        beat_error_hz = seen.beat_hz - bench.lo_offset_hz
        self.spur_hz = seen.spur_hz
        lo_v2_per_hz = (lit.floor(self._band_hz) - dark.floor(self._band_hz)).mean()
        self.noise_excess = float(lo_v2_per_hz / self._usual_v2_per_hz)
        if self.scope_fault:
            return (
                Reading(time_s, beat_error_hz=beat_error_hz, headroom_db=headroom_db),
                spectra,
                seen,
            )
        self._foresee_clipping(trace, seen)
        detector = bench.balanced_detector
        flux = seen.tones.flux * self._noise_ratio * detector.count / detector.efficiency
        full_scale = float(np.mean(np.abs(self._probe) ** 2))
        # Faint tones bound a leak only loosely, and the meter then knows better.
        clear_db = _db(seen.tones.flux / seen.tones.error)
        carrier = seen.carrier * full_scale if clear_db > _CARRIER_CLEAR_DB else math.nan
        image = seen.image if clear_db > _IMAGE_CLEAR_DB else math.nan
        reading = Reading(
            time_s,
            transmittance=flux / alice.flux,
            tone_power_dbm=_db(flux * PLANCK * bench.signal_laser.frequency_hz / 1e-3),
            beat_error_hz=beat_error_hz,
            carrier_suppression_db=-_db(alice.carrier if math.isnan(carrier) else carrier),
            image_suppression_db=-_db(alice.image if math.isnan(image) else image),
            clearance_db=_db(seen.clearance),
            headroom_db=headroom_db,
        )
        return reading, spectra, seen

    def _foresee_clipping(self, trace: Trace, seen: Glance) -> None:
        """A frame peaks higher than these tones, and a run keeps a range that the user has set."""
        steps = self._steps
        if not (steps.bench.scope.range_v and seen.tones_v2 > 0):
            return
        sent = float(np.mean(np.abs(self._probe) ** 2)) * steps.alice.peak_field**2
        per_field = math.sqrt(2 * seen.tones_v2 / sent)
        noise_v2 = max(float(trace.codes.var()) * trace.volts_per_code**2 - seen.tones_v2, 0)
        tones, deviation = steps.alice.powers.envelope(steps.plan)
        spread_v = math.sqrt(noise_v2 + (per_field * deviation) ** 2)
        needed_v = 2 * (per_field * tones + _FRAME_CREST * spread_v)
        if needed_v > self._range_v:
            self.scope_fault = (
                "The scope would clip a frame. Leave scope.range_v out, so that it is set for "
                f"you, or raise it to {1.2 * needed_v:.2g}."
            )
