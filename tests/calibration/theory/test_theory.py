"""The closed forms against the equations as written, in 400-digit arithmetic where they cancel."""

import decimal
import math
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from calibration.theory import codewords, pilots

# Each l, with a scaled SNR that takes (57) to between 1e-300 and 1e-290.
DEEPEST = {1: 1e299, 2: 1e149, 8: 2e37, 128: 200.0, 1024: 0.95}
CASES = [*DEEPEST.items(), *((order, snr) for order in DEEPEST for snr in (1e-9, 0.02, 0.5))]


@pytest.fixture(autouse=True)
def _many_digits():
    with decimal.localcontext(prec=400):
        yield


def close(expected, rel=1e-9):
    """The default absolute tolerance would accept 0 for any small probability."""
    return pytest.approx(float(expected), rel=rel, abs=0)


def tail(x):
    """Q(x) = phi(x) times the integral of exp(-x t - t^2 / 2)."""
    area = integrate.quad(lambda t: math.exp(-x * t - t * t / 2), 0, np.inf, epsabs=1e-14)[0]
    return area * math.exp(-x * x / 2) / math.sqrt(2 * math.pi)


def equation_57(snr, order):
    mu = (Decimal(snr) / (1 + Decimal(snr))).sqrt()
    total, term = Decimal(0), Decimal(1)
    for i in range(order):
        total, term = total + term, term * (order + i) / (i + 1) * (1 + mu) / 2
    return ((1 - mu) / 2) ** order * total


def test_the_mmse_errors_by_hand():
    assert pilots.mmse_error(0.5, 9, 1) == close(1 / 11)
    assert pilots.single_carrier_error(0.5, [3j, 4], 2) == close(1 / 14.5)
    assert pilots.spreading_mmse_error(1, 6, 2, repeats=3) == close(2 / 20)
    assert pilots.spreading_mmse_error(0.5, 6, 2) == close(1 / 5)


def test_zero_pilots_leave_the_prior_and_zero_gains_leave_a_guess():
    assert pilots.mmse_error(0.7, 0, 1) == pilots.single_carrier_error(0.7, [0, 0], 1) == 0.7
    assert pilots.pilot_error(0, 1024) == close(0.5)
    assert pilots.conditional_pilot_error(3, 0) == pilots.spreading_error(0) == 0.5
    assert codewords.pair_error([0, 0], 1, [1, 1], [-1, 0]) == 0.5
    assert codewords.rayleigh_pair_error(0, [1, 2]) == close(0.5)


def test_duplicate_codewords_leave_a_guess():
    word = [1, 2j]
    assert codewords.pair_error([1, 1], 1, word, word) == 0.5
    assert codewords.inversion_pair_error([1, 1], 1, word, word) == 0.5
    eigenvalues = codewords.difference_eigenvalues(np.zeros((2, 2)))
    assert codewords.rayleigh_pair_error(10, eigenvalues) == close(0.5)
    assert codewords.rayleigh_union_bound(10, [word] * 3) == 1


@pytest.mark.parametrize(("order", "snr"), CASES)
def test_equation_57_and_the_exact_pair_error_keep_their_digits(order, snr):
    expected = equation_57(snr, order)
    assert (1e-300 < expected < 1e-290) == (snr == DEEPEST[order])
    assert pilots.pilot_error(snr, order) == close(expected)
    assert codewords.rayleigh_pair_error(snr, np.full(order, 4)) == close(expected)


@pytest.mark.parametrize("order", [1, 3, 16])
def test_equation_57_is_the_mean_of_59(order):
    def weighted(total):
        return pilots.conditional_pilot_error(0.4, total) * stats.gamma.pdf(total, order)

    assert pilots.pilot_error(0.4, order) == close(integrate.quad(weighted, 0, 80)[0], 1e-6)


@pytest.mark.parametrize("x", [0.1, 1, 6, 37])  # Q(37) is 6e-300
def test_the_gaussian_tails(x):
    expected = close(tail(x))
    assert pilots.conditional_pilot_error(x**2 / 6, 3) == expected
    assert pilots.spreading_error(x**2) == expected
    assert pilots.spreading_error(x**2 / 4, repeats=4) == expected
    # The distance through the gains is 10 x, and sigma is 5.
    first, second = np.array([[2 * x, 1], [0, 1 - x]])
    assert codewords.pair_error([3, 8], 25, first, second) == expected
    assert codewords.pair_error([3j, -8], 50, first, second) == expected
    assert codewords.conditional_error([1, 2], 25, x * np.array([[2, 0], [2, 4]])) == expected


@pytest.mark.parametrize(("order", "snr"), [(1, 1e299), (8, 1.5), (8, 2e37), (1024, 1.95)])
def test_equations_60_135_and_136(order, snr):
    exact, eigenvalues = Fraction(snr), np.full(order, 4)
    form = math.comb(2 * order - 1, order) / (4 * exact) ** order
    assert pilots.pilot_error_asymptote(snr, order) == close(form)
    assert codewords.rayleigh_pair_asymptote(snr, eigenvalues) == close(exact**-order)
    assert codewords.rayleigh_pair_bound(snr / 2, eigenvalues) == close((1 + exact / 2) ** -order)


@pytest.mark.parametrize(("order", "snr"), [(1, 1e299), (4, 1.0), (128, 4.0), (1024, 0.005)])
def test_equations_61_and_63(order, snr):
    x = 1 / Decimal(snr)
    poisson = sum(x**k / math.factorial(k) for k in range(order, order + 60))
    assert pilots.deep_fade_probability(snr, order) == close(poisson * (-x).exp())
    assert pilots.deep_fade_asymptote(snr, order) == close(x**order / math.factorial(order))


def test_the_asymptotes_are_no_formulas_at_low_snr():
    assert round(float(pilots.pilot_error_asymptote(1.5, 8) / pilots.pilot_error(1.5, 8))) == 48
    assert pilots.pilot_error_asymptote(1e9, 8) == close(pilots.pilot_error(1e9, 8), 1e-7)
    ratios = pilots.deep_fade_asymptote([1e6, 1e9], 2) / pilots.pilot_error([1e6, 1e9], 2)
    assert ratios == pytest.approx([8 / 3] * 2, rel=1e-5)


def test_with_a_total_gain_of_one_57_falls_to_78():
    errors = [pilots.pilot_error(3 / (2 * order), order) for order in (1, 2, 8, 128, 1024)]
    assert (np.diff([*errors, tail(math.sqrt(3))]) < 0).all()
    assert errors[-1] == close(tail(math.sqrt(3)), 0.002)


@given(st.sets(st.integers(-12, 12), min_size=1, max_size=6), st.integers(-6, 36))
def test_the_exact_pair_error_is_its_partial_fractions_and_below_its_bounds(exponents, decade):
    snr, eigenvalues = 10.0**decade, [3.0**n for n in exponents]
    means = [Decimal(snr) * Decimal(value) / 4 for value in eigenvalues]
    expected = sum(
        math.prod(a / (a - b) for b in means if b != a) * (1 - (a / (1 + a)).sqrt()) / 2
        for a in means
    )
    assert codewords.rayleigh_pair_error(snr, eigenvalues) == close(expected)
    limit = codewords.rayleigh_pair_bound(snr, eigenvalues)
    assert expected < limit <= codewords.rayleigh_pair_asymptote(snr, eigenvalues) * (1 + 1e-12)


def test_eigenvalues_are_those_of_m_times_its_conjugate_transpose():
    assert codewords.difference_eigenvalues([[0, 2j], [0, 0]]) == pytest.approx([4, 0])
    assert codewords.difference_eigenvalues([3 + 4j, 0]) == pytest.approx([25, 0])
    assert codewords.difference_eigenvalues([[3], [4]]) == pytest.approx([25, 0])
    # Rounding must not pass for a second order of diversity.
    rank_one = codewords.difference_eigenvalues(np.outer([0.1, 0.7], [0.3, 0.9]))
    assert codewords.rayleigh_pair_asymptote(1e40, rank_one) == close(4e-40 / 0.45)


def test_the_sums_over_pairs_by_hand():
    book = [[-2.0], [0.0], [2.0]]
    assert codewords.union_bound([1], 1, book) == close((4 * tail(1) + 2 * tail(2)) / 3)
    assert codewords.rayleigh_union_bound(9, book) == close((4 / 10 + 2 / 37) / 3)


def test_inversion_is_worse_unless_the_gains_are_equal():
    words = [1, 1], [-1, -1]
    assert codewords.inversion_pair_error([1, 1 / 7], 1, *words) == close(tail(2 / math.sqrt(50)))
    assert codewords.pair_error([1, 1 / 7], 1, *words) == close(tail(math.sqrt(50) / 7))
    assert codewords.inversion_pair_error([1, -1], 1, *words) == close(tail(math.sqrt(2)))


@pytest.mark.parametrize(
    ("form", "arguments", "message"),
    [
        (pilots.mmse_error, (np.nan, 1, 1), "prior"),
        (pilots.mmse_error, (1, 1, 0), "noise variance"),
        (pilots.single_carrier_error, (1, [np.nan], 1), "pilot energy"),
        (pilots.single_carrier_error, (1, [[1]], 1), "shape"),
        (pilots.pilot_error, (-1, 2), "SNR"),
        (pilots.pilot_error, (1j, 2), "SNR"),
        (pilots.pilot_error, (1, 2.5), "whole number"),
        (pilots.pilot_error_asymptote, (0, 2), "above 0"),
        (pilots.spreading_error, (1, 0), "repeats"),
        (codewords.pair_error, ([1], 1, [1], [1, 2]), "one shape"),
        (codewords.pair_error, ([np.nan], 1, [1], [2]), "NaN"),
        (codewords.conditional_error, ([1, 1], [1, 2], np.eye(2)), "one noise variance"),
        (codewords.inversion_pair_error, ([0], 1, [1], [2]), "zero gain"),
        (codewords.rayleigh_pair_error, ([1, 2], [1, 2, 3]), "one SNR"),
        (codewords.rayleigh_pair_bound, (1, [np.nan]), "eigenvalues"),
    ],
)
def test_bad_arguments_are_refused(form, arguments, message):
    with pytest.raises(ValueError, match=message):
        form(*arguments)
