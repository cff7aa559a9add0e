"""The command that measures the method against its theory."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from labapp import console, deferred
from labapp.commands.options import Json
from procedures.errors import InputError, RunError

if TYPE_CHECKING:
    from calibration.theory.checks import Check


def verify(
    seed: Annotated[int, typer.Option(min=0, metavar="S", help="Selects the random trials.")] = 0,
    figure: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Also save the paper's Figure 3, as .png or .svg."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Measure the method against its theory, by Monte Carlo."""
    if figure is not None:
        _check_figure(figure)

    with console.progress("Measuring") as advance:
        checks = deferred.run_checks(seed, advance)
    if as_json:
        console.print_json(checks)
    else:
        _print_checks(checks)
    if figure is not None:
        _save_figure(figure, seed)
    missed = [check.name for check in checks if not check.passed]
    if missed:
        raise RunError(
            f"{len(missed)} of {len(checks)} checks missed: {'; '.join(missed)}. "
            f"By chance about one seed in 500 misses; a miss with another --seed too is a fault."
        )


def _print_checks(checks: list["Check"]) -> None:

    rows = [["check", "kind", "measured", "predicted", "stderr", "result"]]
    for check in checks:
        numbers = f"{check.measured:.4g}", f"{check.predicted:.4g}", f"{check.stderr:.2g}"
        rows.append([check.name, check.kind, *numbers, "ok" if check.passed else "MISS"])
    console.print_table(rows)
    console.say(f"{sum(check.passed for check in checks)} of {len(checks)} checks passed.")


def _check_figure(path: Path) -> None:
    """Refuse before the trials are run."""
    if path.suffix.lower() not in (".png", ".svg"):
        raise InputError(f"{path} must end in .png or .svg.")
    deferred.check_new(path)


def _save_figure(path: Path, seed: int) -> None:

    picture = deferred.draw(deferred.measure_figure3(seed), path.suffix.lower()[1:])
    with deferred.create(path) as file:
        file.write(picture)
    console.note(f"Wrote {path}.")
