import dataclasses
import itertools
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import calibration
import labapp
import procedures
from procedures import InputError, open_capture, read_quadratures, run
from tests.support import quick_bench

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs/python.md").read_text()


def test_the_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for example in re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL):
        exec(example, names)
    result = names["result"]
    assert result.as_json() == names["live"].as_json()
    assert names["wary"].key_rate < result.key_rate
    assert np.mean(names["gain"] ** 2) == pytest.approx(0.7 * result.transmittance / 2, rel=0.03)
    assert names["table"]["transmittance"].tolist() == result.column("transmittance").tolist()
    assert (
        names["plots"]["T"].axes[0].lines[0].get_ydata()[5] == result.subchannels[5].transmittance
    )
    losses = [row["transmittance"] for row in names["rows"]]
    assert losses == pytest.approx([10**-0.1, 10**-0.3], rel=0.03)
    assert names["now"].frames == 2
    assert names["indices"].tolist() == [2, 0, 3]


def test_the_page_names_exactly_what_is_public():
    public = {f"{p.__name__}.{name}" for p in (labapp, calibration) for name in p.__all__}
    assert set(re.findall(r"^\| `(\w+\.\w+)` \|", PAGE, re.MULTILINE)) == public
    assert all(getattr(labapp, name) is getattr(procedures, name) for name in procedures.__all__)


def python(code, folder):
    # As a user's script has it, the folder comes first on the path.
    first = f"import sys; sys.path[:0] = ['', {str(ROOT)!r}]\n"
    command = [sys.executable, "-c", first + code]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)


def test_the_api_needs_no_qt_and_help_no_numerics(tmp_path):
    done = python(
        "import labapp.cli\n"
        "assert not {'numpy', 'pydantic', 'rich'} & set(sys.modules)\n"
        "from labapp import *\n"
        "assert not [name for name in sys.modules if 'Qt' in name]",
        tmp_path,
    )
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.parametrize("name", ["calibration", "instruments", "procedures"])
def test_a_file_that_hides_a_package_is_named_and_not_run(tmp_path, name):
    (tmp_path / f"{name}.py").write_text("print('it ran')")
    done = python("import labapp", tmp_path)
    assert (done.stdout, f"{tmp_path / name}.py hides" in done.stderr) == ("", True)


def test_a_result_shows_briefly(quick_run):
    assert len(repr(quick_run)) < 300
    assert f"transmittance {quick_run.transmittance:.4g} ± " in repr(quick_run)
    page = dataclasses.replace(quick_run, warnings=("<b>",))._repr_html_()
    assert (page.startswith("<table>"), "&lt;b&gt;" in page) == (True, True)


def test_a_corrected_tap_rescales_the_light_that_went_in(quick_run):
    result = labapp.reprocess(quick_run.capture, {"power_meter": {"tap_db": 31}})
    less = 10**-0.1
    assert result.modulation_variance == pytest.approx(less * quick_run.modulation_variance)
    assert result.transmittance == pytest.approx(quick_run.transmittance / less, rel=1e-5)
    assert result.excess_noise == pytest.approx(less * quick_run.excess_noise, rel=1e-2)
    assert result.electronic_noise == pytest.approx(quick_run.electronic_noise)


@pytest.mark.parametrize(("kind", "m"), [("rf-heterodyne", 2), ("heterodyne", 2), ("homodyne", 1)])
def test_quadratures_follow_the_channel_in_shot_noise_units(tmp_path, kind, m):
    result = run(quick_bench({"receiver.kind": kind}), tmp_path / "run.h5", seed=2)
    with open_capture(result.capture) as capture:
        frames = list(read_quadratures(capture))
    assert len(frames) == result.frames == 2
    used = frames[0].selected
    assert np.array_equal(used, result.column("selected"))
    alice = np.concatenate([frame.alice[:, used] for frame in frames])
    bob = np.concatenate([frame.bob[:, used] for frame in frames])
    gain = np.sum(bob * alice.conj(), axis=0).real / np.sum(abs(alice) ** 2, axis=0)
    share = 0.7 * result.transmittance / m
    noise = 1 + result.electronic_noise + share * result.excess_noise
    # Each value has a relative error of about 1 / sqrt(values of one noise record).
    tolerance = 5 / np.sqrt(alice.size / 2)
    assert np.mean(abs(alice) ** 2) / 2 == pytest.approx(result.modulation_variance, rel=tolerance)
    assert np.mean(gain**2) == pytest.approx(share, rel=tolerance)
    assert np.mean(abs(bob - gain * alice) ** 2) / 2 == pytest.approx(noise, rel=tolerance)


def test_a_closed_capture_does_not_pass_for_an_empty_one(quick_run):
    with open_capture(quick_run.capture) as capture:
        frames = read_quadratures(capture)
        assert len(list(itertools.islice(frames, 1))) == 1
    with pytest.raises(InputError, match="is closed"):
        next(frames)
