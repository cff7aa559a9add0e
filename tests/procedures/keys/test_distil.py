import contextlib
import json
import math
import shutil
import stat
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import special

import labapp
from calibration.estimation.shot_scatter import ShotScatter
from procedures import InputError, open_capture, run
from procedures.capture.writer import CaptureWriter
from procedures.keys import ledger
from procedures.keys.key_files import write_secret
from procedures.keys.key_frames import KeyFrames
from procedures.keys.planning import Planning
from procedures.offline.reprocessing import Replay
from procedures.records import Kind
from tests.procedures.keys.sides import messages
from tests.support import BRIEF, quick_bench

# A link that gives a key from few values.
GOOD = {
    "simulation.loss_db": 0.7,
    "simulation.ripple_db": 0,
    "security.failure_probability": 1e-4,
    "run.frames": 8,
    "run.store_raw": False,
}


@pytest.fixture(scope="module")
def good(tmp_path_factory):
    folder = tmp_path_factory.mktemp("good")
    return [run(quick_bench(GOOD), folder / f"{seed}.h5", seed) for seed in (1, 2)]


def entropy(gap, product):
    larger = (np.sqrt(gap**2 + 4 * product) + abs(gap)) / 2
    photons = (np.array([larger, product / larger]) - 1) / 2
    return np.sum(special.xlogy(photons + 1, photons + 1) - special.xlogy(photons, photons), 0)


def checked_length(terms):
    """The manual's formula, from the JSON alone."""
    r = {name: np.array(value) for name, value in terms["reference"].items()}
    eta, v, c, eps = r["efficiency"], r["variance"], r["leak"], terms["each_epsilon"]
    passed, h = 2 * r["gain"] ** 2 / eta, (2 + 2 * r["electronic_noise"]) / eta - 1
    a, b = 1 + v * (1 + c), 1 + passed * v + 2 * r["added_noise"] / eta
    p = a * b - passed * (a**2 - 1) / (1 + c)
    nats = entropy(a - b, p) - entropy(((a - b) * h + p - 1) / (b + h), (a + p * h) / (b + h))
    n, z = 2 * r["symbols"].sum(), math.sqrt(2 * math.log(1 / eps))
    known = r["symbols"] @ nats / math.log(2) + terms["score_bits"] + z * terms["sigma_bits"]
    known += terms["leak_ec_bits"] + terms["leak_other_bits"] + 2 * math.log2(1 / (2 * eps))
    return n - known - 4 * math.log2(18) * math.sqrt(n / 8 * math.log2(2 / eps**2))


def test_two_captures_give_one_key_that_a_checker_can_follow(good, cli, tmp_path):
    before = Path(good[0].capture).read_bytes()
    outcome = cli("distil", good[0].capture, good[1].capture, "-o", "keys", "--json")
    found, folder = outcome.json, tmp_path / "keys"
    key, transcript = (folder / "bob.key").read_bytes(), (folder / "transcript.bin").read_bytes()
    assert (outcome.status, found["secret"], found["frames"]) == (0, False, 16)
    assert "seed" in found["why_not_secret"]
    assert key == (folder / "alice.key").read_bytes()
    assert 8 * len(key) == found["key_bits"] > 20_000
    assert abs(np.unpackbits(np.frombuffer(key, "u1")).mean() - 0.5) < 2.5 / math.sqrt(8 * len(key))
    assert {stat.S_IMODE(path.stat().st_mode) for path in folder.glob("*.key")} == {0o600}
    assert json.loads((folder / "result.json").read_text()) == found
    assert key[:16] not in transcript
    assert key[:8].hex() not in outcome.out + outcome.err
    assert 0 <= checked_length(found["length"]) - found["key_bits"] < 8
    assert found["leak_bits"] == sum(message["leak_bits"] for message in messages(transcript))
    free = "plan", "rotations", "poll", "check_seed", "hash_seed", "seal"
    told = [message for message in messages(transcript) if message["kind"] not in free]
    assert all(8 * message["bytes"] - message["leak_bits"] < 8 for message in told)
    assert 0.75 < found["efficiency"] < 0.9
    assert good[0].frames_for_key <= 16

    again = cli("distil", shutil.copy(good[0].capture, "copy.h5"), "-o", "again")
    assert (again.status, (tmp_path / "again").exists()) == (2, False)
    assert "already used" in again.err
    assert "never overwritten" in cli("distil", good[0].capture, "-o", "keys").err
    assert (tmp_path / "copy.h5").read_bytes() == before


def test_an_interrupted_try_counts_and_leaves_no_key(good, tmp_path):
    def interrupt(_, stage):
        if stage == "Reconciling":
            raise KeyboardInterrupt

    paths = [each.capture for each in good]
    with pytest.raises(KeyboardInterrupt):
        labapp.distil(paths, tmp_path / "keys", progress=interrupt)
    assert [path.name for path in (tmp_path / "keys").iterdir()] == ["transcript.bin"]
    with pytest.raises(InputError, match="already used"):
        labapp.distil(paths[1], tmp_path / "more")


def test_a_short_capture_is_told_its_frames_and_stays_unspent(quick_run, cli, tmp_path):
    for _ in range(2):
        outcome = cli("distil", quick_run.capture, "-o", "keys", "--json")
        assert (outcome.status, outcome.json["key_bits"]) == (1, 0)
    # By the reference table, 2 dB needs some 7000 symbols of each sub-channel; a frame has 280.
    assert 20 < outcome.json["frames_needed"] == quick_run.frames_for_key < 50
    assert (
        f"about {quick_run.frames_for_key} in all would do" in cli("distil", quick_run.capture).out
    )
    assert not list(tmp_path.iterdir())


def test_one_waveform_in_two_captures_gives_no_key(good, tmp_path):
    found = labapp.distil([good[0].capture] * 2, tmp_path)
    assert "more than once" in found.reason
    assert not found.frames_spent


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"simulation.attack": "intercept-resend"}, "too noisy or under attack"),
        ({"transmitter.modulation_variance": 25, "simulation.excess_noise": 0}, "V_A of"),
        ({"receiver.kind": "homodyne"}, "one basis for a whole frame"),
    ],
)
def test_a_link_without_a_key_says_why_before_anything_is_spent(tmp_path, settings, reason):
    result = run(quick_bench(BRIEF | settings), tmp_path / "run.h5", 3)
    found = labapp.distil(result.capture, tmp_path / "keys")
    assert reason in found.reason
    assert (found.frames_spent, found.frames_needed, result.frames_for_key) == (False, None, None)
    assert not (tmp_path / "keys").exists()


def test_an_attack_on_the_last_frames_is_not_taken_for_a_short_capture(good, tmp_path):
    with open_capture(good[0].capture) as capture:
        start_s = capture.record(len(capture) - 4).time_s - 0.01
    attack = {"simulation.attack": "intercept-resend", "simulation.attack_start_s": start_s}
    result = run(quick_bench(GOOD | attack), tmp_path / "run.h5", 1)
    found = labapp.distil(result.capture, tmp_path / "keys")
    assert (result.frames_for_key, found.frames_needed, found.key_bits) == (None, None, 0)
    assert "under attack" in found.reason


def test_noisy_frames_are_named_beside_the_frames_that_would_do(good, cli, tmp_path):
    with open_capture(good[0].capture) as capture:
        start_s = capture.record(len(capture) - 2).time_s - 0.01
    attack = {"simulation.attack": "intercept-resend", "simulation.attack_start_s": start_s}
    settings = GOOD | attack | {"simulation.loss_db": 0.3, "transmitter.modulation_variance": 3}
    outcome = cli("distil", run(quick_bench(settings), tmp_path / "run.h5", 1).capture)
    assert (outcome.status, "attack" in outcome.out) == (1, True)
    assert "The link changed" in outcome.out


def test_a_stated_error_and_a_corrected_tap_reach_the_key(good, tmp_path):
    settings = {"power_meter.tap_db": 29.9, "detector.shot_noise_error": 1e-3}
    found = labapp.distil([each.capture for each in good], tmp_path, settings=settings)
    assert found.length["doubts"]["noise"] > 1e-3
    variance = np.mean(found.length["reference"]["variance"]) / found.length["corner"]["variance"]
    assert variance == pytest.approx(good[0].modulation_variance * 10**0.01, rel=2e-3)


def copied(result, path, origin, frames=99, has_response=True):
    """Return a copy of a simulated capture that passes for one of another origin."""
    with open_capture(result.capture) as capture:
        copy = CaptureWriter(path, replace(capture.setup, origin=origin))
        data = [n for n in range(len(capture)) if capture.kind(n) is Kind.DATA]
        for number in range(data[frames - 1] + 1 if frames < len(data) else len(capture)):
            record = capture.record(number)
            if record.sent and not has_response:
                record = replace(record, sent=replace(record.sent, response=None))
            copy.append(record, capture.reception(number))
        copy.close("finished")
    return path


def test_real_instruments_give_no_key_until_their_errors_are_stated(good, tmp_path):
    paths = [copied(each, tmp_path / f"{n}.h5", "instruments") for n, each in enumerate(good)]
    stated = {"power_meter.relative_error": 1e-3}
    refused = labapp.distil(paths, tmp_path, settings=stated)
    assert (refused.key_bits, refused.frames_spent) == (0, False)
    assert "detector.efficiency_stderr" in refused.reason
    assert "detector.shot_noise_error" in refused.reason
    assert "power_meter" not in refused.reason
    stated |= {"detector.efficiency_stderr": 1e-3, "detector.shot_noise_error": 0}
    found = labapp.distil(paths, tmp_path, settings=stated)
    assert found.key_bits > 0
    assert sum("as you stated" in text for text in found.assumptions) == 1
    with pytest.raises(InputError, match=r"no part.*detector.efficiency_stderr"):
        labapp.distil(paths, tmp_path / "more", settings={"security.beta": 0.9})


def test_a_capture_below_the_vacuum_cannot_cancel_anothers_noise(good, tmp_path):
    settings = GOOD | {"simulation.lo_shot_excess": 0.03, "run.frames": 4}
    result = run(quick_bench(settings), tmp_path / "low.h5", 5)
    found = labapp.distil([good[0].capture, result.capture], tmp_path / "keys")
    assert "low.h5" in found.reason
    assert "less noise than the vacuum" in found.reason
    assert (found.frames_spent, result.frames_for_key) == (False, None)


def planning(paths, last_settings=()):
    with contextlib.ExitStack() as held:
        *others, last = (held.enter_context(open_capture(path)) for path in paths)
        replays = [*map(Replay, others), Replay(last, last_settings)]
        return Planning([KeyFrames(each, None, lambda _: None) for each in replays]).expected


def test_a_short_captures_own_error_counts_with_its_share_of_the_frames(good, tmp_path):
    paths = good[0].capture, copied(good[1], tmp_path / "short.h5", "simulated", frames=1)
    rest, found = (planning(paths, {"detector.shot_noise_error": e}).doubts for e in (0, 0.05))
    assert math.sqrt(found.noise**2 - rest.noise**2) == pytest.approx(0.05 / 9, rel=0.05)


def test_a_short_capture_adds_to_a_pool_and_the_errors_fall_as_in_one_run(good, tmp_path):
    short = copied(good[1], tmp_path / "short.h5", "simulated", frames=2)
    one, more, two = (planning([good[0].capture, *own]) for own in ([], [short], [good[1].capture]))
    assert one.key_bits() < more.key_bits() < two.key_bits()
    assert two.doubts.noise < one.doubts.noise / 2**0.5
    assert two.doubts.gain < one.doubts.gain


def test_imports_need_their_power_and_share_one_shot_noise_record(good, tmp_path):
    bare = copied(good[0], tmp_path / "bare.h5", "import", 1, has_response=False)
    stated = {"power_meter.relative_error": 1e-3, "detector.shot_noise_error": 1e-3}
    assert "--power" in labapp.distil(bare, tmp_path, settings=stated).reason
    paths = [copied(each, tmp_path / f"{n}.h5", "import", 1) for n, each in enumerate(good)]
    assert "detector.shot_noise_error" in labapp.distil(paths, tmp_path).reason
    with open_capture(paths[0]) as one, open_capture(paths[1]) as two:
        each = [KeyFrames(Replay(c, stated), None, lambda _: None) for c in (one, two)]
    alone, both = (Planning(own).expected.link.shot_per_data[0] for own in (each[:1], each))
    assert both == pytest.approx(alone / 2)


def test_few_records_allow_a_wide_scatter_of_the_lo():
    """With 10 degrees of freedom, 1% of chi-squared values lie below 2.558."""
    scatter = ShotScatter(has_times=False)
    assert scatter.upper_limit() == math.inf
    for step in (1, -1) * 5 + (0,):
        scatter.add(1 + 1e-3 * step, 1e-6, 0)
    assert scatter.excess < 1e-8
    assert scatter.upper_limit() == pytest.approx(1e-3 * math.sqrt(10 / 2.558 - 1), rel=1e-3)


def test_the_ledger_marks_all_frames_or_none_and_never_passes_for_empty():
    ledger.spend(["a"])
    with pytest.raises(InputError, match="1 of these 2"):
        ledger.spend(["b", "a"])
    ledger.spend(["b"])
    ledger.ledger_path().write_bytes(b"not a database" * 99)
    with pytest.raises(InputError, match="cannot be used"):
        ledger.check_unspent(["c"])


def test_a_secret_appears_whole_or_not_at_all(tmp_path):
    def pieces(meanwhile):
        yield b"half"
        meanwhile()

    with pytest.raises(ZeroDivisionError):
        write_secret(tmp_path / "a.key", pieces(lambda: 1 / 0))
    assert not list(tmp_path.iterdir())
    with pytest.raises(InputError, match="never overwritten"):
        write_secret(tmp_path / "a.key", pieces(lambda: (tmp_path / "a.key").write_text("first")))
    assert [path.read_text() for path in tmp_path.iterdir()] == ["first"]


def test_keyrate_gives_the_reference_length(cli):
    flags = "--va 5.7 --transmittance 0.63 --excess-noise 0.006 --efficiency 0.7 --beta 0.9 --json"
    flags += f" --electronic-noise 0.084 --leak 0.0625 --block-length {113 * 32 * 1730}"
    assert abs(cli("keyrate", *flags.split()).json["key_bits"] - 1_070_334) <= 2
    assert cli("keyrate", *flags.split(), "--va-error", 0.01).json["key_bits"] < 1_000_000


def test_keyrate_promises_no_more_than_a_code_can_reach(cli):
    """With groups of eight values, a perfect code reaches 0.907 at 2 dB."""
    link = (
        "--excess-noise 0.006 --efficiency 0.7 --electronic-noise 0.084 --block-length 1e8 --json"
    )
    usual = "keyrate", "--va", 5.7, "--transmittance", 0.63, *link.split()
    assert cli(*usual, "--beta", 1).json["composable_beta"] == pytest.approx(0.907, abs=1e-3)
    assert cli(*usual).json["composable_beta"] == pytest.approx(0.873, abs=5e-3)
    bright = cli("keyrate", "--va", 40, "--transmittance", 0.95, *link.split(), "--beta", 1).json
    assert bright["composable_rate"] < 2 - bright["holevo_bound"]
