import shutil

import pytest
from hypothesis import given
from hypothesis import strategies as st

from procedures import InputError
from procedures.bench.stations import parse_address
from procedures.keys.pairing import OneTimeSeal, Pairing, first_common, pair


def test_a_one_time_key_is_gone_from_the_disk_before_it_is_given(tmp_path):
    pair(hers := tmp_path / "hers")
    his = shutil.copy(hers, tmp_path / "his")
    first, second, *_ = Pairing(hers).unspent()
    Pairing(hers).spend(first, "a1")  # and Bob is killed before he hears of it
    assert first_common(Pairing(hers).unspent(), Pairing(his).unspent()) == (second, 2)
    with pytest.raises(InputError):
        Pairing(hers).spend(first, "a2")
    with pytest.raises(InputError, match="labapp pair"):
        first_common([first], [second])


def test_the_seal_is_poly1305():
    """The test vector of RFC 8439, section 2.5.2."""
    key = bytes.fromhex("85d6be7857556d337f4452fe42d506a80103808afb0db2fd4abff6af4149f51b")
    seal = OneTimeSeal(key + key[::-1])
    seal.update(b"Cryptographic Forum "), seal.update(b"Research Group")
    assert seal.tag("bob").hex() == "a8061dc1305136c6c22b8baf0c0127a9" != seal.tag("alice").hex()


def test_a_damaged_secret_is_refused_without_being_shown(tmp_path):
    pair(path := tmp_path / "secret")
    key, text = Pairing(path).message_key, path.read_text()
    path.write_text(text.replace("\n", "\r\n"), "utf-16")
    assert Pairing(path).message_key == key
    path.write_text(text.replace(key.hex(), key.hex() + "0"))
    with pytest.raises(InputError, match="damaged") as refusal:
        Pairing(path)
    assert key.hex()[:8] not in str(refusal.value)


@given(st.text(max_size=12))
def test_an_address_is_read_or_refused(text):
    assert parse_address("8000", "") == parse_address(":8000", "") == ("127.0.0.1", 8000)
    assert parse_address("[::1]:9", "") == ("::1", 9)
    try:
        host, port = parse_address(text, "--alice")
    except InputError:
        return
    assert host
    assert 0 <= port < 65536
