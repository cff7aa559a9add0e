"""The reference's awkward files, each against the values or the cause in its manifest."""

import json

import pytest

CASES = 25


@pytest.mark.parametrize("number", range(CASES))
def test_awkward_file(cli, reference, number):
    folder = reference / "awkward-files"
    entries = json.loads((folder / "manifest.json").read_text())
    assert len(entries) == CASES
    entry = entries[number]
    outcome = cli("inspect", folder / entry["file"], "--json")
    if "refuse" in entry:
        message = " ".join(outcome.err.split()).partition(entry["file"])[2]
        assert (outcome.status, entry["refuse"] in message) == (2, True), outcome.err
        assert "decimal" not in message
        return
    assert outcome.status == 0, outcome.err
    found = json.loads(outcome.out)
    first = found["channels"][0]
    assert [len(found["channels"]), found["segments"], found["samples"]] == [
        entry[key] for key in ("channels", "segments", "samples")
    ], entry["file"]
    assert [found["sample_interval_s"], first["mean"], first["std"]] == pytest.approx(
        [entry[key] for key in ("dt", "mean", "std")], rel=1e-7, abs=0
    ), entry["file"]
