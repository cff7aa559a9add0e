"""The `labapp` command. Commands import what they need when they run, so that help is quick."""

import contextlib
import ctypes
import os
import signal
import sys
from typing import Annotated, NoReturn

import typer

from instruments.errors import InstrumentError
from labapp import deferred
from labapp.commands import (
    align,
    bench,
    bias,
    check,
    detector,
    display,
    distil,
    keyrate,
    monitor,
    offline,
    procedure,
    recover,
    reprocess,
    stations,
    sweep,
    verify,
)
from labapp.console import printable
from procedures.errors import Aborted, InputError, RunError

_M_ARENA_MAX = -8

app = typer.Typer(
    help="Run a multicarrier CV-QKD bench, and analyse what it records.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _command in (
    align.align,
    bench.run,
    monitor.monitor,
    sweep.sweep,
    procedure.procedure,
    detector.detector,
    bias.bias,
    bench.init,
    check.check,
    bench.simulate,
    display.gui,
    reprocess.reprocess,
    distil.distil,
    stations.pair,
    stations.alice,
    display.report,
    display.export,
    offline.inspect,
    recover.recover,
    offline.waveform,
    offline.import_,
    keyrate.keyrate,
    verify.verify,
):
    _settings = sweep.CONTEXT_SETTINGS if _command is sweep.sweep else None
    # Without a short help, the list of commands cuts each description off.
    app.command(
        _command.__name__.rstrip("_"), context_settings=_settings, short_help=_command.__doc__
    )(_command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"labapp {deferred.metadata.version('labapp')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    pass


def _fail(message: object, status: int) -> NoReturn:

    print(printable(f"Error: {message}"), file=sys.stderr)
    sys.exit(status)


def _share_one_heap() -> None:
    """glibc gives each thread a heap, and each heap would keep room for a whole frame."""
    if sys.platform == "linux":
        with contextlib.suppress(AttributeError):  # another C library
            ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)


def main(arguments: list[str] | None = None) -> None:
    _share_one_heap()
    # A thread that leaves a kernel would otherwise wait up to 5 ms for the interpreter's lock.
    sys.setswitchinterval(2e-4)
    # A terminated run must end as safely as an interrupted one.
    for name in ("SIGTERM", "SIGHUP", "SIGBREAK"):
        if hasattr(signal, name) and signal.getsignal(getattr(signal, name)) == signal.SIG_DFL:
            signal.signal(getattr(signal, name), signal.default_int_handler)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    try:
        app(arguments, prog_name="labapp")
    except InputError as error:
        _fail(error, 2)
    except (RunError, InstrumentError) as error:
        _fail(error, 1)
    except (KeyboardInterrupt, Aborted):
        sys.exit(130)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    except OSError as error:
        _fail(f"{error.filename or 'The system'}: {error.strerror or error}.", 1)
    except MemoryError:
        _fail("There is not enough memory; shorten frame.duration_s.", 1)
