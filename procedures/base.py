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
from typing import TYPE_CHECKING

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
from procedures.bench.stations import agreed_settings, parse_address
from procedures.errors import Aborted, InputError, RunError

if TYPE_CHECKING:
    from procedures.keys.requests import Caller

COMPILING = "Compiling the signal processing, which takes a minute and happens only once"
_POLL_S = 0.05
_ASIDE = ". Meanwhile, "
_PATIENCE_S, _LAST_PATIENCE_S = 3600.0, 120.0  # with the operator; the second while ending


def _caller_of(bench: Bench) -> "Callable[[], Caller] | None":
    """Return what connects Bob's station to Alice's. A bad address or secret is refused at once."""
    if (station := bench.station).role != "bob":
        return None
    from procedures.keys.pairing import Pairing  # cryptography is slow to import
    from procedures.keys.requests import Caller

    parse_address(station.alice or "", "--alice")
    return functools.partial(Caller, station.alice, Pairing(station.secret_file), station.silence_s)


class BenchProcedure(Procedure):
    """Subclasses write `measure`. Its outcome is in `error`, since pymeasure only logs failures."""

    roles: tuple[str, ...] = ("both",)  # the values of station.role at which it can run
    needs_alice = True  # at Bob's station
    _outlives: tuple[type[Exception], ...] = (RunError,)  # of reaching her, to switch off at Bob's

    def __init__(self, bench: Bench, seed: int | None = None) -> None:
        super().__init__()
        if bench.station.role not in self.roles:
            raise InputError(
                f'This cannot run with station.role = "{bench.station.role}". At two stations, start '
                "`labapp alice` for her, and give Bob's command --alice, if it takes that."
            )
        self._call_alice = _caller_of(bench) if self.needs_alice else None
        if self._call_alice:  # her station draws the symbols
            seed = None
        if seed is not None and bench.is_simulated and bench.simulation.seed is None:
            bench = with_settings(bench, {"simulation.seed": seed})
        self.bench, self.seed = bench, seed
        self.plan = check_bench(bench)
        self.rig: Rig | None = None
        self._alice: Caller | None = None
        self._remote_instruments: Callable[[], dict[str, Snapshot]] = dict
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
        if self._alice:
            self._alice.check_alive()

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
        self.instruments = self.rig.snapshot() | self._remote_instruments()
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

    def _reach_alice(self) -> Exception | None:
        """At Bob's station, have her settings agree before any instrument is touched.

        Return why she cannot serve, if that is no mistake of the user's. Bob's own instruments are
        then still switched off, since a killed run may have left them on.
        """
        try:
            if self._call_alice:
                self._alice = self._call_alice()
                self._alice.check, self._alice.tell = self._check_abort, self._report_aside
                settings = agreed_settings(self.bench.model_dump(mode="json"))
                self._alice.ask("use_bench", settings=settings)
        except self._outlives as error:
            alice, self._alice = self._alice, None
            if alice:
                alice.end()
            return error
        return None

    def _report_aside(self, text: str) -> None:
        self.report(self.stage.partition(_ASIDE)[0] + (_ASIDE + text) * bool(text))

    def _check_abort(self) -> None:
        if self._abort.is_set() or self.should_stop():
            raise Aborted

    def _steps(self, rig: Rig) -> Steps:
        if self._alice is None:
            return Steps(rig, self.bench, self.plan, self.seed)
        from procedures.acquisition.remote_steps import RemoteSteps  # it brings the receiver along

        return RemoteSteps(rig, self.bench, self.plan, self._alice)

    def execute(self) -> None:
        try:
            self.report("Preparing")
            with if_compiling(lambda: self.report(COMPILING)):
                self.prepare()
            self.sleep(0)
            self.report("Connecting")
            unreached = self._reach_alice()
            self.rig = Rig(self.bench, self._ask)
            self.rig.retrying.on_fault = self._note_fault
            self.connect(self.rig)
            if unreached:
                raise unreached
            steps = self._steps(self.rig)
            steps.checkpoint, self._remote_instruments = self.checkpoint, steps.remote_instruments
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

    def _switch_off(self) -> None:
        """Two stations do so side by side."""
        alice, self._alice, self._remote_instruments = self._alice, None, dict
        try:
            if alice:
                alice.link.stop()
            if self.rig is not None:
                self.report("Making the bench safe")
                self._is_ending = True
                self.make_safe(self.rig)
        finally:
            self.unsafe = [*self.unsafe, *(alice.end() if alice else ())]

    def shutdown(self) -> None:
        """Never raises: pymeasure would leave the run going for ever."""
        try:
            try:
                self._switch_off()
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

    roles = "both", "alice", "bob"
    _outlives = InputError, RunError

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
