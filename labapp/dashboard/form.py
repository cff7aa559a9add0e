"""A form for every key of the bench file, made from the bench's own model."""

import functools
from typing import Literal, get_args, get_origin

from pydantic.fields import FieldInfo
from PyQt5 import QtCore, QtWidgets

from labapp.dashboard.widgets import Label, tooltip
from procedures.bench.limits import check_bench
from procedures.bench.loading import all_keys, with_settings
from procedures.bench.model import Bench
from procedures.bench.template import toml_value
from procedures.errors import InputError

_COMMON = (
    "run.frames",
    "transmitter.modulation_variance",
    "transmitter.subcarriers",
    "frame.duration_s",
    "receiver.kind",
    "detection.mode",
    "selection.rule",
    "run.store_raw",
    "run.note",
)
_UNITS = {
    "_v_per_a": "V/A",
    "_v_per_s": "V/s",
    "_per_s": "1/s",
    "_hz": "Hz",
    "_dbm": "dBm",
    "_db": "dB",
    "_mb": "MB",
    "_ppm": "ppm",
    "_rad": "rad",
    "_s": "s",
    "_v": "V",
    "_w": "W",
    "v_pi": "V",
    "_variance": "SNU",
    "_noise": "SNU",
    "_excess": "SNU",
}
_BOUNDS = {"ge": "from", "gt": "above", "le": "to", "lt": "below"}


def _field(key: str) -> FieldInfo:
    section, name = key.split(".")
    return type(getattr(Bench(), section)).model_fields[name]


def _caption(key: str) -> str:
    """Return the key with its unit and limits."""
    unit = next((unit for ending, unit in _UNITS.items() if key.endswith(ending)), "")
    limits = [
        f"{word} {getattr(rule, bound):g}"
        for bound, word in _BOUNDS.items()
        for rule in _field(key).metadata
        if hasattr(rule, bound)
    ]
    notes = ", ".join(
        filter(None, [unit, " ".join(limits).removeprefix("from " * (len(limits) > 1))])
    )
    return key + f"  ({notes})".replace(", ", ",\u00a0").replace(" to ", "\u00a0to\u00a0") * bool(
        notes
    )


class Form(QtWidgets.QWidget):
    """Edits are kept as typed. While one is wrong, nothing can be queued."""

    changed = QtCore.pyqtSignal()

    def __init__(self, bench: Bench) -> None:
        super().__init__()
        self.fields: dict[str, QtWidgets.QLineEdit | QtWidgets.QComboBox] = {}
        self.sections = QtWidgets.QComboBox()
        self.problem = Label(style="color: #b83c00", wrap=True).never_widen()
        self._page = QtWidgets.QScrollArea()
        self._page.setWidgetResizable(True)
        layout = QtWidgets.QVBoxLayout(self)
        for widget in (self.sections, self._page, self.problem):
            layout.addWidget(widget)
        self.sections.activated.connect(lambda _: self._fill())
        self.load(bench)

    def load(self, bench: Bench) -> None:
        self.loaded = self.last_good = bench
        self._edits: dict[str, str] = {}
        section = self.sections.currentText()
        self.sections.clear()
        names = [name for name, _ in bench if name != "simulation" or bench.is_simulated]
        self.sections.addItems(["most used", *names])
        self.sections.setCurrentText(section)
        self._fill()
        self._check()

    def bench(self) -> Bench:
        """Return the bench as edited, or raise `InputError`."""
        bench = with_settings(self.loaded, [f"{key}={text}" for key, text in self._edits.items()])
        check_bench(bench)
        return bench

    def put(self, key: str, text: str) -> None:
        """Change a key from elsewhere."""
        self._edit(key, text)
        if key in self.fields:
            self._fill()

    def _edit(self, key: str, text: str) -> None:
        self._edits[key] = text if text or _field(key).annotation is str else "none"
        self._check()

    def _check(self) -> None:
        try:
            self.last_good = self.bench()
            self.problem.setText("")
        except InputError as error:
            self.problem.setText(str(error))
        self.problem.setVisible(bool(self.problem.text()))
        self.changed.emit()

    def _text(self, key: str) -> str:
        value = functools.reduce(getattr, key.split("."), self.loaded)
        stored = "none" if value is None else value if isinstance(value, str) else toml_value(value)
        return self._edits.get(key, stored)

    def _fill(self) -> None:
        section, page = self.sections.currentText(), QtWidgets.QWidget()
        keys = [key for key in all_keys() if key.startswith(f"{section}.")] or _COMMON
        layout = QtWidgets.QVBoxLayout(page)
        layout.setSpacing(2)
        self.fields = {key: self._editor(key) for key in keys}
        for key, editor in self.fields.items():
            editor.setToolTip(tooltip(f"{key}. {_field(key).description or ''}"))
            layout.addWidget(Label(_caption(key), wrap=True))
            layout.addWidget(editor)
        layout.addStretch()
        self._page.setWidget(page)

    def _editor(self, key: str) -> QtWidgets.QLineEdit | QtWidgets.QComboBox:
        kind, text, edit = (
            _field(key).annotation,
            self._text(key),
            functools.partial(self._edit, key),
        )
        if kind is bool or get_origin(kind) is Literal:
            choice = QtWidgets.QComboBox()
            choice.addItems(get_args(kind) or ("true", "false"))
            choice.setCurrentText(text)
            choice.currentTextChanged.connect(edit)
            return choice
        line = QtWidgets.QLineEdit("" if text == "none" and kind is not str else text)
        line.setPlaceholderText("" if kind is str else "not set")
        line.textEdited.connect(edit)
        return line
