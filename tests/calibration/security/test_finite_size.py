"""The finite-size rate against a search of its own, and against its own monotony."""

import itertools
from dataclasses import dataclass, replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from calibration.security.finite_size import Pool, block_rate
from calibration.security.key_rate import Protocol


@dataclass(frozen=True)
class Link:
    variance: float
    transmittance: float
    excess_noise: float
    efficiency: float
    electronic_noise: float
    values: float
    failure_probability: float
    gain_error: float
    noise_error: float
    variance_error: float
    efficiency_error: float

    @property
    def rate(self):
        one = np.ones(1)
        pool = Pool(
            self.variance * one,
            self.transmittance * one,
            self.excess_noise,
            self.values * one,
            self.gain_error * one,
            self.noise_error,
            self.variance_error,
            self.efficiency_error,
        )
        protocol = Protocol(False, self.efficiency, self.electronic_noise, 0.95)
        return block_rate(protocol, pool, 0.5, self.failure_probability)


def entropy(nu):
    nu = np.maximum(nu, 1 + 1e-12)
    return (nu + 1) / 2 * np.log2((nu + 1) / 2) - (nu - 1) / 2 * np.log2((nu - 1) / 2)


def holevo(variance, transmittance, excess_noise, efficiency, electronic_noise):
    """Heterodyne with a trusted detector, in the form of Fossier and others (2009)."""
    v, t = variance + 1, transmittance
    line, detector = 1 / t - 1 + excess_noise, (2 - efficiency + 2 * electronic_noise) / efficiency
    total = t * (v + line + detector / t)
    a, b = v**2 * (1 - 2 * t) + 2 * t + (t * (v + line)) ** 2, (t * (v * line + 1)) ** 2
    c = a * detector**2 + b + 1 + 2 * detector * (v * b**0.5 + t * (v + line)) + 2 * t * (v**2 - 1)
    c, d = c / total**2, ((v + b**0.5 * detector) / total) ** 2

    def pair(total, product):
        gap = np.sqrt(np.maximum(total**2 - 4 * product, 0))
        return entropy(np.sqrt((total + gap) / 2)) + entropy(np.sqrt((total - gap) / 2))

    return pair(a, b) - pair(c, d)


def searched(link):
    """Return the rate at the worst point of a fine grid over t, v, V_A and eta."""
    z, shown = stats.norm.isf(link.failure_probability / 8), link.values / 2
    gain = link.efficiency * link.transmittance / 2
    noise = 1 + link.electronic_noise + gain * link.excess_noise
    t_error = np.hypot((noise / (shown * link.variance)) ** 0.5, gain**0.5 * link.gain_error / 2)
    v_error = np.hypot(noise * (2 / shown) ** 0.5, link.noise_error)
    t, v, scale, eta = np.meshgrid(
        gain**0.5 + z * t_error * np.linspace(-1, 1, 41),
        noise + z * v_error * np.linspace(-1, 1, 3),
        1 + z * link.variance_error * np.linspace(-1, 1, 15),
        np.minimum(link.efficiency * (1 + z * link.efficiency_error * np.linspace(-1, 1, 15)), 1),
        sparse=True,
    )
    passed = np.minimum(2 * t**2 / scale / eta, 1)
    excess = np.maximum(v - 1 - link.electronic_noise, 0) * 2 / (eta * passed)
    worst = holevo(link.variance * scale, passed, excess, eta, link.electronic_noise).max()
    bits = np.log2(1 / link.failure_probability)
    penalty = 7 * ((bits + 1) / shown) ** 0.5 + 2 * bits / shown
    return (0.95 * np.log2(1 + gain * link.variance / noise) - worst - 2 * penalty) / 2


def test_a_search_of_the_whole_region_agrees_on_200_random_links():
    rng, with_key = np.random.default_rng(12), 0
    for _ in range(200):
        link = Link(
            rng.uniform(1, 15),
            rng.uniform(0.05, 0.98),
            rng.uniform(0, 0.05),
            rng.uniform(0.4, 0.99),
            rng.uniform(0, 0.3),
            10 ** rng.uniform(6, 11),
            10 ** rng.uniform(-14, -3),
            *10 ** rng.uniform([-4, -6, -4, -4], [-2, -3.5, -1.6, -1.6]),
        )
        assert link.rate == pytest.approx(searched(link), rel=0.01, abs=1e-6), link
        with_key += link.rate > 0
    assert with_key > 100


ERRORS = "gain_error", "noise_error", "variance_error", "efficiency_error"
links = st.builds(
    Link,
    st.floats(0.5, 40),
    st.floats(0.01, 1),
    st.floats(0, 0.1),
    st.floats(0.2, 1),
    st.floats(0, 0.5),
    st.floats(4, 13).map(lambda power: 10**power),
    st.floats(-20, -2).map(lambda power: 10**power),
    *(st.just(0.0) | st.floats(0, top) for top in (0.05, 1e-3, 0.1, 0.1)),
)


@given(links, st.floats(1.01, 3))
def test_more_doubt_never_gives_more_key(link, factor):
    worse = [
        *({name: getattr(link, name) * factor + 1e-4} for name in (*ERRORS, "excess_noise")),
        *({name: getattr(link, name) / factor} for name in ("values", "failure_probability")),
    ]
    for change in worse:
        assert replace(link, **change).rate <= max(link.rate, 0) + 1e-7, change


def test_a_doubtful_efficiency_costs_key():
    link = Link(5.7, 0.32, 0.005, 0.7, 0.08, 1e9, 1e-10, 0, 0, 0, 0)
    rates = [replace(link, efficiency_error=error).rate for error in (0, 0.01, 0.03)]
    assert all(a > b > 0 for a, b in itertools.pairwise(rates))
