"""The LO's intensity noise, from a dark trace and shot traces that were saved by hand."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from calibration.estimation import detector
from calibration.estimation.detector import Spectrum
from calibration.estimation.intensity_fit import MIN_POWER_RATIO, POWER_ERROR, fit_intensity
from calibration.modem.frame import FramePlan
from calibration.modem.trace import Rejected
from procedures.analysis.adc_steps import adc_step
from procedures.analysis.detector_result import (
    DetectorResult,
    check_power_error,
    describe,
    subchannel_band_hz,
    unusable,
    with_intensity,
)
from procedures.bench.layout import frame_plan
from procedures.bench.model import Bench
from procedures.errors import InputError
from procedures.offline.power_waveforms import parse_reading
from procedures.offline.segments import FLAGS, Segment, open_segments, remarks_on, shared_scale
from procedures.records import Kind

_PIECE_SAMPLES = 2**20
_BAND_BINS = 256
_MIN_WINDOWS = 16
# A trace is averaged in this many stretches, whose scatter shows noise that does not hold still.
_STRETCHES = 8
_SURE = 5.0  # standard errors
_SAME_STEP = 1.03
# A scope's gain is good to about 1% on each range, and noise goes as its square.
_RANGE_ERROR = 0.02


@dataclass(frozen=True)
class _Noise:
    """One detector's part of one acquisition."""

    name: str
    stretches: list[Spectrum]
    whole: Spectrum
    step: float  # of the ADC; NaN if the samples show none
    noise_in_steps: float
    is_codes: bool

    def level(self, bins: np.ndarray) -> tuple[float, float]:
        """Return the mean density in `bins`, and the larger of its counting error and scatter."""
        mean, stderr = detector.band_noise(self.whole, bins)
        each = np.array([detector.band_noise(part, bins) for part in self.stretches])
        misfit = np.sum(((each[:, 0] - mean) / each[:, 1]) ** 2) / max(len(each) - 1, 1)
        return mean, stderr * math.sqrt(max(misfit, 1))


def parse_lo_power(text: str) -> float:
    return parse_reading(text, "--lo-power")


def from_traces(
    bench: Bench,
    dark: Sequence[Path],
    shot: Sequence[Path],
    lo_power_w: Sequence[float],
    sample_rate_hz: float | None = None,
    channels: Sequence[str] = (),
    power_error: float = POWER_ERROR,
    progress: Callable[[float], None] = lambda _: None,
) -> DetectorResult:
    """Return the intensity noise at the first of `lo_power_w`, in the sub-channels' band."""
    _check_request(dark, shot, lo_power_w, sample_rate_hz)
    check_power_error(power_error)
    plan, count = frame_plan(bench), len(bench.scope_channels)
    files = {Kind.DARK: dark, Kind.SHOT: shot}
    segments, rate_hz = open_segments(files, channels, count, sample_rate_hz)
    starts = [place for place, segment in enumerate(segments) if segment.index == 0]
    taken = [segments[a:b] for a, b in itertools.pairwise([*starts, len(segments)])]
    lit = [own[0] for own in taken if own[0].kind is Kind.SHOT]
    lit_w = _paired(lit, shot, lo_power_w)
    power_w = np.array([0.0] * (len(taken) - len(lit)) + lit_w)
    band_hz = subchannel_band_hz(bench, plan)
    window = _window(band_hz, rate_hz)

    records: list[list[_Noise]] = [[] for _ in range(count)]
    for done, own in enumerate(taken, 1):
        for place in range(count):
            records[place].append(_read(own, place, rate_hz, window))
        progress(done / len(taken))
    notes, range_error = _range_notes(records)
    power_error = math.hypot(power_error, range_error)
    fits, detectors = [], []
    for channel, noises in zip(bench.scope_channels, records, strict=True):
        off = detector.averaged([n.whole for n in noises[: -len(lit)]])
        for each in noises[-len(lit) :]:
            _check_tones(each, off, plan, band_hz)
        bins = detector.clean_band([n.whole for n in noises], band_hz)
        if bins is None:
            raise InputError(
                f"Lines fill most of the sub-channels' band, {_megahertz(band_hz)}; block the "
                "signal, remove the pickup and record again."
            )
        noise, stderr = np.transpose([each.level(bins) for each in noises])
        _check_levels(noises, power_w, noise, stderr, power_error)
        fits.append(fit_intensity(power_w, noise, stderr, lit_w[0], power_error))
        if cause := unusable(fits[-1]):
            raise InputError(f"These traces give no intensity noise: {cause}")
        found = describe(detector.fit_linearity(power_w, noise), math.nan, channel)
        detectors.append(replace(found, spurs=detector.find_spurs(off, noises[-len(lit)].whole)))
    # Mild compression is a term in P^2 too, so no number of powers tells the two apart.
    notes.append(
        "A detector that compresses makes the intensity noise read low; keep every power well "
        "within its linear range."
        + " Two powers always fit the curve, and a third would check it."
        * (len(set(lit_w)) == 2)
    )
    notes += map(str, remarks_on(segments))
    notes += filter(None, [shared_scale(segments)])
    unit = "code^2/Hz" if records[0][0].is_codes else "V^2/Hz"
    result = DetectorResult("traces", unit, math.nan, math.nan, detectors, notes, band_hz)
    return with_intensity(result, fits, lit_w[0])


def _megahertz(band_hz: tuple[float, float]) -> str:
    return f"{band_hz[0] / 1e6:.4g} to {band_hz[1] / 1e6:.4g} MHz"


def _check_request(
    dark: Sequence[Path], shot: Sequence[Path], lo_power_w: Sequence[float], rate_hz: float | None
) -> None:
    if not dark:
        raise InputError(
            "The dark noise must be taken off; give a trace with the LO off as --dark."
        )
    if len(shot) < 2:
        raise InputError(
            "It takes two LO powers to tell intensity noise from shot noise; give --shot FILE "
            "--lo-power P at least twice."
        )
    for power_w in lo_power_w:
        if not 1e-9 <= power_w < 1:
            raise InputError(
                f"--lo-power {power_w:g} W is not between 1 nW and 1 W. A bare number is in watts, "
                "so add the unit, as in 8mW or 9dBm; a trace without LO goes to --dark."
            )
    if rate_hz is not None and not 1e6 <= rate_hz <= 1e12:
        raise InputError(f"--sample-rate {rate_hz:g} is impossible; give samples per second.")


def _paired(lit: Sequence[Segment], shot: Sequence[Path], given_w: Sequence[float]) -> list[float]:
    """Return each acquisition's power. A hybrid's two files may share one or repeat it."""
    powers_w = list(given_w)
    if len(given_w) == len(shot) != len(lit):
        by_file = dict(zip(shot, given_w, strict=True))
        powers_w = [by_file[each.sources[0].path] for each in lit]
        if powers_w != [by_file[each.sources[-1].path] for each in lit]:
            raise InputError(
                "The two files of one acquisition have different --lo-power; give the files of "
                "the hybrid's two outputs in a row, with one power."
            )
    if len(powers_w) != len(lit):
        raise InputError(
            f"--shot gives {len(lit)} recordings and --lo-power {len(given_w)}; follow each "
            "recording with its own --lo-power."
        )
    if max(powers_w) < MIN_POWER_RATIO * min(powers_w) * (1 - 1e-9):
        raise InputError(
            f"The LO powers, {min(powers_w) * 1e3:.4g} to {max(powers_w) * 1e3:.4g} mW, are equal "
            f"or differ by less than a factor of {MIN_POWER_RATIO:g}, so intensity noise and shot "
            "noise look alike; add a trace at half the power or less."
        )
    return powers_w


def _window(band_hz: tuple[float, float], rate_hz: float) -> int:
    """Return the length of a window whose bins are fine enough to cut spurs out of the band."""
    if band_hz[1] > detector.USABLE_NYQUIST * rate_hz / 2:
        raise InputError(
            f"Traces of {rate_hz:g} Sa/s do not reach the sub-channels' band, "
            f"{_megahertz(band_hz)}; check --sample-rate, and give your own bench with --bench."
        )
    needed = _BAND_BINS * rate_hz / (band_hz[1] - band_hz[0])
    return int(np.clip(2 ** math.ceil(math.log2(needed)), detector.WINDOW, _PIECE_SAMPLES // 4))


def _read(segments: Sequence[Segment], place: int, rate_hz: float, window: int) -> _Noise:
    source = segments[0].sources[place]
    name = f"{FLAGS[segments[0].kind]} {source.path}"
    lengths = [len(segment) for segment in segments]
    if min(lengths) < window or sum(lengths) < _MIN_WINDOWS * window:
        raise InputError(
            f"{name} is too short: it needs {_MIN_WINDOWS * window} samples, in segments of at "
            f"least {window}. Save a longer record; a million samples are ample."
        )
    longest = int(np.clip(math.ceil(sum(lengths) / _STRETCHES), 4 * window, _PIECE_SAMPLES))
    pieces = [
        (segment.index, *span)
        for segment, length in zip(segments, lengths, strict=True)
        for span in itertools.pairwise(
            np.linspace(0, length, math.ceil(length / longest) + 1).astype(int).tolist()
        )
    ]
    stretches: dict[int, Spectrum] = {}
    for number, (index, start, stop) in enumerate(pieces):
        trace = source.trace(index, start, stop, rate_hz)
        try:
            trace.check_levels()
        except Rejected as error:
            raise InputError(f"In {name}, {error}, and record all traces again.") from None
        own, key = detector.spectrum(trace, window), number * _STRETCHES // len(pieces)
        stretches[key] = detector.averaged([stretches[key], own]) if key in stretches else own
    parts = list(stretches.values())
    whole = detector.averaged(parts)
    return _Noise(name, parts, whole, adc_step(trace), trace.noise_in_steps(), source.is_codes)


def _range_notes(records: Sequence[Sequence[_Noise]]) -> tuple[list[str], float]:
    """Return what the ADC's steps tell of the scope's range, and the error that it adds."""
    notes, error = [], 0.0
    steps = [[n.step for n in noises if math.isfinite(n.step)] for noises in records]
    if records[0][0].is_codes:
        notes.append(
            "The files hold bare ADC codes and no volts. The result holds only if all were taken "
            "on the same vertical range."
        )
    elif any(own and max(own) > _SAME_STEP * min(own) for own in steps):
        error = _RANGE_ERROR
        notes.append(
            "The traces' vertical ranges differ, and the scope's gain and noise change with its "
            f"range. The error allows {error:.0%} for the gain and nothing for the noise; record "
            "all on one range."
        )
    for noise in itertools.chain(*records):
        # Under half a step, the rounding's noise depends on the input and does not subtract.
        if noise.noise_in_steps < 0.6:
            raise InputError(
                f"The noise of {noise.name} is only {noise.noise_in_steps:.2g} steps of the "
                "scope's ADC; narrow the scope's range, and record all traces again."
            )
    return notes, error


def _check_tones(
    lit: _Noise, dark: Spectrum, plan: FramePlan, band_hz: tuple[float, float]
) -> None:
    """Alice's subcarriers look like noise and would pass for it, but her tones give them away."""
    apart_hz = plan.phase_tone_hz - plan.clock_tone_hz
    if tones_hz := detector.find_tones(dark, lit.whole, apart_hz, band_hz[0] / 4):
        raise InputError(
            f"{lit.name} holds tones that the dark trace lacks, at "
            f"{' and '.join(f'{hz / 1e6:.1f}' for hz in tones_hz)} MHz, so it is not the LO's "
            "noise alone; block the signal, or remove the pickup, and record it again."
        )


def _check_levels(
    noises: Sequence[_Noise],
    power_w: np.ndarray,
    noise: np.ndarray,
    stderr: np.ndarray,
    power_error: float,
) -> None:
    """Refuse any two records whose noises do not stand in the order of their powers."""
    shot = noise - noise[power_w == 0].mean()
    for low, high in itertools.combinations(np.argsort(power_w, kind="stable"), 2):
        rise, doubt = noise[high] - noise[low], math.hypot(stderr[low], stderr[high])
        first, second = noises[low].name, noises[high].name
        if power_w[low] == power_w[high]:
            drift = max(power_error, POWER_ERROR) * (shot[low] if power_w[low] else noise[low])
            if abs(rise) > _SURE * math.hypot(doubt, drift):
                raise InputError(
                    f"{second} holds {noise[high] / noise[low]:.3g} times the noise of {first} at "
                    "the same LO power; check the files and their --lo-power."
                )
        elif power_w[low] == 0 and rise < _SURE * doubt:
            raise InputError(
                f"{second} is no noisier than {first}, within their scatter. Check that the LO "
                "was on and steady, and that the files are not swapped."
            )
        elif rise < 0 and power_w[high] >= MIN_POWER_RATIO * power_w[low]:
            raise InputError(
                f"{second} has more LO power than {first} and less noise. Check that each "
                "--lo-power follows its own file, and that the detector does not saturate."
            )
