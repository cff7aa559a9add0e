"""The transmitter's response across the band, from Alice's power meter."""

import math
from dataclasses import dataclass

import numpy as np

_ROUNDS = 40
# Fewer groups cannot show how rough the response is; an ordinary amplifier varies this much.
_FEWEST_GROUPS, _UNKNOWN = 4, 0.2
_DIFFERENCE_ORDER = 6


@dataclass(frozen=True)
class Response:
    """Both arrays have shape (subcarriers,)."""

    power: np.ndarray  # the power that a subcarrier really gets, over that which its samples ask
    error: np.ndarray  # its relative standard error

    def common_error(self, groups: int) -> float:
        """Return the relative error of a mean over the band, for errors independent by group."""
        return float(np.sqrt(np.mean(self.error**2) / groups))


def image_ratio(gain: float, phase_error_rad: float) -> float:
    """Return image over signal in power: (1 + g^2 - 2 g cos d) / (1 + g^2 + 2 g cos d)."""
    beat = 2 * gain * math.cos(phase_error_rad)
    return (1 + gain**2 - beat) / (1 + gain**2 + beat)


def group_edges(subcarriers: int, groups: int) -> np.ndarray:
    """Return the first subcarrier of each group, and the end of the last."""
    groups = min(groups, subcarriers)
    return np.arange(groups + 1) * subcarriers // groups


def multitone(bins: np.ndarray, fft_size: int) -> np.ndarray:
    """Return one period of equal tones with a mean power of 1, shape (fft_size,).

    Newman's quadratic phases keep the peaks low, at under twice the rms for adjoining bins.
    """
    spectrum = np.zeros(fft_size, complex)
    spectrum[bins] = np.exp(1j * np.pi * np.arange(bins.size) ** 2 / bins.size)
    return np.fft.ifft(spectrum, norm="forward") / math.sqrt(bins.size)


def _spline_basis(nodes: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return the weights of the nodes' values in a natural quintic spline, shape (places, nodes)."""
    terms = min(3, nodes.size)

    def rows(x: np.ndarray) -> np.ndarray:
        return np.hstack([np.abs(x[:, None] - nodes) ** 5, np.vander(x, terms)])

    system = np.vstack([rows(nodes), np.pad(np.vander(nodes, terms).T, ((0, 0), (0, terms)))])
    return np.asarray(rows(places) @ np.linalg.solve(system, np.eye(len(system), nodes.size)))


def fit_response(edges: np.ndarray, means: np.ndarray, errors: np.ndarray) -> Response:
    """Return a smooth response whose mean over each group is the measured one.

    `means` are the groups' powers over the nominal ones, and `errors` their relative standard
    errors from the meter. Structure finer than a group cannot be seen. How much of it there may be
    is judged by what a polynomial of fifth degree leaves of the neighbouring groups.
    """
    widths, place = np.diff(edges), np.arange(edges[-1])
    middles = (edges[:-1] + edges[1:] - 1) / 2
    if means.size < _FEWEST_GROUPS:
        errors = np.maximum(errors, _UNKNOWN * (widths > 1))
    if means.size == 1:
        return Response(np.repeat(means, widths), np.repeat(errors, widths))
    basis = _spline_basis(middles / edges[-1], place / edges[-1])
    logs = np.log(means)
    for _ in range(_ROUNDS):
        power = np.exp(basis @ logs)
        logs = logs + np.log(means * widths / np.add.reduceat(power, edges[:-1]))
    order = min(_DIFFERENCE_ORDER, means.size - 1)
    rough = np.abs(np.diff(np.log(means), order)) / math.sqrt(math.comb(2 * order, order))
    rough = np.pad(rough, (order // 2, order - order // 2), "edge") * (widths > 1)
    # A difference passes through zero where the response is no smoother.
    rough = np.sqrt(np.convolve(np.pad(rough**2, 1, "edge"), np.ones(3) / 3, "valid"))
    return Response(power, np.repeat(np.maximum(errors, rough), widths))
