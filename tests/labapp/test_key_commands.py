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


PLANNED = "keyrate", "--va", 5, "--excess-noise", 0.01, "--efficiency", 0.7


def test_keyrate_plans_a_block_and_a_curve(cli):
    short, long = (
        cli(*PLANNED, "--transmittance", 0.1, "--block-length", n, "--json").json
        for n in (1e5, 1e18)
    )
    assert short["finite_rate"] < 0 < long["finite_rate"]
    assert long["finite_rate"] == pytest.approx(long["rate"] / 2, rel=1e-3)
    curve = cli(*PLANNED, "--max-loss-db", 20, "--block-length", 1e18, "--json").json["curve"]
    assert [point["loss_db"] for point in curve] == list(range(21))
    assert curve[10] == pytest.approx(long | {"loss_db": 10})
    table = cli(*PLANNED, "--max-loss-db", 20, "--block-length", 1e7).out.splitlines()
    assert ("no key" in table[1], "no key" in table[-1]) == (False, True)


@pytest.mark.parametrize(
    ("flags", "words"),
    [((), "--transmittance"), (("--max-loss-db", 10, "--block-length", "nan"), "--block-length")],
)
def test_keyrate_names_what_it_lacks(cli, flags, words):
    done = cli(*PLANNED, *flags)
    assert (done.status, words in done.err) == (2, True)
