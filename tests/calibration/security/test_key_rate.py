import csv

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from calibration.estimation.allan import Allan
from calibration.estimation.channel import Measured
from calibration.estimation.noisy_bands import noise_above_floor
from calibration.security.allocation import allocate
from calibration.security.finite_size import Pool, deviations, privacy_penalty
from calibration.security.key_rate import Protocol

BENCH = Protocol(False, 0.7, 0.08, 0.95)
protocols = st.builds(
    Protocol,
    homodyne=st.booleans(),
    efficiency=st.floats(0.05, 1),
    electronic_noise=st.floats(0, 2),
    beta=st.floats(0.5, 1),
    trusted=st.booleans(),
    leak=st.floats(0, 0.2),
)
channels = st.tuples(st.floats(0.01, 1e4), st.floats(1e-6, 0.999), st.floats(0, 3))


def test_reference_rates(reference):
    lines = (reference / "key_rates.csv").read_text().splitlines()
    rows = list(csv.DictReader(line for line in lines if not line.startswith("#")))
    assert len(rows) > 10
    for row in rows:
        eta, v_el, beta = (float(row[name]) for name in ("eta", "v_el", "beta"))
        trusted = row["detector"] != "untrusted"
        protocol = Protocol(row["detection"] == "homodyne", eta, v_el, beta, trusted)
        channel = [float(row[name]) for name in ("V_A", "T", "xi_input")]
        found = [
            f(*channel) for f in (protocol.mutual_information, protocol.holevo_bound, protocol.rate)
        ]
        expected = [float(row[name]) for name in ("I_AB", "chi_BE", "rate_unclamped")]
        assert found == pytest.approx(expected, abs=1e-8), row


def test_pure_loss_reaches_its_closed_form():
    """At great V_A, ideal homodyne gives -log2(1 - T) / 2."""
    rate = Protocol(True, 1.0, 0.0, 1.0).rate(1e6, 0.4, 0.0)
    assert rate == pytest.approx(-np.log2(0.6) / 2, abs=1e-5)


@given(protocols, channels)
def test_no_rate_passes_the_repeaterless_bound(protocol, channel):
    assert protocol.rate(*channel) <= -np.log2(1 - channel[1]) + 1e-12


@given(protocols, st.floats(0.01, 1e3), st.floats(1e-4, 1))
def test_intercept_resend_leaves_no_key(protocol, variance, transmittance):
    assert protocol.rate(variance, transmittance, 2.0) < 0


def test_a_leak_and_distrust_cost_key():
    channel = 5.0, 0.6, 0.01
    assert Protocol(False, 0.7, 0.08, 0.95, leak=0.06).rate(*channel) < BENCH.rate(*channel)
    assert Protocol(False, 0.7, 0.08, 0.95, trusted=False).rate(*channel) < BENCH.rate(*channel)


def pool(values, excess_noise=0.01):
    one = np.ones(1)
    return Pool(5 * one, 0.6 * one, excess_noise, values * one, 0 * one, values**-0.5)


def test_the_finite_size_rate_rises_to_the_asymptotic_one():
    z = deviations(1e-10)
    assert z == pytest.approx(6.467, abs=1e-3)
    rates = [
        pool(n).worst_case_rate(BENCH, 0.5, z)[0] - privacy_penalty(n / 2, 1e-10)
        for n in 10.0 ** np.arange(4, 17)
    ]
    limit = BENCH.rate(5, 0.6, 0.01)
    assert rates[0] < 0
    assert (np.diff([*rates, limit]) > 0).all()
    assert rates[-1] == pytest.approx(limit, abs=1e-5)


def test_negative_excess_noise_earns_no_key():
    negative, none = pool(1e6, -0.05), pool(1e6, 0.0)
    assert negative.asymptotic_rate(BENCH) == none.asymptotic_rate(BENCH)
    assert negative.worst_case_rate(BENCH, 0.5, 6) == none.worst_case_rate(BENCH, 0.5, 6)


def test_allocation_comes_close_to_a_search_over_all_pairs():
    transmittance, excess_noise = np.array([0.7, 0.15, 0.5]), np.array([0.01, 0.03, 1.0])
    variance = allocate(BENCH, transmittance, excess_noise, 0.0, 2.0)
    assert variance[2] == 0
    assert variance.mean() == pytest.approx(2.0)
    grid = np.linspace(0, 6, 601)
    first, second = (BENCH.rate(grid, transmittance[i], excess_noise[i]).clip(0) for i in (0, 1))
    best = (first[:, None] + second)[grid[:, None] + grid <= 6].max()
    found = BENCH.rate(variance[:2], transmittance[:2], excess_noise[:2]).clip(0).sum()
    assert found > 0.999 * best


def test_a_noisy_stretch_is_found_and_noise_alone_is_not():
    rng, stderr = np.random.default_rng(1), np.full(128, 0.1)
    assert not any(
        noise_above_floor(Measured(rng.normal(0, stderr), stderr)).any() for _ in range(300)
    )
    truth = np.where((np.arange(128) >= 40) & (np.arange(128) < 60), 1.0, 0.0)
    found = noise_above_floor(Measured(rng.normal(truth, stderr), stderr))
    assert np.array_equal(found > 0, truth > 0)


def test_allan_deviation_matches_its_definition():
    values, allan = np.random.default_rng(2).normal(size=100).cumsum(), Allan()
    for value in values:
        allan.add(value)
    assert [k for k, _, _ in allan.deviations()] == [1, 2, 4, 8, 16, 32]
    for k, deviation, _ in allan.deviations():
        means = values[: 100 // k * k].reshape(-1, k).mean(axis=1)
        assert deviation == pytest.approx(np.sqrt(np.mean(np.diff(means) ** 2) / 2))
