"""Finding the IQ modulator's bias points, as a procedure of its own."""

from pathlib import Path

from procedures.acquisition.bias_keeper import Bias, BiasKeeper
from procedures.acquisition.bias_points import Scan
from procedures.acquisition.lo_tuner import LoTuner
from procedures.acquisition.steps import Steps
from procedures.base import BenchProcedure
from procedures.bench.model import Bench
from procedures.offline.outcome import Outcome


class BiasRun(BenchProcedure):
    """Find the bias points, unless the lab's own controller holds them, and measure the result."""

    roles = "both", "bob"

    def __init__(self, bench: Bench, seed: int | None = None, output: Path | None = None) -> None:
        super().__init__(bench, seed)
        self.result: Bias | None = None
        self.output, self.found = output, Outcome("bias", self.bench, output)
        self._scans: dict[str, Scan] = {}

    def measure(self, steps: Steps) -> None:
        search = self.bench.modulator.bias_control != "manual"
        steps.configure()
        self.report("Setting the scope's range", 0.1)
        steps.set_range()
        self.report("Switching the light on", 0.2)
        steps.light_on()
        self.report("Finding the bias" if search else "Measuring the modulator", 0.3)
        self.result = BiasKeeper(steps, search, LoTuner(steps, self.log), self._show).calibrate()
        self.found.add(**vars(self.result))
        self.report(self.stage, 1.0)

    def _show(self, scan: Scan) -> None:
        """A scan in brighter light takes the place of the one before."""
        self._scans[scan.electrode] = scan
        self.found.add(scans=list(self._scans.values()))

    def finish(self, status: str) -> None:
        self.found.close(status, self.error, self.unsafe)
