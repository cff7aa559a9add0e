import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from calibration.modem.frame import FramePlan
from calibration.modem.randomness import SymbolSource
from calibration.modem.transmitter import Powers, frame_field, ofdm_field, spread, symbols_of_field

PLAN = FramePlan(2e9, 1024, 64, 40, 128, 219, 16, 8, 8, 8, 64)
POWERS = Powers(5.0, 2.0, 16.0, 1.0)


def test_a_symbol_without_its_prefix_holds_a_quarter_of_its_squared_amplitude_in_photons():
    symbols = np.zeros((1, 128), complex)
    symbols[0, 7] = 3 + 4j
    body = ofdm_field(PLAN, symbols)[PLAN.prefix_samples :]
    assert np.sum(np.abs(body) ** 2) / PLAN.sample_rate_hz == pytest.approx(25 / 4, rel=1e-5)


@given(st.integers(0, 2**32), st.sampled_from([1, 2]))
def test_symbols_come_back_from_the_field(seed, lanes):
    plan = dataclasses.replace(PLAN, lanes=lanes)
    symbols = SymbolSource(seed).gaussian((lanes, plan.rows, 128))
    field = frame_field(plan, POWERS, symbols)
    np.testing.assert_allclose(symbols_of_field(plan, field), symbols, atol=1e-4)


def test_spreading_keeps_the_energy_and_leaves_other_subcarriers_dark():
    selected = np.arange(128) % 3 > 0
    values = SymbolSource(0).gaussian((10, selected.sum()))
    symbols = spread(values, selected)
    assert not symbols[:, ~selected].any()
    np.testing.assert_allclose(
        np.linalg.norm(symbols, axis=1), np.linalg.norm(values, axis=1), 1e-5
    )


def test_symbols_are_gaussian_with_unit_variance_per_quadrature():
    values = SymbolSource(1).gaussian((50_000,))
    assert stats.kstest(values.real, "norm").pvalue > 1e-3
    assert stats.kstest(values.imag, "norm").pvalue > 1e-3
    assert abs(np.mean(values.real * values.imag)) < 4 / np.sqrt(values.size)


def test_without_a_seed_symbols_come_from_the_operating_system(monkeypatch):
    asked = []
    monkeypatch.setattr("os.urandom", lambda count: asked.append(count) or bytes(count))
    SymbolSource().gaussian((10,))
    assert sum(asked) == 80
