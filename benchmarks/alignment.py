"""How often alignment updates, how soon it follows a step of loss, and how well it reads T."""

import numpy as np

from procedures import load_bench
from procedures.alignment import Alignment
from procedures.base import perform

LOSSES_DB = 2.0, 5.0, 0.5, 10.0, 20.0, 3.0
UPDATES = 20  # at each loss


def measure(receiver: str) -> None:
    alignment = Alignment(load_bench(None, {"receiver.kind": receiver}), seed=1)
    update, readings = alignment._update, []

    def stepped(*arguments: object) -> None:
        update(*arguments)
        readings.append(alignment.view.readings[-1])
        if len(readings) == UPDATES * len(LOSSES_DB):
            alignment._seconds = 1e-9
        elif len(readings) % UPDATES == 0:
            alignment.change_link(loss_db=LOSSES_DB[len(readings) // UPDATES])

    alignment._update = stepped
    perform(alignment)
    found = np.array([each.transmittance for each in readings]).reshape(-1, UPDATES)
    errors = np.abs(found * 10 ** (np.array(LOSSES_DB)[:, None] / 10) - 1)
    print(
        f"{receiver}: {(len(readings) - 1) / readings[-1].time_s:.1f} updates/s; a step shows in "
        f"update {1 + np.argmax(errors < 0.1, axis=1).max()} at the latest; single readings of T "
        f"are off by {np.median(errors):.1%} in the median and {errors.max():.1%} at most"
    )


if __name__ == "__main__":
    for kind in ("rf-heterodyne", "heterodyne", "homodyne"):
        measure(kind)
