import pytest

from tests.support import QUICK, set_flags

CHANNEL = "--va", 1e6, "--transmittance", 0.5, "--excess-noise", 0


def test_keyrate(cli):
    found = cli("keyrate", *CHANNEL, "--beta", 1, "--detection", "homodyne", "--json").json
    assert found["rate"] == pytest.approx(0.5, abs=1e-5)
    assert found["rate"] == pytest.approx(found["mutual_information"] - found["holevo_bound"])


@pytest.mark.parametrize("bad", [("--transmittance", 1.2), ("--beta", "nan"), ("--va", 0)])
def test_keyrate_names_an_impossible_flag(cli, bad):
    outcome = cli("keyrate", *CHANNEL, *bad)
    assert outcome.status == 2
    assert bad[0] in outcome.err


def test_monitor(cli):
    outcome = cli("monitor", "--frames", 1, "--seed", 1, "-o", "day", "--json", *set_flags(QUICK))
    assert outcome.status == 0
    assert outcome.json["result"]["frames"] == 1
    assert "sub-channels 63-77" in outcome.json["alarms"][0]["message"]
    assert outcome.err.count("Cleared alarm: Sub-channels 63-77") == 1
