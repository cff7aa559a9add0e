from pathlib import Path

import pytest

from tests.support import QUICK, set_flags

FLAGS = (*set_flags(QUICK), "--frames", 1, "--seed", 1, "-o", "scan")


def test_a_failed_point_is_named_and_the_sweep_goes_on(cli):
    # The first beat lies outside the receiver's search, and the LO may not follow.
    fixed = "--set", "lo_laser.tuning_range_hz=0"
    done = cli("sweep", "simulation.beat_error_hz", "-2e8", "-1e6", *FLAGS, *fixed, "--json")
    assert done.status == 1
    assert "Point 1, simulation.beat_error_hz = -200000000.0: The receiver locked to no" in done.err
    failed, good = done.json["points"]
    assert (failed["status"], failed["transmittance"]) == ("failed", None)
    assert (good["status"], good["simulation.beat_error_hz"]) == ("finished", -1e6)


def test_text_is_swept_and_the_same_command_measures_nothing_twice(cli):
    first, again = (cli("sweep", "run.note", "=1+1", *FLAGS) for _ in range(2))
    assert first.status == again.status == 0
    assert " ± " in first.out
    assert again.out == first.out
    assert [path.name for path in Path("scan").glob("*.h5")] == ["point-0001.h5"]
    assert Path("scan/sweep.csv").read_text().splitlines()[1].startswith("1,'=1+1,finished,")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (("run.note", "a", "--frmes", 2), "--frmes"),
        (("pilots.power_db", "-3:30:2"), "Point 2, pilots.power_db = 30"),
        (("receiver.kind", "homodyne", "radio"), "Point 2, receiver.kind = radio"),
    ],
)
def test_bad_input_makes_no_folder(cli, words, message):
    refused = cli("sweep", *words, *FLAGS)
    assert refused.status == 2
    assert message in refused.err
    assert not Path("scan").exists()
