"""A data frame and its shot-noise record, with the AWG, the scope and the analysis all busy.

    AWG        play |  upload the next frame ...............  |
    scope    record |  download the frame  | record | download the noise |
    analysis                                        | the frame          | the noise

Every command that changes the light comes from the procedure's thread, in a fixed order, and the
other two threads have ended when a cycle does. So no later step can meet an upload in progress.
"""

import contextlib
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor

from instruments.errors import LinkError
from procedures.acquisition.steps import Steps
from procedures.errors import Aborted
from procedures.records import Kind, Record, Sent


def cycle(
    steps: Steps,
    kind: Kind,
    compose: Callable[[], Sent],
    keep: Callable[[Record], str],
    is_last: bool,
) -> str:
    """Hand a frame and a noise record to `keep`; return why the frame was rejected, if it was."""
    # A frame is not kept waiting for an operator.
    by_hand = steps.bench.has_manual_shutter

    def played() -> None:
        if not by_hand:  # an AWG's output may twitch while it loads
            steps.block()
        if not is_last:
            steps.compose_ahead(compose, loads=not by_hand)

    with _transfers(steps) as pool:
        frame = steps.frame(kind, compose, played)
        try:
            download = None if by_hand else _begin_noise(steps, pool)
        finally:
            rejection = keep(frame)  # whatever happens to the noise record
        keep(_end_noise(steps, download))
    return rejection


@contextlib.contextmanager
def _transfers(steps: Steps) -> Iterator[ThreadPoolExecutor]:
    """After an error a stalled transfer is given up at once, so that the light can go off."""
    has_failed = threading.Event()
    links = [each for name, each in steps.rig.instruments.items() if name in ("awg", "scope")]
    usual = links[0].sleep

    def sleep(seconds: float) -> None:
        if has_failed.is_set():
            raise Aborted
        usual(seconds)

    for link in links:
        link.sleep = sleep
    try:
        with ThreadPoolExecutor(1, "download") as pool:
            try:
                yield pool
                steps.finish_upload()
            except BaseException:
                has_failed.set()
                steps.drop_ahead()
                raise
    finally:
        for link in links:
            if link.sleep is sleep:  # unless the bench has been made safe meanwhile
                link.sleep = usual


def _begin_noise(steps: Steps, pool: ThreadPoolExecutor) -> Future[Record] | None:
    """Record the noise and begin its download. None after a fault."""
    retrying = steps.rig.retrying

    def download(finish: Callable[[], Record]) -> Record:
        with retrying.once():
            return finish()

    try:
        with retrying.once():
            return pool.submit(download, steps.begin_noise())
    except LinkError as error:
        retrying.note(error)
        return None


def _end_noise(steps: Steps, download: Future[Record] | None) -> Record:
    if download:
        try:
            with steps.stopwatch.timing("download"):
                return download.result()
        except LinkError as error:
            steps.rig.retrying.note(error)
    return steps.noise()
