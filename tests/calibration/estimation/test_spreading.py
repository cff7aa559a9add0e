import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from calibration.estimation.moments import Moments
from calibration.estimation.single_carrier import SingleCarrier, single_carrier
from calibration.estimation.spreading import window_gains, window_mask


def gaussian(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def frame(rng, mask, gain, noise, amplitude=1.0):
    sent = amplitude * mask * np.exp(2j * np.pi * rng.random(mask.shape))
    received = gain * sent + np.sqrt(noise) * gaussian(rng, *mask.shape)
    return sent.astype(np.complex64), received.astype(np.complex64)


def assert_mean(samples, expected):
    samples = np.asarray(samples)
    stderr = samples.std(axis=0) / np.sqrt(len(samples))
    assert (np.abs(samples.mean(axis=0) - expected) < 4 * stderr).all()


def test_the_mask_is_the_papers_figure_2():
    sweep = [[1, 1, 1, 0, 0], [0, 1, 1, 1, 0], [0, 0, 1, 1, 1]]
    assert window_mask(5, 3, 7).tolist() == [*sweep, *sweep, [0] * 5]
    assert window_mask(5, 3, 7, repeats=1).tolist() == sweep + 4 * [[0] * 5]


def test_a_window_as_wide_as_the_band_is_the_constant_scheme():
    assert window_mask(4, 4, 3).all()
    assert window_mask(4, 4, 3, repeats=2).sum(axis=1).tolist() == [4, 4, 0]


@given(st.integers(1, 20), st.integers(1, 20), st.integers(1, 4), st.integers(0, 19))
def test_steps_overlap_by_the_window_less_their_distance(window, steps, repeats, spare):
    mask = window_mask(window + steps - 1, window, repeats * steps + spare % steps).astype(int)
    distance = np.abs(np.subtract.outer(range(steps), range(steps)))
    assert (mask[:steps] @ mask[:steps].T == np.maximum(window - distance, 0)).all()
    assert mask.sum() == repeats * steps * window


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((8, 0, 20), "1 to 8"),
        ((8, 9, 20), "1 to 8"),
        ((8, 4, 4), "need 5 symbols"),
        ((8, 4, 14, 3), "need 15 symbols"),
        ((8, 4, 14, 0), "at least once"),
    ],
)
def test_a_sweep_that_does_not_fit_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        window_mask(*arguments)


@given(st.integers(1, 8), st.integers(2, 8), st.integers(0, 99))
def test_without_noise_the_projection_is_the_windows_mean(window, steps, seed):
    rng = np.random.default_rng(seed)
    gain = gaussian(rng, window + steps - 1)
    found = window_gains(
        *frame(rng, window_mask(gain.size, window, 2 * steps + 1), gain, 0), window
    )
    assert found.gain == pytest.approx(
        np.convolve(gain, np.ones(window) / window, "valid"), abs=1e-5
    )
    assert found.error == pytest.approx(0, abs=1e-10)


@pytest.mark.parametrize("repeats", [1, 3])
def test_the_windows_error_is_equation_85_for_any_prior(repeats):
    rng = np.random.default_rng(repeats)
    prior, noise, window, amplitude = 0.5, 2.0, 4, 0.7
    mask = window_mask(16, window, 60, repeats)
    expected = prior * noise / (prior * repeats * window * amplitude**2 + noise)
    measured, predicted = [], []
    for gain in np.sqrt(prior) * gaussian(rng, 1500):
        found = window_gains(*frame(rng, mask, gain, noise, amplitude), window, prior)
        measured.append(np.mean(np.abs(found.gain - gain) ** 2))
        predicted.append(found.error.mean())
    assert_mean(measured, expected)
    assert np.mean(predicted) == pytest.approx(expected, rel=0.01)


def test_the_per_subcarrier_estimate_is_unbiased_on_any_channel():
    rng = np.random.default_rng(2)
    gain, mask = gaussian(rng, 9), window_mask(9, 4, 13)
    found = [Moments.of(*frame(rng, mask, gain, 0.5)) for _ in range(2000)]
    assert_mean([each.gain for each in found], gain)
    assert_mean([each.noise for each in found], 0.5)
    assert_mean([np.abs(each.gain - gain) ** 2 for each in found], 0.5 / mask.sum(axis=0))


def test_a_dark_step_keeps_the_prior():
    rng = np.random.default_rng(3)
    mask = window_mask(6, 3, 8)
    mask[1::4] = False
    found = window_gains(*frame(rng, mask, 1.0, 0.1), 3, prior=0.8)
    assert (found.gain[1], found.error[1]) == (0, 0.8)


def test_bad_pilots_are_refused():
    sent, received = frame(np.random.default_rng(4), window_mask(6, 3, 8), 1.0, 0.1)
    for arguments, message in [
        ((sent, received[1:], 3), "one shape"),
        ((sent, received * np.nan, 3), "NaN"),
        ((0 * sent, received, 3), "No sub-channel"),
        ((sent, received, 4), "outside its window"),
        ((sent, received, 7), "1 to 6"),
        ((sent, received, 3, -1.0), "prior"),
        ((sent[:1], received[:1], 6), "one symbol"),
    ]:
        with pytest.raises(ValueError, match=message):
            window_gains(*arguments)


def test_the_single_carrier_estimate_by_hand():
    # Two sub-channels with E = 4, gains 1 and j, and N0 = 3 / 3; the third is unlit.
    moments = Moments(4, np.array([4.0, 4, 0]), np.array([4, 4j, 0]), np.array([7.0, 7, 99]))
    found = single_carrier(moments, prior=0.5)
    assert found.gain == pytest.approx(0.5 * (4 + 4j) / (0.5 * 8 + 1))
    assert (found.error, found.snr) == pytest.approx((0.5 / (0.5 * 8 + 1), 4))
    assert single_carrier(moments).snr == pytest.approx((0.5 - 1 / 8) * 8)


def test_the_single_carrier_error_is_equation_43_with_unequal_noise():
    rng = np.random.default_rng(5)
    prior, noise, mask = 0.5, np.linspace(1, 3, 8), np.ones((40, 8))
    gains = np.sqrt(prior) * gaussian(rng, 3000)
    found = [single_carrier(Moments.of(*frame(rng, mask, a, noise, 0.1)), prior) for a in gains]
    expected = prior * 2 / (prior * 3.2 + 2)
    assert_mean(np.abs([each.gain for each in found] - gains) ** 2, expected)
    assert np.mean([each.error for each in found]) == pytest.approx(expected, rel=0.01)


def test_the_single_carrier_at_its_limits():
    ones = np.ones((2, 3), np.complex64)
    assert single_carrier(Moments.of(ones, 0 * ones)) == SingleCarrier(0, 0, 0)
    assert single_carrier(Moments.of(ones, 2 * ones)) == SingleCarrier(2, 0, np.inf)
    for moments, prior, message in [
        (Moments.of(0 * ones, ones), None, "No sub-channel"),
        (Moments.of(ones[:1], ones[:1]), None, "one symbol"),
        (Moments.of(ones, ones), np.nan, "prior"),
        (Moments(2, np.ones(1), np.full(1, np.nan), np.ones(1)), None, "NaN"),
    ]:
        with pytest.raises(ValueError, match=message):
            single_carrier(moments, prior)
