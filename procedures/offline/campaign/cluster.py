"""Doing a campaign's tasks on an existing Dask cluster that shares the files."""

import contextlib
import dataclasses
import logging
import queue
import time
from importlib import metadata
from pathlib import Path
from typing import Any

from procedures.errors import InputError, RunError
from procedures.offline.campaign.task import VERSION, Outcome, Outcomes, Tasks, analyse

_ANSWER_S = 10.0
_NO_WORKER_S = 30.0  # long enough for a cluster to restart one
_POLL_S = 1.0


def work_on_cluster(tasks: Tasks, address: str) -> Outcomes:
    client = _connect(address)
    try:
        _await_workers(client, address, _ANSWER_S)
        _check_versions(client, address)
        yield from _gather(client, address, tasks)
    finally:
        with contextlib.suppress(OSError):
            client.close(timeout=_ANSWER_S)  # this cancels what has not begun


def _connect(address: str) -> Any:
    try:
        import distributed
    except ImportError:
        raise InputError(
            "--scheduler needs Dask, which is not installed. Install labapp with its extra, as "
            "labapp[dask], or leave --scheduler out to work on this computer."
        ) from None
    # It would log, with tracebacks, the faults that are reported here.
    for name in ("distributed", "distributed.client"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        if not distributed.comm.get_address_host_port(address)[0]:
            raise ValueError(address)
        return distributed.Client(address, timeout=_ANSWER_S, set_as_default=False)
    except (ValueError, TypeError, NotImplementedError) as error:
        raise InputError(
            f"--scheduler {address} cannot be used ({error}); write it as tcp://HOST:PORT."
        ) from None
    except Exception as error:
        raise RunError(
            f"No Dask scheduler answers at {address}; check the address, and that it runs. "
            f"Dask says: {error}"
        ) from None


def _ask(client: Any, address: str, method: Any, *arguments: object, **options: object) -> Any:
    """Make a call of the client, which by itself would wait for ever."""

    async def call() -> Any:
        return await method(*arguments, **options)

    try:
        return client.sync(call, callback_timeout=3 * _ANSWER_S)
    except Exception as error:
        raise RunError(
            f"The Dask cluster at {address} has stopped answering; check its scheduler and workers."
        ) from error


def _await_workers(client: Any, address: str, patience_s: float) -> None:
    deadline = time.monotonic() + patience_s
    while not _ask(client, address, client.nthreads):
        if time.monotonic() > deadline:
            raise RunError(
                f"The Dask cluster at {address} has no workers; start some with "
                f"`dask worker {address}`."
            )
        time.sleep(_POLL_S / 4)


def _check_versions(client: Any, address: str) -> None:
    found = _ask(client, address, client.run, metadata.version, "labapp", on_error="return")
    for worker, version in found.items():
        # A worker that cannot be reached has just died, and the others do its share.
        if version != VERSION and not isinstance(version, OSError):
            has = f"labapp {version}" if isinstance(version, str) else "no labapp"
            raise RunError(
                f"The Dask worker {worker} has {has}; install labapp {VERSION} on every worker, "
                "and restart them."
            )


def _gather(client: Any, address: str, tasks: Tasks) -> Outcomes:
    from distributed import KilledWorker

    sent = [dataclasses.replace(task, path=task.path.absolute()) for task in tasks.values()]
    futures = client.map(analyse, sent, pure=False)
    numbers = dict(zip(futures, tasks, strict=True))
    ended: queue.SimpleQueue[Any] = queue.SimpleQueue()
    for future in futures:
        future.add_done_callback(ended.put)
    while numbers:
        try:
            future = ended.get(timeout=_POLL_S)
        except queue.Empty:
            _await_workers(client, address, _NO_WORKER_S)
            continue
        path = tasks[numbers[future]].path
        try:
            outcome = _as_named(future.result(timeout=_ANSWER_S), path)
        except TimeoutError:  # its worker died with the result, and another does it again
            _await_workers(client, address, _NO_WORKER_S)
            ended.put(future)
            continue
        except KilledWorker:
            outcome = Outcome(error=f"{path} was not finished: each worker that took it died.")
        except Exception as error:
            raise RunError(
                f"The Dask cluster at {address} failed: {error!r}. Check that its scheduler runs, "
                f"and that it and all workers have labapp {VERSION}."
            ) from error
        future.release()
        yield numbers.pop(future), outcome


def _as_named(outcome: Outcome, path: Path) -> Outcome:
    """Put the name that the user gave in place of the absolute one."""
    result = outcome.result and dataclasses.replace(outcome.result, capture=str(path))
    error = outcome.error.replace(str(path.absolute()), str(path))
    return dataclasses.replace(outcome, result=result, error=error)
