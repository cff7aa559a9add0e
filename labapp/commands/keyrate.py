"""The key rate of one channel, for planning an experiment."""

import math
from enum import StrEnum
from typing import Annotated

import typer

from labapp import console, deferred
from labapp.commands.options import Json
from procedures.errors import InputError

_CURVE_STEPS = 20
_USUAL_BETA = 0.95
_COLUMNS = {
    "mutual_information": "Mutual information",
    "holevo_bound": "Holevo bound",
    "rate": "Rate",
    "finite_rate": "Finite-size rate",
    "composable_rate": "Composable rate",
}


class Detection(StrEnum):
    HOMODYNE = "homodyne"
    HETERODYNE = "heterodyne"


def keyrate(
    va: Annotated[float, typer.Option(help="V_A per quadrature, in shot-noise units.")],
    excess_noise: Annotated[float, typer.Option(help="At the channel input, in shot-noise units.")],
    transmittance: Annotated[
        float | None, typer.Option(help="Of the channel alone, 0 to 1.")
    ] = None,
    efficiency: Annotated[float, typer.Option(help="Of the detector.")] = 1.0,
    electronic_noise: Annotated[float, typer.Option(help="In shot-noise units.")] = 0.0,
    beta: Annotated[
        float | None,
        typer.Option(
            help=f"The efficiency of reconciliation. Without it the rates take {_USUAL_BETA}, and "
            "the composable key takes what `labapp distil` reaches."
        ),
    ] = None,
    detection: Annotated[
        Detection, typer.Option(case_sensitive=False, help="How Bob measures.")
    ] = Detection.HETERODYNE,
    untrusted: Annotated[
        bool, typer.Option("--untrusted", help="Give the detector's loss and noise to Eve.")
    ] = False,
    block_length: Annotated[
        float | None,
        typer.Option(metavar="N", help="Also give the finite-size figures of N symbols."),
    ] = None,
    disclosed_fraction: Annotated[float, typer.Option(help="Of the block, for estimation.")] = 0.5,
    failure_probability: Annotated[float, typer.Option(help="Of each step of the proof.")] = 1e-10,
    efficiency_stderr: Annotated[float, typer.Option(help="For the finite-size rate.")] = 0.0,
    va_error: Annotated[float, typer.Option(help="The same of V_A, as a share of it.")] = 0.0,
    leak: Annotated[
        float, typer.Option(help="Power of the prefix and the image, over the signal's.")
    ] = 0.0,
    max_loss_db: Annotated[
        float | None, typer.Option(metavar="DB", help="Also give the rates from 0 to DB of loss.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Print one channel's key rate in bits per symbol, under collective attacks."""

    if excess_noise < 0:
        raise InputError("--excess-noise is negative, as only a noisy estimate can be; give 0.")
    if transmittance is None and max_loss_db is None:
        raise InputError("Give --transmittance for one channel, or --max-loss-db for a curve.")
    for flag, value, low, high in (
        ("--va", va, 1e-9, 1e6),
        ("--transmittance", transmittance, 0, 1),
        ("--excess-noise", excess_noise, 0, 1e6),
        ("--efficiency", efficiency, 1e-6, 1),
        ("--electronic-noise", electronic_noise, 0, 1e6),
        ("--beta", beta, 0, 1),
        ("--block-length", block_length, 1e3, 1e30),
        ("--disclosed-fraction", disclosed_fraction, 1e-6, 1 - 1e-6),
        ("--failure-probability", failure_probability, 1e-100, 0.1),
        ("--efficiency-stderr", efficiency_stderr, 0, 0.5),
        ("--va-error", va_error, 0, 0.5),
        ("--leak", leak, 0, 10),
        ("--max-loss-db", max_loss_db, 0.1, 100),
    ):
        if value is not None and not low <= value <= high:
            raise InputError(f"{flag} is {value:g}; it must lie between {low:g} and {high:g}.")
    homodyne = detection is Detection.HOMODYNE
    of_rates = _USUAL_BETA if beta is None else beta
    protocol = deferred.Protocol(
        homodyne, efficiency, electronic_noise, of_rates, trusted=not untrusted, leak=leak
    )

    def rates(passed: float) -> dict[str, float]:
        channel = va, passed, excess_noise
        found = {
            "mutual_information": float(protocol.mutual_information(*channel)),
            "holevo_bound": float(protocol.holevo_bound(*channel)),
            "rate": float(protocol.rate(*channel)),
        }
        if block_length is not None:
            # The shot-noise records hold as many values as the block.
            values, one = protocol.split * block_length, deferred.numpy.ones(1)
            unit_error = (1 + electronic_noise) * (2 / values) ** 0.5
            errors = unit_error * one, unit_error, va_error, efficiency_stderr / efficiency
            pool = deferred.Pool(va * one, passed * one, excess_noise, values * one, *errors)
            found["finite_rate"] = deferred.block_rate(
                protocol, pool, disclosed_fraction, failure_probability
            )
        if block_length is not None and not homodyne:
            stated = va_error, efficiency_stderr / efficiency, failure_probability
            bits, reached = deferred.one_channel(protocol, *channel, block_length, *stated, beta)
            found |= {
                "composable_rate": bits / block_length,
                "composable_beta": reached,
                "key_bits": max(math.floor(bits), 0),
            }
        return found

    one_channel = {} if transmittance is None else rates(transmittance)
    losses_db = (
        deferred.numpy.linspace(0, max_loss_db, _CURVE_STEPS + 1).tolist() if max_loss_db else []
    )
    curve = [{"loss_db": db} | rates(10 ** (-db / 10)) for db in losses_db]
    if as_json:
        console.print_json(one_channel | ({"curve": curve} if curve else {}))
    else:
        _print(one_channel, curve)


def _print(one_channel: dict[str, float], curve: list[dict[str, float]]) -> None:

    if one_channel:
        shown = (name for name in _COLUMNS if name in one_channel)
        rows = [(_COLUMNS[name], f"{one_channel[name]:.6g} bit/symbol") for name in shown]
        if "key_bits" in one_channel:
            key = "{key_bits:,} bits, with beta = {composable_beta:.3f}".format(**one_channel)
            rows.append(("Composable key", key))
        console.print_table(rows)
        if one_channel["rate"] <= 0:
            console.say("There is no key.")
        elif one_channel.get("composable_rate", one_channel.get("finite_rate", 1)) <= 0:
            console.say("A block of this length gives no key.")
    if curve:
        names = [name for name in ("rate", "finite_rate", "composable_rate") if name in curve[0]]
        header = ("Loss, dB", *(f"{_COLUMNS[name]}, bit/symbol" for name in names))
        cells = (
            (f"{row['loss_db']:.4g}", *(f"{row[n]:.4g}" if row[n] > 0 else "no key" for n in names))
            for row in curve
        )
        console.print_table([header, *cells])
