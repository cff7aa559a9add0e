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
    for index, segment in enumerate(segments):
        found = np.sum(gain.conj() * segment.cross).real
        expected = np.sum((squared - variance) * segment.energy)
        spread = squared * segment.energy * (segment.noise + variance * segment.energy) / 2
        if found < expected / 2 - 5 * np.sqrt(spread.sum()):
            raise Rejected(
                f"the trace stops following Alice's symbols {index / len(segments):.0%} into the "
                "frame: samples are missing, or it is of another waveform"
            )
