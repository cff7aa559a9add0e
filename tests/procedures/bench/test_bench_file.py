import contextlib
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from procedures import InputError, load_bench
from procedures.bench.limits import check_bench
from procedures.bench.loading import all_keys, parse_toml
from procedures.bench.template import bench_toml

CLEAN = '# Bänk\n[detector]\nefficiency = 0.55\n[run]\nstore_raw = false\n[scope]\nmodel = "Infiniium"\n'
EXAMPLES = sorted((Path(__file__).parents[3] / "data").glob("*.toml"))


def load(tmp_path, content):
    path = tmp_path / "bench.toml"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return load_bench(path)


@pytest.mark.parametrize(
    "saved",
    [
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("0.55", "0,55"),
        CLEAN.upper(),
        CLEAN.replace('"Infiniium"', "\u201cInfiniium\u201d"),
    ],
)
def test_a_file_as_people_save_it_reads_like_a_clean_one(tmp_path, saved):
    assert load(tmp_path, saved) == load_bench(
        None, {"detector.efficiency": 0.55, "run.store_raw": False}
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[detector]\nefficency = 0.5", r"detector\.efficency .* detector\.efficiency\?"),
        ("[detektor]\nefficiency = 0.5", "detektor"),
        ("efficiency = 0.5", r"detector\.efficiency\?"),
        ("[detector]\nefficiency = 70", r"detector\.efficiency = 70"),
        ("[detector]\nefficiency = nan", "finite"),
        ("[detector]\nefficiency = true", r"detector\.efficiency"),
        ("[run]\nframes = 1,000", "decimals or thousands"),
        ("[scope]\nmodel = 'X'", r"scope\.model.*Infiniium"),
        ('[scope]\naddress = "a\\n*RST"', r"scope\.address"),
        ("[run\n", "line 1"),
        pytest.param("#" * 2**21, "over 1 MiB", id="huge"),
    ],
)
def test_a_mistake_is_refused_by_name(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, text)


@pytest.mark.parametrize(
    "setting",
    [
        "receiver.lo_offset_hz=100e6",
        "receiver.lo_offset_hz=900e6",
        "scope.sample_rate_hz=1e9",
        "transmitter.spacing_hz=1.9e6",
        "transmitter.clock_tone_hz=100e6",
        "transmitter.first_subcarrier_hz=800e6",
        "transmitter.phase_tone_gap_hz=1e6",
        "frame.duration_s=2e-5",
        "awg.sample_rate_hz=20e9",
        "awg.amplitude_v=2",
        "lo_laser.power_dbm=14",
        "detector.damage_power_w=0.001",
        "modulator.bias_v=[1, 2, 17]",
        "bias_supply.channels=[1, 1, 2]",
    ],
)
def test_an_impossible_or_unsafe_bench_is_refused_by_name(setting):
    with pytest.raises(InputError, match=setting.split("=")[0]):
        check_bench(load_bench(None, [setting]))


def test_real_and_simulated_instruments_do_not_mix():
    with pytest.raises(InputError, match="every instrument"):
        check_bench(load_bench(None, ["scope.address=TCPIP0::127.0.0.1::1::SOCKET"]))


@given(st.text(max_size=30))
def test_the_written_file_reads_back(tmp_path, note):
    bench = load_bench(None, {"run.note": note, "scope.range_v": 0.123456789})
    assert load(tmp_path, bench_toml(bench)) == bench


def test_the_written_file_offers_every_key_with_a_usable_example(tmp_path):
    lines = bench_toml(load_bench()).splitlines()
    text = "\n".join(
        line[2:] if line.startswith("# ") and line.split()[2:3] == ["="] else line for line in lines
    )
    offered = {f"{name}.{key}" for name, table in parse_toml(text, "").items() for key in table}
    assert offered == set(all_keys())
    assert check_bench(load(tmp_path, text)) == check_bench(load_bench())


@given(st.sampled_from(all_keys()), st.one_of(st.text(max_size=8), st.floats(), st.integers()))
def test_any_setting_gives_a_bench_or_a_clear_error(key, value):
    with contextlib.suppress(InputError):
        assert check_bench(load_bench(None, [f"{key}={value}"])).data_symbols > 0


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.name)
def test_the_examples_are_valid(path):
    assert check_bench(load_bench(path)).subcarriers > 0
