"""Names that mislead, and units in unusual places."""

import h5py
import numpy as np
import pytest

from procedures.errors import InputError
from procedures.formats.scope_files.opening import open_recording
from tests.scope_writers import write_sbench
from tests.text_writers import lvm_text, rs_pair

X, P = np.round(np.random.default_rng(2).normal(size=(2, 40)), 4)
COLUMNS = {"n": np.arange(40), "t": np.arange(40) / 4, "x": X, "p": P, "b": np.arange(40) // 3 % 2}


def text(header, columns):
    rows = zip(*(COLUMNS[key] for key in columns), strict=True)
    return header + "\n" + "".join(",".join(map(str, row)) + "\n" for row in rows)


def lvm(first, second, columns, step=1e-3):
    content = lvm_text(np.array([COLUMNS[key] for key in columns]), step)
    return content.replace("In0", first).replace("In1", second)


def opened(tmp_path, content):
    if isinstance(content, dict):
        np.savez(path := tmp_path / "trace.npz", **content)
    else:
        (path := tmp_path / "trace.txt").write_text(content)
    return open_recording(path)


def summary(recording):
    return "|".join(f"{c.name}:{c.scale:g}{c.unit}" for c in recording.channels)


# Content, each channel's name, scale and unit, the interval, and words of a note.
READ = [
    (text("; Samplerate: 1 MHz\nlogic,logic,V DC", "bbx"), "V DC:1V", 1e-6, "logic"),
    (text("; Samplerate: 1 MHz\nV DC,V DC", "xp"), "V DC:1V|V DC 2:1V", 1e-6, ""),
    (text("Samplerate: 1 MHz", "xp"), "CH1:1|CH2:1", 1e-6, ""),
    (text("signal (V),freq_error", "xp"), "signal:1V|freq_error:1", None, ""),
    (text("low_freq,high freq", "xp"), "low_freq:1|high freq:1", None, ""),
    (text("E,F", "xp"), "E:1|F:1", None, ""),
    (text("index,before_fft", "nx"), "before_fft:1", None, ""),
    (text("t (s),CH1,CH1 Envelope", "txp"), "CH1:1", 0.25, "peak-detect"),
    (text("t (s),CH1,CH1 Pk Detect", "txp"), "CH1:1", 0.25, "peak-detect"),
    (text("Time-ns,CH1-mV,CH1-A", "txp"), "CH1:0.001V|CH1-A:1", 2.5e-10, ""),
    (text("Time <us>,a <mV>,b {mV}", "txp"), "a:0.001V|b:0.001V", 2.5e-7, ""),
    (text("timeNs,voltageMv,b (mVrms)", "txp"), "voltage:0.001V|b:0.001V", 2.5e-10, ""),
    (text("CH2 Unit,V\nCH1 Unit,mV\nt (s),CH1,CH2", "txp"), "CH1:0.001V|CH2:1V", 0.25, ""),
    (text("Time (s),CH1 (V),CH1Min,CH1Max", "txpp"), "CH1:1V", 0.25, "peak-detect"),
    (text("Time (s),S,LO", "txp"), "S:1|LO:1", 0.25, ""),
    (text("Re(z),Im(z)", "xp"), "z:1", None, "I and Q"),
    (text("Idata,Qdata", "xp"), "data:1", None, "I and Q"),
    (text("RealPart,ImagPart", "xp"), "RealPart/ImagPart:1", None, "I and Q"),
    (text("IQ_I,IQ_Q\nV,V", "xp"), "IQ:1V", None, "I and Q"),
    (text("t (s),CH1,Sample", "txn"), "CH1:1", 0.25, "count of the rows"),
    (lvm("I", "Q", "xp"), "I/Q:1V", 1e-3, "I and Q"),
    (lvm("Time", "a", "tx", 1), "a:1V", 0.25, "column 'Time'"),
    (lvm("Time", "a", "tx"), "a:1V", 1e-3, "no channel"),
    ({"shot_max_LO": X, "signal_5_min": P}, "shot_max_LO:1|signal_5_min:1", None, "plain"),
    ({"a": X, "a_min": P, "a_max": P}, "a:1", None, "peak-detect"),
    ({"before_fft": X}, "before_fft:1", None, ""),
    ({"digital_out": np.rint(99 * X)}, "digital_out:1", None, "not as logic"),
    ({"I": X, "Q": P}, "I:1|Q:1", None, "I and Q"),
]


@pytest.mark.parametrize(("content", "channels", "dt", "note"), READ, ids=[x[1] for x in READ])
def test_what_is_read(tmp_path, content, channels, dt, note):
    recording = opened(tmp_path, content)
    assert summary(recording) == channels
    assert recording.sample_interval_s == (dt and pytest.approx(dt, rel=1e-9, abs=0))
    assert note in " ".join(recording.notes) if note else not recording.notes


SPECTRA = ["f,PSD", "x,a (V^2/Hz)", "freqs,psd", "FreqHz,Power", "FrequencyMHz,Level", "fHz,S"]
SPECTRA += ["Bin,FFT magnitude", "f (THz),P (mW)", "Wavelength (nm),Power (mW)"]
REFUSED = [("a spectrum", text(header, "tx")) for header in SPECTRA] + [
    ("a spectrum", lvm("Frequency (Hz)", "PSD", "xp")),
    ("a spectrum", lvm("Frequency", "a", "tx")),
    ("a spectrum", {"noise_psd": X**2}),
    ("logic", {"digital_out": COLUMNS["b"]}),
    ("IQ data", text("IQ_bandwidth,2e6\nTIME,REF1", "tx")),
]


@pytest.mark.parametrize(("cause", "content"), REFUSED, ids=[x[0] for x in REFUSED])
def test_what_is_refused(tmp_path, cause, content):
    with pytest.raises(InputError, match=cause):
        opened(tmp_path, content)


def test_either_interleaved_count_marks_pairs(tmp_path):
    files = rs_pair(tmp_path / "t", np.array([X, P]), 1e-9, InterleavedTraceCount=2)
    with pytest.raises(InputError, match="peak-detect"):
        open_recording(files[0])


@pytest.mark.parametrize(
    ("units", "others", "channels"),
    [
        (["mV", "V"], {}, "w1:0.001V|w2:1V"),
        (np.array([b"V", b"mV"]), {}, "w1:1V|w2:0.001V"),
        (["mV", "V", "V"], {}, "w1:1|w2:1"),
        ("", {"meta/unit": "mV"}, "w1:0.001V|w2:0.001V"),
        ("V", {"meta/unit": "mV"}, "w1:1V|w2:1V"),
    ],
)
def test_units_of_a_matrix(tmp_path, units, others, channels):
    with h5py.File(path := tmp_path / "t.h5", "w") as file:
        file.update({"w": np.c_[X, P]} | others)
        file["w"].attrs["units"] = units
    assert summary(open_recording(path)) == channels


@pytest.mark.parametrize(
    ("line", "note"), [("DataEncoding = 1", "DataEncoding"), ("OrigMinRange = 0", "symmetric")]
)
def test_unusual_sbench_settings_get_a_note(tmp_path, line, note):
    write_sbench(path := tmp_path / "t.bin", np.rint(30 * X[None]).astype(int), 2e-3, 0, 1e6)
    header, key = tmp_path / "t_binheader.txt", line.split()[0]
    lines = [x for x in header.read_text().splitlines() if not x.startswith(key)]
    header.write_text("\n".join([*lines, line, ""]))
    assert note in " ".join(open_recording(path).notes)
