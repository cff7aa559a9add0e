"""Released module paths that have moved. Importing an old path gives the module at the new one.

The table serves all packages. It lives here because this is the one that the others may import.
"""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

# A moved package takes its modules along.
MOVED = {
    "calibration.detection.tally": "calibration.theory.tally",
    "calibration.modem.warm_up": "calibration.warm_up",
    "procedures.alice": "procedures.acquisition.alice",
    "procedures.analysis.account": "procedures.analysis.running_estimate",
    "procedures.analysis.look": "procedures.analysis.record_view",
    "procedures.analysis.steps": "procedures.analysis.adc_steps",
    "procedures.analysis.trail": "procedures.analysis.history",
    "procedures.analysis.watch": "procedures.analysis.alarms",
    "procedures.bias_points": "procedures.acquisition.bias_points",
    "procedures.campaign": "procedures.offline.campaign",
    "procedures.capture.recovery": "procedures.offline.recovery",
    "procedures.claim": "procedures.acquisition.claim",
    "procedures.compiling": "procedures.offline.compiling",
    "procedures.detector_result": "procedures.analysis.detector_result",
    "procedures.detector_table": "procedures.formats.detector_table",
    "procedures.files": "procedures.formats.files",
    "procedures.importing": "procedures.offline.importing",
    "procedures.inspection": "procedures.offline.inspection",
    "procedures.listing": "procedures.offline.listing",
    "procedures.modulation": "procedures.acquisition.modulation",
    "procedures.operator": "procedures.acquisition.operator",
    "procedures.own_files": "procedures.formats.state_files",
    "procedures.plain": "procedures.formats.json_values",
    "procedures.quadratures": "procedures.offline.quadratures",
    "procedures.reprocessing": "procedures.offline.reprocessing",
    "procedures.result_table": "procedures.analysis.result_table",
    "procedures.rig": "procedures.acquisition.rig",
    "procedures.scope_files": "procedures.formats.scope_files",
    "procedures.segments": "procedures.offline.segments",
    "procedures.simulation": "procedures.acquisition.simulation",
    "procedures.steps": "procedures.acquisition.steps",
    "procedures.sweep_values": "procedures.bench.sweep_values",
    "procedures.tables": "procedures.formats.tables",
    "procedures.viewing": "procedures.offline.viewing",
    "procedures.waveform": "procedures.offline.waveform",
}


def _new_path(name: str) -> str | None:
    parent, _, last = name.rpartition(".")
    return MOVED.get(name) or (f"{MOVED[parent]}.{last}" if parent in MOVED else None)


class _Forwarder:
    """A finder and a loader in the sense of `importlib.abc`, which is slow to import."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        return ModuleSpec(name, self) if _new_path(name) else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(str(_new_path(module.__name__)))


# It must come first, or a moved package's modules would be loaded a second time.
sys.meta_path.insert(0, _Forwarder())
