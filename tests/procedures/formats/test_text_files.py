import json
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from procedures.errors import InputError
from procedures.formats.scope_files import text
from procedures.formats.scope_files.opening import naming

N = 40
VOLTS = np.round(np.random.default_rng(1).normal(size=N), 4)


def table(row, count=N):
    """Rows with the index i, the time t at 2 ns (also in ns and us), v in volts and w = -v."""
    return "".join(
        row.format(i=i, t=(i - 5) * 2e-9, ns=2 * i, us=i * 2e-3, v=v, w=-v, mv=v * 1e3) + "\n"
        for i, v in enumerate(VOLTS[:count])
    )


def beside(settings, row):
    rows = table(row).splitlines()
    return "".join(f"{s},{r}\n" for s, r in zip([*settings, *[",,"] * N], rows, strict=False))


@pytest.fixture
def read(tmp_path):
    def reading(content):
        path = tmp_path / "trace.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        with naming(path):
            return text.read(path)

    return reading


def values(channel):
    return np.concatenate(list(channel.stretches())) * channel.scale


ONE, TWO = table("{t:.6e},{v:.4f}"), table("{t:.6e},{v:.4f},{w:.4f}")
# Text, channel names, and whether the file gives its interval.
DIALECTS = {
    "yokogawa": (
        '"Header Size",9\n"BlockNumber",1,1\n"TraceName","A1","A2"\n"BlockSize",40,40\n'
        '"VUnit","V","V"\n"HResolution",2e-9,2e-9\n"HUnit","s","s"\n"Time","1:02","1:02"\n\n'
        + table(",{v},{w},"),
        "A1 A2",
    ),
    "siglent": (
        "Record Length,Analog:40\nSample Interval,CH1:2e-9\nVertical Units,CH1:V\n"
        "Horizontal Units,us\nSource,CH1\nSecond,Value\n" + ONE,
        "CH1",
    ),
    "siglent beside": (
        "Record Length,40,,Source,CH2\nSample Interval,CH2:2e-9,,Second,Volt\n"
        + beside(["Vertical Unit,CH2:V,"], "{t:.9f},{v}"),
        "CH2",
    ),
    "tektronix beside": (
        beside(['"Record Length",40,"Points"', '"Sample Interval",2e-9,s'], "{t:.4e},{v}"),
        "CH1",
    ),
    "rigol old": ("X,CH1,CH2,\nSecond,Volt,Volt,\n" + TWO.replace("\n", ",\n"), "CH1 CH2"),
    "rigol index": ("X,CH2,Start,Increment,\nSequence,Volt,0,2e-9\n" + table("{i},{v},"), "CH2"),
    "rigol new": ("Time(s),CH1V,CH3V\n" + TWO, "CH1 CH3"),
    "rigol bare": ("CH2V,t0 =-1e-8, tInc = 2e-09,\n" + table("{v},,"), "CH2"),
    "rohde": ("in s,C1 in V\n" + ONE, "C1"),
    "rohde handheld": ("Model;RTH\nSample Interval;2e-9\n\n;CH4\n" + table("{t:.4e};{v}"), "CH4"),
    "digilent": (
        "#Digilent WaveForms\n#Sample rate: 5e+08Hz\n#Samples: 40\n#Channel 1: Range: 1 V/div\n\n"
        "Time (s),C1 (V)\n" + ONE,
        "C1",
    ),
    "red pitaya": ("TIME us, IN1, IN2\n" + table("{us:.3f}, {v}, {w}"), "IN1 IN2"),
    "saleae": ("Time [s],D0\n" + ONE, "D0"),
    "hantek": ("#timebase=2000(ns)\n,#voltbase=500(mv/100)\n#size=40\n" + ONE, "CH1"),
    "owon": (
        "Channel  :,CH1\nPK-PK  :,2.0V\nTime interval  :,0.00200uS\n\nindex,CH1(mV)\n"
        + table("{i},{mv:.2f}"),
        "CH1",
    ),
    "gw instek": (
        "Memory Length,40,Memory Length,40,\nSource,CH1,Source,CH3,\n"
        "Sampling Period,2e-9,Sampling Period,2e-9,\nWaveform Data,,Waveform Data,\n"
        + table("{t:.4e},{v},{t:.4e},{w},"),
        "CH1 CH3",
    ),
    "ltspice": ("time\tV(out)\n" + table("{t:.9e}\t{v}"), "V(out)"),
    "savetxt": ("# t (ns) a (mV)\n" + table("{ns:.18e} {mv:.18e}"), "a"),
    "savetxt bare": (table("  {t:.6e}   {v:8.4f} {w}"), "CH1 CH2"),
    "pandas": (",t_ns,x,y\n" + table("{i},{ns},{v},{w}"), "x y"),
    "pandas unnamed": (",0,1\n" + table("{i},{t},{v}"), "CH1"),
    "pandas numbered": ("0,1\n" + table("{t},{v}"), "CH1"),
    "excel": (
        "sep=;\nMy run;;\n;;\nZeit;A;\n(\u00b5s);(mV);\n"
        + table("{us:.3f};{mv:.1f};").replace(".", ",")
        + ";;\n",
        "A",
    ),
    "quoted commas": ('"t","u"\n' + table('"{t:.3e}","{v}"').replace(".", ","), "u"),
    "edges": ("x-axis,1\nsecond,Volt\n-1.2e-8,\n" + ONE + "7e-8,\n7.2e-8\n\nEnd\n", "1"),
    "rate": ("Sample rate: 500 MSa/s\n" + table("{v}"), "CH1"),
    "words between": ("Time (ns),dev:0\nData follow\n" + table("{ns},{v}"), "dev:0"),
    "spaced names": ("Time (ns) Input A Input B\n" + table("{ns} {v} {w}"), "CH1 CH2"),
    "wide titles": (("t" + " " * 60000 + "x\n") * 3 + table("{t} {v}"), "CH1"),
    "padded": ("Source,CH1\0\0\nSecond\0,Volt\n" + ONE, "CH1"),
    "time last": ("u,Time (ns)\n" + table("{v},{ns}"), "u"),
    "long preamble": ("# a remark, 1, 2\n\n" * 20000 + "t,u\n" + ONE, "u"),
}
TIMELESS = {
    "bare": (table("{v}"), "CH1"),
    "title": ("LO at 5 mW\n" + table("{v}"), "LO_at_5_mW"),
    "bare commas": (table("{v}").replace(".", ","), "CH1"),
    "two channels": (table("{v};{w}"), "CH1 CH2"),
    "index": ("n,u\n" + table("{i},{v}"), "u"),
    "clock": ("when,u\n" + table("12:00:{i:02},{v}"), "u"),
}
# The others state no unit.
IN_VOLTS = {"yokogawa", "siglent", "siglent beside", "rohde", "digilent", "owon", "ltspice"}
IN_VOLTS |= {"savetxt", "excel", "edges", "padded", *(d for d in DIALECTS if "rigol" in d)}


@pytest.mark.parametrize("dialect", DIALECTS | TIMELESS)
def test_dialect(read, dialect):
    content, names = (DIALECTS | TIMELESS)[dialect]
    recording = read(content)
    assert [c.name.replace(" ", "_") for c in recording.channels] == names.split()
    assert {c.unit for c in recording.channels} == {"V" if dialect in IN_VOLTS else ""}
    assert recording.sample_interval_s == (
        pytest.approx(2e-9, rel=1e-9, abs=0) if dialect in DIALECTS else None
    )
    for channel, sign in zip(recording.channels, (1, -1), strict=False):
        np.testing.assert_allclose(values(channel), sign * VOLTS)


def test_real_files(reference):
    folder = reference / "scope-files"
    entries = json.loads((folder / "manifest.json").read_text())
    entries = [entry for entry in entries if entry["format"].startswith("csv")]
    assert len(entries) == 10
    for entry in entries:
        recording = text.read(folder / entry["file"])
        facts, channel = recording.describe(), recording.channels[0]
        assert (len(recording.channels), facts["segments"], facts["samples"]) == (
            entry["channels"],
            entry["segments"],
            entry["samples"],
        )
        np.testing.assert_allclose(
            [recording.sample_interval_s, *values(channel)[:3], *channel.mean_and_std()],
            [entry["dt"], *entry["first"], entry["mean"], entry["std"]],
            rtol=1e-8,
        )
        units = "VVAA" if "mso4104" in entry["file"] else "V" * entry["channels"]
        units = "" if "lecroy" in entry["file"] else units
        assert "".join(c.unit for c in recording.channels) == units
        assert recording.notes == ()


LECROY = "LECROY,1,Waveform\nSegments,3,SegmentSize,40\nSegment,TrigTime,Since\n#1,1 May,0\n"


@pytest.mark.parametrize("header", [LECROY + "Time,Ampl\n", ""])
def test_segments(read, header):
    (channel,) = read(header + ONE * 3).channels
    np.testing.assert_array_equal([s[:] for s in channel.segments], [VOLTS] * 3)


def test_screen_codes_do_not_pass_for_volts(read):
    header = "Vertical Units,V,\nSampling Period,2e-9,\nWaveform Data,\n"
    (channel,) = read(header + "3,\n-25,\n7,\n").channels
    assert (channel.unit, values(channel).tolist()) == ("code", [3, -25, 7])


def test_a_positive_exponent_is_not_a_header(read):
    content = "Record Length,4\nTIME,CH1\n-1e-9,1e-1\n0.0e+00,2.E+00\n+1E-009,.5\n2e-9,-4\n"
    assert values(read(content).channels[0]).tolist() == [0.1, 2, 0.5, -4]


def test_rounded_times_yield_to_a_stated_interval(read):
    rows = "".join(f"{i * 4e-10:.2e},{i % 7}\n" for i in range(5000))
    assert read("dt,4e-10\nt,u\n" + rows).sample_interval_s == 4e-10
    with pytest.raises(InputError, match="too few digits"):
        read("t,u\n" + rows)


def test_a_number_cut_short_is_left_out(read):
    np.testing.assert_allclose(values(read(table("{v:.4e}")[:-2]).channels[0]), VOLTS[:-1])


def changed(line, row):
    rows = ["t,u", *ONE.splitlines()]
    rows[line - 1 : line] = [row] if row is not None else []
    return "\n".join(rows) + "\n"


REFUSED = {
    "line 1 declares 41 samples, and it holds 40": "Record Length,41\nTIME,CH1\n" + ONE,
    "line 2 declares 120 samples": LECROY + "Time,Ampl\n" + ONE * 2 + table("{t},{v}", 37),
    "line 9 .* more fields": changed(9, "4e-9,1,5"),
    "line 9 .* lacks a field": changed(9, "4e-9,"),
    "line 9 .* 'oops'": changed(9, "4e-9,oops"),
    "line 2 .* not a row of numbers": changed(2, "-1e-8,1.o"),
    "unevenly at line 21": changed(21, None),
    "unevenly at line 3": "time\tV(a)\n0\t1\n1e-12\t2\n1e-9\t1\n2e-9\t3\n3e-9\t1\n",
    "line 1 states a sample interval": "dt,1e-9\nt (s),u\n" + ONE,
    "commas both part": "t,u\n" + table("{us:.3f},{v}").replace(".", ","),
    "line 1 names 2 columns": "t,u\n1,5,2,5\n2,5,3,5\n",
    "may mark decimals or part": "1,5\n7,25\n3,5\n",
    "decimals or thousands": "0;1,250\n1;980\n2;1,100\n",
    "unevenly at line 6": table("{t:.1e},{v},{t:.1e},{w}").replace(",0.0e+00,", ",5e-8,"),
    "line 3 mixes": "0;1.5\n1;2.5\n2;3,5\n",
    "line 3 holds no sample": "1.5\n2.5\n\n1.5\n",
    "spectrum": "Frequency (Hz),Level (dBm)\n" + ONE,
    "no column of samples": "Time (s)\n" + table("{t}"),
    "line 1 is over": "1," * 10**6,
    "no rows of numbers": "words\n" * 10**6 + ONE,
    "line 2 holds 'oops' for a time": changed(2, "oops,0.5"),
    "its time is in 'ticks'": "Time (ticks),u\n" + ONE,
    "its time is in '\\?s'": "Time,u\n(?s),(V)\n" + ONE,
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusal_names_the_cause(read, message):
    with pytest.raises(InputError, match=message):
        read(REFUSED[message])


def test_memory_does_not_grow(tmp_path):
    peaks = []
    for count in (60_000, 240_000):
        path = tmp_path / f"{count}.csv"
        path.write_text("t,u\n" + "".join(f"{i:06}e-9,{i % 9}.5\n" for i in range(count)))
        tracemalloc.start()
        (samples,) = text.read(path).channels[0].segments
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        np.testing.assert_array_equal(samples[7:], np.arange(7, count) % 9 + 0.5)
    assert peaks[1] < 1.2 * peaks[0]


@given(
    st.sampled_from(["siglent", "rigol index", "rigol new", "digilent", "owon", "yokogawa"]),
    st.sampled_from([",.", ";.", ";,", "\t.", "\t,"]),
    st.sampled_from([str, str.upper, str.lower]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]),
)
def test_saved_another_way(read, dialect, marks, case, ending, encoding):
    content, names = DIALECTS[dialect]
    content = case(content).translate(str.maketrans(",.", marks)).replace("\n", ending)
    recording = read(content.encode(encoding))
    assert recording.sample_interval_s == pytest.approx(2e-9, rel=1e-9, abs=0)
    assert [c.name.upper() for c in recording.channels] == names.split()
    np.testing.assert_allclose(values(recording.channels[0]), VOLTS)


@pytest.mark.parametrize("dialect", sorted(set(DIALECTS) - {"long preamble", "wide titles"}))
def test_damage_ends_in_a_clear_error_or_a_valid_read(read, dialect):
    rng, clean = np.random.default_rng(7), DIALECTS[dialect][0].encode()
    refusals = []
    for trial in range(24):
        data = bytearray(clean[: rng.integers(1, len(clean))] if trial % 2 else clean)
        if not trial % 2:
            data[rng.integers(len(data))] = rng.choice(list(b'\0\n,;."e-9 #\xff'))
        try:
            samples = read(bytes(data)).describe()["samples"]
        except InputError as error:
            refusals.append(str(error))
        else:
            assert 0 < samples <= N + 2
            assert trial % 2 or samples >= N - 1
    assert all("cannot be read" in message for message in refusals)


@pytest.mark.parametrize(
    "header",
    [
        '"Time\n(ms)",CH1',
        '"Time\r\n(ms)","CH1\r\n(mV)"',
        'Time,CH1\n"(m\ns)",(V)',
        'Time,CH1\n"(ms)\n",(V)',
        'Time,CH1\n"(ms)\nsecond line",(V)',
        '"Time (ms)\nsecond line",CH1',
        'Time (ms),"CH1\n(mV)"',
    ],
)
def test_a_line_break_in_a_label_is_refused(read, header):
    with pytest.raises(InputError, match="line break"):
        read(f"{header}\n{ONE}")


def test_a_note_of_two_lines_is_passed_over(read):
    recording = read(f'"Taken on the 5"" rack,\nwith the lid off"\nTime (ms),CH1\n{ONE}')
    assert recording.describe()["sample_interval_s"] == pytest.approx(2e-12, abs=0)
