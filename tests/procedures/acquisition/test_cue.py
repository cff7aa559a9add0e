import numpy as np
import pytest

from procedures.acquisition.cue import Appointment


@pytest.mark.parametrize("delay_s", [0.0, 0.031, -0.022])
def test_an_appointment_finds_the_instruments_delays_and_then_holds(delay_s):
    """Her clock is 1000 s ahead, and a frame fits if it begins in the first 4 ms of the record."""
    rng, now = np.random.default_rng(1), [0.0]

    def her_clock():
        there, back = 0.02 + rng.exponential(1e-3, 2)
        now[0] += there + back
        return now[0] - back + 1000

    appointment, in_a_row, caught = Appointment(4e-3, lambda: now[0]), 0, []
    for _ in range(100):
        appointment.compare_clocks(her_clock)
        start_s = appointment.her_time(now[0]) - 1000 + delay_s - (now[0] + 0.05)
        start_s += rng.normal(0, 3e-4)
        appointment.arming_took(0.05)
        caught.append(0 < start_s < 4e-3)
        in_a_row = 0 if caught[-1] else in_a_row + 1
        appointment.found(start_s) if caught[-1] else appointment.missed(in_a_row)
    assert caught.index(True) < 30
    assert np.mean(caught[40:]) > 0.95
