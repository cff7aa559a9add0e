from types import SimpleNamespace

import numpy as np

from calibration.estimation.moments import Moments
from procedures import open_capture
from procedures.analysis.adaptation import Adaptation
from tests.support import complex_normal


def test_the_gains_for_detection_follow_a_late_step_and_each_frames_phase(quick_run):
    with open_capture(quick_run.capture) as capture:
        adaptation, rng = Adaptation(capture.setup), np.random.default_rng(4)
    for number in range(110):
        gain = (1.0 if number < 100 else 1.06) * np.exp(1j * number * (1 + np.arange(128) / 500))
        sent = 3 * np.exp(2j * np.pi * rng.random((96, 128)))
        pilots = Moments.of(sent, gain * sent + complex_normal(rng, 96, 128))
        adaptation.add(SimpleNamespace(known=pilots), is_pilot_frame=False)
        found = adaptation.recent_gains.gain
    assert adaptation.moves
    assert abs(np.mean(found / gain) - 1) < 4 / np.sqrt(9 * 96 * 128)
