"""The far end of `compilers`: a process that does the jobs named on its standard input."""

import os
import pkgutil
import queue
import threading


def _taken(descriptor: int) -> int:
    """Move a pipe out of others' reach. On Windows, loading a library can block on stdin."""
    own = os.dup(descriptor)
    os.dup2(os.open(os.devnull, os.O_RDWR), descriptor)
    return own


def serve() -> None:
    orders, replies = _taken(0), _taken(1)
    names: queue.SimpleQueue[str] = queue.SimpleQueue()

    def listen() -> None:
        try:
            with os.fdopen(orders) as lines:
                for line in lines:
                    names.put(line.strip())
        finally:
            os._exit(0)  # the pipe closes when the parent ends, even by a kill

    threading.Thread(target=listen, daemon=True).start()
    from calibration.jit import collecting_rarely  # slow, so after the watch has begun

    with collecting_rarely():
        while True:
            os.write(replies, b"ready\n")
            pkgutil.resolve_name(names.get())()
