"""Finding the IQ modulator's bias points, as a procedure of its own."""

from procedures.acquisition.bias_keeper import Bias, BiasKeeper
from procedures.acquisition.lo_tuner import LoTuner
from procedures.acquisition.steps import Steps
from procedures.base import BenchProcedure
from procedures.bench.model import Bench


class BiasRun(BenchProcedure):
    """Find the bias points, unless the lab's own controller holds them, and measure the result."""

    def __init__(self, bench: Bench, seed: int | None = None) -> None:
        super().__init__(bench, seed)
        self.result: Bias | None = None

    def measure(self, steps: Steps) -> None:
        search = steps.rig.bias is not None
        steps.configure()
        self.report("Setting the scope's range", 0.1)
        steps.set_range()
        self.report("Switching the light on", 0.2)
        steps.light_on()
        self.report("Finding the bias" if search else "Measuring the modulator", 0.3)
        self.result = BiasKeeper(steps, search, LoTuner(steps, self.log)).calibrate()
        self.report(self.stage, 1.0)
