from pathlib import Path

import numpy as np
import pytest

MW = np.array([0, 0.25, 0.5, 1, 1.5, 2, 4])
NOISE = 1e-9 * (0.25 + np.minimum(MW, 2))
with np.errstate(divide="ignore"):
    DBM, NOISE_DB = 10 * np.log10([MW, NOISE])


def table(header, *columns):
    np.savetxt(
        "t.csv", np.transpose(columns), "%.9g", ",", header=header, comments="", encoding="utf-8"
    )
    return Path("t.csv")


def test_the_real_detector(cli, reference):
    (found,) = cli("detector", "--from", reference / "detector_noise.csv", "--json").json[
        "detectors"
    ]
    assert found["log_log_slope"] == pytest.approx(0.99, abs=0.02)
    assert [point["linear"] for point in found["points"]] == [True] * 13 + [False] * 3
    assert found["saturation_w"] == pytest.approx(2.0456e-3)
    assert found["bandwidth_hz"] is found["spurs"] is found["clearance"] is None


@pytest.mark.parametrize(
    ("header", "columns", "unit", "dark"),
    [
        ("lo_power_mw,noise_power_mw", (MW, NOISE), "W", 2.5e-13),
        ("LO (dBm),Noise (dBm/Hz)", (DBM, NOISE_DB), "W/Hz", 2.5e-13),
        ("Variance [mV²],P [µW]", (NOISE, MW * 1e3), "V^2", 2.5e-16),
        ("step,P / W,noise_v_rms", (range(7), MW / 1e3, NOISE**0.5), "V^2", 2.5e-10),
        ("lo_mw,noise (nV/√Hz)", (MW, 1e9 * NOISE**0.5), "V^2/Hz", 2.5e-10),
        ("Power,Noise\nmW,dB", (MW[::-1], NOISE_DB[::-1]), "relative", 2.5e-10),
        ("lo_mw,noise_linear", (MW, NOISE), "relative", 2.5e-10),
    ],
)
def test_units_are_honoured(cli, header, columns, unit, dark):
    result = cli("detector", "--from", table(header, *columns), "--json").json
    (found,) = result["detectors"]
    assert result["noise_unit"] == unit
    assert found["dark_noise"] / dark == pytest.approx(1)
    assert (found["linear_max_w"], found["saturation_w"]) == pytest.approx((2e-3, 4e-3))
    assert result["recommended_lo_power_w"] == pytest.approx(1.5e-3)
    assert found["clearance_db"] == pytest.approx(10 * np.log10(1.75 / 0.25))


@pytest.mark.parametrize(
    ("header", "columns", "cause"),
    [
        ("", (MW, NOISE), "needs a header"),
        ("lo_mw,noise_mw,dark_noise_mw", (MW, NOISE, NOISE), "needs a header"),
        ("power,noise_mw", (MW, NOISE), "no unit of LO power"),
        ("power_db,noise_mw", (MW, NOISE), "no unit of LO power"),
        ("power (10 mW),noise_mw", (MW, NOISE), "no unit of LO power"),
        ("lo_mw,noise", (MW, NOISE), "does not tell"),
        ("lo_mw,noise_mv", (MW, NOISE), "does not tell"),
        ("lo_mw,noise (a.u.)", (MW, NOISE), "does not tell"),
        ("lo_mw,noise_mw", (MW, NOISE_DB), "negative"),
        ("lo_mw,noise_dbm", (MW, NOISE * np.nan), "row 1"),
        ("lo_dbm,noise_mw", (MW * 1e3, NOISE), "row 2"),
        ("lo_mw,noise_mw", (MW[:4], NOISE[:4]), "3 different"),
    ],
)
def test_what_would_need_a_guess_is_refused(cli, header, columns, cause):
    outcome = cli("detector", "--from", table(header, *columns), "--json")
    assert (outcome.status, outcome.out) == (2, "")
    assert cause in outcome.err


def test_no_linear_range_is_a_failure_that_still_shows_the_points(cli):
    outcome = cli("detector", "--from", table("lo_mw,noise_mw", MW, 1 + MW**2))
    assert outcome.status == 1
    assert "No linear range" in outcome.out
    assert "Recommended" not in outcome.out


def test_a_table_takes_no_bench_options(cli):
    assert cli("detector", "--from", table("lo_mw,noise_mw", MW, NOISE), "--seed", 0).status == 2


def test_the_simulated_bench_says_what_it_did_not_measure(cli):
    outcome = cli("detector", "--seed", 1, "--powers", 4, "--max-dbm", 9)
    assert outcome.status == 0
    for words in ("(simulated)", "Clearance (dB)", "not reached up to 7.94 mW", "(9.00 dBm)"):
        assert words in outcome.out


@pytest.mark.parametrize(("lo_dbm", "is_extrapolated"), [(3, False), (6, False), (9, True)])
def test_a_table_gives_the_intensity_noise_at_the_benchs_power(cli, lo_dbm, is_extrapolated):
    path = table("lo_mw,noise_mw", MW, 0.25 + MW + 0.01 * MW**2)
    result = cli("detector", "--from", path, "--set", f"lo_laser.power_dbm={lo_dbm}", "--json").json
    lo_mw = 10 ** (lo_dbm / 10)
    assert result["intensity_noise"] == pytest.approx(0.01 * lo_mw)
    assert result["intensity_noise_lo_power_w"] == pytest.approx(lo_mw / 1e3)
    assert any("extrapolated from" in note for note in result["notes"]) == is_extrapolated


def test_a_saturated_detector_gives_no_intensity_noise(cli):
    outcome = cli("detector", "--from", table("lo_mw,noise_mw", MW, NOISE))
    assert outcome.status == 0
    assert "lies above the linear range" in outcome.out
    assert "detector.intensity_noise" not in outcome.out
