"""The figures that can be read from across the room."""

from PyQt5 import QtCore, QtWidgets

from labapp.dashboard.widgets import Label, tooltip
from labapp.wording import NOT_MEASURED, NOT_RESOLVED, bit_rate, key_rate, with_error
from procedures.analysis.history import View
from procedures.analysis.result import Result

# Good is blue, which nobody takes for the red of bad.
_GROUNDS = {True: "#005a8f", False: "#b83c00", None: "#555555"}
_LONGEST_MESSAGE = 420


class Tile(QtWidgets.QFrame):
    def __init__(self, name: str) -> None:
        super().__init__()
        self.is_good: bool | None = None
        self.value = Label(style="font-size: 38px; font-weight: bold")
        self.detail = Label(style="font-size: 17px")
        self.latest = Label(style="font-size: 12px")
        layout = QtWidgets.QVBoxLayout(self)
        layout.setContentsMargins(4, 3, 4, 3)
        layout.setSpacing(0)
        for label in (Label(name, "font-size: 15px"), self.value, self.detail, self.latest):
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


class Banner(Label):
    """A message that takes no room while there is none."""

    def __init__(self, ground: str, ink: str) -> None:
        super().__init__(
            "", f"background: {ground}; color: {ink}; font-size: 15px; padding: 4px", True
        )
        self.never_widen().hide()

    def put(self, text: str) -> None:
        self.setText(text[:_LONGEST_MESSAGE] + "..." * (len(text) > _LONGEST_MESSAGE))
        self.setToolTip(tooltip(text))
        self.setVisible(bool(text))


def _under_key_rate(result: Result) -> str:
    if result.frames_to_resolve:
        return f"needs {result.frames_to_resolve} frames"
    if result.no_finite_key_reason:
        return "a projection only"
    return f"finite size: {bit_rate(result.finite_key_rate_bps)}"


class Headline(QtWidgets.QWidget):
    def __init__(self) -> None:
        super().__init__()
        names = "Key rate", "Excess noise", "Transmittance", "Sub-channels", "Lock"
        self.tiles = {name: Tile(name) for name in names}
        self.alarms = Banner("#ffe2b8", "black")
        layout = QtWidgets.QGridLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(4)
        for column, tile in enumerate(self.tiles.values()):
            layout.addWidget(tile, 0, column)
            layout.setColumnStretch(column, 1)
        layout.addWidget(self.alarms, 1, 0, 1, len(names))

    def draw(self, view: View, is_current: bool, last_large: bool) -> None:
        """Figures that no longer describe a running link, or a capture, lose their colour."""
        result, tiles = view.result, self.tiles
        if result is None or not view.rows:
            for tile in tiles.values():
                tile.put(NOT_MEASURED, None)
            self.alarms.put("")
            return
        last, active = view.rows[-1], {a.kind: a.message for a in result.alarms if a.active}
        locked, used = not last.rejection, int(result.column("selected").sum())
        which = (
            "all frames" if result.window_frames is None else f"window of {result.window_frames}"
        )
        shown = {
            "Key rate": (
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
        for name, (text, is_good, latest) in shown.items():
            if last_large and name in ("Excess noise", "Transmittance"):
                unit = " SNU" * (name == "Excess noise" and NOT_MEASURED not in latest)
                text, latest = latest.removeprefix("last frame: ") + unit, f"{which}: {text}"
            tiles[name].put(text, is_good and locked if is_current else None, latest)
        self.alarms.put("\n".join(active.values() or result.warnings[-1:]))
