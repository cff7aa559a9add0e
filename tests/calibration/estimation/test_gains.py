import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from calibration.estimation.gains import Gains, learn_prior, mmse
from calibration.estimation.moments import Moments


def measured(gain, error):
    return Gains(np.array(gain, complex), np.array(error, float), np.ones(len(gain)))


def gaussian(rng, shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def test_the_estimate_by_hand():
    # s2 = 0.5, N0 = 1 and |p| = 3; then no pilot; then an exact one.
    found = mmse(measured([1.1j, np.nan, 2], [1 / 9, np.inf, 0]), 0.5)
    assert found.gain == pytest.approx([0.9j, 0, 2])
    assert found.error == pytest.approx([1 / 11, 0.5, 0])


def test_the_prior_is_the_power_less_the_noise_where_there_are_pilots():
    assert learn_prior(measured([2, 1j, 99], [0.5, 0.1, np.inf])) == pytest.approx(2.2)


def test_with_a_learnt_prior_the_error_is_as_stated():
    rng = np.random.default_rng(1)
    gain, error = np.sqrt(0.5) * gaussian(rng, 40_000), rng.uniform(0.05, 1, 40_000)
    pilots = measured(gain + np.sqrt(error) * gaussian(rng, gain.size), error)
    found = mmse(pilots, learn_prior(pilots))
    ratio = np.abs(found.gain - gain) ** 2 / found.error
    assert abs(ratio.mean() - 1) < 4 * ratio.std() / np.sqrt(ratio.size)


def test_a_power_lost_in_the_noise_is_not_certain():
    pilots = measured([0.1, 0, -0.2j, 0.1, 0], [1, 1, 1, 1, np.inf])
    assert learn_prior(pilots) == pytest.approx(1 / np.sqrt(4))
    assert mmse(pilots, learn_prior(pilots)).error == pytest.approx([1 / 3] * 4 + [1 / 2])


def test_faint_gains_are_not_missed_by_far_more_than_the_stated_error():
    rng = np.random.default_rng(2)
    for gain in np.sqrt(0.05) * gaussian(rng, (200, 128)):
        pilots = measured(gain + gaussian(rng, 128), np.ones(128))
        found = mmse(pilots, learn_prior(pilots))
        assert np.mean(np.abs(found.gain - gain) ** 2) < 2 * found.error.mean()


def test_noiseless_zero_gains_are_exactly_zero():
    pilots = measured([0, 0], [0, 0])
    found = mmse(pilots, learn_prior(pilots))
    assert found.gain.tolist() == found.error.tolist() == [0, 0]


@given(st.integers(-60, 60), st.integers(-40, 40))
def test_in_any_units_a_noisy_pilot_leaves_an_error_no_greater_than_its_own(unit, snr):
    pilots = measured(np.array([1, 0.5j, 0]) * 10.0**unit, [10.0 ** (2 * unit - snr)] * 3)
    found = mmse(pilots, learn_prior(pilots))
    assert (found.error > 0.3 * pilots.error).all()
    assert (found.error <= pilots.error).all()


def test_zero_pilots_are_refused():
    dark = Moments.of(np.zeros((4, 3), complex), np.ones((4, 3), complex))
    with pytest.raises(ValueError, match="No sub-channel carried a pilot"):
        learn_prior(Gains(dark.gain, dark.gain_variance, dark.noise))


@pytest.mark.parametrize("estimate", [learn_prior, lambda pilots: mmse(pilots, 1.0)])
@pytest.mark.parametrize(
    ("gain", "error", "message"),
    [
        ([1, np.nan], [1, 1], "gains hold NaN"),
        ([1, 1], [1, np.nan], "not NaN"),
        ([1, 1], [1, -1], "at least 0"),
        ([1, 1], [1], "one shape"),
    ],
)
def test_bad_measurements_are_refused(estimate, gain, error, message):
    with pytest.raises(ValueError, match=message):
        estimate(measured(gain, error))


@pytest.mark.parametrize("prior", [-1, np.nan, np.inf])
def test_a_bad_prior_is_refused(prior):
    with pytest.raises(ValueError, match="prior"):
        mmse(measured([1], [1]), prior)
