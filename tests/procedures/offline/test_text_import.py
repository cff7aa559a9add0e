"""What `import` makes of a text file's units, notes and order of rows."""

import json

import numpy as np
import pytest

from procedures import InputError, open_capture, reprocess
from procedures.offline.importing import import_traces
from procedures.offline.row_order import in_true_order
from procedures.offline.segments import open_segments, remarks_on, shared_scale
from procedures.offline.waveform import export_waveform, read_waveform
from procedures.records import Kind
from tests import text_writers
from tests.support import quick_bench

RATE_HZ = 2.5e9
NOISE = np.random.default_rng(5).normal(size=(2, 50))


@pytest.fixture(scope="module")
def recorded(tmp_path_factory, link):
    folder, bench = tmp_path_factory.mktemp("text"), quick_bench({"frame.duration_s": 1e-4})
    export_waveform(bench, folder / "frame", 1)
    return folder / "frame.sigmf-meta", link.record(folder / "frame.sigmf-meta", link.Link())


def test_rows_in_reverse_order_give_the_same_result_and_say_so(cli, tmp_path, recorded):
    frame, traces = recorded
    for name, volts in traces.items():
        np.save(tmp_path / name, volts)
    noise = "--shot", "shot.npy", "--dark", "dark.npy", "--sample-rate", RATE_HZ, "--json"
    bare = cli("import", "--waveform", frame, "--signal", "signal.npy", *noise, "-o", "bare.h5")
    assert "share one scale" in bare.err
    clean = json.loads(bare.out)
    signal = text_writers.falling(tmp_path / "signal", traces["signal"][None, ::-1], 1 / RATE_HZ)
    shot, dark = [tmp_path / "shot.npy"], [tmp_path / "dark.npy"]
    told = []
    result = import_traces(frame, signal, shot, dark, tmp_path / "text.h5", tell=told.append)
    assert result.transmittance == pytest.approx(clean["transmittance"], rel=1e-4)
    assert result.excess_noise == pytest.approx(clean["excess_noise"], abs=1e-3)
    (backwards, order, *others), (unit,) = result.warnings, told
    assert backwards.startswith("signal.csv: Its time runs backwards")
    assert unit.startswith("dark.npy, shot.npy: No unit")
    assert order.endswith("from its last row to its first.")
    assert len(others) == len(clean["warnings"])
    with open_capture(tmp_path / "text.h5") as capture:
        logged = [event["message"] for event in capture.events() if event["event"] == "note"]
    assert logged == [backwards, order, unit]
    assert reprocess(tmp_path / "text.h5").warnings == result.warnings


@pytest.mark.parametrize(("name", "words"), [("signal", "first row to"), ("shot", "in neither")])
def test_the_frame_decides_the_order(tmp_path, recorded, name, words):
    frame, traces = recorded
    files = text_writers.falling(tmp_path / "t", traces[name][None], 1 / RATE_HZ)
    segments, _ = open_segments({Kind.DATA: files}, (), 1, None)
    (ordered,), (remark,) = in_true_order(read_waveform(frame), segments, RATE_HZ)
    assert words in remark.text
    assert (ordered is segments[0]) == (name == "signal")


def opened(folder, headers, names=(), detectors=1):
    files = {}
    for kind, header in zip((Kind.DATA, Kind.SHOT), headers, strict=True):
        columns = NOISE[: header.count(",") + 1]
        files[kind] = [folder / f"{kind.name}.csv"]
        files[kind][0].write_text(f"{header}\n" + text_writers.rows(columns, ["%f"] * len(columns)))
    return open_segments(files, names, detectors, RATE_HZ)[0]


def test_prefixes_are_applied_without_a_word(tmp_path):
    segments = opened(tmp_path, ["a (mV)", "a (V)"])
    assert [segment.sources[0].channel.scale for segment in segments] == [1e-3, 1]
    assert (remarks_on(segments), shared_scale(segments)) == ([], None)


@pytest.mark.parametrize(("header", "cause"), [("a (mA)", "is in 'A'"), ("a (LSB)", "ADC codes")])
def test_units_that_cannot_be_compared_are_refused(tmp_path, header, cause):
    with pytest.raises(InputError, match=cause):
        opened(tmp_path, [header, "a (V)"])


def test_i_and_q_serve_a_hybrid_or_the_detector_that_is_named(tmp_path):
    for names, expected in ((), "IQ"), (["q", "i"], "QI"), (["Q"], "Q"):
        segment, _ = opened(tmp_path, ["I,Q"] * 2, names, len(expected))
        assert "".join(source.channel.name for source in segment.sources) == expected
    with pytest.raises(InputError, match=r"I and Q.*--channel"):
        opened(tmp_path, ["I,Q"] * 2)
