"""Commands that work on a bench."""

import contextlib
import time
from pathlib import Path
from typing import Annotated

import typer

from labapp import console, deferred
from labapp.commands.options import (
    AliceAddress,
    BenchFile,
    Json,
    NewCapture,
    Secret,
    Seed,
    Settings,
    with_station,
)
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
    alice: AliceAddress = None,
    secret: Secret = None,
) -> None:
    """Calibrate the sub-channels and send data over the good ones."""
    counted = [] if frames is None else [f"run.frames={frames}"]
    loaded = deferred.load_bench(bench, [*with_station(settings, alice, secret), *counted])
    procedure = deferred.CalibrationRun(loaded, output or deferred.fresh_name("run"), seed)
    try:
        console.perform_with_progress(procedure)
    except BaseException:
        if procedure.capture is not None:
            console.note(
                f"{procedure.output} holds the {procedure.capture.records} finished records."
            )
        raise
    assert procedure.result is not None
    deferred.summary.show_result(procedure.result, as_json)


def _example(name: str) -> Path:
    """A wheel carries the examples inside the package, and a checkout has them in data/."""
    package = Path(__file__).parents[1]
    folder = package / "examples" if (package / "examples").is_dir() else package.parent / "data"
    examples = {path.stem: path for path in sorted(folder.glob("*.toml"))}
    if (key := name.strip().lower().removesuffix(".toml")) not in examples:
        raise InputError(f"There is no example {name[:60]!r}; choose one of {', '.join(examples)}.")
    return examples[key]


def init(
    file: Annotated[
        Path | None, typer.Argument(help="The new file.  [default: bench.toml]")
    ] = None,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="The same as FILE.")] = None,
    example: Annotated[
        str | None, typer.Option(metavar="NAME", help="Write an example bench, such as four-users.")
    ] = None,
    settings: Settings = None,
    as_json: Json = False,
) -> None:
    """Write a commented bench file with every key."""
    if file and output and file != output:
        raise InputError(f"Both {file} and -o {output} name the new file; give one.")
    path = output or file or Path("bench.toml")
    source = None if example is None else _example(example)
    bench = deferred.load_bench(source, settings or ())
    deferred.frame_plan(bench)
    text = source.read_text("utf-8") if source and not settings else deferred.bench_toml(bench)
    with deferred.create(path) as target:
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

    loaded = deferred.simulation.as_simulated(deferred.load_bench(bench), settings or ())
    with deferred.if_compiling(lambda: console.note(deferred.COMPILING)):
        served = deferred.simulation.simulate(loaded, first_port=port)
    with contextlib.closing(served):
        if output is not None:
            with deferred.create(output) as target:
                target.write(
                    deferred.bench_toml(deferred.simulation.as_served(loaded, served)).encode()
                )
        if as_json:
            console.print_json(served.addresses, indent=None)
        else:
            for name, address in served.addresses.items():
                console.say(f"{name:<13} {loaded.devices[name].model:<10} {address}")
        console.note("Serving until Ctrl-C.")
        while True:
            time.sleep(1)
