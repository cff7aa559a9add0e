"""Doing a campaign's tasks on this computer.

A pool of the standard library breaks as a whole when one worker dies, and cannot say which file
that worker had. So each worker here has its own pipe, and one task at a time.
"""

import contextlib
import dataclasses
import functools
import multiprocessing
import signal
import sys
from collections.abc import Callable, Iterator
from multiprocessing import resource_tracker
from multiprocessing.connection import Connection, wait

from procedures.offline.campaign.task import Outcome, Outcomes, Task, Tasks, analyse
from procedures.threads import cores

# Captures of this size take about as long to analyse as a worker takes to start.
_BYTES_PER_WORKER = 500e6


def worthwhile_jobs(tasks: Tasks) -> int:
    """Return a process for each core, but no more than the work repays."""
    size = 0
    for task in tasks.values():
        with contextlib.suppress(OSError):
            size += task.path.stat().st_size
    return max(1, min(cores(), int(size / _BYTES_PER_WORKER)))


def work_locally(tasks: Tasks, jobs: int | None, progress: Callable[[float], None]) -> Outcomes:
    """`progress` gets the fraction of the current file, where files are done in turn."""
    jobs = min(jobs or worthwhile_jobs(tasks), len(tasks))
    if jobs > 1:
        threads = max(1, cores() // jobs)
        tasks = {n: dataclasses.replace(task, threads=threads) for n, task in tasks.items()}
        # Windows waits for at most 63 things at once.
        yield from _in_workers(tasks, min(jobs, 60) if sys.platform == "win32" else jobs)
    else:
        yield from ((number, analyse(task, progress)) for number, task in tasks.items())


def _serve(pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    with contextlib.suppress(EOFError, OSError):  # the campaign's process is gone
        while True:
            pipe.send(analyse(pipe.recv()))


@contextlib.contextmanager
def _ctrl_c_held() -> Iterator[None]:
    """A worker inherits the mask, so that Ctrl-C during its imports prints no traceback."""
    with contextlib.ExitStack() as stack:
        if sys.platform != "win32":
            resource_tracker.ensure_running()  # its start would lift the mask
            before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
            stack.callback(functools.partial(signal.pthread_sigmask, signal.SIG_SETMASK, before))
        yield


class _Worker:
    def __init__(self) -> None:
        context = multiprocessing.get_context("spawn")  # a fork is unsafe with numba and HDF5
        self.pipe, far_end = context.Pipe()
        self.process = context.Process(target=_serve, args=(far_end,), daemon=True)
        with far_end, _ctrl_c_held():
            self.process.start()

    def give(self, task: Task) -> None:
        with contextlib.suppress(OSError):  # if it is dead, `take` says so
            self.pipe.send(task)

    def take(self, task: Task) -> Outcome:
        try:
            return self.pipe.recv()
        except (EOFError, OSError):
            self.end()
            return Outcome(
                error=f"{task.path} was not finished: its worker died with status "
                f"{self.process.exitcode}. If memory ran out, try fewer --jobs."
            )

    def end(self) -> None:
        self.process.kill()  # it only reads
        self.process.join()
        self.pipe.close()


def _in_workers(tasks: Tasks, jobs: int) -> Outcomes:
    waiting = list(reversed(list(tasks)))
    workers: list[_Worker] = []
    busy: dict[_Worker, int] = {}
    try:
        while waiting or busy:
            workers = [worker for worker in workers if not worker.pipe.closed]
            while waiting and len(busy) < jobs:
                if len(workers) == len(busy):
                    workers.append(_Worker())
                worker = next(worker for worker in workers if worker not in busy)
                busy[worker] = waiting.pop()
                worker.give(tasks[busy[worker]])
            ready = wait([worker.pipe for worker in busy])
            for worker in [worker for worker in busy if worker.pipe in ready]:
                number = busy.pop(worker)
                yield number, worker.take(tasks[number])
    finally:
        for worker in workers:
            worker.end()
