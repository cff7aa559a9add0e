"""The base of every procedure: it owns a rig, and leaves it safe whatever happens."""

import contextlib
import functools
import signal
import tempfile
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from pathlib import Path

from pymeasure.experiment import Procedure, Results, Worker

from calibration.jit import if_compiling
from instruments.errors import InstrumentError, LinkError
from instruments.roles import Snapshot
from procedures.acquisition.operator import Desk, terminal
from procedures.acquisition.rig import Rig
from procedures.acquisition.steps import Steps
from procedures.bench.limits import check_bench
from procedures.bench.loading import with_settings
from procedures.bench.model import Bench
from procedures.errors import Aborted, InputError, RunError

COMPILING = "Compiling the signal processing, which takes a minute and happens only once"
_POLL_S = 0.05
_PATIENCE_S, _LAST_PATIENCE_S = 3600.0, 120.0  # with the operator; the second while ending


class BenchProcedure(Procedure):
    """Subclasses write `measure`. Its outcome is in `error`, since pymeasure only logs failures."""

    def __init__(self, bench: Bench, seed: int | None = None) -> None:
        super().__init__()
        if seed is not None and bench.is_simulated and bench.simulation.seed is None:
            bench = with_settings(bench, {"simulation.seed": seed})
        self.bench, self.seed = bench, seed
        self.plan = check_bench(bench)
        self.rig: Rig | None = None
        self.stage, self.fraction = "Waiting", 0.0
        self.error: Exception | None = None
        self.unsafe: list[str] = []
        self.paused = self.is_resting = False  # asked to pause, and having done so
        self.instruments: dict[str, Snapshot] = {}  # as last read
        self._link_changes: deque[dict[str, object]] = deque()
        self.desk = Desk()
        self._abort = threading.Event()
        self._is_ending = False

    def check_parameters(self) -> None:
        """A Parameter that is not set is left to the procedure's own choice."""

    def abort(self) -> None:
        """Stop at the next wait or record. Any thread may call this."""
        self._abort.set()

    def sleep(self, seconds: float) -> None:
        if self._abort.wait(seconds) or self.should_stop():
            raise Aborted

    def checkpoint(self) -> None:
        """Between records: the place to pause or to stop."""
        self.sleep(0)
        while self.paused:
            self.is_resting = True
            self.sleep(_POLL_S)
        self.is_resting = False
        while self._link_changes and self.rig and self.rig.simulated:
            settings, world = self._link_changes.popleft(), self.rig.simulated.world
            world.truth = world.truth.model_copy(update=settings)
            self.log("simulation", settings=settings)

    def change_link(self, **settings: object) -> None:
        """Change keys of [simulation] from the next record on. Any thread may call this."""
        self._link_changes.append(settings)

    def log(self, event: str, **details: object) -> None:
        """Note an event, if there is a capture to hold it."""

    def _ask(self, instruction: str) -> str:
        if self._is_ending:
            return self.desk.ask(instruction, _LAST_PATIENCE_S, time.sleep)
        answer = self.desk.ask(instruction, _PATIENCE_S, self.sleep)
        self.log("operator", instruction=instruction)
        return answer

    def ask_while(self, instruction: str, reading: Callable[[], str]) -> None:
        """Show a live reading in place of the stage, until the operator confirms."""
        stage = self.stage
        self.desk.ask(instruction, _PATIENCE_S, lambda _: self.report(reading()))
        self.log("operator", instruction=instruction)
        self.report(stage)

    def _note_fault(self, error: LinkError, attempt: int) -> None:
        name = str(error).partition(":")[0]
        self.log("fault", instrument=name, message=str(error), attempt=attempt)

    def connect(self, rig: Rig) -> None:
        rig.connect(self.sleep)
        self.read_instruments()

    def make_safe(self, rig: Rig) -> None:
        self.unsafe = rig.make_safe()
        self.instruments = rig.identities()
        if self.outcome != "failed":
            with contextlib.suppress(Exception), rig.retrying.once():  # the capture is yet to close
                self.read_instruments()

    def read_instruments(self) -> dict[str, Snapshot]:
        assert self.rig is not None
        self.instruments = self.rig.snapshot()
        return self.instruments

    def report(self, stage: str, fraction: float | None = None) -> None:
        self.stage = stage
        if fraction is not None:
            self.fraction = fraction
            self.emit("progress", 100 * fraction)

    def prepare(self) -> None:
        """Do slow work, such as compiling, before any instrument is touched."""
        if self.bench.is_simulated:
            from instruments.simulated.kernels import compile_all

            compile_all()

    def measure(self, steps: Steps) -> None:
        raise TypeError(f"{type(self).__name__} must define measure().")

    def finish(self, status: str) -> None:
        """Close what `measure` opened. The bench is safe by now."""

    def execute(self) -> None:
        try:
            self.report("Preparing")
            with if_compiling(lambda: self.report(COMPILING)):
                self.prepare()
            self.sleep(0)
            self.report("Connecting")
            self.rig = Rig(self.bench, self._ask)
            self.rig.retrying.on_fault = self._note_fault
            self.connect(self.rig)
            steps = Steps(self.rig, self.bench, self.plan, self.seed)
            steps.checkpoint = self.checkpoint
            self.measure(steps)
        except InstrumentError as error:
            self.error = RunError(f"{error}.")
        except Exception as error:
            self.error = error

    @property
    def outcome(self) -> str:
        if isinstance(self.error, Aborted):
            return "aborted"
        return "failed" if self.error or self.unsafe else "finished"

    def shutdown(self) -> None:
        """Never raises: pymeasure would leave the run going for ever."""
        try:
            try:
                if self.rig is not None:
                    self.report("Making the bench safe")
                    self._is_ending = True
                    self.make_safe(self.rig)
                self.finish(self.outcome)
            finally:
                if self.rig is not None:
                    self.rig.close()
        except Exception as error:
            self.error = self.error or error
        if self.outcome != "finished":
            self.status = self.ABORTED if self.outcome == "aborted" else self.FAILED

    def raise_failure(self) -> None:
        """Raise what ended the procedure, with whatever could not be made safe."""
        if self.unsafe:
            known = isinstance(self.error, InputError | RunError)
            cause = f"{self.error}\n" if known else ""
            raise RunError(f"{cause}SWITCH OFF BY HAND: {'; '.join(self.unsafe)}.") from self.error
        if self.error:
            raise self.error


class MakeSafe(BenchProcedure):
    """Connect, and switch everything off."""

    def measure(self, steps: Steps) -> None:
        """Every procedure ends by making the bench safe."""


class Running:
    """A procedure on pymeasure's worker thread."""

    def __init__(self, procedure: BenchProcedure) -> None:
        self.procedure = procedure
        # pymeasure insists on a CSV; the capture is the record.
        self._folder = tempfile.TemporaryDirectory(prefix="labapp-", ignore_cleanup_errors=True)
        self._worker = Worker(Results(procedure, str(Path(self._folder.name) / "frames.csv")))
        self._worker.start()

    def wait(self, seconds: float) -> bool:
        """Return whether it has ended. pymeasure's own `join` would abort it."""
        threading.Thread.join(self._worker, seconds)
        while not self._worker.monitor_queue.empty():
            self._worker.monitor_queue.get()
        if self._worker.is_alive():
            return False
        self._folder.cleanup()
        return True


@contextlib.contextmanager
def deferred_interrupts() -> Iterator[list[int]]:
    """List Ctrl-C and its like instead of raising them, which could cut a safe ending short."""
    received: list[int] = []
    is_main = threading.current_thread() is threading.main_thread()
    raising = [
        number
        for number in signal.valid_signals()
        if is_main and signal.getsignal(number) is signal.default_int_handler
    ]
    for number in raising:
        signal.signal(number, lambda number, _: received.append(number))
    try:
        yield received
    finally:
        for number in raising:
            signal.signal(number, signal.default_int_handler)


def perform(procedure: BenchProcedure, watch: Callable[[], None] = lambda: None) -> None:
    """Run a procedure to its end, calling `watch` meanwhile. Ctrl-C is raised once all is safe."""
    procedure.desk.on_question = functools.partial(terminal.ask, procedure.desk)
    with deferred_interrupts() as interrupts:
        running = Running(procedure)
        try:
            while not interrupts and not running.wait(_POLL_S):
                watch()
        finally:
            procedure.abort()
            while not running.wait(_POLL_S):
                pass
    if interrupts and not procedure.unsafe:
        raise KeyboardInterrupt
    procedure.raise_failure()
