"""The receiver on traces that our simulator did not make."""

import json
from pathlib import Path

import numpy as np
import pytest

from procedures import InputError, load_bench, reprocess
from procedures.offline.importing import import_traces
from procedures.offline.waveform import export_waveform
from tests.scope_writers import WRITERS
from tests.support import quick_bench, rms


def exported(folder, bench, seed=1):
    return Path(export_waveform(bench, folder / f"frame{seed}", seed).files[0])


@pytest.fixture(scope="module")
def waveform(tmp_path_factory):
    return exported(tmp_path_factory.mktemp("waveform"), load_bench())


@pytest.fixture(scope="module")
def short(tmp_path_factory, link):
    path = exported(tmp_path_factory.mktemp("short"), quick_bench())
    return path, link.record(path, link.Link())


def imported(folder, waveform, traces, rate_hz=2.5e9, settings=()):
    for name, volts in traces.items():
        np.save(folder / name, volts)
    files = [[folder / f"{name}.npy"] for name in ("signal", "shot", "dark")]
    return import_traces(waveform, *files, folder / "capture.h5", rate_hz, settings)


def tracking_noise(link, frequency_hz):
    """The two-term formula of the design, for the default tone."""
    flux = 10**1.2 * 128 * 2.5 * 1.953125e6
    seen = link.efficiency * 10 ** (-link.loss_db / 10) * flux
    wiener = 2.5 * np.sqrt(np.pi * link.linewidth_hz * (1 + link.electronic_noise) / seen)
    return wiener + np.mean(flux * link.linewidth_hz / np.pi / (427.73e6 - frequency_hz) ** 2)


@pytest.mark.parametrize(
    "changes",
    [
        {"excess_noise": 0.2},
        {"sample_rate_hz": 2e9, "adc_bits": 8, "offset_error_hz": 20e6, "clock_ppm": -20},
        {"sample_rate_hz": 5e9, "adc_bits": 12, "offset_error_hz": -20e6, "clock_ppm": 20},
        {"linewidth_hz": 10e3, "delay_s": 200e-6, "dc_volts": 0.3},
        {"sample_rate_hz": 2.3456e9, "echo": 0.3, "delay_s": 0, "drift_hz_per_s": 1e8},
    ],
    ids=str,
)
def test_the_link_is_measured(tmp_path, waveform, link, changes):
    truth = link.Link(**changes)
    live = imported(tmp_path, waveform, link.record(waveform, truth), truth.sample_rate_hz)
    result = reprocess(live.capture)
    assert result.as_json() == live.as_json()
    frequency_hz = result.column("frequency_hz")
    each = np.abs(truth.response(frequency_hz)) ** 2
    assert result.transmittance == pytest.approx(each.mean(), rel=0.02)
    assert (
        0.7
        < rms((result.column("transmittance") - each) / result.column("transmittance_stderr"))
        < 1.3
    )
    expected = truth.excess_noise + tracking_noise(truth, frequency_hz)
    assert abs(result.excess_noise - expected) < 3 * result.excess_noise_stderr
    assert result.lock.clock_ppm == pytest.approx(truth.clock_ppm, abs=0.5)
    assert result.lock.linewidth_hz == pytest.approx(truth.linewidth_hz, rel=0.5)


def without_middle(signal):
    return np.delete(np.tile(signal, 2), np.s_[300_000:300_700])[: signal.size]


@pytest.mark.parametrize(
    ("spoil", "reason"),
    [
        (lambda traces: traces["shot"], "noise alone"),
        (lambda traces: traces["signal"][:400_000], "cut short"),
        (lambda traces: np.r_[traces["signal"][:400_000], traces["shot"][:300_000]], "cut short"),
        (lambda traces: np.r_[traces["signal"][150_000:], traces["shot"][:300_000]], "cut short"),
        (lambda traces: np.clip(traces["signal"], -0.025, 0.025), "clipped"),
        (lambda traces: np.zeros(700_000), "flat"),
        (lambda traces: without_middle(traces["signal"]), "samples are missing"),
    ],
)
def test_a_spoilt_trace_is_rejected_with_the_reason(tmp_path, short, spoil, reason):
    waveform, traces = short
    result = imported(tmp_path, waveform, traces | {"signal": spoil(traces)})
    assert (result.frames, result.frames_rejected) == (1, 1)
    assert reason in result.rejections[0].reason
    report = result.as_json()
    assert report["transmittance"] is report["excess_noise"] is None
    assert all(subchannel["transmittance"] is None for subchannel in report["subchannels"])


def test_a_trace_of_another_waveform_is_rejected(tmp_path, short):
    result = imported(tmp_path, exported(tmp_path, quick_bench(), seed=2), short[1])
    assert not result.measured
    assert "another waveform" in result.rejections[0].reason


def test_sigmf_traces_give_the_same_result_as_npy(tmp_path, short):
    waveform, traces = short
    for name, volts in traces.items():
        volts.astype(">f4").tofile(tmp_path / f"{name}.sigmf-data")
        meta = {"global": {"core:datatype": "rf32_be", "core:sample_rate": 2.5e9}}
        (tmp_path / f"{name}.sigmf-meta").write_text(json.dumps(meta), "utf-16")
    files = [[tmp_path / f"{name}.sigmf-meta"] for name in ("signal", "shot", "dark")]
    result = import_traces(waveform, *files, tmp_path / "sigmf.h5")
    assert result.subchannels == imported(tmp_path, waveform, traces).subchannels


def test_every_scope_format_gives_the_same_result(tmp_path, short):
    waveform, traces = short
    step_v = 1.0 / np.mean(1 / np.diff(np.unique(traces["dark"]).astype(float))[5:-5])
    codes = {name: np.rint(volts / step_v).astype(np.int16) for name, volts in traces.items()}
    expected = imported(tmp_path, waveform, traces)
    for form in ("trc", "wfm", "isf", "bin", "csv"):
        for name in codes:
            WRITERS[form](tmp_path / f"{name}.{form}", codes[name], step_v, 0.01, 2.5e9)
        files = [[tmp_path / f"{name}.{form}"] for name in ("signal", "shot", "dark")]
        result = import_traces(waveform, *files, tmp_path / f"{form}.h5")
        assert result.warnings == expected.warnings
        assert ["--power" in text for text in result.warnings] == [True]
        for name in ("transmittance", "excess_noise"):
            gap = np.abs(result.column(name) - expected.column(name))
            assert (gap < 0.02 * expected.column(f"{name}_stderr")).all(), form
            gap = abs(getattr(result, name) - getattr(expected, name))
            assert gap < 0.02 * getattr(expected, f"{name}_stderr"), form


def test_a_corrected_modulation_variance_rescales_the_transmittance(tmp_path, short):
    result = imported(tmp_path, *short, settings=["transmitter.modulation_variance=10"])
    assert abs(result.transmittance - 10**-0.3 / 2) < 4 * result.transmittance_stderr


@pytest.mark.parametrize(
    ("signal", "message"),
    [
        (np.array([1.0, np.nan] * 400_000), "NaN"),
        (np.ones(100, complex), "complex"),
        (np.array([{}], object), "not numbers"),
        (np.empty(0), "0 samples"),
    ],
)
def test_an_unusable_file_leaves_no_capture(tmp_path, short, signal, message):
    waveform, traces = short
    with pytest.raises(InputError, match=message):
        imported(tmp_path, waveform, traces | {"signal": signal})
    assert not (tmp_path / "capture.h5").exists()
