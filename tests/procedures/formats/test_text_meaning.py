"""What the columns of a text file mean, and the dialects that have a reader of their own."""

import numpy as np
import pytest

from procedures.errors import InputError
from procedures.formats.scope_files import text_lines
from procedures.formats.scope_files.opening import open_recording
from tests import text_writers
from tests.text_writers import WRITERS, lvm_text, volts_of

N, DT = 40, 1.6e-6
VOLTS = np.round(np.random.default_rng(2).normal(size=(2, N)), 4)


def table(row):
    cells = ({"i": i, "t": f"{i * DT:.4e}", "v": v, "w": w} for i, (v, w) in enumerate(VOLTS.T))
    return "".join(
        row.format(**c, bit=c["i"] // 3 % 2, code=round(99 * c["v"])) + "\n" for c in cells
    )


@pytest.fixture
def read(tmp_path):
    def reading(content):
        (path := tmp_path / "trace.txt").write_text(content, "utf-8")
        return open_recording(path)

    return reading


ONE, TWO = table("{t},{v}"), table("{t},{v},{w}")
# Text, each channel's name and unit, and words of the only note.
READ = {
    "clean": ("t (s),a (V)\n" + ONE, "a:V", None),
    "no unit": ("t (s),a\n" + ONE, "a:", None),
    "no unit of time": ("t,a\n" + ONE, "a:", "taken as seconds"),
    "unnamed index": (table("{i},{v}"), "CH1:", "count of the rows"),
    "colons": ("Time (s),CH 1: a (V),CH 2: b (A)\n" + TWO, "CH 1: a:V|CH 2: b:A", None),
    "colons alone": ("In: a (V),In: b (V)\n" + table("{v},{w}"), "In: a:V|In: b:V", None),
    "unit within": ("t (s),U (V) left\n" + ONE, "U left:V", None),
    "frequency as time": ("Frequency,A\n(s),(V)\n" + ONE, "A:V", None),
    "logic line": ("t (s),D3,a\n" + table("{t},{bit},{v}"), "a:", "left out: 'D3'"),
    "logic in hex": ("t (s),a,D7-D0\n" + table("{t},{v},0x0{bit}"), "a:", "logic"),
    "codes named D1": ("a,D1\n" + table("{v},{code}"), "a:|D1:", "may hold logic"),
    "unnamed bits": ("a,b\n" + table("{v},{bit}"), "a:|b:", "may hold logic"),
    "units over gaps": (
        "Vertical Units,V,,A,\nTime (s),CH1,CH1 Peak Detect,CH2,CH2 Peak Detect\n"
        + table("{t},{v},{w},{w},{v}"),
        "CH1:V|CH2:A",
        "peak-detect",
    ),
    "extremes": ("a,b min,b max\n" + table("{v},{w},{w}"), "a:", "'b min', 'b max'"),
    "one maximum": ("t (s),LO max\n" + ONE, "LO max:", None),
    "I and Q": ("t (s),I (V),Q (V)\n" + TWO, "I/Q:V", "I and Q"),
    "real and imaginary": ("x_re,x_im\n" + table("{v},{w}"), "x:", "I and Q"),
    "empty column": ("t (s),a,CH2\n" + table("{t},{v},"), "a:", "'CH2' is empty"),
    "wide brackets": ("t\uff08s\uff09,a\uff08V\uff09\n" + ONE, "a:V", None),
    "words": ("t (s),a,state\n" + table("{t},{v},ok"), "a:", "Column 3 holds text"),
    "edge rows": ("t (s),a\n" + ONE + "1,\n2,\n", "a:", "below the table: 2, from line 42"),
    "cut": ("t (s),a\n" + table("{t},{v:.4f}") + "6.4e-5,0.1", "a:", "Line 42"),
    "footer": ("t (s),a\n" + ONE + "Frequency,1 kHz\n", "a:", "below the table"),
    "lvm comment": (lvm_text(VOLTS[:1], DT)[:-1] + "\tlid off\n", "In0:V", "comments"),
    "lvm NaN": (lvm_text(VOLTS * [[1], [np.nan]], DT), "In0:V", "'In1' is empty"),
    "lvm empty": (
        lvm_text(VOLTS * [[1], [np.nan]], DT).replace("nan", ""),
        "In0:V",
        "'In1' is empty",
    ),
    "lvm no rate": (lvm_text(VOLTS[:1], 1e-12, "One", digits=".6f"), "In0:V", "--sample-rate"),
    "lvm few digits": (lvm_text(VOLTS[:1], 1 / 25600, digits=".6f"), "In0:V", "off by 1.28%"),
}


@pytest.mark.parametrize("case", READ)
def test_meaning_and_note(read, case):
    content, channels, note = READ[case]
    recording = read(content)
    assert "|".join(f"{c.name}:{c.unit}" for c in recording.channels) == channels
    assert [note in text for text in recording.notes] == [True] * (note is not None)
    np.testing.assert_allclose(volts_of(recording)[0].real, VOLTS[0])


LVM = lvm_text(VOLTS, DT, "One", 2, True)
REFUSED = [
    ("spectrum", "Freq.,a\n" + ONE),
    ("spectrum", "#,Frequency,a\n" + table("{i},{t},{v}")),
    ("spectrum", "Frequency Balanced Blocked\n" + TWO.replace(",", " ")),
    ("spectrum", "a,Frequency\n" + table("{v},{t}")),
    ("line 2 has NaN", "t,a\nnan,1.5\n" + ONE),
    ("only one whole row", "t,a\n0.5,1.5\n"),
    ("spectrum", "x,a (dBm)\n" + ONE),
    ("spectrum", "RBW,1 kHz\n" + table("{i}000,{v}")),
    ("spectrum", LVM.replace("\tTime", "\tFrequency")),
    ("peak-detect", "t,CH1 Min,CH1 Max\n" + TWO),
    ("peak-detect", "Acquisition Mode,Peak Detect\nt,a\n" + ONE),
    ("logic", "Time (s),D7-D0\n" + table("{t},0x0{bit}")),
    ("logic", "Waveform Type,DIGITAL\nTIME,REF1\n" + table("{t},{bit}")),
    ("different units", "I (V),Q (mV)\n" + table("{v},{w}")),
    ("time is in 'V'", "Horizontal Units,V\nX,a\n" + ONE),
    ("second table begins in line 42", "t,a\n" + ONE + "t,b\n" + ONE),
    ("more fields", "t,a\n" + ONE + "1.0,2.0,3.0\n" + ONE),
    ("name every column", "t,a\n" + TWO),
    ("declares 20 samples, and 19", LVM[: LVM.rindex("\n", 0, -1) + 1]),
    ("differs from the first in Y_Unit_Label", LVM.replace("Volts", "mV", 2)),
    ("lacks a sample of 'In1'", LVM.replace(f"{VOLTS[1, 5]:.8f}", "")),
    ("Delta_X is 1.7e-06", lvm_text(VOLTS, DT, "One").replace("1.600000E", "1.700000E")),
]


@pytest.mark.parametrize(("cause", "content"), REFUSED, ids=[cause for cause, _ in REFUSED])
def test_a_refusal_names_its_cause_and_no_decimal_comma(read, cause, content):
    with pytest.raises(InputError, match=f"cannot be read: .*{cause}") as refusal:
        read(content)
    assert "decimal" not in str(refusal.value).partition("cannot be read")[2]


def test_polar_columns_become_complex_samples(read):
    content = "Format;polar\nCh1_Clock[Hz];5E+7\nx_I;x_Q\n" + text_writers.rows(
        [abs(VOLTS[0]), VOLTS[1]], ["%f", "%f"], ";"
    )
    np.testing.assert_allclose(volts_of(read(content))[0], abs(VOLTS[0]) * np.exp(1j * VOLTS[1]))


def test_a_padded_index_is_no_decimal_comma(read):
    assert volts_of(read(table("{i:03},{code}")))[0].tolist() == np.rint(99 * VOLTS[0]).tolist()


@pytest.mark.parametrize("dt", [1e-6, 1.6e-6, 2e-6, 2.5e-6])
def test_a_lost_row_does_not_pass_for_rounding(read, dt):
    lines = [f"{0.13 + i * dt:.5e},{i % 7}.5\n" for i in range(200)]
    header = f"Sample Interval,{dt}\nTIME,CH1\n"
    assert read(header + "".join(lines)).sample_interval_s == dt
    with pytest.raises(InputError, match="unevenly"):
        read(header + "".join(lines[:90] + lines[91:]))


@pytest.mark.parametrize("piece", range(150, 158))
def test_a_spectrum_is_found_wherever_a_piece_ends(tmp_path, monkeypatch, piece):
    monkeypatch.setattr(text_lines, "PIECE", piece * 3)
    (path,) = text_writers.above_a_spectrum(tmp_path / "t", VOLTS, DT)
    recording = open_recording(path)
    np.testing.assert_allclose(volts_of(recording), VOLTS)
    assert recording.notes == ("A spectrum begins in line 43. Only the trace above it was read.",)


@pytest.mark.parametrize("seed", range(24))
def test_any_labview_layout_gives_its_samples(read, seed):
    rng = np.random.default_rng(seed)
    blocks, x = rng.choice([1, 2, 5]), rng.choice(["No", "One", "Multi"])
    volts, dt = rng.normal(size=(rng.integers(1, 4), 100)), rng.choice([4e-10, 1 / 25600, 1e-3])
    headings = rng.random() < 0.5
    gap = 50 * (rng.random() < 0.5 and (headings or x != "No"))
    digits = ".6f" if dt > 1e-6 and x != "No" else ".6E"
    marks, unit = rng.choice(["\t.", "\t,", ",."]), rng.choice(["Volts", "mV"])
    recording = read(lvm_text(volts, dt, x, blocks, headings, marks, gap, digits, unit))
    np.testing.assert_allclose(volts_of(recording), volts, atol=1e-8)
    assert len(recording.channels[0].segments) == (blocks if gap else 1)
    # Times of six decimals give the step to a microsecond over one trace.
    doubt = 1e-6 / (100 / blocks - 1) if digits == ".6f" else 0
    assert recording.sample_interval_s == pytest.approx(dt, rel=1e-9, abs=doubt)


@pytest.mark.parametrize("seed", range(12))
def test_any_pair_gives_its_samples_by_either_name(tmp_path, seed):
    rng = np.random.default_rng(seed)
    volts, segments = rng.normal(size=(rng.integers(1, 5), 60)), rng.choice([1, 3])
    settling = rng.choice([0, 7])
    files = text_writers.rs_pair(tmp_path / "t", volts, 2e-10, seed % 2, settling, segments)
    for recording in map(open_recording, files):
        np.testing.assert_allclose(volts_of(recording), volts, atol=1e-8)
        assert (recording.sample_interval_s, len(recording.notes)) == (2e-10, settling > 0)
        assert {(c.unit, len(c.segments)) for c in recording.channels} == {("V", segments)}


@pytest.mark.parametrize(
    ("changed", "cause"),
    [
        ({"MultiChannelInterleavedTraceCount": "4:2:2:1:1"}, "peak-detect"),
        ({"CPgReferenceCurveAttributes:SourceType": "Spectrum"}, "spectrum"),
        ({"NumberOfAcquisitions": 2}, "2 x 40 samples"),
        ({"MultiChannelExportState": "4:On:Off:Off:Off"}, "is no time"),
        ({"MultiChannelExportState": "4:On:On:On:Off", "timed": True}, "has a time and 2"),
        ({"SignalResolution": 1e-6, "timed": True}, "times step by"),
    ],
)
def test_a_pair_that_disagrees_is_refused(tmp_path, changed, cause):
    with pytest.raises(InputError, match=cause):
        open_recording(text_writers.rs_pair(tmp_path / "t", VOLTS, DT, **changed)[0])


def test_half_a_pair_names_the_other_half(tmp_path):
    samples, settings = text_writers.rs_pair(tmp_path / "t", VOLTS, DT)
    settings = settings.rename(tmp_path / "u.csv")
    assert "beside it as t.csv" in open_recording(samples).notes[0]
    with pytest.raises(InputError, match=r"copy u\.Wfm\.csv"):
        open_recording(settings)


@pytest.mark.parametrize("kind", WRITERS)
def test_each_kind_is_read_and_its_damage_noticed(tmp_path, kind):
    files, rng = WRITERS[kind](tmp_path / "t", VOLTS, DT), np.random.default_rng(3)
    recording = open_recording(files[0])
    np.testing.assert_allclose(volts_of(recording), VOLTS, atol=1e-8)
    assert recording.sample_interval_s == pytest.approx(DT, rel=1e-9, abs=0)
    assert "WRONG" not in [text_writers.damaged_outcome(files, VOLTS, DT, rng) for _ in range(10)]
