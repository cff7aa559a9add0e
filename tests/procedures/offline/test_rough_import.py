"""Importing the traces of a rough link, which shares no code with labapp."""

import itertools
import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from procedures import InputError, load_bench, reprocess
from procedures.offline.importing import import_traces
from procedures.offline.power_waveforms import parse_reading
from procedures.offline.waveform import export_waveform, read_waveform

RELEASED = Path(__file__).parents[2] / "released"
LINK = {"excess_noise": 0.05, "range_v": 0.12, "seed": 4}
TRANSMITTANCE = 10**-0.3


@pytest.fixture(scope="module")
def export(tmp_path_factory):
    return export_waveform(load_bench(), tmp_path_factory.mktemp("rough") / "frame", seed=6)


def readings(rough_link, export, link):
    frame = Path(export.files[0])
    samples = (np.fromfile(p.replace("-meta", "-data"), "<c8") for p in export.power_waveforms)
    return [rough_link.meter_w(frame, each, link) for each in samples]


@pytest.fixture(scope="module")
def load(rough_link, export, tmp_path_factory):
    folder, numbers = tmp_path_factory.mktemp("traces"), itertools.count()
    faultless = rough_link.record(Path(export.files[0]), rough_link.Link(**LINK))

    def call(faults, settings=(), change=None, more_shots=(), measure=False):
        link = rough_link.Link(**LINK | faults)
        records = rough_link.record(Path(export.files[0]), link) if faults else faultless
        files = {}
        for name, volts in (change or dict)(records).items():
            np.save(path := folder / f"{name}.npy", volts)
            files[name] = [path]
        for number, volts in enumerate(more_shots):
            np.save(path := folder / f"shot-{number}.npy", volts)
            files["shot"].append(path)
        output = folder / f"{next(numbers)}.h5"
        power_w = readings(rough_link, export, link) if measure else ()
        frame, kinds = Path(export.files[0]), files.values()
        return import_traces(frame, *kinds, output, 2.5e9, settings, power_w=power_w)

    return call


@pytest.fixture(scope="module")
def clean(load):
    return load({})


def warned(result, *words):
    return any(all(word in warning for word in words) for warning in result.warnings)


def assert_as_clean(result, clean, noise=0.008):
    assert result.transmittance == pytest.approx(clean.transmittance, rel=0.01)
    assert result.excess_noise == pytest.approx(clean.excess_noise, abs=noise)


def test_without_readings_the_only_warning_is_of_the_transmitter(clean):
    assert abs(clean.transmittance - TRANSMITTANCE) < 3.5 * clean.transmittance_stderr
    assert [("flat" in text, "--power" in text) for text in clean.warnings] == [(True, True)]


def test_readings_give_each_subcarrier_its_own_variance(load, clean):
    uneven = {"awg_hold": True, "driver_bandwidth_hz": 5e8, "driver_ripple_db": 1}
    result = load(uneven | {"carrier_leak": 0.1}, measure=True)
    assert_as_clean(result, clean, noise=0.012)
    ratio = result.column("transmittance") / clean.column("transmittance")
    assert ratio.reshape(-1, 8).mean(axis=1) == pytest.approx(1, abs=0.03)
    assert result.warnings == ()
    assert reprocess(result.capture).as_json() == result.as_json()


@pytest.mark.parametrize(("saturation", "is_named"), [(60, False), (20, True)])
def test_compression_is_undone(load, clean, saturation, is_named):
    result = load({"saturation": saturation})
    assert_as_clean(result, clean, noise=0.003)
    assert warned(result, "compress") == is_named


@pytest.fixture(scope="module")
def alone(load):
    """The imperfections of a link that only compresses."""
    return load({"saturation": 25}).imperfections


@pytest.mark.parametrize("masking", [{"iq_skew_s": 1.5e-10}, {"second_order": 0.012}], ids=str)
def test_an_image_or_a_square_term_does_not_mask_compression(load, alone, masking):
    found = load({"saturation": 25} | masking).imperfections
    # tanh(x / L) has the cubic term -1 / (3 L^2), and the frame adds about 2.8 to the variance.
    assert alone.compression == pytest.approx(2.8 / 25**2, abs=3 * alone.compression_stderr)
    assert found.compression == pytest.approx(alone.compression, abs=1.2 * alone.compression_stderr)


@pytest.mark.parametrize(("apart_hz", "amplitude"), [(1e6, 0.3), (-1.2e6, 1.0)])
def test_a_spur_beside_the_phase_tone_is_subtracted(load, clean, apart_hz, amplitude):
    result = load({"spur_hz": 680.83e6 + apart_hz, "spur_signal": amplitude})
    assert_as_clean(result, clean, noise=0.003)
    assert [spur.subtracted for spur in result.spurs] == [True]


@pytest.mark.parametrize("amplitude", [0.016, 0.04])
def test_a_comb_in_the_shot_record_is_subtracted_or_widens_the_error(load, clean, amplitude):
    def comb(records):
        turns = np.arange(250) / 250
        period = sum(np.cos(2 * np.pi * (n * turns % 1) + n**2) for n in range(30, 62))
        lines = period[np.arange(records["shot"].size) % period.size]
        return records | {"shot": records["shot"] + 5e-3 * amplitude * lines}

    result = load({}, change=comb)
    spurs = next(term for term in result.systematics if term.name == "spurs")
    assert abs(result.transmittance - clean.transmittance) < 0.001 + spurs.transmittance
    assert abs(result.excess_noise - clean.excess_noise) < 0.008 + spurs.excess_noise
    assert (spurs.excess_noise > 0) == (amplitude < 0.03)
    assert warned(result, "pickup")


def test_spurs_are_subtracted_and_named(load, clean):
    result = load({"spur_signal": 0.9, "spur_shot": 0.2, "spur_dark": 0.1, "spur_hz": 377.7e6})
    assert_as_clean(result, clean, noise=0.003)
    (spur,) = result.spurs
    assert (spur.subtracted, spur.records) == (True, 3)
    assert spur.amplitude_v == pytest.approx(0.9 * 5e-3, rel=0.01)
    assert warned(result, "377.70 MHz")
    assert result.column("selected").all()


@pytest.mark.parametrize("record", ["signal", "shot"])
def test_a_line_that_wanders_is_set_aside(load, clean, record):
    def wandering(records):
        time_s = np.arange(records[record].size) / 2.5e9
        phase = 2 * np.pi * 500e6 * time_s + 60 * np.sin(2 * np.pi * 5e3 * time_s)
        return records | {record: records[record] + 5e-4 * np.cos(phase)}

    result = load({}, change=wandering)
    (spur,) = [spur for spur in result.spurs if not spur.subtracted]
    assert spur.frequency_hz == pytest.approx(500e6, abs=2e6)
    assert np.flatnonzero(~result.column("selected")).tolist() == list(spur.subchannels)
    # Its power is three times a sub-channel's noise, and its leak falls to 0.2% of that.
    assert len(spur.subchannels) == pytest.approx(2 * (3 / 0.002) ** 0.5 / np.pi + 1, abs=3)
    assert_as_clean(result, clean, noise=0.015)
    assert warned(result, "set aside")


def test_a_dither_is_not_taken_for_linewidth(load, clean):
    result = load({"dither_hz": 3e6})
    assert result.lock.dither_hz == pytest.approx(3e6, rel=0.01)
    assert result.lock.linewidth_hz == pytest.approx(200, rel=0.2)
    assert_as_clean(result, clean, noise=clean.excess_noise_stderr)


def test_a_faint_tone_is_followed_through_its_dither(load):
    result = load({"dither_hz": 3e6, "loss_db": 18})
    assert abs(result.transmittance - 10**-1.8) < 3.5 * result.transmittance_stderr


def test_a_wide_dither_is_refused_by_name(load):
    (rejection,) = load({"dither_hz": 3e7}).rejections
    assert "swings by +-30 MHz" in rejection.reason


@pytest.mark.parametrize("offset_error_hz", [6e7, -9e8])
def test_any_beat_that_fits_is_read(load, offset_error_hz):
    result = load({"offset_error_hz": offset_error_hz})
    assert result.lock.beat_hz == pytest.approx(250e6 + offset_error_hz, abs=1e4)
    assert abs(result.transmittance - TRANSMITTANCE) < 3.5 * result.transmittance_stderr
    assert abs(result.excess_noise - 0.05) < 3.5 * result.excess_noise_stderr
    assert reprocess(result.capture).as_json() == result.as_json()


def test_a_beat_that_folds_the_spectrum_is_refused_with_the_way_to_tune(load):
    with pytest.raises(InputError, match=r"beat is -150 MHz.*by -400 MHz"):
        load({"offset_error_hz": -4e8})


def test_stated_intensity_noise_restores_the_transmittance(load, clean):
    ratio = 10 ** (-17.5) * 8e-3 / (2 * 1.281e-19)
    result = load({"rin_db_per_hz": -150}, {"detector.intensity_noise": ratio})
    assert_as_clean(result, clean)
    assert result.electronic_noise == pytest.approx(clean.electronic_noise + ratio, abs=1e-3)


def test_shot_records_that_scatter_widen_the_error(load, clean, rough_link, export):
    links = [
        rough_link.Link(**LINK | {"seed": 10 + n, "lo_shot_excess": excess})
        for n, excess in enumerate([0.02, -0.02])
    ]
    result = load(
        {}, more_shots=[rough_link.record(Path(export.files[0]), k)["shot"] for k in links]
    )
    expected = 0.02 * (1 + 1 / 3) ** 0.5 * 2 / (0.7 * TRANSMITTANCE)
    assert result.excess_noise_stderr == pytest.approx(expected, rel=0.25)
    assert warned(result, "scatter")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda power_w: power_w[1:], "17 power waveforms, and --power was given 16"),
        (lambda power_w: power_w[::-1], "silence first"),
        (lambda power_w: [1e3 * each for each in power_w], "after allowing for the tap"),
        (lambda power_w: [-2e-9, *power_w[1:]], "zero the meter"),
        (lambda power_w: ["many", *power_w[1:]], "is no power"),
    ],
)
def test_wrong_readings_are_refused(cli, export, change, words):
    power_w = change([1e-12] + [2e-9] * 16)
    flags = [f"--power={each}" for each in power_w]
    done = cli("import", "--waveform", export.files[0], "--signal=a", "--shot=b", *flags)
    assert (done.status, words in " ".join(done.err.split())) == (2, True)


@given(st.floats(1e-3, 999), st.sampled_from([("n", 1e-9), ("u", 1e-6), ("m", 1e-3)]))
def test_a_reading_may_have_a_unit_and_a_decimal_comma(value, unit):
    text = f"{value:.4f} {unit[0]}W".replace(".", ",")
    assert parse_reading(text, "--power") == pytest.approx(round(value, 4) * unit[1])


def test_power_waveforms_stay_within_range_and_on_their_own_subcarriers(export):
    spectra = []
    for path in export.power_waveforms:
        samples = np.fromfile(path.replace("-meta", "-data"), "<c8")
        assert json.loads(Path(path).read_text())["global"]["core:sample_rate"] == 2e9
        assert np.abs(samples.view("<f4")).max() <= 1
        spectra.append(np.flatnonzero(np.abs(np.fft.fft(samples[:1024])) > 1).tolist())
    assert spectra == [[], *np.arange(40, 168).reshape(16, 8).tolist()]


def test_a_released_waveform_and_bench_file_still_serve(rough_link, tmp_path):
    assert load_bench(RELEASED / "bench-v1.toml").transmitter.modulation_variance == 5
    frame = RELEASED / "waveform-v1.sigmf-meta"
    assert read_waveform(frame).sent.variance == pytest.approx(5)
    files = []
    for name, volts in rough_link.record(frame, rough_link.Link(**LINK)).items():
        np.save(path := tmp_path / f"{name}.npy", volts)
        files.append([path])
    result = import_traces(frame, *files, tmp_path / "old.h5", 2.5e9)
    assert abs(result.transmittance - TRANSMITTANCE) < 3.5 * result.transmittance_stderr
    with pytest.raises(InputError, match="without power waveforms"):
        import_traces(frame, *files, tmp_path / "more.h5", 2.5e9, power_w=[0, 1e-9])
