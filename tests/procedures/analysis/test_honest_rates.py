"""Rates and live figures that do not promise more than the link gives."""

import functools
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from calibration.security.key_rate import Protocol
from instruments.simulated import channel
from labapp.wording import result_rows, status_line
from procedures import load_bench, open_capture, reprocess, run
from procedures.acquisition.simulation import as_served, simulate
from procedures.analysis.summary import summarise
from procedures.base import perform
from procedures.monitoring import Monitor
from procedures.offline.importing import import_traces
from procedures.offline.reprocessing import Replay
from procedures.offline.waveform import export_waveform
from tests.support import QUICK, quick_bench

DATA = Path(__file__).parents[3] / "data"
RATES = "key_rate_bps", "key_rate_low_bps", "finite_key_rate_bps"
NOISY = list(range(63, 78))
CLEAR = {"simulation.loss_db": 0.3, "run.frames": 4, "run.store_raw": False}


def warned(result, *words):
    return any(all(word in warning for word in words) for warning in result.warnings)


@pytest.fixture(scope="module")
def clear_run(tmp_path_factory):
    result = run(quick_bench(CLEAR), tmp_path_factory.mktemp("clear") / "run.h5", seed=1)
    assert 0 < result.finite_key_rate_bps < result.key_rate_low_bps < result.key_rate_bps
    return result


STATED = {
    "detector.efficiency_stderr": 0.03,
    "power_meter.relative_error": 0.03,
    "detector.shot_noise_error": 0.002,
    "detector.intensity_noise_stderr": 0.03,
}


@settings(max_examples=12)
@given(st.lists(st.floats(0, 1), min_size=4, max_size=4), st.sampled_from([*STATED, None]))
def test_no_stated_error_raises_a_rate(clear_run, shares, key):
    stated = {name: top * share for (name, top), share in zip(STATED.items(), shares, strict=True)}
    stated["detector.intensity_noise"] = 0.0
    more = {key: 2 * stated[key] + 1e-3} if key else {"security.failure_probability": 1e-14}
    first, second = (reprocess(clear_run.capture, each) for each in (stated, stated | more))
    for name in RATES:
        assert getattr(second, name) <= getattr(first, name) * (1 + 1e-7), name


def test_the_low_end_is_the_rate_at_more_noise(quick_run):
    used = quick_run.column("selected")
    variance, passed = (quick_run.column(n)[used] for n in ("modulation_variance", "transmittance"))
    protocol = Protocol(False, 0.7, quick_run.electronic_noise, 0.95, leak=1 / 16 + 1e-4)
    noise = max(quick_run.excess_noise, 0)
    best, low = (
        protocol.rate(variance, passed, noise + z * quick_run.excess_noise_stderr).clip(0).sum()
        for z in (0, 1.96)
    )
    assert quick_run.key_rate_low_bps / quick_run.key_rate_bps == pytest.approx(
        low / best, rel=0.02
    )
    (user,) = quick_run.users
    assert (user.key_rate_bps_stderr, user.key_rate_low_bps) == (
        quick_run.key_rate_bps_stderr,
        quick_run.key_rate_low_bps,
    )


def test_a_rate_that_may_be_nothing_is_not_resolved(tmp_path, cli):
    result = run(quick_bench({"simulation.loss_db": 10}), tmp_path / "far.h5", seed=2)
    assert result.excess_noise < 0.03  # the closed form below diverges where the rate ends
    assert result.key_rate_low_bps == 0 < result.key_rate_bps
    assert warned(result, "not resolved", f"about {result.frames_to_resolve} data frames")
    # The rate ends at 0.09 SNU here, and the error falls as the root of the frames.
    needed = 2 * (1.96 * result.excess_noise_stderr / (0.09 - max(result.excess_noise, 0))) ** 2
    assert result.frames_to_resolve == pytest.approx(needed, rel=0.5)
    assert dict(result_rows(result))["Key rate"].startswith("not resolved")
    assert "key not resolved" in status_line(result)
    assert cli("report", result.capture, "-o", "far.html").status == 0
    page = Path("far.html").read_text()
    assert all(words in page for words in ("not resolved", "not secret", "image band"))


def test_a_link_that_surely_has_no_key_asks_for_no_more_frames(tmp_path):
    result = run(quick_bench({"simulation.excess_noise": 1}), tmp_path / "run.h5", seed=1)
    assert (result.key_rate_low_bps, result.frames_to_resolve) == (0, None)
    assert warned(result, "not resolved", "no key even")


def test_homodyne_has_no_finite_size_rate(tmp_path):
    settings = {"receiver.kind": "homodyne", "simulation.iq_gain_error": 0.04}
    result = run(quick_bench(CLEAR | settings), tmp_path / "run.h5", seed=2)
    assert not result.link_changed  # though x and p differ
    assert min(result.homodyne.x_frames, result.homodyne.p_frames) > 0
    assert result.finite_key_rate_bps == 0 < result.key_rate_low_bps
    assert warned(result, "one basis", "projection")
    assert "projection" in dict(result_rows(result))["Key rate"]
    assert not any("image band" in text for text in result.assumptions)


@pytest.fixture(scope="module")
def play(link, tmp_path_factory):
    """Return a function that gives an unseeded waveform, and the records of so many plays of it."""
    folder = tmp_path_factory.mktemp("played")
    export = export_waveform(load_bench(), folder / "frame")
    played, samples = folder / "played.sigmf-meta", np.fromfile(export.files[1], "<c8")
    played.write_text(Path(export.files[0]).read_text())

    @functools.lru_cache(maxsize=1)
    def call(plays):
        np.tile(samples, plays).tofile(played.with_suffix(".sigmf-data"))
        return export, link.record(played, link.Link(loss_db=0.2, excess_noise=0.0, seed=3))

    return call


@pytest.mark.parametrize(("plays", "recorded"), [(1, 1.2), (3, 1.9), (3, 2.9)])
def test_a_waveform_played_again_has_no_finite_size_rate(play, tmp_path, plays, recorded):
    export, records = play(plays)
    frame = Path(export.files[0])
    files, length = [], export.duration_s * 2.5e9
    for name, volts in records.items():
        np.save(path := tmp_path / f"{name}.npy", volts[: int(recorded * length)])
        files.append([path])
    result = import_traces(frame, *files, tmp_path / "link.h5", 2.5e9)
    assert (result.frames, result.seeded, result.secret) == (int(recorded), False, True)
    assert result.key_rate_low_bps > 0
    assert (result.finite_key_rate_bps > 0) == (plays == 1)
    assert warned(result, "more than once", "projection") == (plays > 1)


def test_an_attack_that_spares_the_pilots_earns_its_subchannels_nothing(clear_run):
    attacked, rng = slice(20, 24), np.random.default_rng(1)
    with open_capture(clear_run.capture) as capture:
        replay, head = Replay(capture), capture.setup.plan.known_symbols
        for number in range(len(capture)):
            record, reception = replay.receive(number)
            if record.kind.name == "DATA":
                data = reception.quadratures[0, head:, attacked]
                # About 0.8 SNU at the channel's input.
                data += 0.3 * data.std() * (rng.normal(size=(*data.shape, 2)) @ [0.7, 0.7j])
            replay.analysis.add(record, reception)
    result = summarise(replay.analysis)
    assert not result.column("key_rate")[attacked].any()
    assert not result.column("finite_key_rate")[attacked].any()
    others = slice(30, 60)
    assert result.column("key_rate")[others] == pytest.approx(
        clear_run.column("key_rate")[others], rel=0.05
    )


def test_four_users_drop_the_whole_noisy_band(tmp_path):
    result = run(load_bench(DATA / "four-users.toml", QUICK), tmp_path / "four.h5", seed=1)
    assert not result.column("selected")[NOISY].any()


def test_a_seeded_run_is_marked_as_not_secret(quick_run):
    assert (quick_run.seeded, quick_run.secret) == (True, False)
    with h5py.File(quick_run.capture) as file:
        assert (file.attrs["seeded"], file.attrs["secret"]) == (1, 0)
    assert reprocess(DATA / "capture-v1.h5").seeded is True


def test_a_run_against_served_twins_is_marked_as_simulated(tmp_path):
    bench = quick_bench({"run.frames": 1})
    served = simulate(bench)
    try:
        result = run(as_served(bench, served), tmp_path / "run.h5")
    finally:
        served.close()
    assert (result.origin, result.seeded, result.secret) == ("simulated", False, False)


def followed(folder, settings, frames, changes, path=None):
    """Return a monitor, and its result after each frame. `changes` holds the link's, by frame."""
    bench = load_bench(path, QUICK | settings | {"simulation.seed": 4, "run.store_raw": False})
    monitor, results = Monitor(bench, folder, 4, frames), []
    follow = monitor.data_frame

    def data_frame(steps):
        results.append(monitor.result)
        if monitor.frames in changes:
            monitor.change_link(**changes[monitor.frames])
        return follow(steps)

    monitor.data_frame = data_frame
    perform(monitor)
    return monitor, [*results[1:], monitor.result]


def true_transmittance(monitor, result):
    used_hz = result.column("frequency_hz")[result.column("selected")]
    return channel.transmittance(monitor.rig.simulated.world.truth, used_hz).mean()


def test_the_monitor_shows_a_step_at_once_and_the_file_says_that_it_changed(tmp_path):
    monitor, results = followed(tmp_path, {"simulation.loss_db": 3}, 13, {8: {"loss_db": 6}})
    for result in results[8:]:
        error = result.transmittance - true_transmittance(monitor, result)
        assert abs(error) < 3.5 * result.transmittance_stderr < 0.015
        assert not result.link_changed
    assert (results[7].window_frames, results[8].window_frames) == (None, 1)
    assert "the last 1 of 9 frames" in status_line(results[8])
    (alarm,) = [alarm for alarm in monitor.alarms if alarm.kind == "loss"]
    assert "risen by 3.0" in alarm.message or "risen by 2.9" in alarm.message

    whole = reprocess(monitor.captures[0])
    assert whole.link_changed
    assert warned(whole, "link changed")
    assert whole.transmittance_stderr == pytest.approx(0.25 * (8 * 5) ** 0.5 / 13, rel=0.1)
    assert whole.key_rate_low_bps < results[7].key_rate_low_bps


def test_a_steady_link_fills_its_window_and_raises_nothing(tmp_path):
    monitor, results = followed(tmp_path, {"monitor.window_frames": 5}, 12, {})
    assert [result.window_frames for result in results] == [None] * 5 + [5] * 7
    assert [alarm.kind for alarm in monitor.alarms] == ["excess_noise"]  # the noisy band, dropped
    assert results[-1].transmittance_stderr == pytest.approx(results[4].transmittance_stderr, 0.05)
    assert not reprocess(monitor.captures[0]).link_changed


def test_a_drift_does_not_leave_the_monitor_behind(tmp_path):
    rising = {n: {"excess_noise": 0.005 + 0.01 * n, "loss_db": 1 + 0.01 * n} for n in range(24)}
    monitor, results = followed(tmp_path, {"simulation.loss_db": 1}, 24, rising)
    for n, result in list(enumerate(results))[12:]:
        assert 0.006 + 0.01 * n - result.excess_noise < 4 * result.excess_noise_stderr
    assert reprocess(monitor.captures[0]).link_changed


def test_each_users_link_changes_on_its_own(tmp_path):
    steps = {4: {"user_loss_db": (0, 1, 2, 7), "user_excess_noise": (0.6, 0, 0, 0)}}
    single = {"detection.mode": "single", "simulation.noisy_band_excess": 0}
    monitor, _ = followed(tmp_path, single, 8, steps, DATA / "four-users.toml")
    alarms = {alarm.kind: alarm for alarm in monitor.alarms}
    assert alarms["loss"].value == pytest.approx(3, abs=0.4)
    north, east, _, west = reprocess(monitor.captures[0]).users
    assert set(alarms["excess_noise"].subchannels) >= set(range(20))
    assert west.transmittance_stderr == pytest.approx(west.transmittance / 3, rel=0.2)
    assert east.transmittance_stderr < 0.02 * east.transmittance
    assert north.key_rate_low_bps == 0


def test_a_step_of_loss_between_two_files_raises_the_alarm(tmp_path):
    monitor, _ = followed(tmp_path, {"monitor.recalibrate_s": 0.01}, 2, {1: {"loss_db": 5}})
    assert len(monitor.captures) == 2
    assert [round(alarm.value) for alarm in monitor.alarms if alarm.kind == "loss"] == [3]


def test_a_faint_steady_link_has_not_changed(tmp_path):
    faint = {"simulation.noisy_band_excess": 0, "simulation.loss_db": 14, "run.frames": 40}
    bench = quick_bench(faint | {"run.store_raw": False})
    assert not run(bench, tmp_path / "run.h5", seed=14).link_changed


def test_no_stated_error_earns_a_rate_for_a_transmittance_above_one(clear_run):
    wrong = {"detector.efficiency": 0.6, "detector.efficiency_stderr": 0.05}
    result = reprocess(clear_run.capture, wrong)
    assert np.isnan(result.key_rate_bps)
    assert warned(result, "above 1")


def test_a_dark_link_has_no_figures(tmp_path):
    _, results = followed(tmp_path, {}, 7, {2: {"loss_db": 90}})
    assert results[1].measured
    assert not results[-1].measured
    assert np.isnan(results[-1].key_rate_bps)


@pytest.mark.parametrize("band_hz", [(0.0, 1e12), (100e6, 130e6)])
def test_the_monitor_recovers_from_an_attack(tmp_path, band_hz):
    attack = {2: {"attack": "intercept-resend", "attack_band_hz": band_hz}, 8: {"attack": "none"}}
    link = {"simulation.loss_db": 6, "frame.duration_s": 5e-4}
    _, results = followed(tmp_path, link, 18, attack)
    assert results[6].column("key_rate_bps")[12:26][results[6].column("selected")[12:26]].sum() == 0
    assert np.flatnonzero(~results[-1].column("selected")).tolist() == NOISY
    assert results[-1].key_rate_bps > 0
    assert not any(alarm.active for alarm in results[-1].alarms)
