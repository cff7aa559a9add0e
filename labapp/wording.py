"""A result in words and rounded numbers. The terminal, the window and the report share them."""

import itertools
import math
from collections.abc import Iterable

from procedures.analysis.result import Result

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
    if lock := result.lock:
        rows.append(
            (
                "Lock",
                f"beat {lock.beat_hz / 1e6:.3f} MHz, clock {lock.clock_ppm:+.2f} ppm, "
                f"linewidth {lock.linewidth_hz:.0f} Hz",
            )
        )
    return rows
