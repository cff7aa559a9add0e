"""The frame that a bench's settings ask for, or the key that makes it impossible."""

import math
from typing import Any

from pydantic import TypeAdapter

from calibration.modem.demodulator import stop_band_hz
from calibration.modem.frame import FramePlan
from calibration.modem.transmitter import Powers
from instruments import catalog
from instruments.roles import GeneratorLimits
from procedures.bench.model import Bench
from procedures.errors import InputError

MAX_FRAME_SAMPLES = 2**26
_GUARD_SYMBOLS = 8
_MIN_DATA_SYMBOLS = 32
_MIN_TONE_GAP_BINS = 4
_MIN_HOMODYNE_PILOTS = 16
# Above this share of its sample rate, an AWG's images come too close.
_USABLE_RATE = 0.45
# The default spectrum, before it shrinks.
_CLOCK_TONE_HZ, _SPECTRUM_HZ = 31.25e6, 430e6


def powers(bench: Bench) -> Powers:
    transmitter = bench.transmitter
    levels_db = bench.pilots.power_db, transmitter.phase_tone_db, transmitter.clock_tone_db
    return Powers(transmitter.modulation_variance, *(10 ** (db / 10) for db in levels_db))


def pilot_window(bench: Bench) -> int:
    """Return how many subcarriers a pilot symbol lights."""
    count = bench.transmitter.subcarriers
    return count if bench.pilots.scheme == "constant" else bench.pilots.window or count // 2


def record_samples(bench: Bench, plan: FramePlan) -> int:
    """Return the scope's record length: a frame that may come late, with a slow clock."""
    samples = (1.001 * plan.duration_s + bench.scope.max_delay_s) * bench.scope.sample_rate_hz
    return 1000 * math.ceil(samples / 1000)


def disclosed_symbols(bench: Bench, plan: FramePlan) -> int:
    """Return how many of a frame's data symbols Alice's station discloses."""
    return math.floor(bench.security.disclosed_fraction * plan.data_symbols)


def loop_periods(samples: int, limits: GeneratorLimits) -> int:
    """Return how many periods of a waveform make the shortest loop that an AWG takes."""
    least = math.lcm(samples, limits.length_multiple)
    return least // samples * -(-limits.lengths[0] // least)


def frame_plan(bench: Bench) -> FramePlan:
    limits: GeneratorLimits = catalog.driver_class("awg", bench.awg.model).limits
    slowest_hz, fastest_hz = limits.sample_rates_hz
    rate_hz = bench.awg.sample_rate_hz or min(max(2e9, slowest_hz), fastest_hz)
    if not slowest_hz <= rate_hz <= fastest_hz:
        raise InputError(
            f"awg.sample_rate_hz = {rate_hz:g}: the {bench.awg.model} plays {slowest_hz:g} to "
            f"{fastest_hz:g} Sa/s."
        )
    top_hz = min(_USABLE_RATE * rate_hz, limits.bandwidth_hz)
    scale, lift_hz = _shrinking(bench, top_hz)
    wanted = bench.transmitter
    fft_size = _fft_size(bench, rate_hz, scale)
    spacing_hz = rate_hz / fft_size
    prefix = max(1, round(fft_size * wanted.prefix_fraction))
    first_bin = round((wanted.first_subcarrier_hz or 78.125e6 * scale + lift_hz) / spacing_hz)
    gap_bins = round((wanted.phase_tone_gap_hz or 101.5625e6 * scale) / spacing_hz)

    # A whole number of FFT periods keeps the tones continuous when the frame is looped.
    symbol = fft_size + prefix
    unit = math.lcm(fft_size, symbol, limits.length_multiple) // symbol
    symbols = unit * math.ceil(bench.frame.duration_s * rate_hz / symbol / unit - 1e-9)
    overhead = 2 * _GUARD_SYMBOLS + bench.frame.preamble_symbols + bench.frame.pilot_symbols
    plan = FramePlan(
        sample_rate_hz=rate_hz,
        fft_size=fft_size,
        prefix_samples=prefix,
        first_bin=first_bin,
        subcarriers=wanted.subcarriers,
        phase_tone_bin=first_bin + wanted.subcarriers - 1 + gap_bins,
        clock_tone_bin=round(
            (wanted.clock_tone_hz or _CLOCK_TONE_HZ * scale + lift_hz) / spacing_hz
        ),
        guard_symbols=_GUARD_SYMBOLS,
        preamble_symbols=bench.frame.preamble_symbols,
        pilot_symbols=bench.frame.pilot_symbols,
        data_symbols=symbols - overhead,
        lanes=1 + bench.is_homodyne,
    )
    _check_length(plan, min(limits.lengths[1], MAX_FRAME_SAMPLES), unit * symbol)
    _check_spectrum(plan, top_hz)
    _check_beat(bench, plan)
    _check_pilots(bench, plan)
    return plan


def checked_plan(values: dict[str, Any]) -> FramePlan:
    """Return a plan that was read from a file, or raise `ValueError` if it cannot be one."""
    plan = TypeAdapter(FramePlan).validate_python(values)
    if not (
        1e5 < plan.sample_rate_hz < 1e12
        and 0 < plan.clock_tone_bin < plan.first_bin < plan.first_bin + plan.subcarriers
        and plan.first_bin + plan.subcarriers < plan.phase_tone_bin < plan.fft_size / 2
        and 0 < plan.prefix_samples <= plan.fft_size
        and min(plan.guard_symbols, plan.preamble_symbols, plan.pilot_symbols + 1) > 0
        and plan.data_symbols >= _MIN_DATA_SYMBOLS
        and plan.lanes in (1, 2)
        and plan.samples <= MAX_FRAME_SAMPLES
    ):
        raise ValueError("the frame's layout is impossible")
    return plan


def _shrinking(bench: Bench, top_hz: float) -> tuple[float, float]:
    """Return the power of two that fits the default spectrum under `top_hz`, and a lift in Hz.

    Behind a hybrid, a shrunken spectrum is lifted to keep its clock tone clear of the beat search.
    """
    scale = min(1.0, 2.0 ** math.floor(math.log2(top_hz / _SPECTRUM_HZ)))
    if scale == 1 or bench.receiver.kind != "heterodyne" or bench.transmitter.clock_tone_hz:
        return scale, 0.0
    clear_hz = 1.25 * bench.beat_search_hz - bench.lo_offset_hz
    for smaller in (scale, scale / 2):
        lift_hz = max(clear_hz - _CLOCK_TONE_HZ * smaller, 0.0)
        if _SPECTRUM_HZ * smaller + lift_hz <= top_hz:
            return smaller, lift_hz
    return scale, 0.0


def _fft_size(bench: Bench, rate_hz: float, scale: float) -> int:
    spacing_hz = bench.transmitter.spacing_hz
    if spacing_hz is None:
        widest_hz = scale * 250e6 / max(bench.transmitter.subcarriers, 128)
        return 16 * math.ceil(rate_hz / widest_hz / 16 - 1e-9)
    size = max(1, round(rate_hz / spacing_hz))
    if abs(size * spacing_hz / rate_hz - 1) > 1e-6:
        nearest_hz = rate_hz / (16 * max(1, round(size / 16)))
        raise InputError(
            f"transmitter.spacing_hz = {spacing_hz:g} does not divide the AWG's {rate_hz:g} Sa/s; "
            f"{nearest_hz:.10g} does."
        )
    return size


def _check_length(plan: FramePlan, longest: int, step: int) -> None:
    if plan.data_symbols < _MIN_DATA_SYMBOLS:
        needed_s = plan.duration_s + (_MIN_DATA_SYMBOLS - plan.data_symbols) * plan.symbol_s
        raise InputError(
            f"frame.duration_s leaves no room for data after the preamble and the pilots; make it "
            f"at least {needed_s * 1.01:.3g}, or lower frame.pilot_symbols."
        )
    if plan.samples > longest:
        # Frames are rounded up to whole steps, and three digits may round up too.
        longest_s = 0.995 * (longest - longest % step) / plan.sample_rate_hz
        raise InputError(
            f"frame.duration_s asks for {plan.samples} AWG samples, over the limit of {longest}; "
            f"make it less than {longest_s:.3g}."
        )


def _check_spectrum(plan: FramePlan, top_hz: float) -> None:
    gap_hz = _MIN_TONE_GAP_BINS * plan.spacing_hz
    if not 0 < plan.clock_tone_bin <= plan.first_bin - _MIN_TONE_GAP_BINS:
        raise InputError(
            f"transmitter.clock_tone_hz must lie above 0 and at least {gap_hz:g} Hz below "
            f"transmitter.first_subcarrier_hz; they are {plan.clock_tone_hz:g} and "
            f"{plan.frequencies_hz[0]:g}."
        )
    if plan.phase_tone_bin - plan.bins[-1] < _MIN_TONE_GAP_BINS:
        raise InputError(f"transmitter.phase_tone_gap_hz must be at least {gap_hz:g}.")
    if plan.phase_tone_hz > top_hz:
        raise InputError(
            f"The spectrum reaches {plan.phase_tone_hz:g} Hz and the AWG {top_hz:g}; lower "
            "transmitter.subcarriers, transmitter.spacing_hz, transmitter.first_subcarrier_hz or "
            "transmitter.phase_tone_gap_hz, or raise awg.sample_rate_hz."
        )


def _check_pilots(bench: Bench, plan: FramePlan) -> None:
    steps = plan.subcarriers - pilot_window(bench) + 1
    if steps < 1:
        raise InputError(f"pilots.window is wider than the band's {plan.subcarriers} subcarriers.")
    if steps * (bench.pilots.repeats or 1) > plan.data_symbols:
        raise InputError(
            f"A pilot frame has room for {plan.data_symbols} symbols, and pilots.repeats of "
            f"{steps} steps need more; lower it, widen pilots.window or lengthen frame.duration_s."
        )


def _check_beat(bench: Bench, plan: FramePlan) -> None:
    """A real trace folds at 0 Hz. Neither mirrors nor IQ images may land on the spectrum."""
    if bench.is_homodyne:
        if bench.lo_offset_hz:
            raise InputError("receiver.lo_offset_hz must be 0 for homodyne; leave it out.")
        if plan.pilot_symbols < _MIN_HOMODYNE_PILOTS:
            raise InputError(
                f"frame.pilot_symbols must be at least {_MIN_HOMODYNE_PILOTS} for homodyne: they "
                "measure the LO's phase."
            )
        return
    if bench.receiver.kind == "heterodyne":
        # The hybrid tells the two sides apart, but the search needs both tones on one side.
        if bench.lo_offset_hz + plan.clock_tone_hz < 1.1 * bench.beat_search_hz:
            raise InputError(
                "receiver.beat_search_hz could take the clock tone through 0 Hz; narrow it, or "
                "raise receiver.lo_offset_hz."
            )
        return
    stop_hz = stop_band_hz(plan, bench.beat_search_hz)
    mirror_hz = stop_hz - plan.centre_bin * plan.spacing_hz - plan.clock_tone_hz
    least_hz = max(mirror_hz, plan.phase_tone_hz - plan.clock_tone_hz) / 2 + bench.beat_search_hz
    if bench.lo_offset_hz < least_hz:
        raise InputError(
            f"receiver.lo_offset_hz = {bench.lo_offset_hz:g} folds the spectrum's images onto "
            f"it; make it at least {least_hz * 1.005:.3g}, or narrow receiver.beat_search_hz."
        )


def check_scope_rate(bench: Bench, plan: FramePlan, rate_hz: float, name: str) -> None:
    """Refuse a rate at which the spectrum's alias would reach the receiver's filter."""
    stop_hz = plan.centre_bin * plan.spacing_hz + stop_band_hz(plan, bench.beat_search_hz)
    beat_hz = bench.lo_offset_hz + bench.beat_search_hz
    least_hz = 2 * beat_hz + plan.phase_tone_hz + max(stop_hz, 1.05 * plan.phase_tone_hz)
    if rate_hz < least_hz:
        raise InputError(
            f"{name} is {rate_hz:g} Sa/s, too slow for a spectrum that reaches "
            f"{beat_hz + plan.phase_tone_hz:g} Hz on the scope; it must be at least "
            f"{least_hz * 1.005:.3g}, or receiver.lo_offset_hz and the band must be lower."
        )
    check_frame_samples(plan, rate_hz, name)


def check_frame_samples(plan: FramePlan, rate_hz: float, name: str) -> None:
    if rate_hz * plan.duration_s > 4 * MAX_FRAME_SAMPLES:
        raise InputError(
            f"{name} is {rate_hz:g} Sa/s, which makes a frame longer than the limit of "
            f"{4 * MAX_FRAME_SAMPLES} samples; lower it or frame.duration_s."
        )
