import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from calibration.estimation.delay import delay_domain
from calibration.estimation.gains import Gains, learn_prior, mmse

LEVELS = [1, 1e-1, 1e-3, 1e-5]


def gaussian(rng, size):
    return (rng.standard_normal(size) + 1j * rng.standard_normal(size)) / np.sqrt(2)


def echoes(rng, amplitudes, delays, size=128):
    """Paths of any phase at delays in 1 / bandwidth, with a timing offset and a roll-off."""
    x = np.arange(size) / size
    paths = amplitudes * np.exp(2j * np.pi * rng.random(len(amplitudes)))
    gain = np.exp(-2j * np.pi * np.outer(x, np.add(delays, rng.uniform(-3, 3)))) @ paths
    gain /= 1 + 1j * (x + 0.4) / 1.6
    return gain / np.sqrt(np.mean(np.abs(gain) ** 2))


def weak(rng, size=128):
    return echoes(rng, [1, 0.03, 0.035, 0.012], [0, 1.025, 2, 3.075], size)


def strong(rng, size=128):
    return echoes(rng, [1, 0.5, 0.3, 0.2], [0, 1.7, 4.3, 7.4], size)


def steps(rng, size=128):
    return weak(rng, size) * np.repeat([1, 0.7, 0.9, 0.5], size // 4)


def notch(rng, size=128):
    return weak(rng, size) * (1 - 0.95 / (1 + 1j * (np.arange(size) - 0.4 * size) / 1.5))


def rough(rng, size=128):
    return weak(rng, size) + 0.1 * gaussian(rng, size)


def measure(rng, gain, error):
    error = np.broadcast_to(error, gain.shape).astype(float)
    lit = np.isfinite(error)
    statistic = lit * gain + np.sqrt(np.where(lit, error, 0)) * gaussian(rng, gain.size)
    return Gains(statistic, error, np.ones(gain.size))


def errors(link, level, size=128, trials=30):
    """Each trial's squared error in the delay domain, its prediction, and that of MMSE alone."""
    rng, rows = np.random.default_rng(1), []
    for _ in range(trials):
        gain = link(rng, size)
        measured = measure(rng, gain, level)
        found, alone = delay_domain(measured).gains, mmse(measured, learn_prior(measured))
        rows.append([np.abs(found.gain - gain) ** 2, found.error, np.abs(alone.gain - gain) ** 2])
    return np.mean(rows, axis=2).T


@pytest.mark.parametrize("level", LEVELS)
@pytest.mark.parametrize("link", [weak, strong])
def test_a_few_echoes_cost_a_fifth_of_the_error_and_say_so(link, level):
    measured, predicted, alone = errors(link, level)
    assert measured.mean() < alone.mean() / 5
    assert 0.5 < measured.mean() / predicted.mean() < 1.3


@pytest.mark.parametrize("size", [32, 128])
@pytest.mark.parametrize("level", [1, 1e-1, 1e-2, 1e-3, 1e-4, 1e-5])
@pytest.mark.parametrize("link", [steps, notch, rough, gaussian])
def test_a_link_that_does_not_fit_is_no_worse(link, level, size):
    measured, predicted, alone = errors(link, level, size)
    loss = measured - alone
    assert loss.mean() <= 2 * loss.std() / np.sqrt(loss.size)
    assert measured.mean() < 2.5 * predicted.mean()


def test_independent_gains_get_equation_28():
    rng = np.random.default_rng(2)
    measured = measure(rng, gaussian(rng, 128), 0.1)
    prior = np.mean(np.abs(measured.gain) ** 2) - 0.1
    fit = delay_domain(measured)
    assert not fit.fits
    assert fit.gains.gain == pytest.approx(prior / (prior + 0.1) * measured.gain)
    assert fit.gains.error == pytest.approx(prior * 0.1 / (prior + 0.1))
    assert fit.taps == pytest.approx(128 * prior / (prior + 0.1))


def test_only_the_notch_falls_back():
    rng = np.random.default_rng(3)
    gain = weak(rng)
    gain[40:44] = 0
    fit = delay_domain(measure(rng, gain, 1e-3))
    assert fit.fits
    assert fit.gains.error[40:44] == pytest.approx(1e-3, rel=0.01)
    assert np.abs(fit.gains.gain[40:44]).max() < 4 * np.sqrt(1e-3)
    assert np.mean(np.abs(fit.gains.gain - gain)[50:] ** 2) < 1e-3 / 5


@pytest.mark.parametrize("first", [-9, -2, 0, 30])
def test_the_span_and_the_taps_are_found_at_any_offset(first):
    rng = np.random.default_rng(4)
    gain = np.exp(-2j * np.pi * np.outer(np.arange(128) / 128, [first, first + 6])) @ [1, 0.3j]
    fit = delay_domain(measure(rng, gain, 1e-2))
    assert fit.span == pytest.approx(6, abs=0.25)
    assert 2 <= fit.taps < 5


@pytest.mark.parametrize("size", [1024, 4096])
def test_the_error_falls_as_taps_over_subcarriers(size):
    measured, _, _ = errors(strong, 1e-3, size, trials=3)
    assert measured.mean() < 1e-3 * 40 / size


def test_a_noisy_band_borrows_from_its_neighbours():
    level = np.full(128, 1e-3)
    level[60:70] = 1.0
    measured, predicted, alone = errors(strong, level)
    assert measured.mean() < alone.mean() / 5
    assert np.median(measured) < 1e-3 / 3
    assert 0.5 < np.median(measured / predicted) < 1.5


def test_one_useless_pilot_does_not_spoil_the_rest():
    level = np.full(128, 1e-3)
    level[5] = 1e12
    assert errors(weak, level)[0].mean() < 1e-3 / 5


def test_errors_measured_from_four_symbols_still_give_a_fifth():
    rng, total = np.random.default_rng(5), []
    for _ in range(40):
        gain = weak(rng)
        exact = measure(rng, gain, 1e-3)
        found = delay_domain(Gains(exact.gain, rng.gamma(3, 1e-3 / 3, 128), exact.noise))
        total.append(np.mean(np.abs(found.gains.gain - gain) ** 2))
    assert np.mean(total) < 1e-3 / 5


def test_short_gaps_are_bridged_and_long_ones_keep_the_prior():
    rng = np.random.default_rng(6)
    gain, level = strong(rng), np.full(128, 1e-3)
    level[[20, 21, *range(60, 90), 127]] = np.inf
    found = delay_domain(measure(rng, gain, level)).gains
    assert (np.abs(found.gain - gain)[20:22] ** 2 < 10 * found.error[20:22]).all()
    assert found.error[20:22].max() < 1e-3
    assert not found.gain[[*range(60, 90), 127]].any()
    assert found.error[60:90] == pytest.approx(np.mean(np.abs(gain[level < 1]) ** 2), rel=0.02)


def test_a_comb_of_pilots_is_not_interpolated_through_an_alias():
    rng = np.random.default_rng(7)
    found = delay_domain(measure(rng, weak(rng), np.tile([1e-3, np.inf], 64))).gains
    assert not found.gain[1::2].any()
    assert found.error[::2].mean() < 1e-3 / 3


def test_exact_measurements_are_kept():
    rng = np.random.default_rng(8)
    gain = strong(rng)
    assert delay_domain(measure(rng, gain, 0)).gains.gain == pytest.approx(gain, abs=1e-14)
    found = delay_domain(measure(rng, gain, np.tile([0, 1e-3], 64))).gains
    assert found.gain[::2] == pytest.approx(gain[::2], abs=1e-14)
    assert not found.error[::2].any()


def test_a_few_exact_pilots_do_not_make_the_rest_overconfident():
    level = np.full(128, 1e-3)
    level[np.random.default_rng(9).choice(128, 12, replace=False)] = 0
    measured, predicted, _ = errors(weak, level)
    assert measured.mean() < 2 * predicted.mean()


def test_a_power_lost_in_the_noise_does_not_claim_exact_gains():
    error = np.array([0, 1, 1, 1.0])
    found = delay_domain(Gains(np.full(4, 0.5 + 0j), error, np.ones(4))).gains
    assert found.gain[0] == 0.5
    assert (found.error[1:] > 0).all()


@pytest.mark.parametrize("level", [0, 1])
def test_zero_gains_stay_zero(level):
    fit = delay_domain(Gains(np.zeros(16, complex), np.full(16, level), np.ones(16)))
    assert not fit.fits
    assert not fit.gains.gain.any()


@pytest.mark.parametrize(
    ("gain", "error", "message"),
    [
        ([1, np.nan], [1, 1], "NaN or infinity"),
        ([1, 1], [1, np.nan], "at least 0"),
        ([1, 1], [1, -1], "at least 0"),
        ([1, 1], [np.inf, np.inf], "No sub-channel"),
        ([1, 1], [1, 1, 1], "one shape"),
        ([[1, 1]], [[1, 1]], "one shape"),
        ([], [], "No sub-channel"),
    ],
)
def test_bad_measurements_are_refused(gain, error, message):
    with pytest.raises(ValueError, match=message):
        delay_domain(Gains(np.array(gain), np.array(error), np.ones(np.shape(gain))))


@given(st.integers(2, 200), st.integers(-24, 3), st.integers(0, 8), st.integers(0, 999))
def test_any_link_gives_finite_errors_within_the_pilots_own(size, exponent, spread, seed):
    rng = np.random.default_rng(seed)
    level = 10.0 ** (exponent + spread * rng.random(size))
    level[1:][rng.random(size - 1) < rng.random() ** 2] = rng.choice([0, np.inf])
    measured = measure(rng, [weak, strong, notch, gaussian][seed % 4](rng, size), level)
    fit = delay_domain(measured)
    assert np.isfinite([fit.gains.gain, fit.gains.error]).all()
    assert (fit.gains.error >= 0).all()
    # The per-subcarrier error is rounded to a part in 1e16 of the prior.
    assert (fit.gains.error <= level * (1 + 1e-9) + 1e-14).all()
    assert 0 <= fit.taps <= size
    assert 0 <= fit.span < size


@given(st.integers(-40, 40), st.floats(0, 6.3), st.integers(0, 99))
def test_units_and_common_phase_do_not_matter(exponent, phase, seed):
    rng = np.random.default_rng(seed)
    measured, factor = measure(rng, strong(rng), 1e-2), 2.0**exponent * np.exp(1j * phase)
    scaled = Gains(factor * measured.gain, abs(factor) ** 2 * measured.error, measured.noise)
    expected = delay_domain(measured).gains.gain
    assert delay_domain(scaled).gains.gain / factor == pytest.approx(expected, abs=1e-6)
