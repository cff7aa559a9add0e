"""The power that the simulated LO really has, for the power that it was set to."""

import numpy as np

from instruments.detector import watts
from instruments.simulated.settings import Hardware, Simulation

_MAX_DRIFT = 0.2


def power_w(
    set_w: float,
    blocked: bool,
    time_s: float,
    truth: Simulation,
    hardware: Hardware,
    rng: np.random.Generator,
) -> float:
    """Return the LO's power during one record; `blocked` says that the signal is shut off.

    P = P_set (P_set / P_nominal)^step_error (1 + drift) (1 + scatter z) (1 + shot_excess blocked),
    with z a standard normal value.
    """
    if not set_w:
        return 0.0
    # A triangle, so that a long run stays within reach of the scope's range.
    swing = np.pi / 2 * truth.lo_drift_per_s * time_s / _MAX_DRIFT
    real_w = set_w * (1 + _MAX_DRIFT * 2 / np.pi * float(np.arcsin(np.sin(swing))))
    real_w *= (set_w / watts(hardware.lo_power_dbm)) ** truth.lo_step_error
    real_w *= 10 ** (-truth.lo_loss_db / 10)
    if truth.lo_scatter:
        # A generator of its own leaves the record's noise as it is without the fault.
        real_w *= max(rng.spawn(1)[0].normal(1, truth.lo_scatter), 0)
    return float(real_w * (1 + truth.lo_shot_excess * blocked))
