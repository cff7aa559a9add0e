"""The key rate of one channel."""

from enum import StrEnum
from typing import Annotated

import typer

from labapp.commands.options import Json
from procedures.errors import InputError


class Detection(StrEnum):
    HOMODYNE = "homodyne"
    HETERODYNE = "heterodyne"


def keyrate(
    va: Annotated[float, typer.Option(help="V_A per quadrature, in shot-noise units.")],
    transmittance: Annotated[float, typer.Option(help="Of the channel alone, 0 to 1.")],
    excess_noise: Annotated[float, typer.Option(help="At the channel input, in shot-noise units.")],
    efficiency: Annotated[float, typer.Option(help="Of the detector.")] = 1.0,
    electronic_noise: Annotated[float, typer.Option(help="In shot-noise units.")] = 0.0,
    beta: Annotated[float, typer.Option(help="The efficiency of reconciliation.")] = 0.95,
    detection: Annotated[
        Detection, typer.Option(case_sensitive=False, help="How Bob measures.")
    ] = Detection.HETERODYNE,
    untrusted: Annotated[
        bool, typer.Option("--untrusted", help="Give the detector's loss and noise to Eve.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Print one channel's asymptotic rate in bits per symbol, under collective attacks."""
    from calibration.security.key_rate import Protocol
    from labapp import console

    if excess_noise < 0:
        raise InputError("--excess-noise is negative, as only a noisy estimate can be; give 0.")
    for flag, value, low, high in (
        ("--va", va, 1e-9, 1e6),
        ("--transmittance", transmittance, 0, 1),
        ("--excess-noise", excess_noise, 0, 1e6),
        ("--efficiency", efficiency, 1e-6, 1),
        ("--electronic-noise", electronic_noise, 0, 1e6),
        ("--beta", beta, 0, 1),
    ):
        if not low <= value <= high:
            raise InputError(f"{flag} is {value:g}; it must lie between {low:g} and {high:g}.")
    homodyne = detection is Detection.HOMODYNE
    protocol = Protocol(homodyne, efficiency, electronic_noise, beta, trusted=not untrusted)
    channel = va, transmittance, excess_noise
    rates = {
        "mutual_information": float(protocol.mutual_information(*channel)),
        "holevo_bound": float(protocol.holevo_bound(*channel)),
        "rate": float(protocol.rate(*channel)),
    }
    if as_json:
        console.print_json(rates)
        return
    names = "Mutual information", "Holevo bound", "Rate"
    rows = zip(names, rates.values(), strict=True)
    console.print_table([(name, f"{value:.6g} bit/symbol") for name, value in rows])
    if rates["rate"] <= 0:
        console.say("There is no key.")
