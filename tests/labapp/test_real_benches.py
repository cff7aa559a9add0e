"""Benches with addresses, operators and their own drivers, all served on loopback."""

import contextlib
import io
import math
import re
import sys
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from instruments import catalog
from instruments.manual import parse_power
from procedures import RunError, open_capture, reprocess, run
from procedures.acquisition.rig import Rig
from procedures.acquisition.simulation import as_served, simulate
from procedures.base import perform
from procedures.bench.loading import with_settings
from procedures.bench.template import bench_toml
from procedures.calibration_run import CalibrationRun
from tests.support import QUICK, assert_safe, quick_bench, set_flags

GUIDE = Path(__file__).parents[2] / "docs" / "drivers.md"


@pytest.fixture
def served(tmp_path):
    """Simulated instruments, and in bench.toml their addresses."""
    bench = quick_bench({"simulation.seed": 1, "run.frames": 1})
    with contextlib.closing(simulate(bench)) as twins:
        twins.bench = as_served(bench, twins)
        (tmp_path / "bench.toml").write_text(bench_toml(twins.bench))
        yield twins


def assert_right(result):
    assert result["transmittance"] == pytest.approx(0.631, abs=4 * result["transmittance_stderr"])


def test_check_confirms_a_good_bench_without_light_or_bias(cli, served):
    outcome = cli("check", "--bench", "bench.toml", "--log", "visa.log", "--json")
    assert outcome.status == 0
    assert all(found["ok"] and "SIMULATED" in found["identity"] for found in outcome.json)
    log = Path("visa.log").read_text()
    assert "scope > b'*IDN?" in log
    assert "MB/s" in log
    assert len(log) < 100_000
    assert not re.search(r"POW:STAT 1|OUTP1:STAT 1|OUTP(UT)?:(SEL|GEN)\w* 1", log)


def test_check_names_all_that_is_wrong(cli, served):
    served.servers["power_meter"].close()
    wrong = {
        "attenuator.address": served.addresses["scope"],
        "lo_laser.power_dbm": 2,
        "scope.sample_rate_hz": 3e9,
    }
    outcome = cli("check", "--bench", "bench.toml", "--json", *set_flags(wrong))
    assert outcome.status == 1
    failed = {found["name"]: found["message"] for found in outcome.json if not found["ok"]}
    assert failed.keys() == {"power_meter", "attenuator", "lo_laser", "scope"}
    assert "check the address" in failed["power_meter"]
    assert "DSOS204A" in failed["attenuator"]
    assert "5.5 to 15 dBm" in failed["lo_laser"]
    assert "scope.sample_rate_hz" in failed["scope"]


@pytest.mark.parametrize(
    "setting",
    [
        "lo_laser.power_dbm=14",
        "detector.damage_power_w=none",
        "detector.damage_power_w=1e-3",
        "modulator.max_bias_v=5",
    ],
)
def test_limits_are_checked_before_any_command(cli, served, setting):
    outcome = cli("run", "--bench", "bench.toml", "--set", setting, "--set", "visa.log_file=v.log")
    assert outcome.status == 2
    assert setting.partition("=")[0] in outcome.err
    assert not Path("v.log").exists()


def test_a_second_run_leaves_a_taken_bench_alone(cli, served):
    with contextlib.closing(Rig(served.bench)) as first:
        first.lo_laser.set_output(True)
        outcome = cli("run", "--bench", "bench.toml")
        assert outcome.status == 1
        assert "Another run is using" in outcome.err
        assert served.world.lasers["lo_laser"].power_w > 0
    assert_right(cli("run", "--bench", "bench.toml", "--seed", 1, "--json").json)
    assert_safe(served.world)


def type_in(monkeypatch, text):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode())))


def test_every_role_that_may_be_manual_is(cli, monkeypatch):
    type_in(monkeypatch, "\n" * 200)
    names = "signal_laser", "lo_laser", "attenuator", "power_meter", "bias_supply", "switch"
    settings = QUICK | {f"{name}.model": "manual" for name in names}
    outcome = cli("run", "--seed", 1, "--json", *set_flags(settings))
    assert_right(outcome.json)
    asked = re.findall(r">>> (\w+): (.*)", outcome.err)
    assert {name for name, _ in asked} == set(names)
    assert len(asked) < 60
    assert "193.399750 THz" in outcome.err
    assert "channel 1 to 0.00 V" in asked[-1][1]
    assert outcome.json["transmittance_stderr"] > 0.005 * 0.63


def test_an_operator_at_a_real_laser(served, tmp_path):
    bench = with_settings(
        served.bench, {"lo_laser.model": "manual", "lo_laser.address": "simulated"}
    )
    procedure = CalibrationRun(bench, tmp_path / "run.h5", seed=1)
    knobs = catalog.driver_class("laser", "N7711A")(served.addresses["lo_laser"])

    def operator(instruction, *_):
        if tuned := re.search(r"([\d.]+) THz.* ([\d.]+) dBm", instruction):
            knobs.configure(193.4e12, float(tuned[1]) * 1e12 - 193.4e12, float(tuned[2]))
        else:
            knobs.set_output("light on" in instruction)
        return ""

    procedure.desk.ask = operator
    with contextlib.closing(knobs):
        perform(procedure)
    assert_right(procedure.result.as_json())
    assert_safe(served.world)
    with open_capture(procedure.output) as capture:
        assert "light on" in capture.last_event("operator")["instruction"]


def test_without_an_operator_the_run_ends_and_says_what_is_left(tmp_path, monkeypatch):
    type_in(monkeypatch, "\n\n")
    with pytest.raises(RunError, match=r"(?s)nobody confirmed.*BY HAND: lo_laser"):
        run(quick_bench({"lo_laser.model": "manual"}), tmp_path / "run.h5")


@pytest.mark.parametrize(
    ("text", "power_w"),
    [
        ("1,25 uW", 1.25e-6),
        ("3nW", 3e-9),
        ("-30 dBm", 1e-6),
        ("2e-7 W", 2e-7),
        ("4 \u00b5W", 4e-6),
        ("1.25", math.nan),
        ("1 MW", math.nan),
    ],
)
def test_typed_powers(text, power_w):
    assert parse_power(text) == pytest.approx(power_w, nan_ok=True)


@given(st.text("0123456789.,eE+- mnpuWdB", max_size=12))
def test_any_typing_gives_a_number_or_nan(text):
    assert isinstance(parse_power(text), float)


def test_a_switch_does_the_shuttering(cli):
    assert_right(
        cli("run", "--seed", 1, "--json", *set_flags(QUICK | {"switch.model": "N7731A"})).json
    )


def test_the_guides_driver_runs_and_its_capture_opens_without_it(cli, served, tmp_path):
    guide = GUIDE.read_text()
    (tmp_path / "mylab.py").write_text(re.search(r"```python\n(.*?)```", guide, re.S)[1])
    name, target = re.search(r'^"(power_meter\.\w+)" = "(.*)"', guide, re.M).groups()
    package = tmp_path / "mylab-1.0.dist-info"
    package.mkdir()
    (package / "METADATA").write_text("Name: mylab\nVersion: 1.0\n")
    (package / "entry_points.txt").write_text(f"[labapp.drivers]\n{name} = {target}\n")
    flags = "--bench", "bench.toml", "--set", f"power_meter.model={name.partition('.')[2]}"
    try:
        with pytest.MonkeyPatch.context() as patch:
            patch.syspath_prepend(tmp_path)
            catalog._added.cache_clear()
            result = cli("run", *flags, "--seed", 1, "--json").json
    finally:
        catalog._added.cache_clear()
    assert_right(result)
    assert reprocess(result["capture"]).as_json() == result
    assert "there is no driver" in cli("run", *flags).err
