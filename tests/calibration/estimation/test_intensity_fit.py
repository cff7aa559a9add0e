"""The fit of noise = dark + a P + b P^2 against closed forms and the scatter of many fits."""

import math

import numpy as np
import pytest

from calibration.estimation.intensity_fit import fit_intensity

AT_W, SIGMAS = 8e-3, 4


def noise_at(power_w, ratio=0.1):
    return 0.08 + power_w / AT_W + ratio * (power_w / AT_W) ** 2


@pytest.mark.parametrize("unit", [1e-24, 1, 1e6])
@pytest.mark.parametrize("at_w", [AT_W, AT_W / 2, 3e-3])
def test_an_exact_curve_gives_its_terms_in_any_unit(unit, at_w):
    power_w = AT_W * np.array([0, 1, 0.5, 0.25])
    noise = unit * noise_at(power_w)
    fit = fit_intensity(power_w, noise, noise / 1000, at_w)
    assert fit.ratio == pytest.approx(0.1 * at_w / AT_W)
    assert (fit.shot_per_w / unit, fit.intensity_per_w2 / unit) == pytest.approx((125, 1562.5))
    assert fit.chance == pytest.approx(1)


def test_the_error_of_two_powers_ratio_follows_the_derivative():
    # rho = (s - r) / (r^2 - s); either power may be the wrong one, hence the 5%.
    power_w, r, s = AT_W * np.array([0, 1, 0.5]), 0.5, 0.525 / 1.1
    slope = (s - r**2 - 2 * r * (s - r)) / (r**2 - s) ** 2
    fit = fit_intensity(power_w, noise_at(power_w), np.full(3, 1e-9), AT_W, 0.01)
    assert fit.ratio_stderr == pytest.approx(abs(slope) * r * 0.01, rel=0.05)


@pytest.mark.parametrize("shares", [(0, 1, 0.5), (0, 1, 0.5, 0.25)])
@pytest.mark.parametrize("power_error", [0, 0.01])
def test_the_stated_error_covers_the_scatter(shares, power_error):
    rng, power_w, fits = np.random.default_rng(1), AT_W * np.array(shares), 400
    pulls = []
    for _ in range(fits):
        true_w = power_w * rng.normal(1, power_error / math.sqrt(2), power_w.size)
        noise = noise_at(true_w) * rng.normal(1, 0.002, power_w.size)
        fit = fit_intensity(power_w, noise, 0.002 * noise, AT_W, power_error)
        pulls.append((fit.ratio - 0.1 * true_w[1] / AT_W) / fit.ratio_stderr)
    assert abs(np.mean(pulls)) < SIGMAS / math.sqrt(fits)
    # A spare reading can only widen the error.
    slack = SIGMAS / math.sqrt(2 * fits)
    assert (1 - slack if len(shares) == 3 else 0.7) < np.std(pulls) < 1 + slack


def test_noise_without_a_linear_part_gives_no_ratio():
    power_w = AT_W * np.array([0, 1, 0.5])
    noise = 0.08 + (power_w / AT_W) ** 2
    assert math.isnan(fit_intensity(power_w, noise, noise / 1000, AT_W).ratio)


def test_two_readings_are_too_few():
    with pytest.raises(ValueError, match="three powers"):
        fit_intensity(np.array([0, AT_W]), np.array([1.0, 2]), np.ones(2), AT_W)
