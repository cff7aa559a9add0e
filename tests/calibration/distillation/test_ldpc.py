import hashlib
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from calibration.distillation.code import SEAL_BITS, Code, efficiency, first_rate
from calibration.distillation.decoder import Decoder, warm_decoder
from calibration.distillation.rotation import likelihoods, publish
from calibration.distillation.sweeps import SCRATCH, sweep


def random_bits(length, seed=0):
    return np.random.default_rng(seed).integers(0, 2, length, np.uint8)


def channel(length, snr, believed=None, seed=0):
    """Return bits and their likelihoods, after the rotation in eight dimensions."""
    y, noise = np.random.default_rng([seed, 1]).standard_normal((2, length // 8, 8))
    snr = np.broadcast_to(snr, len(y))
    x = (np.sqrt(snr)[:, None] * y + noise) / np.sqrt(1 + snr)[:, None]
    bits = random_bits(length, seed)
    believed = snr if believed is None else np.full(len(y), believed)
    return bits, likelihoods(publish(y, bits.reshape(-1, 8)), x, believed).ravel()


def reconcile(code, bits, llr):
    """Return the word or None, and the count of bits sent."""
    decoder, sent = Decoder(code, llr, code.syndrome(bits)), code.syndrome_bits
    for turn in range(code.rounds):
        if decoder.run() is not None:
            break
        decoder.add(code.parity(bits, turn))
        sent += code.parity_bits(turn)
    return decoder.run(), sent


def all_parity(code, bits):
    return [code.parity(bits, turn) for turn in range(code.rounds)]


def members(code, check):
    """Return the places in the core of one check's bits."""
    row, z = divmod(check, code.size)
    edges = slice(code.starts[row], code.starts[row + 1])
    return code.columns[edges] * code.size + (z + code.shifts[edges]) % code.size


@pytest.mark.parametrize(("length", "rate"), [(1000, 0.9), (1208, 0.5), (2000, 0.27)])
def test_syndrome_and_parity_equal_a_dense_matrix_product(length, rate):
    code, bits = Code(length, rate, 3), random_bits(length)
    sent = np.concatenate([code.syndrome(bits)[: code.first_checks], *all_parity(code, bits)])
    matrix = np.zeros((len(sent), length), np.uint8)
    for check, line in enumerate(matrix):
        places = members(code, check)
        assert len(set(places)) == len(places)
        line[code.order[places]] = 1
        if 3 * code.size <= check < length - 16 * code.size:
            line[code.order[16 * code.size + check]] = 1
    assert sorted(code.order) == list(range(length))
    assert np.array_equal(sent, matrix @ bits % 2)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(1, 1500), st.floats(0.01, 0.999), st.integers(0, 2**128))
def test_any_code_is_linear_and_decodes_and_sends_no_more_than_the_word(groups, rate, seed):
    code = Code(8 * groups, rate, seed)
    one, two = random_bits(code.length, 1), random_bits(code.length, 2)
    syndrome, sizes = code.syndrome(one), [code.parity_bits(turn) for turn in range(code.rounds)]
    assert np.array_equal(syndrome ^ code.syndrome(two), code.syndrome(one ^ two))
    assert len(syndrome) == code.syndrome_bits >= (1 - rate) * code.length
    assert [len(parity) for parity in all_parity(code, one)] == sizes == sorted(sizes)
    assert code.syndrome_bits + sum(sizes) <= code.length
    llr = 8 - 16 * one.astype(np.float32)
    llr[::97] = 0
    assert np.array_equal(reconcile(code, one, llr)[0], one)


def test_the_construction_never_changes():
    digest = hashlib.sha256()
    for length, rate, seed in ((4096, 0.9, 0), (10_000, 0.48, 1), (40_008, 0.016, 2**70)):
        code = Code(length, rate, seed)
        bits = np.unpackbits(np.frombuffer(hashlib.shake_128().digest(length // 8), np.uint8))
        digest.update(np.concatenate([code.syndrome(bits), *all_parity(code, bits)]).tobytes())
    assert digest.hexdigest()[:16] == "275153cfec595df6"


def test_a_sweep_equals_the_textbook_update():
    # A vector wraps around this size, and the last row is cut short.
    code, rng = Code(19 * 203 + 7, 0.8406, 0), np.random.default_rng(0)
    size, checks = code.size, 2 * code.size + 50
    llr, factors = rng.normal(4, 2, (19, size)), np.zeros((3, 208), np.float32)
    signs = np.where(np.arange(3 * size) < checks, rng.uniform(-0.9, 0.9, 3 * size), 0)
    factors[:, :size] = signs.reshape(3, size)
    beliefs = np.ones((19, 208 + 16), np.float32)
    beliefs[:, :size] = np.exp(llr)
    state = beliefs, np.zeros(57 * 208, np.int16), factors
    graph = code.starts, code.columns, code.shifts, size
    sweep(*state, *graph, checks, 2, np.zeros(SCRATCH, np.float32))
    llr, messages = llr.ravel(), np.zeros((checks, 19))
    for check in 2 * list(range(checks)):
        places = members(code, check)
        others = llr[places] - messages[check]
        t = np.tanh(others / 2)
        messages[check] = 2 * np.arctanh(signs[check] * t.prod() / t)
        llr[places] = others + messages[check]
    assert np.log(beliefs[:, :size]).ravel() == pytest.approx(llr, abs=2e-3)


@pytest.mark.parametrize("snr", [20, 3, 1.16, 0.95, 0.58, 0.35, 0.18, (0.1, 0.4)])
def test_words_come_close_to_the_forecast_efficiency(snr):
    length, snr = 2**17, np.atleast_1d(snr).astype(float)
    bits, llr = channel(length, np.repeat(snr, length // 8 // len(snr)))
    rate = first_rate(snr, np.full(len(snr), length // len(snr)))
    word, sent = reconcile(Code(length, rate, 0), bits, llr)
    capacity = np.mean(np.log2(1 + snr)) / 2
    assert np.array_equal(word, bits)
    assert (1 - sent / length) / capacity == pytest.approx(efficiency(4**capacity - 1), abs=0.03)


def test_a_word_at_20_db_decodes():
    bits, llr = channel(2**19, 0.018)
    word, sent = reconcile(Code(len(bits), first_rate([0.018], [len(bits)]), 0), bits, llr)
    assert np.array_equal(word, bits)
    assert 1 - sent / len(bits) > 0.88 * np.log2(1.018) / 2


def test_short_words_at_20_db_do_not_settle_on_inverted_columns():
    for seed in range(40):
        bits, llr = channel(49_152, 0.018, seed=seed)
        assert np.array_equal(reconcile(Code(len(bits), 0.011, seed), bits, llr)[0], bits)


def test_a_word_with_half_the_believed_snr_decodes_with_more_parity():
    bits, llr = channel(2**15, 1.16, believed=2.32)
    code = Code(len(bits), first_rate([2.32], [len(bits)]), 0)
    word, sent = reconcile(code, bits, llr)
    assert np.array_equal(word, bits)
    assert code.syndrome_bits < sent < 0.75 * len(bits)


@pytest.mark.parametrize("size", [0.0, 1.0, 1e38, np.inf, np.nan])
def test_likelihoods_that_know_nothing_give_no_word(size):
    llr = np.float32(size) * (1 - 2 * random_bits(4096, 1).astype(np.float32))
    assert reconcile(Code(4096, 0.5, 0), random_bits(4096), llr)[0] is None


def test_a_few_absurd_likelihoods_do_no_harm():
    bits, llr = channel(2**14, 2.0)
    llr[:4] = np.array([np.inf, 3e38, np.nan, -np.inf]) * (1 - 2.0 * bits[:4])
    before = llr.copy()
    assert np.array_equal(reconcile(Code(len(bits), 0.5, 0), bits, llr)[0], bits)
    assert np.array_equal(llr, before, equal_nan=True)


def test_the_seal_stops_another_word_with_the_same_sparse_checks():
    # Two whole columns of ones meet each of the core's checks twice.
    code, bits = Code(19 * 64, 0.99, 0), random_bits(19 * 64)
    other = bits.copy()
    other[code.order[: 2 * code.size]] ^= 1
    syndrome = code.syndrome(bits)
    assert np.array_equal(code.syndrome(other)[: 3 * 64], syndrome[: 3 * 64])
    syndrome[:-SEAL_BITS] = code.syndrome(other)[:-SEAL_BITS]
    assert Decoder(code, 5 - 10.0 * other, syndrome).run() is None
    assert np.array_equal(Decoder(code, 5 - 10.0 * other, code.syndrome(other)).run(), other)


def test_threads_share_a_code():
    warm_decoder()
    code, words = Code(2**14, 0.45, 0), [channel(2**14, 1.16, seed=seed) for seed in range(4)]
    with ThreadPoolExecutor(2) as pool:
        found = pool.map(lambda pair: reconcile(code, *pair)[0], words)
    assert np.array_equal(list(found), [bits for bits, _ in words])


def test_efficiency_and_first_rate_stay_below_capacity_and_short_words_back_off():
    for snr in np.geomspace(1e-4, 100, 25):
        short, long = (first_rate(np.array([snr]), np.array([n])) for n in (8, 2**20))
        assert 0 < short <= long < min(np.log2(1 + snr) / 2, 1)
        assert 0.2 < efficiency(snr) < 0.97
    assert Code(2**20, first_rate(np.zeros(1), np.array([2**20])), 0).syndrome_bits == 2**20


@pytest.mark.parametrize(
    ("length", "rate"),
    [(0, 0.5), (12, 0.5), (2**21 + 8, 0.5), (8.0, 0.5), (8, 0), (8, 1), (8, np.nan)],
)
def test_impossible_codes_are_refused(length, rate):
    with pytest.raises(ValueError, match=r"multiple of 8|between 0 and 1"):
        Code(length, rate, 0)


def test_wrong_messages_are_refused():
    code, bits = Code(2048, 0.5, 0), random_bits(2048)
    llr, syndrome = np.zeros(2048, np.float32), code.syndrome(bits)
    decoder = Decoder(code, llr, syndrome)
    for reason, mistake in (
        ("2048 bits", lambda: code.syndrome(bits[1:])),
        ("no round -1", lambda: code.parity(bits, -1)),
        ("2048 likelihoods", lambda: Decoder(code, llr[1:], syndrome)),
        ("syndrome must have", lambda: Decoder(code, llr, syndrome[1:])),
        ("0 and 1", lambda: Decoder(code, llr, 2 * syndrome)),
        ("parity must have", lambda: decoder.add(code.parity(bits, 0)[1:])),
        ("0 or more", lambda: first_rate(np.array([np.nan]), np.array([8]))),
        ("at least one value", lambda: first_rate(np.ones(1), np.zeros(1))),
    ):
        with pytest.raises(ValueError, match=reason):
            mistake()
    for parity in all_parity(code, bits):
        decoder.add(parity)
    with pytest.raises(ValueError, match="no round"):
        decoder.add(parity)


def test_the_code_needs_no_numba():
    script = "import sys, calibration.distillation.code; sys.exit('numba' in sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True, timeout=60)
