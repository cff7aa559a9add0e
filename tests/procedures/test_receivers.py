"""Every receiver and detector in a real run, and again from the capture."""

import numpy as np
import pytest

from instruments.simulated import channel
from procedures import InputError, RunError, open_capture, reprocess, run
from procedures.records import Kind
from tests.support import BRIEF, assert_right, quick_bench, rms

KINDS = ["rf-heterodyne", "heterodyne", "homodyne"]
FOUR = {
    "users.links": [
        {"name": "Ada", "dimension": 2, "codewords": 2},
        {"name": "Bo", "dimension": 4, "codewords": 4, "sender": "Second"},
        {"name": "Cy", "dimension": 4, "subchannels": 48},
        {"name": "Di", "dimension": 8},
    ],
    "simulation.user_loss_db": [0, 2, 4, 6],
    "simulation.user_excess_noise": [0, 0, 0.8, 0],
    "simulation.noisy_band_excess": 0,
}


def measured(tmp_path, settings, seed=1):
    bench = quick_bench(settings)
    result = run(bench, tmp_path / "run.h5", seed)
    assert reprocess(result.capture).as_json() == result.as_json()
    assert not result.rejections
    return result, channel.transmittance(bench.simulation, result.column("frequency_hz"))


def assert_as_predicted(words):
    counting = np.sqrt(words.predicted_error_rate / words.blocks)
    spread = np.hypot(counting, words.predicted_error_rate_stderr)
    assert abs(words.error_rate - words.predicted_error_rate) < 4 * spread
    assert words.error_rate_low <= words.error_rate <= words.error_rate_high
    assert words.error_rate_low < words.union_bound + 4 * spread
    assert words.errors > 30


@pytest.mark.parametrize("kind", KINDS)
def test_single_detection(tmp_path, kind):
    settings = {"receiver.kind": kind, "run.frames": 4, "simulation.excess_noise": 0.1}
    result, truth = measured(tmp_path, settings)
    errors = (result.column("transmittance") - truth) / result.column("transmittance_stderr")
    assert 0.7 < rms(errors) < 1.3
    overall = truth[result.column("selected")].mean()
    assert abs(result.transmittance - overall) < 4 * result.transmittance_stderr
    assert abs(result.excess_noise - 0.1) < 4 * result.excess_noise_stderr < 0.09
    single = result.single_detection
    assert single.snr == pytest.approx(single.predicted_snr, rel=0.05)
    if kind == "heterodyne":
        assert result.hybrid.gain_ratio == pytest.approx(0.93, abs=0.02)
        assert result.hybrid.phase_error_rad == pytest.approx(0.07, abs=0.05)
        assert result.hybrid.delay_s == pytest.approx(1.2e-10, abs=4e-11)
    if kind == "homodyne":
        assert min(result.homodyne.x_frames, result.homodyne.p_frames) > 0
        assert result.homodyne.lo_phase_error_rad < 0.03


@pytest.mark.parametrize("kind", KINDS)
def test_collective_detection(tmp_path, kind):
    result, _ = measured(tmp_path, {"receiver.kind": kind, "detection.mode": "collective"})
    assert_as_predicted(result.collective_detection)
    assert result.as_json()["key_rate_bps"] is None


def test_a_badly_matched_hybrid_costs_nothing_once_corrected(tmp_path):
    mismatch = {"gain_ratio": 0.6, "phase_error_rad": -0.4, "delay_s": 1.5e-9}
    settings = {f"simulation.hybrid_{key}": value for key, value in mismatch.items()}
    result, truth = measured(tmp_path, settings | {"receiver.kind": "heterodyne"})
    overall = truth[result.column("selected")].mean()
    assert abs(result.transmittance - overall) < 4 * result.transmittance_stderr
    assert abs(result.excess_noise - 0.007) < 4 * result.excess_noise_stderr


def test_a_phase_shifter_of_the_other_sign_serves_too(tmp_path):
    settings = {"receiver.kind": "homodyne", "lo_phase.v_pi": -3.0, "run.frames": 4}
    assert measured(tmp_path, settings)[0].homodyne.lo_phase_error_rad < 0.03


def test_each_user_has_its_own_loss_and_noise(tmp_path):
    result, truth = measured(tmp_path, FOUR | {"run.frames": 3})
    for user, loss_db, excess in zip(result.users, [0, 2, 4, 6], [0, 0, 0.8, 0], strict=True):
        own = (result.column("user") == user.name) & result.column("selected")
        expected = truth[own].mean() * 10 ** (-loss_db / 10)
        assert abs(user.transmittance - expected) < 4 * user.transmittance_stderr
        assert abs(user.excess_noise - excess - 0.007) < 4 * user.excess_noise_stderr


@pytest.mark.parametrize("sharing", ["bands", "spread"])
def test_each_user_has_its_own_codewords(tmp_path, sharing):
    result, _ = measured(
        tmp_path, FOUR | {"detection.mode": "collective", "users.sharing": sharing}
    )
    for user in result.users:
        assert_as_predicted(user.collective_detection)
    words = result.collective_detection
    if sharing == "bands":
        assert words.decorrelator_error_rate == pytest.approx(words.error_rate, abs=1e-4)
    else:
        others = min(words.decorrelator_error_rate, words.inversion_error_rate)
        assert words.error_rate_high < others


def test_on_a_rippled_link_adapting_beats_one_gain_and_likelihood_beats_inversion(tmp_path):
    link = {
        "simulation.echoes": [{"amplitude": 0.7, "delay_s": 9e-9}],
        "simulation.loss_db": 6,
        "transmitter.modulation_variance": 15,
        "selection.rule": "all",
    }
    single = measured(tmp_path, link)[0].single_detection
    assert single.snr > 1.15 * single.common_gain_snr
    bench = quick_bench(link | {"detection.mode": "collective"})
    words = run(bench, tmp_path / "words.h5", 1).collective_detection
    assert words.inversion_error_rate > 1.5 * words.error_rate_high


def test_a_codebook_file_travels_in_the_capture(tmp_path):
    book = tmp_path / "book.csv"
    book.write_text("My codewords\r\n1,0;0\r\n0;1,5\r\n", "utf-16")
    bench = quick_bench({"detection.mode": "collective", "detection.codebook_file": str(book)})
    result = run(bench, tmp_path / "run.h5", 1)
    assert_as_predicted(result.collective_detection)
    book.unlink()
    assert reprocess(result.capture).as_json() == result.as_json()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1+1i, 2\n3, 4\n1+1j, 2\n", "codewords 1 and 3 are the same"),
        ("1, 2\nnan, 4\n", "NaN"),
        ("1, 2\n", "2 to 1024 rows"),
        ("1, 2\n3\n", "line 2"),
        ("word,a,b\n1,1,1\n2,1,-1\n", "counts the rows"),
    ],
)
def test_a_bad_codebook_is_refused_before_the_run(tmp_path, text, message):
    (tmp_path / "book.csv").write_text(text)
    settings = {"detection.mode": "collective", "detection.codebook_file": f"{tmp_path}/book.csv"}
    with pytest.raises(InputError, match=message):
        run(quick_bench(settings), tmp_path / "run.h5")
    assert not (tmp_path / "run.h5").exists()


def test_the_sliding_window_measures_its_mean_and_each_subcarrier(tmp_path):
    settings = {"pilots.scheme": "window", "pilots.window": 96, "pilots.repeats": 6}
    result, truth = measured(tmp_path, settings | {"selection.rule": "best", "selection.best": 50})
    assert result.column("selected").sum() == 50
    expected = np.convolve(np.sqrt(truth), np.ones(96) / 96, "valid")
    assert rms(np.array(result.pilots.window_gains) / expected - 1) < 0.04
    assert (
        rms((result.column("transmittance") - truth) / result.column("transmittance_stderr")) < 1.3
    )


def test_the_delay_domain_gives_the_best_gains(quick_run):
    truth = np.sqrt(
        channel.transmittance(quick_bench().simulation, quick_run.column("frequency_hz"))
    )
    plain = reprocess(quick_run.capture, ["pilots.estimator=least-squares"])
    # The phase's error is the fit's alone; the gain's also holds that of the shot-noise unit.
    assert rms(quick_run.column("phase_rad_stderr")) < 0.45 * rms(plain.column("phase_rad_stderr"))
    assert rms(quick_run.column("gain") - truth) < rms(plain.column("gain") - truth)


@pytest.mark.parametrize(("fade_db", "phases"), [(0, 1), (4, 2)])
def test_the_pilot_phase_is_repeated_when_the_gains_move(tmp_path, fade_db, phases):
    settings = {"simulation.fade_db": fade_db, "simulation.fade_period_s": 3, "run.frames": 5}
    result, _ = measured(tmp_path, settings)
    with open_capture(result.capture) as capture:
        pilots = sum(capture.kind(n) is Kind.PILOT for n in range(len(capture)))
    assert min(pilots // 2, 2) == phases


def test_a_dead_second_detector_is_named(tmp_path):
    bench = quick_bench({"receiver.kind": "heterodyne", "simulation.hybrid_gain_ratio": 0.1})
    with pytest.raises(RunError, match="second detector"):
        run(bench, tmp_path / "run.h5", 1)


def test_a_hybrid_is_matched_on_a_narrow_band(tmp_path):
    bench = quick_bench(
        {"receiver.kind": "heterodyne", "transmitter.subcarriers": 3, "frame.preamble_symbols": 128}
    )
    result = run(bench, tmp_path / "run.h5", seed=1)
    truth = channel.transmittance(bench.simulation, result.column("frequency_hz"))
    assert not result.rejections
    assert result.transmittance == pytest.approx(truth.mean(), abs=4 * result.transmittance_stderr)


def test_unequal_arms_give_x_and_p_the_same_modulation_variance(tmp_path):
    # Uncorrected, a frame of either quadrature would read T 10% off.
    unequal = {"receiver.kind": "homodyne", "simulation.iq_gain_error": 0.1}
    bench = quick_bench(BRIEF | unequal)
    assert_right(result := run(bench, tmp_path / "run.h5", seed=2), bench)
    assert result.transmittance_stderr < 0.01
