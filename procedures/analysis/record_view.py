"""One record as a display shows it."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from calibration.modem.trace import Trace
from procedures.analysis.analysis import Analysis
from procedures.analysis.frame import Frame
from procedures.records import Reception, Record

_SEGMENT = 2048
_SEGMENTS = 64
_ADC_BINS = 128

Curve = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Symbols:
    """A locked frame after its pilots. Arrays have shape (symbols, sub-channels)."""

    alice: np.ndarray
    bob_v: np.ndarray
    to_snu: np.ndarray  # of each sub-channel; it also turns Bob's phase to Alice's
    time_s: np.ndarray
    phase_rad: np.ndarray


@dataclass(frozen=True)
class RecordView:
    number: int
    kind: str
    rejection: str
    spectrum: Curve | None  # Hz on the scope, and V^2/Hz; of the first detector
    levels: tuple[Curve, ...]  # volts and counts, of each detector
    symbols: Symbols | None


def look_at(
    analysis: Analysis,
    number: int,
    record: Record,
    reception: Reception,
    rejection: str,
    frame: Frame | None,
) -> RecordView:
    plan, symbols = analysis.setup.plan, None
    spectrum = _spectrum(record.traces[0]) if record.traces else None
    if frame is not None and reception.phase_rad is not None:
        head, phase = plan.known_symbols, reception.phase_rad
        to_snu = analysis.to_snu(frame)
        time_s = np.linspace(0, plan.duration_s, phase.size)
        symbols = Symbols(frame.alice[head:], frame.bob[head:], to_snu, time_s, phase)
    if not record.traces:
        spectrum = _band_spectrum(analysis, reception)
    levels = tuple(map(_levels, record.traces))
    return RecordView(number, record.kind.name.lower(), rejection, spectrum, levels, symbols)


def _spectrum(trace: Trace) -> Curve | None:
    """Return the one-sided density by Welch's method, from segments spread over the trace."""
    count = trace.codes.size // _SEGMENT
    if not count:
        return None
    segments = trace.codes[: count * _SEGMENT].reshape(count, -1)[:: -(-count // _SEGMENTS)]
    window = np.blackman(_SEGMENT).astype(np.float32)
    power = np.abs(fft.rfft((segments - np.float32(trace.mean_code)) * window)) ** 2
    scale = 2 * trace.volts_per_code**2 / (trace.sample_rate_hz * float(window @ window))
    return fft.rfftfreq(_SEGMENT, 1 / trace.sample_rate_hz)[1:], scale * power.mean(axis=0)[1:]


def _band_spectrum(analysis: Analysis, reception: Reception) -> Curve | None:
    """Without ADC codes only the subcarriers are known; each holds E|x + jp|^2 / 2 of power."""
    plan, beat_hz = analysis.setup.plan, analysis.setup.bench.lo_offset_hz
    if reception.spectrum is not None:
        power = reception.spectrum.power[0, 2 * (plan.bins - plan.centre_bin)]
    elif reception.quadratures is not None and reception.lock is not None:
        power = np.mean(np.abs(reception.quadratures[0]) ** 2, axis=0)
        beat_hz = reception.lock.beat_hz
    else:
        return None
    return plan.frequencies_hz + beat_hz, power / (2 * plan.spacing_hz)


def _levels(trace: Trace) -> Curve:
    """Count every sample, so that a few at the rails show. Bins hold whole ADC steps."""
    counts = trace.code_counts()
    codes = np.flatnonzero(counts)
    if not codes.size:
        return np.empty(0), np.empty(0)
    step = int(np.diff(codes).min()) if codes.size > 1 else 1
    width = step * (1 + (codes[-1] - codes[0]) // (step * _ADC_BINS))
    edges = np.arange(codes[0], codes[-1] + 1, width)
    centres = edges + (width - step) / 2 - 2**15
    return centres * trace.volts_per_code + trace.offset_v, np.add.reduceat(counts, edges)


Look = RecordView  # its released name
