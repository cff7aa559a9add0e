"""What Alice's station tells Bob of a frame: its pilots, and a random share of its data."""

import secrets
from dataclasses import replace
from typing import Any

import numpy as np

from calibration.estimation.response import Response
from calibration.modem.frame import FramePlan
from procedures.records import Sent


def with_choice(plan: FramePlan, sent: Sent, count: int) -> Sent:
    """Draw `count` of the data's OFDM symbols, with the operating system's generator."""
    disclosed = np.zeros(plan.data_symbols, bool)
    disclosed[secrets.SystemRandom().sample(range(plan.data_symbols), count)] = True
    return replace(sent, disclosed=disclosed)


def told(plan: FramePlan, sent: Sent) -> tuple[dict[str, Any], bytes]:
    facts = {name: value for name, value in vars(sent).items() if name != "symbols"}
    return facts, sent.symbols[0, sent.public_rows(plan)].astype("<c8").tobytes()


def received(plan: FramePlan, facts: dict[str, Any], data: bytes) -> Sent:
    """Return Bob's copy of a frame, with zeros for what he was not told."""
    response, disclosed = facts["response"], facts["disclosed"]
    sent = Sent(
        np.zeros((1, plan.rows, plan.subcarriers), np.complex64),
        np.array(facts["variance"], float),
        facts["variance_error"],
        facts["image_ratio"],
        response and Response(**{name: np.array(own) for name, own in response.items()}),
        None if disclosed is None else np.array(disclosed, bool),
    )
    sent.symbols[0, sent.public_rows(plan)] = np.frombuffer(data, "<c8").reshape(
        -1, plan.subcarriers
    )
    return sent
