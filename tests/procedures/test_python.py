import itertools
import re
from pathlib import Path

import numpy as np
import pytest

import calibration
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
    assert names["indices"].tolist() == [2, 0, 3]


def test_the_page_names_exactly_what_is_public():
    public = {f"{p.__name__}.{name}" for p in (procedures, calibration) for name in p.__all__}
    assert set(re.findall(r"^\| `(\w+\.\w+)` \|", PAGE, re.MULTILINE)) == public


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
