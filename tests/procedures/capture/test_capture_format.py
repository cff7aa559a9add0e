"""docs/capture-format.md is all that another program has, so it is checked against a capture."""

import re
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

PAGE = (Path(__file__).parents[3] / "docs" / "capture-format.md").read_text(encoding="utf-8")


def test_the_example_measures_the_transmittance_with_h5py_alone(quick_run, tmp_path, monkeypatch):
    (example,) = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)
    assert set(re.findall(r"^(?:import|from) (\w+)", example, re.M)) == {"json", "h5py", "numpy"}
    shutil.copy(quick_run.capture, tmp_path / "run.h5")
    monkeypatch.chdir(tmp_path)
    found = {}
    exec(example, found)

    assert np.array_equal(found["used"], quick_run.column("selected"))
    # One frame and one pair of noise records have about twice the run's standard error.
    assert found["transmittance"].mean() == pytest.approx(
        quick_run.transmittance, abs=4 * quick_run.transmittance_stderr
    )
    (range_v,) = (event["range_v"] for event in found["events"] if event["event"] == "range")
    assert range_v / 8 < np.abs(found["volts"]).max() < range_v / 2


def test_the_page_names_everything_in_a_capture(quick_run):
    with h5py.File(quick_run.capture) as file:
        paths = []
        file.visit(paths.append)
        names = [f"/{path}" for path in paths if isinstance(file[path], h5py.Dataset)]
        names += [*file["records"].dtype.names, *file.attrs, *file["frame_plan"].attrs]
    assert "/adc/codes" in names
    assert [name for name in names if f"`{name}`" not in PAGE] == []
