"""The window, clicked through as a user would."""

import dataclasses
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PyQt5 import QtCore, QtWidgets

from labapp.charts.catalog import CHARTS
from labapp.commands.options import with_station
from labapp.dashboard.headline import figures_of
from labapp.dashboard.window import Window
from labapp.wording import result_rows
from procedures import InputError, RunError, load_bench, open_capture, reprocess, run
from procedures.acquisition.steps import Steps
from procedures.base import Running
from procedures.calibration_run import CalibrationRun
from tests.support import QUICK, assert_safe, documented_procedure, quick_bench, set_flags

WAIT_MS = 60_000
MARKUP = '=1+1 <b>bold</b> <img src="x">'


@pytest.fixture
def make_window(qtbot, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / ".cache"))
    made = []

    def make():
        memory = QtCore.QSettings(str(tmp_path / "memory.ini"), QtCore.QSettings.IniFormat)
        made.append(Window(quick_bench({"transmitter.response_groups": 4}), None, memory))
        made[-1].show()
        return made[-1]

    yield make
    for window in made:
        window.runner.stop_and_wait()
        window.close()


@pytest.fixture
def window(make_window):
    return make_window()


@pytest.fixture
def click(qtbot):
    return lambda widget: qtbot.mouseClick(widget, QtCore.Qt.LeftButton)


@pytest.fixture
def until(qtbot):
    return lambda condition: qtbot.waitUntil(lambda: bool(condition()), timeout=WAIT_MS)


@pytest.fixture
def queue(window, click):
    def queue(name="Calibration run"):
        window.controls.procedures.setCurrentText(name)
        click(window.controls.queue)

    return queue


def is_done(window):
    done = window.runner.procedure and not (window.runner.is_busy or window.runner.waiting)
    window.refresh()
    return done


def world(window):
    return window.runner.procedure.rig.simulated.world


def test_a_procedure_of_ones_own_has_a_form_and_a_plot(window, queue, until, report, tmp_path):
    window.add_procedures(documented_procedure(tmp_path))
    window.refresh()
    form = window.controls.parameters["AttenuationScan"]
    assert (form.isVisible(), form.values()) == (True, {"most_db": "6", "points": "4"})
    form.fields["points"].setText("1")
    queue("AttenuationScan")
    assert "from 2 up to 100" in window.message.text()
    form.fields["points"].setText("2")
    queue("AttenuationScan")
    plot = window.docks.plots["Procedure"]
    until(lambda: is_done(window) and plot.chart.series and plot.chart.series[0].x.size == 2)
    (series,) = plot.chart.series
    assert (series.x.tolist(), plot.chart.y_label) == ([0, 6], "T")
    assert np.all((series.y - 10 ** (-0.2 - series.x / 10)) / (series.high - series.y) < 4)
    window.column.setCurrentText("Power (W)")
    until(lambda: plot.chart.y_label == "Power (W)")
    assert "<img" in report()
    assert_safe(world(window))


def test_a_run_shows_the_numbers_of_its_capture(window, queue, until, report, qtbot, tmp_path):
    field = window.form.fields["run.frames"]
    field.clear()
    qtbot.keyClicks(field, "1")
    queue()
    until(lambda: is_done(window))
    (path,) = tmp_path.glob("run-*.h5")
    result = reprocess(path)
    rows, tiles = dict(result_rows(result)), window.headline.tiles
    assert result.frames == 1
    assert tiles["Excess noise"].text == rows["Excess noise"]
    for name in ("Key rate", "Transmittance"):
        assert rows[name].startswith(tiles[name].text + " (")
    assert_safe(world(window))
    projected = dataclasses.replace(result, no_finite_key_reason="no proof")
    view = dataclasses.replace(window.view, result=projected)
    assert figures_of(view, False)[0].name == "Projected rate"
    assert rows["Excess noise"] in report()
    window.tabs.setCurrentWidget(window.instruments)
    until(lambda: "N7711A" in str(window.instruments.rows))
    assert "output_on = False" in window.instruments.rows[0][0]


def test_pause_attack_and_abort(window, queue, click, until, qtbot):
    queue("Monitor")
    until(lambda: window.view.result and window.view.result.frames)
    assert window.headline.tiles["Lock"].is_good
    click(window.controls.pause)
    procedure = window.runner.procedure
    until(lambda: procedure.is_resting)
    records = procedure.capture.records
    window.controls.link.attack.setChecked(True)
    qtbot.wait(300)
    assert procedure.capture.records == records
    click(window.controls.pause)
    until(lambda: window.headline.tiles["Excess noise"].is_good is False)
    until(lambda: "intercept-resend" in window.headline.alarms.text())
    click(window.controls.abort)
    until(lambda: is_done(window))
    assert_safe(world(window))
    window.controls.link.attack.setChecked(False)
    assert window.form.bench().simulation.attack == "none"


def test_a_failure_is_shown_and_holds_the_queue(window, queue, click, until, monkeypatch):
    def unplugged(steps):
        steps.rig.simulated.servers["power_meter"].close()
        monkeypatch.setattr(Steps, "set_modulation", working)
        return working(steps)

    working = Steps.set_modulation
    monkeypatch.setattr(Steps, "set_modulation", unplugged)
    window.form.put("visa.timeout_s", "1")
    queue()
    queue("Identify and switch off")
    until(window.message.isVisible)
    assert "power_meter" in window.message.text()
    assert_safe(world(window))
    assert len(window.runner.waiting) == 1
    until(lambda: window.controls.pause.text() == "Resume")
    click(window.controls.pause)
    until(lambda: is_done(window))
    assert window.runner.procedure.outcome == "finished"


def test_a_sweep_is_a_queue_of_two_that_the_browser_compares(
    window, queue, click, until, report, tmp_path
):
    window.form.put("run.frames", "1")
    window.controls.sweep_key.setCurrentText("simulation.loss_db")
    window.controls.sweep_values.setText("1 4")
    queue("Sweep")
    assert len(window.runner.waiting) == 2
    until(lambda: is_done(window))
    assert next(tmp_path.glob("sweep-*/sweep.csv")).read_text().count("finished") == 2
    until(lambda: len(drawn(window)) >= 3)
    points = next(
        each for each in window.sheet_page.plots["T"].chart.series if each.style == "points"
    )
    assert points.y == pytest.approx([0.794, 0.398], rel=0.05)
    assert report().count("<img") >= 3

    browser = window.browser
    browser.browse(tmp_path)
    until(lambda: len(browser.listed) == 3)
    browser.runs.selectAll()
    ((key, *values),) = browser.changes.rows
    assert (key, sorted(values)) == ("simulation.loss_db", ["1.0", "4.0"])
    click(browser.open_)
    until(lambda: window.view.other and window.bar.viewer.fraction == 1)
    lines = CHARTS["T"](window.view).series[:2]
    assert sorted(np.mean(line.y) for line in lines) == pytest.approx([0.398, 0.794], rel=0.05)
    browser.runs.clearSelection()
    browser.runs.selectRow(0)
    click(browser.reuse)
    assert window.form.bench() == browser.listed[0].bench


def test_closing_mid_run_makes_the_bench_safe(window, queue, until, tmp_path):
    window.form.put("run.frames", "500")
    queue()
    queue()
    until(lambda: window.view.rows)
    assert not window.close()
    until(window.isHidden)
    assert_safe(world(window))
    (path,) = tmp_path.glob("*.h5")
    with open_capture(path) as capture:
        assert capture.status == "aborted"


def test_make_safe_empties_the_queue_and_works_when_idle(window, queue, click, until):
    queue("Monitor")
    queue()
    until(lambda: window.view.noise)
    click(window.safe)
    until(lambda: is_done(window))
    assert window.runner.job.title == "Monitor"
    assert_safe(world(window))
    click(window.safe)
    until(lambda: is_done(window) and window.runner.job.title != "Monitor")
    assert window.runner.procedure.outcome == "finished"


def test_a_wrong_setting_is_named_and_queues_nothing(window, queue):
    window.form.put("lo_laser.power_dbm", "25")
    queue()
    assert "lo_laser.max_power_dbm" in window.form.problem.text()
    assert window.message.isVisible()
    assert not window.runner.waiting


def test_a_finished_capture(window, click, until, qtbot, quick_run, tmp_path, monkeypatch):
    window.open_capture(Path(quick_run.capture))
    until(
        lambda: (
            window.view.result
            and window.view.result.frames == 2
            and window.bar.viewer.fraction == 1
        )
    )
    window.refresh()
    assert window.view.result.as_json() == quick_run.as_json()
    until(lambda: window.bar.slider.maximum() == 3)
    window.bar.slider.setValue(0)
    until(lambda: window.view.frame.kind == "pilot")

    plot = window.docks.plots["Gain"]
    until(lambda: plot.grab() and plot.canvas.viewRange()[0][1] > 300)
    spot = plot.canvas.mapFromScene(
        plot.canvas.plotItem.vb.mapViewToScene(QtCore.QPointF(156.25, 0.8))
    )
    qtbot.mouseClick(plot.canvas.viewport(), QtCore.Qt.LeftButton, pos=spot)
    until(lambda: abs(window.view.subchannel - 40) < 3)
    title = f"sub-channel {window.view.subchannel}"
    until(lambda: title in window.docks.plots["Phase space"].chart.title)
    for action, form, start in zip(
        plot.actions()[1:], ("png", "svg", "csv"), (b"\x89PNG", b"<?xml", b"series,"), strict=True
    ):
        path = tmp_path / f"gain.{form}"
        monkeypatch.setattr(
            QtWidgets.QFileDialog, "getSaveFileName", lambda *_, path=path, **__: (str(path), "")
        )
        action.trigger()
        assert path.read_bytes().startswith(start)

    window.bar.settings.setText("detector.efficiency=0.875")
    click(window.bar.reanalyse)
    until(
        lambda: (
            window.view.result
            and window.view.result.transmittance == pytest.approx(0.8 * quick_run.transmittance)
        )
    )
    window.bar.settings.setText("run.frames=3")
    click(window.bar.reanalyse)
    until(lambda: "was fixed" in window.message.text())


def test_a_growing_capture_is_followed(window, until, tmp_path):
    path = tmp_path / "growing.h5"
    command = [
        sys.executable,
        "-m",
        "labapp",
        "run",
        "-o",
        path,
        *set_flags(QUICK | {"run.frames": 500}),
    ]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as writer:
        try:
            next(line for line in writer.stderr if "Data frame" in line)
            window.open_capture(path)
            until(lambda: window.view.rows and window.bar.viewer.fraction == 1)
            seen = len(window.view.rows)
            until(lambda: len(window.view.rows) > seen + 1)
            assert window.view.result.status == "running"
        finally:
            writer.terminate()
        writer.communicate()
    until(lambda: window.view.result.status == "aborted")
    until(lambda: window.view.result.frames == reprocess(path).frames)


def test_every_plot_draws_and_markup_stays_text(window, until, tmp_path):
    links = [{"name": MARKUP}, {"name": "$x^$"}]
    settings = {"detection.mode": "collective", "users.links": links, "run.note": MARKUP}
    path = tmp_path / "<i>run.h5"
    run(quick_bench(settings | {"run.store_raw": False, "run.frames": 1}), path, seed=1)
    window.open_capture(path)
    window.tabs.setCurrentWidget(window.summary)
    until(lambda: window.view.statistic is not None and ("Note", MARKUP) in window.summary.rows)
    for name, plot in window.docks.plots.items():
        window.docks.docks[name].raise_()
        until(
            lambda plot=plot: (
                plot.isVisible() and not window.docks.stale(window.view) and plot.chart.title
            )
        )
        assert plot.chart.is_empty == (
            name in ("ADC", "Key rate", "Key history", "Procedure", "Polarisation")
        ), name
    assert "<i>run.h5" in window.source.text()
    assert window.source.textFormat() == QtCore.Qt.PlainText


def test_the_layout_is_remembered(make_window):
    first = make_window()
    first.docks.docks["Spectrum"].close()
    first.close()
    second = make_window()
    assert second.docks.docks["Spectrum"].isHidden()
    second.docks.arrange()
    assert not second.docks.docks["Spectrum"].isHidden()


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux lacks a display")
@pytest.mark.parametrize(
    ("variables", "advice"),
    [({}, "no display"), ({"QT_QPA_PLATFORM": "missing"}, "apt install")],
)
def test_without_a_display_or_a_plugin_it_says_what_to_install(variables, advice):
    bare = {k: v for k, v in os.environ.items() if "DISPLAY" not in k and k != "QT_QPA_PLATFORM"}
    command = [sys.executable, "-m", "labapp", "gui"]
    done = subprocess.run(command, env=bare | variables, capture_output=True, text=True)
    assert done.returncode == 1
    assert advice in done.stderr


def test_the_operator_answers_in_the_window(window, queue, click, until):
    window.form.put("lo_laser.model", "manual")
    queue("Identify and switch off")
    until(window.prompt.isVisible)
    assert "lo_laser: switch the light off" in window.prompt.question.text()
    click(window.prompt.done)
    until(lambda: is_done(window))
    assert window.runner.procedure.outcome == "finished"


def drawn(window):
    """Return the sheet's plots that hold data, once all are drawn."""
    window.refresh()
    plots, sheet = window.sheet_page.plots, window.shown.sheet
    is_whole = sheet and all(plots[name].chart is chart for name, chart in sheet.charts.items())
    return {name for name, plot in plots.items() if not plot.chart.is_empty} if is_whole else set()


@pytest.fixture
def report(window, click, until, tmp_path):
    def report():
        before = set(tmp_path.glob("*.html"))
        until(window.report.isEnabled)
        click(window.report)
        until(lambda: window.source.text().startswith("Wrote") and ".html" in window.source.text())
        (page,) = set(tmp_path.glob("*.html")) - before
        assert not window.message.text()
        return page.read_text()

    return report


@pytest.mark.parametrize(
    ("name", "stem", "plots"),
    [("Detector", "detector", 2), ("Modulator bias", "bias", 3), ("Check", "check", 0)],
)
def test_a_procedure_goes_from_its_form_to_plots_file_and_report(
    window, queue, click, until, report, tmp_path, name, stem, plots
):
    window.controls.parameters["Detector"].fields["powers"].setText("6")
    queue(name)
    until(lambda: is_done(window) and len(drawn(window)) >= plots)
    figures = {key: tile.text for key, tile in window.headline.tiles.items()}
    assert "Key rate" not in figures
    click(window.safe)
    until(lambda: is_done(window) and window.runner.job.title != name)
    assert {key: tile.text for key, tile in window.headline.tiles.items()} == figures
    assert re.match(r"Ended: .* \(simulated\); \d+ s ago", window.headline.caption.text())
    assert report().count("<img") >= plots
    window.open_stored(*tmp_path.glob(f"{stem}-*.json"))
    until(
        lambda: window.shown.sheet.figures and window.shown.is_stored and window.refresh() is None
    )
    assert {key: tile.text for key, tile in window.headline.tiles.items()} == figures


def test_alignment_from_a_wrong_beat_to_a_green_checklist(
    window, queue, click, until, report, tmp_path
):
    window.form.put("simulation.beat_error_hz", "3e8")
    queue("Alignment")
    bar, tiles = window.alignment_bar, lambda: window.headline.tiles
    until(lambda: "300 MHz too high" in window.headline.alarms.text())
    until(lambda: tiles()["Beat error"].is_good is False)
    assert not bar.buttons["polarisation"].isEnabled()
    click(bar.buttons["tune"])
    until(lambda: window.headline.alarms.text() == "A run will work.")
    until(lambda: all("✓" in lamp.text() for lamp in bar.lamps))
    window.controls.link.turn.setValue(3.14)
    until(lambda: "crossed" in window.headline.alarms.text())
    assert tiles()["Transmittance"].latest.text().startswith("best 0.6")
    click(window.controls.abort)
    until(lambda: is_done(window) and len(drawn(window)) == 8)
    assert_safe(world(window))
    assert not list(tmp_path.glob("*.json"))
    assert report().count("<img") == 8
    assert len(list(tmp_path.glob("alignment-*.json"))) == 1


def test_no_control_moves_when_an_alarm_or_an_error_appears(window, queue, until, qtbot):
    def places():
        qtbot.wait(60)
        controls = window.findChildren(
            (QtWidgets.QAbstractButton, QtWidgets.QTabBar, QtWidgets.QComboBox)
        )
        return {
            each: (each.mapTo(window, each.pos() * 0), each.size())
            for each in controls
            if each.isVisible()
        }

    window.form.put("simulation.noisy_band_excess", "0")
    queue("Monitor")
    until(lambda: window.view.result and window.view.result.frames)
    assert not window.headline.alarms.isVisible()
    before = places()
    window.controls.link.attack.setChecked(True)
    until(window.headline.alarms.isVisible)
    window.complain(RunError("A long message. " * 60))
    after = places()
    assert window.safe in before
    assert {each: after[each] for each in before} == before


def test_a_monitors_folder_is_reported_and_opened(window, queue, until, report, tmp_path):
    window.controls.parameters["Monitor"].fields["frame_limit"].setText("2")
    queue("Monitor")
    until(lambda: is_done(window))
    assert (window.runner.procedure.frames, window.runner.procedure.error) == (2, None)
    assert report().count("<img") >= 3
    window.open_stored(window.runner.procedure.folder)
    until(lambda: len(drawn(window)) >= 3)
    assert window.headline.caption.text().startswith("Stored: Monitor")
    tiles = window.headline.tiles
    assert tiles["Data frames"].latest.text() == "0 rejected, in 1 file"
    assert tiles["T at the end"].latest.text() in ("2 frames", "the last 2 of 2 frames")
    tiles["Alarms"].latest.setText("A long detail. " * 30)
    assert tiles["Alarms"].latest.visible_text().endswith("…")


def test_settings_are_saved_over_the_open_bench_file(window, tmp_path):
    (path := tmp_path / "ours.toml").write_text("# Table 2\n[run]\nframes = 3  # enough\n")
    (other := tmp_path / "theirs.toml").write_text("[run]\n")
    window.open_bench(path)
    window.form.put("run.frames", "5")
    window.save_bench()
    assert path.read_text() == "# Table 2\n[run]\nframes = 5  # enough\n"
    with pytest.raises(InputError, match="never overwritten"):
        window.save_bench(other)


def test_a_limit_lowered_in_an_editor_outlasts_every_save(window, tmp_path):
    (path := tmp_path / "ours.toml").write_text("[lo_laser]\nmax_power_dbm = 13.0\n")
    window.open_bench(path)
    window.form.sections.setCurrentText("run")
    path.write_text("[lo_laser]\nmax_power_dbm = 10.0\n")
    for frames, target in enumerate((path, path, tmp_path / "copy.toml"), 5):
        window.form.put("run.frames", str(frames))
        window.save_bench(target)
        bench = load_bench(target)
        assert (bench.lo_laser.max_power_dbm, bench.run.frames) == (10, frames)
        assert window.form.loaded == bench
    assert window.form.sections.currentText() == "run"


def test_settings_saved_in_another_folder_keep_their_codebook(window, tmp_path):
    (tmp_path / "other").mkdir()
    window.use_bench(quick_bench({"detection.codebook_file": "words.csv"}), None)
    (tmp_path / "words.csv").write_text("1,1\n-1,-1\n")
    window.save_bench(tmp_path / "other/bench.toml")
    assert Path(window.form.loaded.detection.codebook_file).samefile("words.csv")


@pytest.mark.parametrize("name", ["Detector", "Modulator bias", "Monitor", "Alignment", "Sweep"])
def test_nothing_measured_offers_no_report(window, queue, until, monkeypatch, name):
    monkeypatch.setattr("labapp.dashboard.runner.Running", lambda run: run.abort() or Running(run))
    window.controls.sweep_values.setText("4")
    queue(name)
    until(lambda: is_done(window))
    assert not window.report.isEnabled()
    assert name == "Alignment" or "nothing was measured" in window.source.text()


def test_a_failed_point_is_told_once(window, queue, click, until, monkeypatch):
    def fail(_):
        raise RunError("No light arrives.")

    monkeypatch.setattr(CalibrationRun, "prepare", fail)
    window.controls.sweep_values.setText("4")
    queue("Sweep")
    until(lambda: is_done(window))
    banners, told = (window.message, window.headline.alarms), "Point 1: failed. No light arrives."
    assert [banner.text() for banner in banners] == [told, ""]
    click(window.dismiss)
    assert [banner.text() for banner in banners] == ["", told]


def test_a_long_error_fits_a_small_screen(window, until):
    window.showNormal()
    window.resize(1366, 740)
    window.complain(RunError("No light of Alice's arrives; check the fibres. " * 7))
    until(lambda: window.message.width() > 1200)
    until(lambda: window.message.verticalScrollBar().maximum() == 0)


def test_bobs_window_stays_his_whichever_bench_it_opens(qtbot, tmp_path):
    memory = QtCore.QSettings(str(tmp_path / "memory.ini"), QtCore.QSettings.IniFormat)
    station = with_station([], "127.0.0.1:7419", tmp_path / "link.secret")
    qtbot.addWidget(window := Window(load_bench(None), None, memory, station))
    window.open_bench(Path(__file__).parents[2] / "data/real-bench.toml")
    assert window.form.bench().station.role == "bob"
    assert "scope" in window.form.bench().devices
    assert "awg" not in window.form.bench().devices
    assert "Bob's station" in window.windowTitle()
