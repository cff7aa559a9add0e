"""The run browser, and the survey behind it."""

import dataclasses
import json
import shutil
import threading
from pathlib import Path

import pytest

from labapp.wording import NOT_RESOLVED, with_error
from procedures.formats.result_files import write_result
from procedures.offline import figures
from procedures.offline.campaign import store
from procedures.offline.campaign.task import Outcome
from procedures.offline.figures import FigureCache, Figures

DATA = Path(__file__).parents[2] / "data"
XI, RATE = 4, 5


@pytest.fixture
def browser(request, tmp_path, monkeypatch):
    # The Makefile leaves the plugin out where Qt cannot start.
    if not request.config.pluginmanager.has_plugin("pytest-qt"):
        pytest.skip("Qt cannot start")
    qtbot = request.getfixturevalue("qtbot")
    from labapp.dashboard import browser as module

    monkeypatch.setattr(module, "_cache_folder", lambda: tmp_path / "cache")
    qtbot.addWidget(dialog := module.Browser(None, lambda: False))
    yield dialog
    dialog.close()
    dialog.survey.join()


@pytest.fixture
def folder(tmp_path):
    (folder := tmp_path / "runs").mkdir()
    return folder


def fill(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(exist_ok=True)
        shutil.copy(DATA / "capture-v2.h5", folder / name)


def browse(browser, folder):
    browser.browse(folder)
    browser.survey.join()
    browser.refresh()


def column(browser, number):
    return [browser.runs.item(y, number).text() for y in range(browser.runs.rowCount())]


def sort(browser, number, down=False):
    browser.runs.horizontalHeader().setSortIndicator(number, int(down))
    assert column(browser, 0) == [run.name for run in browser.listed]
    return column(browser, 0)


def test_the_figures_are_the_runs_own_and_are_worked_out_once(
    browser, folder, quick_run, monkeypatch
):
    shutil.copy(quick_run.capture, folder / "new.h5")
    (folder / "broken.h5").write_text("no capture")
    wanted = [with_error(quick_run.excess_noise, quick_run.excess_noise_stderr), ""]
    browse(browser, folder)
    assert column(browser, XI) == wanted
    assert sorted(path.name for path in folder.iterdir()) == ["broken.h5", "new.h5"]
    monkeypatch.setattr(figures, "analyse", lambda *_: Outcome(error="analysed again"))
    browse(browser, folder)
    assert column(browser, XI) == wanted


def test_no_stale_or_damaged_figures_come_from_the_cache(folder, tmp_path, quick_run, monkeypatch):
    monkeypatch.setattr(figures, "analyse", lambda *_: Outcome(quick_run))
    cache, path = FigureCache(tmp_path / "cache"), folder / "run.h5"
    path.write_text("one")
    for spoil in (
        lambda: path.write_text("other"),
        lambda: monkeypatch.setattr(store, "REVISION", store.REVISION + 1),
        lambda: next((tmp_path / "cache").iterdir()).write_text("[1"),
    ):
        cache.analysed(path)
        assert cache.kept(path).transmittance == quick_run.transmittance
        spoil()
        assert cache.kept(path) is None
    assert FigureCache(path / "unwritable").analysed(path).transmittance == quick_run.transmittance


def test_numbers_sort_as_numbers_and_the_selection_follows(browser, folder, monkeypatch):
    rates = {"a.h5": (2e6, 1.0), "b.h5": (9e9, 0.0), "c.h5": (900e3, 1.0), "d.h5": (10e6, 1.0)}

    def analysed(_, path, progress):
        rate, low = rates[path.name]
        return Figures(key_rate_bps=rate, key_rate_low_bps=low)

    monkeypatch.setattr(FigureCache, "analysed", analysed)
    fill(folder, *rates)
    browse(browser, folder)
    browser.runs.selectRow(column(browser, 0).index("a.h5"))
    assert sort(browser, RATE) == ["c.h5", "a.h5", "d.h5", "b.h5"]
    assert sort(browser, RATE, down=True) == ["d.h5", "a.h5", "c.h5", "b.h5"]
    assert column(browser, RATE)[-1] == NOT_RESOLVED
    heard = []
    browser.opened.connect(lambda path, other: heard.append(path))
    browser.reused.connect(lambda bench, path: heard.append(path))
    browser.open_.click()
    browser.reuse.click()
    assert heard == [folder / "a.h5"] * 2
    browse(browser, folder)
    assert column(browser, 0) == ["d.h5", "a.h5", "c.h5", "b.h5"]


def test_a_projection_is_marked_and_follows_the_proven_rates(
    browser, folder, quick_run, monkeypatch
):
    runs = {"a.h5": (9e6, "no proof"), "b.h5": (2e6, None), "c.h5": (1e6, "no proof")}

    def analyse(task, _):
        rate, reason = runs[task.path.name]
        own = {"key_rate_bps": rate, "key_rate_low_bps": 1.0, "no_finite_key_reason": reason}
        return Outcome(dataclasses.replace(quick_run, **own))

    monkeypatch.setattr(figures, "analyse", analyse)
    fill(folder, *runs)
    for _ in ("analysed", "from the cache"):
        browse(browser, folder)
        assert sort(browser, RATE) == ["b.h5", "c.h5", "a.h5"]
        assert sort(browser, RATE, down=True) == ["b.h5", "a.h5", "c.h5"]
        assert ["projection" in text for text in column(browser, RATE)] == [False, True, True]


def test_figures_kept_without_the_mark_of_a_projection_are_not_used(
    folder, tmp_path, quick_run, monkeypatch
):
    monkeypatch.setattr(figures, "analyse", lambda *_: Outcome(quick_run))
    fill(folder, "run.h5")
    (cache := FigureCache(tmp_path / "cache")).analysed(folder / "run.h5")
    (entry,) = (tmp_path / "cache").iterdir()
    stamp, values = json.loads(entry.read_text())
    del values["no_finite_key_reason"]
    entry.write_text(json.dumps([stamp[:5], values]))
    assert cache.kept(folder / "run.h5") is None


def test_sweeps_monitors_and_result_files_are_rows_that_open(browser, folder, monkeypatch):
    monkeypatch.setattr(FigureCache, "analysed", lambda *_: Figures())
    fill(folder, "night/monitor-00001.h5", "loss/point-0001.h5", "other/run.h5")
    (folder / "loss/sweep.json").write_text('{"key": "simulation.loss_db", "values": [1, 2]}')
    write_result(folder / "bias.json", "bias", {"run": {"note": "warm"}}, {})
    browse(browser, folder)
    rows = {run.path: y for y, run in enumerate(browser.listed) if run.kind != "capture"}
    assert set(rows) == {folder / "night", folder / "loss", folder / "bias.json"}
    assert browser.listed[rows[folder / "bias.json"]].note == "warm"
    heard = []
    browser.opened.connect(lambda *paths: heard.append(paths))
    for y in rows.values():
        browser.runs.selectRow(y)
        assert not browser.reuse.isEnabled()
        browser.open_.click()
    assert heard == [(path, None) for path in rows]


@pytest.mark.parametrize("leave", ["reject", "browse"])
def test_the_analysis_stops_when_the_user_leaves(browser, folder, monkeypatch, leave):
    begun, left, seen = threading.Event(), threading.Event(), []

    def analyse(task, progress):
        seen.append(task.path.name)
        begun.set()
        left.wait(10)
        return Outcome(error="no figures")

    monkeypatch.setattr(figures, "analyse", analyse)
    shutil.copy(DATA / "capture-v1.h5", folder / "a-old.h5")
    fill(folder, "b-new.h5")
    browser.browse(folder)
    survey = browser.survey
    assert begun.wait(10)
    if leave == "reject":
        browser.reject()
    else:
        browse(browser, folder / "missing")
        assert "cannot be read" in browser.hint.text()
    left.set()
    survey.join()
    assert seen == ["b-new.h5"]
