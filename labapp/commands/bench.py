"""Commands that work on a bench."""

import time
from pathlib import Path
from typing import Annotated

import typer

from labapp.commands.options import BenchFile, Json, NewCapture, Seed, Settings
from procedures.errors import InputError


def run(
    bench: BenchFile = None,
    settings: Settings = None,
    frames: Annotated[
        int | None,
        typer.Option(min=1, metavar="N", help="Data frames; else run.frames, 8 by default."),
    ] = None,
    seed: Seed = None,
    output: NewCapture = None,
    as_json: Json = False,
) -> None:
    """Calibrate the sub-channels and send data over the good ones."""
    from labapp import console, summary
    from procedures.bench.loading import load_bench
    from procedures.calibration_run import CalibrationRun
    from procedures.formats.files import fresh_name

    counted = [] if frames is None else [f"run.frames={frames}"]
    loaded = load_bench(bench, [*(settings or ()), *counted])
    procedure = CalibrationRun(loaded, output or fresh_name("run"), seed)
    try:
        console.perform_with_progress(procedure)
    except BaseException:
        if procedure.capture is not None:
            console.note(
                f"{procedure.output} holds the {procedure.capture.records} finished records."
            )
        raise
    assert procedure.result is not None
    summary.show_result(procedure.result, as_json)


def init(
    file: Annotated[
        Path | None, typer.Argument(help="The new file.  [default: bench.toml]")
    ] = None,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="The same as FILE.")] = None,
    settings: Settings = None,
    as_json: Json = False,
) -> None:
    """Write a commented bench file with every key."""
    from labapp import console
    from procedures.bench.layout import frame_plan
    from procedures.bench.loading import load_bench
    from procedures.bench.template import bench_toml
    from procedures.formats.files import create

    if file and output and file != output:
        raise InputError(f"Both {file} and -o {output} name the new file; give one.")
    path = output or file or Path("bench.toml")
    bench = load_bench(None, settings or ())
    frame_plan(bench)
    text = bench_toml(bench)
    with create(path) as target:
        target.write(text.encode())
    advice = f"Try it with: labapp run --bench {console.as_argument(path)}"
    console.print_written([path], as_json, advice)


def simulate(
    bench: BenchFile = None,
    settings: Settings = None,
    port: Annotated[
        int,
        typer.Option(min=0, max=65500, help="The first of consecutive ports; 0 takes free ones."),
    ] = 0,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="FILE", help="Write a bench file with the addresses."
        ),
    ] = None,
    as_json: Json = False,
) -> None:
    """Serve the simulated instruments on loopback, until Ctrl-C."""
    import contextlib

    from labapp import console
    from procedures.acquisition import simulation
    from procedures.bench.loading import load_bench
    from procedures.bench.template import bench_toml
    from procedures.formats.files import create

    loaded = simulation.as_simulated(load_bench(bench), settings or ())
    console.note("Compiling kernels (slow only the first time)")
    with contextlib.closing(simulation.simulate(loaded, first_port=port)) as served:
        if output is not None:
            with create(output) as target:
                target.write(bench_toml(simulation.as_served(loaded, served)).encode())
        if as_json:
            console.print_json(served.addresses, indent=None)
        else:
            for name, address in served.addresses.items():
                console.say(f"{name:<13} {loaded.devices[name].model:<10} {address}")
        console.note("Serving until Ctrl-C.")
        while True:
            time.sleep(1)
