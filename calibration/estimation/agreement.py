"""The last lock check: does the whole frame follow the symbols that Alice sent?"""

from collections.abc import Sequence

import numpy as np

from calibration.estimation.moments import Moments
from calibration.modem.trace import Rejected


def check_agreement(preamble: Moments, segments: Sequence[Moments]) -> None:
    """Reject a frame in which some stretch has surely under half of the preamble's gain.

    The bar is low on purpose: smaller faults stay in the data and count as excess noise.
    """
    gain, variance = preamble.gain, preamble.gain_variance
    squared = np.abs(gain) ** 2
    counts, *sums = map(np.array, zip(*(vars(each).values() for each in segments), strict=True))
    each = Moments(counts[:, None], *sums)  # type: ignore[arg-type]  # it broadcasts
    found = np.sum(gain.conj() * each.cross, axis=1).real
    expected = np.sum((squared - variance) * each.energy, axis=1)
    spread = np.sum(squared * each.energy * (each.noise + variance * each.energy), axis=1) / 2
    if (astray := found < expected / 2 - 5 * np.sqrt(spread)).any():
        raise Rejected(
            f"the trace stops following Alice's symbols {astray.argmax() / len(segments):.0%} into "
            "the frame: samples are missing, or it is of another waveform"
        )
