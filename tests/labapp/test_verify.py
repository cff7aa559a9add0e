import functools
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.image import imread

from calibration.estimation.channel import Ratios
from calibration.estimation.delay import DelayFit
from calibration.estimation.gains import Gains
from calibration.security import finite_size
from calibration.security.key_rate import Protocol
from calibration.theory import (
    codeword_trials,
    codewords,
    pilot_trials,
    security_trials,
    verification,
)
from calibration.theory.checks import Measured, asymptote, bound, equality
from labapp import deferred

EQUATIONS = 28, 43, 57, 59, 60, 63, 78, 85, 87, 127, 131, 134, 135, 136, 155
measure_figure3 = functools.cache(verification.measure_figure3)


@pytest.fixture
def only(monkeypatch):
    """Cut `verify` down to one group of trials."""
    return lambda trial: monkeypatch.setattr(verification, "_TRIALS", (trial,))


def test_every_closed_form_is_measured_and_agrees(cli):
    done = cli("verify", "--json")
    assert done.status == 0
    for check in done.json:
        assert check.keys() >= {"name", "measured", "predicted", "stderr", "passed"}
        assert check["passed"] is True
        gap = check["measured"] - check["predicted"]
        assert (gap if check["kind"] == "bound" else abs(gap)) <= 4 * check["stderr"]
        # A vague measurement would agree with anything.
        assert 0 < check["stderr"] < 0.1 * check["measured"]
    assert {check["name"].split()[0] for check in done.json} >= {f"({n})" for n in EQUATIONS}


def test_the_printed_31_fails(cli, only, monkeypatch):
    def printed(measured, prior):
        shrink = prior / (prior + measured.noise)
        return Gains(shrink * measured.gain, measured.error, measured.noise)

    only(pilot_trials.gain_estimates)
    monkeypatch.setattr(pilot_trials, "_NOISE", 1.0)
    assert cli("verify").status == 0
    monkeypatch.setattr(pilot_trials, "mmse", printed)
    done = cli("verify", "--json")
    (missed,) = (check for check in done.json if not check["passed"])
    assert done.status == 1
    assert "(28) MMSE error" in done.err
    assert abs(missed["measured"] - 19 / 81) < 4 * missed["stderr"]


def missed_by(cli):
    done = cli("verify", "--json")
    assert done.status == 1
    return [check["name"] for check in done.json if not check["passed"]]


def test_a_holevo_bound_of_zero_fails(cli, only, monkeypatch):
    only(security_trials.entangling_cloner)
    monkeypatch.setattr(Protocol, "holevo_bound", lambda *_: np.zeros(()))
    assert missed_by(cli) == ["Holevo bound, heterodyne", "Holevo bound, homodyne"]


def test_half_the_excess_noise_fails(cli, only, monkeypatch):
    right = Ratios.estimate
    only(security_trials.channel_estimates)
    monkeypatch.setattr(
        Ratios, "estimate", lambda r, *a: right(replace(r, excess=r.excess / 2), *a)
    )
    assert missed_by(cli) == ["Excess noise, estimated"]


@pytest.mark.parametrize("factor", [1.0, 0.0])
def test_a_delay_domain_that_gains_nothing_fails(cli, only, monkeypatch, factor):
    def broken(seen):
        return DelayFit(replace(seen, gain=factor * seen.gain), 3.0, 6.0, True)

    only(pilot_trials.delay_domain_estimate)
    monkeypatch.setattr(pilot_trials, "delay_domain", broken)
    assert missed_by(cli) == ["(72) delay-domain error"]


def test_taking_the_lowest_transmittance_for_the_worst_fails(cli, only, monkeypatch):
    def lowest(holevo, box):
        return holevo(box[0, 0], box[1, 1], box[2].mean(axis=0))

    only(security_trials.confidence_region)
    monkeypatch.setattr(finite_size, "_greatest", lowest)
    assert missed_by(cli) == ["Finite-size bound, share of misses"]


def test_the_printed_125_fails(cli, only, monkeypatch):
    right = codewords.pair_error

    def printed(gains, noise, first, second):
        """Q(D / (2 sqrt(2) sigma)) for complex values."""
        return right(gains, noise * (2 if np.iscomplexobj(first) else 1), first, second)

    only(codeword_trials.known_gains)
    monkeypatch.setattr(codewords, "pair_error", printed)
    done = cli("verify")
    missed = [line.split("  ")[0] for line in done.out.splitlines() if line.endswith("MISS")]
    assert done.status == 1
    assert missed == ["(127) projection, complex", "(127) nearest codeword, complex"]


def test_the_seed_selects_the_trials(cli, only):
    only(pilot_trials.gain_estimates)
    first, again, other = (cli("verify", "--json", "--seed", seed).json for seed in (5, 5, 6))
    assert first == again != other
    assert cli("verify", "--seed", -1).status == 2


@pytest.mark.parametrize(
    ("value", "stderr", "equal", "below"),
    [
        (1.39, 0.1, True, True),
        (1.41, 0.1, False, False),
        (0.59, 0.1, False, True),
        (1, 0, False, False),
        (1, np.inf, False, False),
        (np.nan, 0.1, False, False),
    ],
)
def test_the_limit_is_four_standard_errors(value, stderr, equal, below):
    assert equality("", Measured(value, stderr), 1).passed is equal
    assert bound("", Measured(value, stderr), 1).passed is below


@pytest.mark.parametrize(
    ("values", "passed"), [((3, 2, 1.1), True), ((2, 3, 1.1), False), ((3, 2, 1.5), False)]
)
def test_an_asymptote_must_be_approached_and_reached(values, passed):
    assert asymptote("", [(Measured(value, 0.1), 1) for value in values]).passed is passed


def test_the_figures_points_lie_on_its_curves():
    figure = measure_figure3(0)
    for curve in figure.unit_gains + figure.unit_total + figure.spreading:
        assert len(curve.points) >= 5
        for snr_db, point in curve.points.items():
            predicted = np.interp(snr_db, curve.snr_db, curve.predicted)
            assert abs(point.value - predicted) < 4 * point.stderr


def test_the_figure_is_saved_as_png_or_svg(cli, only, monkeypatch):
    assert deferred.measure_figure3 is verification.measure_figure3
    monkeypatch.setattr(deferred, "measure_figure3", measure_figure3)
    only(pilot_trials.gain_estimates)
    assert cli("verify", "--figure", "three.PNG", "--json").json
    pixels = np.rint(imread("three.PNG", "png")[..., :3] * 255) @ [2**16, 2**8, 1]
    for colour in (0x0072B2, 0x009E73, 0xE69F00, 0xCC79A7):
        assert np.count_nonzero(pixels == colour) > 1000  # far more than the legend alone
    assert cli("verify", "--figure", "three.svg").status == 0
    text = "".join(ElementTree.parse("three.svg").getroot().itertext())
    assert text.count("(57), l = 8") == text.count("(87), k = 2") == 2


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("old.png", "never overwritten"),
        ("new.pdf", ".png or .svg"),
        ("no/new.png", "does not exist"),
    ],
)
def test_a_bad_figure_name_is_refused_before_the_trials(cli, name, message):
    Path("old.png").write_text("mine")
    done = cli("verify", "--figure", name)
    assert (done.status, done.out) == (2, "")
    assert message in done.err
    assert {path.name: path.read_text() for path in Path().iterdir()} == {"old.png": "mine"}
