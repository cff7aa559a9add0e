import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from calibration import detect_codewords, jit
from calibration.detection import collective
from calibration.detection.collective import log_likelihoods, project

SEEDS = st.integers(0, 2**32)


def draw(seed, blocks, count, size, real=False):
    """Return received values, gains, noise variances and a codebook."""
    rng = np.random.default_rng(seed)

    def gaussian(*shape):
        return rng.standard_normal(shape) + (0 if real else 1j * rng.standard_normal(shape))

    gains, noise, book = gaussian(size), rng.uniform(0.1, 5, size), gaussian(count, size)
    sent = book[rng.integers(count, size=blocks)]
    return gains * sent + np.sqrt(noise) * gaussian(blocks, size), gains, noise, book


def brute_force(received, gains, noise, book):
    return np.sum(np.abs(received[:, None] - gains * book) ** 2 / noise, axis=2).argmin(axis=1)


@given(SEEDS, st.integers(0, 300), st.integers(1, 40), st.integers(1, 19), st.booleans())
def test_the_decision_is_that_of_brute_force(seed, blocks, count, size, real):
    link = draw(seed, blocks, count, size, real)
    assert np.array_equal(detect_codewords(*link), brute_force(*link))


@pytest.mark.parametrize("is_narrow", [False, True])
def test_the_blocking_for_either_vector_width_decides_alike(monkeypatch, is_narrow):
    monkeypatch.setattr(collective, "has_narrow_vectors", lambda: is_narrow)
    for shape in [(0, 3, 2), (1, 1, 1), (15, 2, 3), (17, 5, 7), (129, 67, 9), (300, 64, 8)]:
        for real in (False, True):
            link = draw(1, *shape, real)
            assert np.array_equal(detect_codewords(*link), brute_force(*link))

    # Whole numbers make exact ties, and the nudges calls too close for single precision.
    rng, ones = np.random.default_rng(2), np.ones(3)
    book, received = 2.0 * rng.integers(-2, 3, (21, 3)), 1.0 * rng.integers(-4, 5, (203, 3))
    for nudge in (0, 1e-9):
        link = received + nudge * rng.standard_normal(received.shape), ones, ones, book
        assert np.array_equal(detect_codewords(*link), brute_force(*link))

    for bad in (np.nan, np.inf):
        received[-1, -1] = bad
        with pytest.raises(ValueError, match="NaN, infinity"):
            detect_codewords(received, ones, ones, book)


@pytest.mark.parametrize(
    ("features", "is_narrow"),
    [("+avx,+avx2,-avx512f", True), ("+avx,+avx2,+avx512f", False), ("+neon", False)],
)
def test_the_blocking_follows_the_processor(monkeypatch, features, is_narrow):
    monkeypatch.setattr("numba.config.CPU_FEATURES", features)
    assert jit.has_narrow_vectors.__wrapped__() == is_narrow


@given(SEEDS, st.integers(-100, 100), st.integers(-100, 100))
def test_units_do_not_matter(seed, volts, amplitude):
    received, gains, noise, book = link = draw(seed, 50, 9, 3)
    y, z = 10.0**volts, 10.0**amplitude
    found = detect_codewords(received * y, gains * y / z, noise * y**2, book * z)
    assert np.array_equal(found, brute_force(*link))


@given(SEEDS)
def test_calls_too_close_for_single_precision_are_right(seed):
    _, gains, noise, book = draw(seed, 0, 2, 8)
    side = np.arange(200) % 2
    share = 0.5 + (side[:, None] - 0.5) * 1e-10
    received = gains * (book[0] + share * (book[1] - book[0]))
    assert np.array_equal(detect_codewords(received, gains, noise, book), side)


def test_a_large_offset_and_a_distant_codeword_cost_no_decisions():
    received, gains, noise, book = draw(1, 500, 8, 4)
    link = received + gains * 1e6, gains, noise, np.vstack([0 * book[0], book + 1e6])
    assert np.array_equal(detect_codewords(*link), brute_force(*link))


@pytest.mark.parametrize(
    "arrange",
    [np.asfortranarray, np.complex64, np.real, lambda y: y[::-2], lambda y: y.astype(">c16")],
)
def test_any_layout_and_precision_is_taken_and_left_alone(arrange):
    received, *link = draw(2, 300, 16, 5)
    received = arrange(received)
    before = received.copy()
    assert np.array_equal(detect_codewords(received, *link), brute_force(before, *link))
    assert np.array_equal(received, before)
    assert received.flags.writeable


def test_threads_change_nothing_and_each_one_notices_nan(monkeypatch):
    monkeypatch.setattr(collective, "_PRODUCTS_PER_THREAD", 1)
    monkeypatch.setattr(collective, "_cores", lambda: 3)
    received, *link = draw(3, 1000, 16, 4)
    assert np.array_equal(detect_codewords(received, *link), brute_force(received, *link))
    received[-1, -1] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        detect_codewords(received, *link)


@given(SEEDS, st.integers(1, 9), st.integers(1, 9), st.booleans())
def test_log_likelihoods_are_gaussian_densities(seed, count, size, real):
    received, gains, noise, book = link = draw(seed, 7, count, size, real)
    miss = received[:, None] - gains * book
    parts = [miss] if real else [miss.real, miss.imag]
    expected = stats.norm.logpdf(parts, scale=np.sqrt(noise / len(parts))).sum(axis=(0, 3))
    assert log_likelihoods(*link) == pytest.approx(expected, rel=1e-9)


@given(SEEDS, st.integers(1, 9), st.booleans())
def test_the_projection_times_the_distance_is_the_likelihood_ratio(seed, size, real):
    received, gains, noise, book = draw(seed, 20, 2, size, real)
    variance = noise if real else noise / 2
    first, second = (np.sum(np.abs(received - gains * z) ** 2 / variance, axis=1) for z in book)
    distance = np.linalg.norm(gains * (book[0] - book[1]) / np.sqrt(variance))
    assert distance * project(received, gains, noise, *book) == pytest.approx((second - first) / 2)


def test_a_dimension_of_zero_gain_is_ignored():
    received, gains, noise, book = draw(4, 200, 8, 4)
    gains[0], received[:, 0] = 0, 1e30
    expected = brute_force(received[:, 1:], gains[1:], noise[1:], book[:, 1:])
    assert np.array_equal(detect_codewords(received, gains, noise, book), expected)


def test_without_any_gain_all_codewords_are_equally_likely_and_none_is_chosen():
    received, gains, noise, book = draw(5, 10, 4, 3)
    assert not np.ptp(log_likelihoods(received, 0 * gains, noise, book), axis=1).any()
    with pytest.raises(ValueError, match="Every gain is zero"):
        detect_codewords(received, 0 * gains, noise, book)
    with pytest.raises(ValueError, match="look alike"):
        project(received, 0 * gains, noise, *book[:2])


def test_of_duplicate_codewords_the_first_is_chosen():
    received, gains, noise, book = link = draw(6, 300, 5, 3)
    twice = np.repeat(book, 2, axis=0)
    assert np.array_equal(detect_codewords(received, gains, noise, twice), 2 * brute_force(*link))
    assert not detect_codewords(received, gains, noise, twice[:2]).any()
    soft = log_likelihoods(received, gains, noise, twice)
    assert soft[:, ::2] == pytest.approx(soft[:, 1::2], rel=1e-14)
    with pytest.raises(ValueError, match="look alike"):
        project(received, gains, noise, *twice[:2])


def project_pair(received, gains, noise, book):
    return project(received, gains, noise, *book)


@pytest.mark.parametrize("detector", [detect_codewords, log_likelihoods, project_pair])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"received": [[1, np.nan]]}, "received values hold NaN"),
        ({"received": [[np.inf, 1]]}, "received values hold NaN"),
        ({"received": [[1, np.nan]], "gains": [1, 0]}, "received values hold NaN"),
        ({"received": [1, 2]}, r"shape \(blocks, 2\)"),
        ({"received": [[1, 2, 3]]}, r"shape \(blocks, 2\)"),
        ({"received": [[1, 2], [3]]}, "regular shape"),
        ({"received": [["1", "2"]]}, "must be numbers"),
        ({"received": np.ma.masked_equal([[1, 2]], 2)}, "masked"),
        ({"gains": [1, np.nan]}, "gains hold NaN"),
        ({"gains": [1]}, r"of shape \(2,\)"),
        ({"noise": [1, 1, 1]}, r"of shape \(2,\)"),
        ({"noise": [1, 0]}, "above zero"),
        ({"noise": [1, np.nan]}, "above zero"),
        ({"noise": [1, 1j]}, "must be real"),
        ({"book": [[1, 1], [np.nan, 0]]}, "codebook holds NaN"),
        ({"book": [1, -1]}, "shape"),
        ({"book": [[1e300, 1], [-1, -1]], "gains": [1e300, 1]}, "overflow"),
    ],
)
def test_bad_input_is_refused(detector, change, message):
    good = {"received": [[1, 2]], "gains": [1, 1], "noise": [1, 1], "book": [[1, 1], [-1, -1]]}
    with pytest.raises(ValueError, match=message):
        detector(*(good | change).values())
