"""The last lock check: does the whole frame follow the symbols that Alice sent?"""

from calibration.estimation.moments import Spans
from calibration.jit import brief
from calibration.modem.trace import Rejected


def check_agreement(spans: Spans) -> None:
    """Reject a frame in which some later span has surely under half of the first one's gain.

    The bar is low on purpose: smaller faults stay in the data and count as excess noise.
    """
    if astray := _first_astray(spans):
        raise Rejected(
            f"the trace stops following Alice's symbols {(astray - 1) / (len(spans.counts) - 1):.0%} "
            "into the frame: samples are missing, or it is of another waveform"
        )


@brief
def _first_astray(spans: Spans) -> int:
    """Compare Re sum conj(h) cross with sum |h|^2 energy, for the first span's gains h."""
    counts, energy, cross, power = spans
    for span in range(1, counts.size):
        found = expected = spread = 0.0
        for k in range(energy.shape[1]):
            if not (energy[0, k] > 0 and energy[span, k] > 0):
                continue
            gain, own = cross[0, k] * (1 / energy[0, k]), cross[span, k]
            squared = gain.real**2 + gain.imag**2
            variance = max(power[0, k] / energy[0, k] - squared, 0) / max(counts[0] - 1, 1)
            residual = power[span, k] - (own.real**2 + own.imag**2) / energy[span, k]
            noise = max(residual, 0) / max(counts[span] - 1, 1)
            found += (gain.conjugate() * own).real
            expected += (squared - variance) * energy[span, k]
            spread += squared * energy[span, k] * (noise + variance * energy[span, k]) / 2
        if found < expected / 2 - 5 * spread**0.5:
            return span
    return 0
