import numpy as np

from benchmarks.receiver_noise import formula, measure
from tests.support import quick_bench


def test_the_paired_measurement_reads_a_known_noise_on_top_of_the_receivers():
    known = 0.004
    bench = quick_bench({"simulation.excess_noise": known, "simulation.noisy_band_excess": 0})
    variance = np.full(128, 5.0)
    subtracted = measure(bench, variance, frames=4, seed=1)[:, 0]
    # Four short frames give a standard error of about 0.06 in this ratio.
    assert 0.8 < (subtracted.mean() - known) / sum(formula(bench, variance)) < 1.35
