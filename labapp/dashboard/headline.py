"""The figures that can be read from across the room."""

from collections.abc import Sequence

from PyQt5 import QtCore, QtWidgets

from labapp.dashboard.notices import AMBER, Banner
from labapp.dashboard.widgets import ElidedLabel, Label
from labapp.sheets.model import Figure
from labapp.wording import NOT_MEASURED, NOT_RESOLVED, bit_rate, key_rate, rate_name, with_error
from procedures.analysis.history import View
from procedures.analysis.result import Result

# Good is blue, which nobody takes for the red of bad.
_GROUNDS = {True: "#005a8f", False: "#b83c00", None: "#555555"}
_NAMES = "Key rate", "Excess noise", "Transmittance", "Sub-channels", "Lock"
_MOST_TILES = 7


class Tile(QtWidgets.QFrame):
    def __init__(self) -> None:
        super().__init__()
        self.is_good: bool | None = None
        self.name = ElidedLabel(style="font-size: 15px")
        self.value = Label(style="font-size: 38px; font-weight: bold")
        self.detail = Label(style="font-size: 17px")
        self.latest = ElidedLabel(style="font-size: 12px")
        layout = QtWidgets.QVBoxLayout(self)
        layout.setContentsMargins(4, 3, 4, 3)
        layout.setSpacing(0)
        for label in (self.name, self.value, self.detail, self.latest):
            # A sign from another font must not make its line higher.
            label.ensurePolished()
            label.setFixedHeight(label.fontMetrics().height())
            label.setAlignment(QtCore.Qt.AlignmentFlag.AlignCenter)
            layout.addWidget(label.never_widen())
        self._paint()

    def _paint(self) -> None:
        self.setStyleSheet(f"background: {_GROUNDS[self.is_good]}; color: white")

    @property
    def text(self) -> str:
        return f"{self.value.text()} {self.detail.text()}".strip()

    def put(self, text: str, is_good: bool | None, latest: str = "") -> None:
        """The first word of `text` is shown large."""
        value, _, detail = text.partition(" ")
        if text == NOT_MEASURED:
            value, detail, is_good = "-", text, None
        if text == NOT_RESOLVED:
            value, detail = "?", text
        self.value.setText(value)
        self.detail.setText(detail)
        self.latest.setText(latest)
        if is_good != self.is_good:
            self.is_good = is_good
            self._paint()


def _under_key_rate(result: Result) -> str:
    if result.frames_to_resolve:
        return f"needs {result.frames_to_resolve} frames"
    if result.no_finite_key_reason:
        return "a projection only"
    return f"finite size: {bit_rate(result.finite_key_rate_bps)}"


def figures_of(view: View, last_large: bool) -> list[Figure]:
    """Return a run's headline. With `last_large`, T and xi are those of its last frame."""
    result = view.result
    if result is None or not view.rows:
        return [Figure(name, NOT_MEASURED) for name in _NAMES]
    last, active = view.rows[-1], {a.kind: a.message for a in result.alarms if a.active}
    locked, used = not last.rejection, int(result.column("selected").sum())
    which = "all frames" if result.window_frames is None else f"window of {result.window_frames}"
    shown = {
        rate_name(result): (
            key_rate(result.key_rate_bps, result.key_rate_bps_stderr, result.key_rate_low_bps),
            result.key_rate_low_bps > 0 and "excess_noise" not in active,
            _under_key_rate(result),
        ),
        "Excess noise": (
            with_error(result.excess_noise, result.excess_noise_stderr, "SNU"),
            "excess_noise" not in active,
            f"last frame: {with_error(last.excess_noise, last.excess_noise_stderr)}",
        ),
        "Transmittance": (
            with_error(result.transmittance, result.transmittance_stderr),
            "loss" not in active,
            f"last frame: {with_error(last.transmittance, last.transmittance_stderr)}",
        ),
        "Sub-channels": (
            f"{used} of {len(result.subchannels)}" if result.measured else NOT_MEASURED,
            True,
            f"last frame: {last.subchannels:.0f}" * locked
            if result.window_frames is None
            else which,
        ),
        "Lock": (
            f"Locked beat {last.beat_hz / 1e6:z.3f} MHz" if locked else "LOST see the alarm",
            True,
            f"{result.frames_rejected} of {result.frames} data frames rejected",
        ),
    }
    figures = []
    for name, (text, is_good, latest) in shown.items():
        if last_large and name in ("Excess noise", "Transmittance"):
            unit = " SNU" * (name == "Excess noise" and NOT_MEASURED not in latest)
            text, latest = latest.removeprefix("last frame: ") + unit, f"{which}: {text}"
        figures.append(Figure(name, text, is_good and locked, latest))
    return figures


def alarms_of(view: View) -> list[str]:
    if view.result is None or not view.rows:
        return []
    active = [alarm.message for alarm in view.result.alarms if alarm.active]
    return active or list(view.result.warnings[-1:])


class Headline(QtWidgets.QWidget):
    def __init__(self) -> None:
        super().__init__()
        self._tiles = [Tile() for _ in range(_MOST_TILES)]
        self.tiles: dict[str, Tile] = {}
        self.caption = Label(style="font-size: 15px; font-weight: bold").never_widen()
        self.alarms = Banner(AMBER)
        layout, across = QtWidgets.QVBoxLayout(self), QtWidgets.QHBoxLayout()
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(2)
        across.setSpacing(4)
        layout.addWidget(self.caption)
        layout.addLayout(across)
        for tile in self._tiles:
            across.addWidget(tile, 1)

    def draw(self, figures: Sequence[Figure], is_current: bool) -> None:
        """The figures of a procedure that has ended lose their colour: they no longer hold."""
        figures = figures[:_MOST_TILES] or [Figure("", NOT_MEASURED)]
        self.tiles = {each.name: tile for each, tile in zip(figures, self._tiles, strict=False)}
        for place, tile in enumerate(self._tiles):
            tile.setVisible(place < len(figures))
        for (name, text, is_good, detail), tile in zip(figures, self._tiles, strict=False):
            tile.name.setText(name)
            tile.put(text, is_good if is_current else None, detail)
