"""The detector's and the modulator's results in words, for the terminal and the window."""

import math
from typing import TYPE_CHECKING

from labapp.wording import NOT_MEASURED, with_error
from procedures.analysis.detector_result import Detector, DetectorResult

if TYPE_CHECKING:
    from procedures.acquisition.bias_keeper import Bias

_SHOWN = 8
_METER_DIGIT = 0.001


def figure(value: float, form: str) -> str:
    return form.format(value) if math.isfinite(value) else NOT_MEASURED


def detector_rows(found: Detector, unit: str) -> list[tuple[str, str]]:
    low_mw, high_mw = found.linear_min_w * 1e3, found.linear_max_w * 1e3
    spurs = [
        f"{spur.frequency_hz / 1e6:.1f} MHz ({spur.rms_v * 1e3:.2g} mV rms"
        f"{'' if spur.in_dark else ', only with the LO'})"
        for spur in sorted(found.spurs or (), key=lambda spur: -spur.rms_v)
    ]
    if len(spurs) > _SHOWN:
        spurs[_SHOWN:] = [f"{len(spurs) - _SHOWN} weaker ones in --json"]
    linear = f"{low_mw:.3g} to {high_mw:.3g} mW, within {found.tolerance:.1%}"
    return [
        ("Linear range", linear if math.isfinite(low_mw) else "none"),
        ("Log-log slope", with_error(found.log_log_slope, found.log_log_slope_stderr)),
        ("Saturation", figure(found.saturation_w * 1e3, "has set in at {:.3g} mW")),
        ("Dark noise", f"{found.dark_noise:.4g} {unit}"),
        ("Clearance", figure(found.clearance_db, "{:.2f} dB at the recommended power")),
        ("Electronic noise", figure(found.electronic_noise, "{:.3g} SNU at that power")),
        ("Bandwidth", figure(found.bandwidth_hz / 1e6, "{:.0f} MHz")),
        ("Spurs", NOT_MEASURED if found.spurs is None else ", ".join(spurs) or "none found"),
    ]


def lo_advice(result: DetectorResult) -> list[tuple[str, str]]:
    power_w, power_dbm = result.recommended_lo_power_w, result.recommended_lo_power_dbm
    advice = "Recommended LO power", f"{power_w * 1e3:.3g} mW ({power_dbm:.2f} dBm)"
    rows = [advice] * math.isfinite(power_w)
    if math.isfinite(result.intensity_noise):
        share = with_error(result.intensity_noise, result.intensity_noise_stderr)
        at_mw = result.intensity_noise_lo_power_w * 1e3
        rows.append(("Intensity noise", f"{share} of the shot noise, with an LO of {at_mw:.3g} mW"))
    return rows + [("Note", note) for note in result.notes]


def intensity_settings(result: DetectorResult) -> list[str]:
    """Return the lines of a bench file that state the intensity noise, if it was measured."""
    if not math.isfinite(result.intensity_noise):
        return []
    return [
        f"# For an LO of {result.intensity_noise_lo_power_w * 1e3:.3g} mW. Under a [detector] "
        'heading, leave out "detector.".',
        f"detector.intensity_noise = {result.intensity_noise:.4f}",
        f"detector.intensity_noise_stderr = {max(result.intensity_noise_stderr, 1e-4):.4f}",
    ]


def bias_rows(result: "Bias") -> list[tuple[str, str]]:
    found = result.suppression
    return [
        ("Carrier suppression", f"at least {found.carrier_suppression_db:.1f} dB"),
        ("Image suppression", f"at least {found.image_suppression_db:.1f} dB, without RF skew"),
        ("Gain of Q over I", _metered(found.gain_ratio, found.gain_ratio_stderr)),
        ("Phase error", _metered(found.phase_error_rad, found.phase_error_rad_stderr, "rad")),
        ("Sideband", "confirmed" if result.sideband_confirmed else "not confirmed"),
        *[("Controller's dither", _dither(result))] * (result.bias_v is None),
    ]


def _metered(value: float, stderr: float, unit: str = "") -> str:
    """The error is that of the meter's noise. The laser's drift, which it omits, is often more."""
    if stderr < _METER_DIGIT:
        shown = f"{value:z.3f} {unit}".rstrip()
        return f"{shown} (the meter's noise is under {_METER_DIGIT:g}; drift is not counted)"
    return f"{with_error(value, stderr, unit)} (the meter's noise; drift is not counted)"


def _dither(result: "Bias") -> str:
    if (dither := result.dither) is None:
        return f"{NOT_MEASURED}: that takes an offset LO and light at the detector"
    parts = ("carrier", dither.carrier), ("image", dither.image)
    shown = [f"{name} {-10 * math.log10(power):.1f} dB down" for name, power in parts if power]
    return f"about {dither.rate_hz / 1e3:.2g} kHz; {', '.join(shown)}" if shown else "none seen"


def bias_settings(result: "Bias") -> list[tuple[str, str]]:
    """Return the keys of [modulator] that a search has found."""
    if not (result.bias_v and result.bias_v_pi):
        return []
    return [
        ("bias_v", str([round(volts, 3) for volts in result.bias_v])),
        ("bias_v_pi", str([round(volts, 2) for volts in result.bias_v_pi])),
    ]
