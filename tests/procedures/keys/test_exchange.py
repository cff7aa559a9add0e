import secrets

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from calibration.security.key_rate import Protocol
from procedures.keys import bit_store, plan
from procedures.keys.messages import Garbled, Message
from tests.procedures.keys.sides import GAIN, VARIANCE, exchange, messages


@pytest.fixture
def short_words(monkeypatch):
    monkeypatch.setattr(plan, "WORD_BITS", 13000)


def test_the_keys_are_equal_fresh_and_within_what_the_true_channel_allows(tmp_path, monkeypatch):
    monkeypatch.setattr(bit_store, "_MEMORY_BYTES", 100)
    (hers, his), _, transcript = exchange(tmp_path, [1.01] * 4)
    assert hers == his != exchange(tmp_path, [1.01] * 4)[0][0]
    holevo = Protocol(False, 1, 0, 1).holevo_bound(VARIANCE, 2 * GAIN**2, 0.01 / GAIN**2)
    leak = sum(message["leak_bits"] for message in messages(transcript))
    assert 1000 < 8 * len(his) < 48000 - leak - 8000 * holevo.sum()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("noises", [[1.12] * 4, [1.1, 1.1, 1.1, 1.5]])
def test_the_bound_on_the_eavesdropper_follows_the_data_and_not_the_plan(tmp_path, noises):
    found, protocol = exchange(tmp_path, noises)[1].estimate, Protocol(False, 1, 0, 1)

    def holevo_bits(added):
        return 2000 * protocol.holevo_bound(VARIANCE, 2 * GAIN**2, added / GAIN**2).sum()

    planned, true = 4 * holevo_bits(0.04), sum(holevo_bits(noise - 1) for noise in noises)
    assert 1.2 * planned < true < planned + found.score_bits + 3 * found.sigma_bits


def test_bob_gives_up_once_parity_has_used_up_the_key(tmp_path, short_words):
    reason, _, transcript = exchange(tmp_path, [300] * 4, most_extra_bits=500)
    assert "noisier than the pilots" in reason
    assert "word" not in {message["kind"] for message in messages(transcript)}


def test_noise_that_the_plan_does_not_know_costs_parity_and_then_whole_words(tmp_path, short_words):
    reason, bob, transcript = exchange(tmp_path, [1, 1.6, 1, 300])
    kinds = [(message["kind"], message["word"]) for message in messages(transcript)]
    assert reason == "too short"
    assert ("parity", 1) in kinds
    assert ("word", 1) not in kinds
    assert ("word", 3) in kinds
    assert bob.words_published == 1


@pytest.mark.parametrize("attacked", [1, 4])
def test_intercept_resend_on_the_data_alone_gives_no_key(tmp_path, attacked):
    noises = [1 + 2 * GAIN**2] * attacked + [1] * (4 - attacked)
    assert exchange(tmp_path, noises)[0] == "too short"


def test_noise_below_the_vacuum_gives_no_key(tmp_path):
    assert "less noise than the vacuum" in exchange(tmp_path, [0.9] * 4)[0]


def test_a_flipped_bit_in_any_message_never_gives_two_different_keys(tmp_path, monkeypatch):
    monkeypatch.setattr(secrets, "token_bytes", lambda count: np.random.default_rng(1).bytes(count))
    rng, flipped = np.random.default_rng(0), []
    keys, _, transcript = exchange(tmp_path)
    assert keys[0] == keys[1]
    kinds = {message["kind"] for message in messages(transcript)}
    for kind, in_data in [(kind, part) for kind in sorted(kinds) for part in (False, True)]:

        def alter(_, encoded, kind=kind, in_data=in_data):
            if f'"{kind}"'.encode() not in encoded[:50] or (kind, in_data) in flipped:
                return encoded
            flipped.append((kind, in_data))
            changed, end = bytearray(encoded), encoded.index(b"\n") + 1
            first, last = (end, len(encoded)) if in_data and encoded[end:] else (0, end)
            changed[rng.integers(first, last)] ^= 1 << rng.integers(8)
            return bytes(changed)

        assert isinstance(exchange(tmp_path, alter=alter)[0], str), kind
    assert len(flipped) == 2 * len(kinds) >= 20


@given(st.binary(max_size=80), st.integers(0, 90))
def test_a_message_is_read_whole_or_refused(data, cut):
    encoded = (message := Message("bob", "parity", data, 3, 1)).encoded()
    assert Message.decoded(encoded) == message
    for wrong in (encoded[: -1 - cut], encoded + b"x", data):
        with pytest.raises(Garbled):
            Message.decoded(wrong)
