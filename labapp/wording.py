"""A result in words and rounded numbers. The terminal, the window and the report share them."""

import itertools
import math
from collections.abc import Iterable, Sequence

from procedures.analysis.result import CodewordSummary, Result

NOT_MEASURED = "not measured"


def with_error(value: float, stderr: float, unit: str = "") -> str:
    """Round a value where its standard error has two digits."""
    if not math.isfinite(value):
        return NOT_MEASURED
    if not (math.isfinite(stderr) and stderr > 0):
        return f"{value:.4g} {unit}".rstrip()
    digits = max(0, 1 - math.floor(math.log10(stderr)))
    return f"{value:.{digits}f} ± {stderr:.{digits}f} {unit}".rstrip()


def ranges(indices: Iterable[int]) -> str:
    """Return "1-3, 7" for 1, 2, 3, 7."""
    runs = itertools.groupby(enumerate(indices), lambda pair: pair[1] - pair[0])
    spans = ([index for _, index in run] for _, run in runs)
    return ", ".join(f"{s[0]}-{s[-1]}" if len(s) > 1 else str(s[0]) for s in spans)


def codeword_errors(words: CodewordSummary) -> str:
    return (
        f"{words.error_rate:.3g} (95%: {words.error_rate_low:.3g} to {words.error_rate_high:.3g}), "
        f"predicted {words.predicted_error_rate:.3g}"
    )


def user_rows(result: Result) -> Sequence[tuple[str, ...]]:
    """Return a table of the users, with its header."""
    last = "Codeword errors" if result.collective_detection else "Key rate"
    return [("User", "Link", "Used", "Transmittance", "Excess noise", last)] + [
        (
            user.name,
            f"{user.sender} to {user.receiver}",
            str(user.subchannels),
            with_error(user.transmittance, user.transmittance_stderr),
            with_error(user.excess_noise, user.excess_noise_stderr),
            codeword_errors(user.collective_detection) if user.collective_detection else "-",
        )
        for user in result.users
    ]


def result_rows(result: Result) -> list[tuple[str, str]]:
    dropped = [subchannel.index for subchannel in result.subchannels if not subchannel.selected]
    total = len(result.subchannels)
    rows = [("Data frames", f"{result.frames}, of which {result.frames_rejected} rejected")]
    if result.measured:
        loss = (
            f" ({-10 * math.log10(result.transmittance):.2f} dB)"
            if result.transmittance > 0
            else ""
        )
        left_out = f"; dropped: {ranges(dropped)}" if dropped else ""
        rows += [
            ("Sub-channels", f"{total - len(dropped)} of {total}{left_out}"),
            ("Transmittance", with_error(result.transmittance, result.transmittance_stderr) + loss),
            ("Excess noise", with_error(result.excess_noise, result.excess_noise_stderr, "SNU")),
            ("Electronic noise", f"{result.electronic_noise:.4f} SNU"),
            ("Modulation V_A", f"{result.modulation_variance:.4g} SNU"),
        ]
    if single := result.single_detection:
        rows.append(
            ("Single detection", f"SNR {single.snr:.4g}, predicted {single.predicted_snr:.4g}")
        )
    if words := result.collective_detection:
        rows.append(("Codeword errors", codeword_errors(words)))
        rows.append(
            (
                "Other detectors",
                f"inversion {words.inversion_error_rate:.3g}, "
                f"decorrelator {words.decorrelator_error_rate:.3g}",
            )
        )
    if hybrid := result.hybrid:
        rows.append(
            (
                "Hybrid, corrected",
                f"gain {hybrid.gain_ratio:.3f}, phase {math.degrees(hybrid.phase_error_rad):+.1f}°, "
                f"delay {hybrid.delay_s * 1e12:+.0f} ps",
            )
        )
    if homodyne := result.homodyne:
        rows.append(
            (
                "Homodyne",
                f"{homodyne.x_frames} frames in x, {homodyne.p_frames} in p; LO phase within "
                f"{math.degrees(homodyne.lo_phase_error_rad):.2f}° rms",
            )
        )
    if lock := result.lock:
        rows.append(
            (
                "Lock",
                f"beat {lock.beat_hz / 1e6:.3f} MHz, clock {lock.clock_ppm:+.2f} ppm, "
                f"linewidth {lock.linewidth_hz:.0f} Hz",
            )
        )
    return rows
