"""The way in for a bench that is run by hand: `labapp waveform`, then `labapp import`."""

import itertools
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import io, signal

from instruments import catalog
from labapp.charts.catalog import CHARTS
from procedures import InputError, open_capture, reprocess
from procedures.analysis.history import History
from procedures.offline.importing import import_traces
from procedures.offline.reprocessing import Replay
from procedures.offline.waveform import export_waveform, read_waveform
from tests.scope_writers import WRITERS
from tests.support import QUICK, quick_bench, set_flags

KINDS = "signal", "shot", "dark"
RATE_HZ = 2e9
LOSS, EXCESS, ELECTRONIC = 0.5, 0.5, 0.3


class Bench:
    """An ideal link at the AWG's rate, in closed form. Vacuum has a variance of 1 per sample."""

    def __init__(self, folder, kind="rf-heterodyne", settings=None):
        bench = quick_bench({"receiver.kind": kind} | (settings or {}))
        self.waveform = Path(export_waveform(bench, folder / "frame", 1).files[0])
        scale = json.loads(self.waveform.read_text())["global"]["labapp:field_scale"]
        self.field = np.fromfile(folder / "frame.sigmf-data", "<c8") * (scale / RATE_HZ**0.5)
        self.turn = 2 * np.pi * bench.lo_offset_hz / RATE_HZ
        self.seen = LOSS * bench.detector.efficiency
        self.phases = [0, np.pi / 2] if kind == "heterodyne" else [0]
        self.is_homodyne = bench.is_homodyne

    def record(self, kind, seed=0, frames=1.1, start=-0.03, phase=0.0):
        """Return volts of shape (detectors, samples), from `start` frames into the loop."""
        rng = np.random.default_rng([seed, KINDS.index(kind)])
        time = np.arange(int(frames * self.field.size))
        noise = (ELECTRONIC + (kind != "dark")) ** 0.5
        current = rng.normal(0, noise, (len(self.phases), time.size))
        if kind == "signal":
            field = self.field[(time + int(start * self.field.size)) % self.field.size]
            thermal = rng.normal(0, (EXCESS / 4) ** 0.5, (2, time.size))
            if self.is_homodyne:
                field = field + thermal[0] + 1j * thermal[1]
            else:  # the image band stays vacuum
                thermal = signal.hilbert(thermal[0]) / 2**0.5
                field = field * np.exp(1j * self.turn * time) + thermal
            for output, shift in zip(current, self.phases, strict=True):
                light = (field * np.exp(-1j * (phase + shift))).real
                output += 2 * (self.seen / len(self.phases)) ** 0.5 * light
        return (5e-3 * current).astype(np.float32)


@pytest.fixture(scope="module")
def bench(tmp_path_factory):
    return Bench(tmp_path_factory.mktemp("rf"))


@pytest.fixture(scope="module")
def traces(bench):
    return {kind: bench.record(kind) for kind in KINDS}


@pytest.fixture
def load(tmp_path):
    """Import arrays, lists of arrays or files."""
    numbers = itertools.count()

    def saved(each):
        if isinstance(each, Path):
            return each
        np.save(path := tmp_path / f"{next(numbers)}.npy", each)
        return path

    def call(bench, records, **options):
        given = (records.get(kind, []) for kind in KINDS)
        files = [list(map(saved, each if isinstance(each, list) else [each])) for each in given]
        output = tmp_path / f"{next(numbers)}.h5"
        return import_traces(bench.waveform, *files, output, RATE_HZ, **options)

    return call


def assert_true(result):
    assert abs(result.transmittance - LOSS) < 4 * result.transmittance_stderr < 0.05
    assert abs(result.excess_noise - EXCESS) < 4 * result.excess_noise_stderr < EXCESS
    assert result.frames_rejected == 0


def warned(result, words):
    return any(words in warning for warning in result.warnings)


def sigmf(path, segments, rate_hz=RATE_HZ):
    np.concatenate(segments, axis=1).astype("<f4").tofile(path.with_suffix(".sigmf-data"))
    starts = np.cumsum([0] + [segment.size for segment in segments[:-1]])
    meta = {
        "global": {"core:datatype": "rf32_le", "core:sample_rate": rate_hz},
        "captures": [{"core:sample_start": int(start)} for start in starts],
    }
    path.with_suffix(".sigmf-meta").write_text(json.dumps(meta))
    return path.with_suffix(".sigmf-meta")


def test_a_channel_is_picked_by_name(bench, traces, load):
    both = {kind: np.r_[np.zeros_like(volts), volts] for kind, volts in traces.items()}
    result = load(bench, both, channels=["2"])
    assert_true(result)
    assert result.warnings == load(bench, traces).warnings
    for names, message in (([], "'1', '2'.*--channel"), (["3"], "no channel '3'"), ("12", "once")):
        with pytest.raises(InputError, match=message):
            load(bench, both, channels=names)


def test_heterodyne_comes_from_one_file_or_one_per_channel(tmp_path, load):
    bench = Bench(tmp_path, "heterodyne")
    records = {kind: bench.record(kind) for kind in KINDS}
    result = load(bench, records)
    assert_true(result)
    apart = {kind: list(volts) for kind, volts in records.items()}
    assert load(bench, apart).subchannels == result.subchannels
    first, second = records["shot"]
    for shot, message in (
        ([first], "needs two"),
        ([first, first], "repeats"),
        ([first, second[1:]], "differ in length"),
    ):
        with pytest.raises(InputError, match=message):
            load(bench, apart | {"shot": shot})


def isf(path, volts, old=b"", new=b"", step_v=5e-4):
    WRITERS["isf"](path, np.rint(volts / step_v), step_v, 0.0, RATE_HZ)
    path.write_bytes(path.read_bytes().replace(old, new, 1))
    return path


def test_the_detectors_must_keep_their_order(tmp_path, load):
    bench = Bench(tmp_path, "heterodyne")
    files = {
        kind: [
            isf(tmp_path / f"{kind}{n}", volts, b"Ch1", b"Ch%d" % n)
            for n, volts in enumerate(bench.record(kind), 1)
        ]
        for kind in KINDS
    }
    assert_true(load(bench, files))
    with pytest.raises(InputError, match="same order"):
        load(bench, files | {"shot": files["shot"][::-1]})


def test_a_channel_in_amperes_is_refused(tmp_path, bench, traces, load):
    with pytest.raises(InputError, match="is in 'A'"):
        load(bench, traces | {"shot": isf(tmp_path / "shot", traces["shot"], b'"V"', b'"A"')})


def test_the_pilots_tell_which_quadrature_homodyne_measured(tmp_path, load):
    bench = Bench(tmp_path, "homodyne")
    records = {kind: bench.record(kind) for kind in KINDS[1:]}
    turns = 0, 1, 3
    records["signal"] = [bench.record("signal", turn, phase=turn * np.pi / 2) for turn in turns]
    result = load(bench, records)
    assert_true(result)
    assert (result.homodyne.x_frames, result.homodyne.p_frames) == (1, 2)
    assert reprocess(result.capture).as_json() == result.as_json()


def test_files_and_segments_add_up(tmp_path, bench, traces, load):
    frames = [bench.record("signal", seed) for seed in range(3)]
    files = load(bench, traces | {"signal": frames})
    assert_true(files)
    assert files.frames == 3
    segments = load(bench, traces | {"signal": sigmf(tmp_path / "segments", frames)})
    assert segments.subchannels == files.subchannels


@pytest.mark.parametrize(("start", "frames", "whole"), [(0.4, 4.3, 3), (0, 3, 3), (0.04, 2.2, 1)])
def test_each_whole_frame_of_a_loop_is_found_once(bench, traces, load, start, frames, whole):
    result = load(bench, traces | {"signal": bench.record("signal", 0, frames, start)})
    assert_true(result)
    assert result.frames == whole
    assert warned(result, "repeat one waveform")
    assert result.finite_key_rate_bps == 0


def test_rates_that_differ_are_refused(tmp_path, bench, traces, load):
    with pytest.raises(InputError, match="same settings"):
        load(bench, traces | {"shot": sigmf(tmp_path / "shot", [traces["shot"]], 2.5e9)})


@pytest.mark.parametrize("shot_step_v", [5e-4, 4e-4])
def test_ranges_that_differ_are_pointed_out(tmp_path, bench, traces, load, shot_step_v):
    steps = {"shot": shot_step_v, "dark": 5e-4}
    files = {kind: isf(tmp_path / kind, traces[kind], step_v=steps[kind]) for kind in KINDS[1:]}
    result = load(bench, files | {"signal": np.rint(traces["signal"] / 5e-4) * 5e-4})
    assert warned(result, "0.4 mV in a shot record and 0.5 mV") == (shot_step_v != 5e-4)
    assert len(result.warnings) == len(load(bench, traces).warnings) + (shot_step_v != 5e-4)
    assert reprocess(result.capture).warnings == result.warnings


def test_bare_codes_come_with_their_condition_and_never_mix_with_volts(bench, traces, load):
    codes = {kind: np.rint(volts / 5e-4).astype(np.int16) for kind, volts in traces.items()}
    result = load(bench, codes)
    assert_true(result)
    assert warned(reprocess(result.capture), "same vertical range")
    with pytest.raises(InputError, match="bare ADC codes"):
        load(bench, traces | {"dark": codes["dark"]})


@pytest.mark.parametrize("order", list(itertools.permutations(KINDS))[1:], ids="-".join)
def test_every_swap_is_noticed(bench, traces, load, order):
    result = load(bench, {kind: traces[given] for kind, given in zip(KINDS, order, strict=True)})
    assert not result.measured
    assert warned(result, "swapped")


@pytest.mark.parametrize(("kind", "stray"), [("shot", "dark"), ("dark", "shot")])
def test_one_stray_noise_file_is_noticed(bench, traces, load, kind, stray):
    with pytest.raises(InputError, match="swapped"):
        load(bench, traces | {kind: [traces[kind], bench.record(stray, 1)]})


@pytest.mark.parametrize("kind", KINDS)
def test_a_record_counts_once_under_any_name_or_format(tmp_path, bench, traces, load, kind):
    with pytest.raises(InputError, match="give each record once"):
        load(bench, traces | {kind: [traces[kind], sigmf(tmp_path / "copy", [traces[kind]])]})


def test_without_a_dark_record_only_the_excess_noise_is_given(cli, bench, traces, load):
    for kind in KINDS[:2]:
        np.save(kind, traces[kind])
    flags = "--signal", "signal.npy", "--shot", "shot.npy", "--sample-rate", RATE_HZ
    outcome = cli("import", "--waveform", bench.waveform, *flags, "-o", "c.h5", "--json")
    found, full = outcome.json, load(bench, traces)
    assert outcome.status == 0
    assert found["excess_noise"] == pytest.approx(
        full.excess_noise, abs=full.excess_noise_stderr / 5
    )
    assert found["excess_noise_stderr"] == pytest.approx(full.excess_noise_stderr, rel=0.02)
    for part in (found, found["users"][0], *found["subchannels"]):
        unknown = [k for k in part if "transmittance" in k or "key_rate" in k or "electronic" in k]
        assert {part[k] for k in unknown} == {part.get("gain")} == {None}
    assert "--dark" in found["warnings"][-1]
    assert cli("reprocess", "c.h5", "--json").json == found
    assert "nan" not in cli("reprocess", "c.h5").out
    assert cli("report", "c.h5", "-o", "c.html").status == 0
    with open_capture("c.h5") as capture:
        replay = Replay(capture, history=(history := History()))
        replay.advance()
    view = history.publish(replay.analysis)
    drawn = {name for name, chart in CHARTS.items() if not chart(view).is_empty}
    assert drawn >= {"Spectrum", "Phase", "Excess noise", "Noise history"}
    assert not drawn & {"T", "Gain", "Key rate", "Waterfall", "Phase space", "Alice-Bob"}


def test_csv_and_matlab_files_hold_the_same_samples_and_are_private(cli):
    flags = *set_flags(QUICK | {"frame.duration_s": 1e-4}), "--format", "csv", "--format", "mat"
    files = cli("waveform", *flags, "-o", "f.1", "--json").json["files"]
    assert files == ["f.1.sigmf-meta", "f.1.sigmf-data", "f.1.csv", "f.1.mat"]
    samples = np.fromfile("f.1.sigmf-data", "<f4").reshape(-1, 2)
    assert np.array_equal(np.loadtxt("f.1.csv", "f4", delimiter=",", skiprows=1), samples)
    mat = io.loadmat("f.1.mat")
    assert np.array_equal(np.c_[mat["I"], mat["Q"]], samples)
    assert mat["sample_rate_hz"] == RATE_HZ
    assert os.name != "posix" or not any(Path(f).stat().st_mode & 0o077 for f in files[1:])
    shutil.copy("f.1.mat", "g.mat")
    assert cli("waveform", *flags, "-o", "g").status == 2
    assert cli("waveform", "--format", "wav", "-o", "g").status == 2
    assert [path.name for path in Path().glob("g*")] == ["g.mat"]


@pytest.mark.parametrize("model", catalog.models("awg"))
def test_a_frame_fits_its_generator_and_loops_without_a_jump(tmp_path, model):
    bench = quick_bench({"awg.model": model, "frame.duration_s": 4.321e-4})
    export = export_waveform(bench, tmp_path / "f", 1)
    samples, plan = np.fromfile(export.files[1], "<c8"), read_waveform(tmp_path / "f").plan
    limits = catalog.driver_class("awg", model).limits
    assert samples.size % limits.length_multiple == 0
    assert limits.lengths[0] <= samples.size <= limits.lengths[1]
    # Two steady tones must fit both sides of the seam at once.
    time = np.arange(-plan.fft_size, plan.fft_size)
    turns = np.outer(time / plan.sample_rate_hz, [plan.clock_tone_hz, plan.phase_tone_hz])
    residual = np.linalg.lstsq(np.exp(2j * np.pi * turns), samples[time])[1]
    assert residual < 1e-10 * np.sum(np.abs(samples[time]) ** 2)
