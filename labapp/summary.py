"""Printing a result."""

import numpy as np

from labapp import console
from labapp.wording import notice_rows, result_rows, subchannel_rows, user_rows
from procedures.analysis.result import Result
from procedures.errors import RunError
from procedures.offline.reprocessing import why_unusable

_TABLE_ROWS = 8


def show_result(result: Result, as_json: bool) -> None:
    if as_json:
        console.print_json(result)
    else:
        print_result(result)
    if cause := why_unusable(result):
        raise RunError(cause)


def print_result(result: Result) -> None:
    origin = " (simulated bench)" if result.origin == "simulated" else ""
    console.say(f"{result.capture}: {result.receiver}{origin}")
    console.print_table(result_rows(result), "  ")
    if result.measured:
        if len(result.users) > 1:
            console.say()
            console.print_table(user_rows(result), "  ")
        console.say()
        _print_subchannels(result)
    for title, text in notice_rows(result):
        console.say(f"{title}: {text}")


def _print_subchannels(result: Result) -> None:
    count = len(result.subchannels)
    shown = [
        result.subchannels[i]
        for i in np.unique(np.linspace(0, count - 1, _TABLE_ROWS + 1).round().astype(int))
    ]
    console.print_table(subchannel_rows(shown), "  ")
    if len(shown) < count:
        console.say(f"  --json lists all {count}.")
