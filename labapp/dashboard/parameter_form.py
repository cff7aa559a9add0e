"""A form made from a procedure's pymeasure Parameters."""

from pymeasure.experiment import BooleanParameter, Parameter
from PyQt5 import QtWidgets

from labapp.dashboard.widgets import Label, tooltip
from procedures.parameters import allowed


class ParameterForm(QtWidgets.QWidget):
    """A field that is left empty keeps its default."""

    def __init__(self, parameters: dict[str, Parameter]) -> None:
        super().__init__()
        self.fields = {name: _editor(parameter) for name, parameter in parameters.items()}
        layout = QtWidgets.QFormLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setRowWrapPolicy(QtWidgets.QFormLayout.RowWrapPolicy.WrapLongRows)
        for name, parameter in parameters.items():
            unit = getattr(parameter, "units", None)
            notes = filter(None, [name, parameter.description, allowed(parameter)])
            self.fields[name].setToolTip(tooltip(". ".join(notes)))
            layout.addRow(Label(parameter.name + f" ({unit})" * bool(unit)), self.fields[name])

    def values(self) -> dict[str, str]:
        texts = {
            name: field.currentText() if isinstance(field, QtWidgets.QComboBox) else field.text()
            for name, field in self.fields.items()
        }
        return {name: text for name, text in texts.items() if text.strip()}


def _editor(parameter: Parameter) -> QtWidgets.QLineEdit | QtWidgets.QComboBox:
    default = "" if parameter.default is None else str(parameter.default)
    is_switch = isinstance(parameter, BooleanParameter)
    if choices := (True, False) if is_switch else getattr(parameter, "choices", None):
        choice = QtWidgets.QComboBox()
        choice.addItems(map(str, choices))
        choice.setCurrentText(default)
        return choice
    line = QtWidgets.QLineEdit(default)
    line.setPlaceholderText(parameter.description or "")
    return line
