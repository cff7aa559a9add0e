import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from calibration.estimation.changes import Series


@given(st.integers(2, 9), st.integers(0, 99))
def test_steps_compare_the_means_after_and_before_each_frame(frames, seed):
    rng = np.random.default_rng(seed)
    used, band = rng.random((frames, 7)) < 0.7, np.arange(7) != 2
    value, variance = used * rng.normal(3, 1, used.shape), used * rng.uniform(1, 2, used.shape)
    shared = rng.random(frames)
    found = Series(used.astype(float), value, variance, shared).steps(band)
    for cut in range(1, frames):
        rows = [(0, 0, 1e-99, 0)]
        for k in np.flatnonzero(band & used[:cut].any(axis=0) & used[cut:].any(axis=0)):
            lit = np.flatnonzero(used[:, k])
            sides = lit[lit >= cut], lit[lit < cut]
            own = variance[lit, k].mean() * sum(1 / side.size for side in sides)
            common = sum(shared[side].mean() / side.size for side in sides)
            rows.append((*(value[side, k].mean() for side in sides), own, common))
        now, then, own, common = np.transpose(rows)
        together = abs(sum(now - then)) / np.sqrt(sum(own) + sum(np.sqrt(common)) ** 2)
        alone = max(abs(now - then) / np.sqrt(own + common))
        expected = sum(now), sum(then), together / 5.5, alone / 6.5
        np.testing.assert_allclose([each[cut - 1] for each in found], expected, atol=1e-9)
