"""The command that turns captures into a secret key."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from labapp import console, deferred
from labapp.commands.options import AliceAddress, Json, Secret, Settings, with_station

if TYPE_CHECKING:
    from procedures.keys.result import Distilled


def distil(
    files: Annotated[
        list[Path], typer.Argument(metavar="FILE.h5...", help="Captures of one link; not changed.")
    ],
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FOLDER", help="For the keys; else named by time."),
    ] = None,
    user: Annotated[
        str | None, typer.Option(metavar="NAME", help="Whose key, on a bench with several users.")
    ] = None,
    settings: Settings = None,
    as_json: Json = False,
    alice: AliceAddress = None,
    secret: Secret = None,
) -> None:
    """Distil a secret key from captures. Each frame can be used only once."""
    with_station([], alice, secret)
    folder = output or deferred.fresh_name("key", "")
    try:
        with console.progress("Starting") as advance:
            result = deferred.distil(
                files,
                folder,
                settings=settings or (),
                user=user,
                alice=alice,
                secret=secret,
                progress=advance,
            )
    except KeyboardInterrupt:
        has_begun = (folder / "transcript.bin").exists()
        fate = "Messages were sent, so the frames are spent" if has_begun else "No frame is spent"
        console.note(f"Interrupted. {fate}.")
        raise
    if as_json:
        console.print_json(result)
    else:
        console.print_table(_rows(result), "  ")
        for warning in result.warnings:
            console.say(f"Warning: {warning}")
    if not result.key_bits:
        raise typer.Exit(1)


def _rows(result: "Distilled") -> list[tuple[str, str]]:
    if not result.key_bits:
        fate = "spent, since messages were sent" if result.frames_spent else "not spent"
        return [("No key", f"{result.reason}."), ("Frames", fate)]
    secret = "yes, if the assumptions hold" if result.secret else f"no: {result.why_not_secret}"
    words = (
        f"{result.words}, of which {result.words_with_more_parity} needed more parity and "
        f"{result.words_published} were published whole"
    )
    return [
        ("Key", f"{result.key_bits:,} bits, with epsilon = {result.epsilon:.2g}"),
        ("Secret", secret),
        ("From", f"{result.values:,} real values of {result.frames} data frames"),
        ("Reconciliation", f"efficiency {result.efficiency:.3f}; {result.leak_bits:,} bits leaked"),
        ("Words", words),
        *(("" if place else "It assumes", text) for place, text in enumerate(result.assumptions)),
        *(("" if place else "Wrote", name) for place, name in enumerate(result.files)),
        *[("At Alice's", str(result.alice_key))] * bool(result.alice_key),
    ]
