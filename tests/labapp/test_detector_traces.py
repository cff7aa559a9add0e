"""`labapp detector` on saved traces, whose intensity noise is known."""

import importlib.util
import math
import re
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from procedures.errors import InputError
from procedures.offline.detector_traces import parse_lo_power
from tests.scope_writers import write_trc

RATE_HZ, SAMPLES, SIGMAS = 2.5e9, 2**19, 4
RMS_V, DARK = 5e-3, 0.08  # the shot noise at 8 mW, and the dark noise's share of its variance
RATE, EXACT = ("--sample-rate", RATE_HZ), ("--lo-power-error", 0)
TWO = "--dark d.npy --shot a.npy --lo-power 8mW --shot b.npy --lo-power 4mW"


def volts(seed, share, ratio=0.1, lines=(), samples=SAMPLES):
    """Return white noise with `share` of 8 mW as the LO, and lines of (Hz, shot rms)."""
    rms = math.sqrt(DARK + share + ratio * share**2)
    noise = np.random.default_rng(seed).normal(0, rms, samples)
    for frequency_hz, amplitude in lines:
        noise += amplitude * np.sin(2 * np.pi * frequency_hz / RATE_HZ * np.arange(samples))
    return (RMS_V * noise).astype(np.float32)


def save(ratio=0.1, seed=0, **others):
    """Write d.npy in the dark, a.npy at 8 mW, b.npy at 4 mW and c.npy at 2 mW."""
    for place, (name, share) in enumerate({"d": 0, "a": 1, "b": 0.5, "c": 0.25}.items()):
        np.save(name, others[name] if name in others else volts([seed, place], share, ratio))


def measure(cli, *flags, files=TWO):
    outcome = cli("detector", *files.split(), *flags, "--json")
    assert outcome.status == 0, outcome.err
    return outcome.json


def assert_ratio(result, ratio):
    error = SIGMAS * result["intensity_noise_stderr"]
    assert error < max(ratio, 0.15)
    assert result["intensity_noise"] == pytest.approx(ratio, abs=error)


@pytest.mark.parametrize("ratio", [0, 0.1, 1])
def test_two_powers_give_the_ratio_and_the_counting_error(cli, ratio):
    found, seeds = [], 8
    for seed in range(seeds):
        save(ratio, seed)
        result = measure(cli, *RATE, *EXACT)
        found.append((result["intensity_noise"], result["intensity_noise_stderr"]))
    assert (result["origin"], result["intensity_noise_lo_power_w"]) == ("traces", 8e-3)
    assert result["recommended_lo_power_w"] is None
    # a = 4 half - full - 3 dark and b = 2 full - 4 half + 2 dark; each is known to 1 / sqrt(B t).
    levels = DARK + np.array([0, 1 + ratio, 0.5 + ratio / 4])
    gradient = np.array([2, 2, -4]) - ratio * np.array([-3, -1, 4])
    counts = np.ptp(result["band_hz"]) * SAMPLES / RATE_HZ
    dark = result["detectors"][0]["dark_noise"] / (2 * RMS_V**2 / RATE_HZ)
    assert dark == pytest.approx(DARK, rel=SIGMAS / math.sqrt(counts))
    stderr = np.linalg.norm(gradient * levels) / math.sqrt(counts)
    mean, stated = np.mean(found, axis=0)
    assert mean == pytest.approx(ratio, abs=SIGMAS * stderr / math.sqrt(seeds))
    # Hann windows and the stretches' scatter widen the error, by 1.16 +- 0.12 in one trial.
    # At a true 0, half of the fits are negative, which widens it again.
    assert 1 < stated / stderr < (1.16 + SIGMAS * 0.12 / math.sqrt(seeds)) * (1 if ratio else 1.25)


def test_the_ratio_is_that_of_the_first_power(cli):
    save(1)
    files = "--dark d.npy --shot b.npy --lo-power 0.004 --shot a.npy --lo-power 9.031dBm"
    result = measure(cli, *RATE, files=files)
    assert_ratio(result, 0.5)
    assert result["intensity_noise_lo_power_w"] == 4e-3


def test_a_third_power_and_a_better_meter_each_narrow_the_error(cli):
    save()
    two = measure(cli, *RATE)
    three = measure(cli, *RATE, "--shot", "c.npy", "--lo-power", "2mW")
    better = measure(cli, *RATE, "--lo-power-error", "0,2%")
    for result in (three, better):
        assert result["intensity_noise_stderr"] < two["intensity_noise_stderr"]
    assert_ratio(three, 0.1)
    assert ["a third" in result["notes"][0] for result in (two, three)] == [True, False]
    assert "compresses" in three["notes"][0]


def test_the_printed_lines_are_toml_with_the_same_numbers(cli):
    save()
    result, outcome = measure(cli, *RATE), cli("detector", *TWO.split(), *RATE)
    keys = "intensity_noise", "intensity_noise_stderr"
    lines = tomllib.loads(outcome.out[outcome.out.index("# For an LO of 8 mW") :])
    assert lines["detector"] == pytest.approx({key: result[key] for key in keys}, abs=5e-5)
    assert "nan" not in outcome.out


def test_a_spur_that_changes_between_traces_is_cut_out(cli):
    save(a=volts(7, 1, lines=[(433.92e6, 0.5)]), d=volts(8, 0, lines=[(433.92e6, 0.1)]))
    result = measure(cli, *RATE, *EXACT)
    assert_ratio(result, 0.1)
    (spur,) = result["detectors"][0]["spurs"]
    assert spur["frequency_hz"] == pytest.approx(433.92e6, abs=RATE_HZ / 4096)


def test_a_negative_ratio_is_given_as_zero_with_an_error_that_reaches_it(cli):
    save(-0.2)
    result = measure(cli, *RATE, *EXACT)
    assert result["intensity_noise"] == 0
    assert result["intensity_noise_stderr"] == pytest.approx(0.2, abs=0.05)
    assert "no laser gives" in result["notes"][-1]


@pytest.mark.parametrize(("half_step_v", "is_noted"), [(1e-4, False), (5e-5, True)])
def test_scope_files_state_their_rate_and_show_a_change_of_range(cli, half_step_v, is_noted):
    for seed, (name, share, step_v) in enumerate(
        [("d", 0, 1e-4), ("a", 1, 1e-4), ("b", 0.5, half_step_v)]
    ):
        codes = np.rint(volts(seed, share, 1) / step_v).astype(np.int16)
        write_trc(Path(f"{name}.trc"), codes, step_v, 0.0, RATE_HZ)
    result = measure(cli, files=TWO.replace("npy", "trc"))
    assert_ratio(result, 1)
    assert any("ranges differ" in note for note in result["notes"]) == is_noted


def test_a_hybrid_gives_the_mean_of_its_two_detectors(cli):
    for seed, (name, share) in enumerate({"d": 0, "a": 1, "b": 0.5}.items()):
        np.save(name, volts([seed, 0], share, 0.5))
        np.save(f"{name}2", 0.9 * volts([seed, 1], share, 1))
    files = re.sub(r"(--\w+ \w)\.npy", r"\1.npy \g<1>2.npy", TWO)
    result = measure(cli, *RATE, *EXACT, "--set", "receiver.kind=heterodyne", files=files)
    assert len(result["detectors"]) == 2
    assert result["intensity_noise"] == pytest.approx(0.75, abs=0.15)
    assert result["intensity_noise_stderr"] == pytest.approx(0.25, abs=0.15)
    assert "differ" in result["notes"][-1]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("--dark d.npy", "", "as --dark"),
        ("--shot b.npy --lo-power 4mW", "", "two LO powers"),
        ("--lo-power 4mW", "", "its own --lo-power"),
        ("4mW", "7.5mW", "half the power"),
        ("4mW", "4", "bare number is in watts"),
        ("4mW", "0", "goes to --dark"),
        ("4mW", "4mV", "is no power"),
        ("4mW", "4,000uW", "decimals or thousands"),
        ("4mW", "16mW", "less noise"),
        ("4mW", "4mW --lo-power-error 1", "it is relative"),
        ("4mW", "4mW --lo-power-error nan", "it is relative"),
        ("4mW", "4mW --lo-power-error some", "is no number"),
        ("4mW", "4mW --shot c.npy --lo-power 3mW", "does not follow"),
        ("4mW", "4mW --shot c.npy --lo-power 4mW", "the same LO power"),
        ("4mW", "4mW --from t.csv", "either a table"),
        ("4mW", "4mW --powers 8", "step no laser"),
        ("4mW", "4mW --channel 7", "no channel '7'"),
        ("b.npy", "a.npy", "repeats the samples"),
        ("b.npy", "lost.npy", "lost.npy"),
        ("d.npy --shot a.npy", "a.npy --shot d.npy", "not swapped"),
        ("--sample-rate 2.5e9", "", "give it with --sample-rate"),
        ("2.5e9", "2.5", "samples per second"),
        ("2.5e9", "1e9", "do not reach"),
        (TWO, "", "describe traces"),
    ],
)
def test_a_wrong_command_is_refused_with_its_cure(cli, old, new, cause):
    save()
    outcome = cli("detector", *f"{TWO} --sample-rate 2.5e9".replace(old, new).split())
    assert (outcome.status, outcome.out) == (2, "")
    assert cause in " ".join(outcome.err.split())


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda v: v[:20_000], "too short"),
        (lambda v: v.clip(-2 * RMS_V, 2 * RMS_V), "clipped"),
        (lambda v: np.rint(v / RMS_V / 2.5) * RMS_V * 2.5, "narrow the scope's range"),
        (lambda v: np.r_[v, np.nan], "NaN"),
        (lambda v: 0 * v, "a.npy"),
        (lambda _: volts(9, 1, lines=[(4e8, 5)]), "block the signal"),
    ],
)
def test_a_spoilt_trace_is_refused_by_name(cli, spoil, cause):
    save(a=spoil(volts(9, 1)))
    outcome = cli("detector", *TWO.split(), *RATE)
    assert (outcome.status, outcome.out) == (2, "")
    assert cause in " ".join(outcome.err.split())
    assert "a.npy" in outcome.err


@given(
    st.floats(1e-9, 0.9),
    st.sampled_from([("", 1), ("W", 1), ("mW", 1e-3), ("uW", 1e-6), ("µW", 1e-6), ("dBm", None)]),
    st.sampled_from(["", " "]),
    st.sampled_from(".,"),
)
def test_a_power_is_read_in_every_unit(power_w, unit, gap, mark):
    name, scale = unit
    number = power_w / scale if scale else 10 * math.log10(power_w / 1e-3)
    text = f"{number:.9e}".replace(".", mark) + gap + name
    assert parse_lo_power(text) == pytest.approx(power_w, rel=1e-8, abs=0)


@given(st.text() | st.text("0123456789.,+-eE mWdB", max_size=10))
def test_any_text_is_a_number_or_a_clear_error(text):
    try:
        assert not math.isnan(parse_lo_power(text))
    except InputError as error:
        assert "--lo-power" in str(error)  # noqa: PT017


@pytest.fixture
def rough(cli, reference):
    """Return a function that saves the reference link's traces at 8 and 4 mW."""
    spec = importlib.util.spec_from_file_location("rough_link", reference / "rough_link.py")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    exec(compile(Path(spec.origin).read_text(), spec.origin, "exec"), vars(module))
    assert cli("waveform", "--set", "frame.duration_s=3e-4", "-o", "frame").status == 0

    def record(first="shot", **faults):
        full, half = (
            module.record(Path("frame.sigmf-meta"), module.Link(range_v=0.25, **faults, **own))
            for own in ({"seed": 1}, {"seed": 2, "lo_shot_excess": -0.5})
        )
        save(d=full["dark"], a=full[first], b=half["shot"])

    return record


@pytest.mark.parametrize(
    "faults", [{}, {"spur_shot": 0.3, "spur_dark": 0.1, "core_offset": 0.1, "highpass_hz": 3e7}]
)
def test_the_reference_links_intensity_noise(cli, rough, faults):
    rough(rin_db_per_hz=-150, **faults)
    # RIN P / (2 h nu CMRR)
    assert_ratio(measure(cli, *RATE, *EXACT), 1e-15 * 8e-3 / (2 * 1.281e-19 * 10**2.5))


def test_a_weak_signal_does_not_pass_for_intensity_noise(cli, rough):
    rough("signal", loss_db=20)
    outcome = cli("detector", *TWO.split(), *RATE)
    assert outcome.status == 2
    assert "holds tones" in outcome.err
