"""First contact: trying each instrument, and the trigger, with no light and no voltage."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from instruments.errors import InstrumentError
from procedures.acquisition.rig import Rig
from procedures.acquisition.steps import Steps
from procedures.base import BenchProcedure
from procedures.bench.model import Bench
from procedures.bench.users import codebooks_of
from procedures.errors import RunError
from procedures.offline.outcome import Outcome


@dataclass
class Finding:
    name: str
    model: str
    address: str | None
    identity: str | None = None
    ok: bool = True
    message: str = ""


class CheckRun(BenchProcedure):
    """It goes on past a failure, so that one try shows all that is wrong."""

    roles, needs_alice = ("both", "alice", "bob"), False

    def __init__(self, bench: Bench, output: Path | None = None) -> None:
        super().__init__(bench)
        self.output, self.found = output, Outcome("check", bench, output)
        self._is_complete = False
        codebooks_of(bench)
        self.findings = {
            name: Finding(name, device.model, None if device.is_manual else device.address)
            for name, device in bench.devices.items()
        }

    def _attempt(self, name: str, action: Callable[[], object]) -> None:
        finding = self.findings[name]
        if finding.address is None:
            finding.message = "set by hand, so not checked"
        elif finding.ok:
            self.sleep(0)
            try:
                action()
            except (InstrumentError, RunError) as error:
                finding.ok, finding.message = False, str(error).removeprefix(f"{name}: ")
        self._show()

    def _show(self) -> None:
        """A finding is `ok` until it fails, so it says little before the check is `complete`."""
        self.found.add(findings=list(self.findings.values()), complete=self._is_complete)

    def connect(self, rig: Rig) -> None:
        rig.retrying.retries = 0  # a fault that passes is worth knowing of too
        rig.wait_with(self.sleep)
        for name, finding in self.findings.items():
            self.report(f"Connecting to {name}")
            self._attempt(name, rig.instruments[name].identify)
            finding.identity = rig.instruments[name].identity or None
            self._show()

    def measure(self, steps: Steps) -> None:
        rig, range_v = steps.rig, self.bench.scope.range_v

        def record() -> None:
            if range_v is not None:
                steps.try_range(range_v)
            rig.scope.arm(triggered=False)
            rig.scope.fetch()

        def electrodes() -> None:
            if rig.bias:
                # With the outputs off, the supply only stores the voltages.
                for channel, volts in zip(
                    rig.bias.channels, self.bench.modulator.bias_v, strict=True
                ):
                    rig.bias.supply.set_voltage(channel, volts)
                    rig.bias.supply.set_voltage(channel, 0.0)

        def trigger() -> None:
            self._attempt("awg", rig.awg.stop)  # the marker of a loop would pass for the trigger
            if self.findings["awg"].ok:
                rig.scope.arm(triggered=True)
                self._attempt("awg", lambda: rig.awg.play(loop=False))
            if self.findings["awg"].ok:
                rig.scope.fetch()

        uses: dict[str, Callable[[], object]] = {
            "awg": lambda: rig.awg.load(np.zeros(self.plan.samples, np.complex64)),
            "power_meter": lambda: rig.power_meter.read_power_w(),
            "scope": record,
        }
        trials = [*steps.settings().items(), *uses.items()]
        trials += [("scope", trigger)] * (self.bench.station.role == "both")
        trials = [trial for trial in trials if trial[0] in self.findings]
        trials += [("bias_supply", electrodes)] * bool(rig.electrodes)
        for done, (name, action) in enumerate(trials):
            self.report(f"Trying {name}", done / len(trials))
            self._attempt(name, action)
        self._is_complete = True
        self._show()

    def finish(self, status: str) -> None:
        self.found.close(status, self.error, self.unsafe)

    def make_safe(self, rig: Rig) -> None:
        """What never answered, or is set by hand, is among the findings and was not touched."""
        for name in [
            name for name, found in self.findings.items() if not (found.identity and found.address)
        ]:
            del rig.instruments[name]
            if name == "bias_supply":
                rig.electrodes.clear()
                if rig.driven_attenuator:
                    del rig.instruments["attenuator"]
        super().make_safe(rig)
