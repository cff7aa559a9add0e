"""What closed forms expect of a sweep, from its settings and from what it measured."""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy import stats

from calibration.security.key_rate import Protocol
from procedures.bench.layout import frame_plan
from procedures.offline.sweep_folder import SweepView, SweptPoint

LOSS, NOISE = "simulation.loss_db", "simulation.excess_noise"
VARIANCE, BETA = "transmitter.modulation_variance", "security.beta"
_CURVE_POINTS = 101
_RATE_SLACK, _RATE_SLACK_BITS = 0.05, 0.002
_LEAST_CHANCE = 1e-3  # of the points' scatter, for a quantity to count as constant


@dataclass(frozen=True)
class Theory:
    """Curves by name, each of the shape of `x`. `key_rate` has `_low` and `_high` beside it."""

    x: np.ndarray = field(default_factory=lambda: np.empty(0))
    curves: dict[str, np.ndarray] = field(default_factory=dict)
    assumptions: tuple[str, ...] = ()


def _common(values: np.ndarray, errors: np.ndarray) -> tuple[float, float] | None:
    """Return the weighted mean and its error, or None if the values contradict each other.

    The points share their systematic errors, so the mean is no surer than the best of them.
    """
    if not (np.isfinite(values + errors).all() and (errors > 0).all()):
        return None
    mean = float(np.average(values, weights=errors**-2))
    chance = stats.chi2.sf(np.sum(((values - mean) / errors) ** 2), values.size - 1)
    return (mean, float(errors.min())) if chance > _LEAST_CHANCE else None


class _Finished:
    """The finished points, by rising value."""

    def __init__(self, points: list[SweptPoint]) -> None:
        self.points = sorted(points, key=_value)
        self.results = [point.result for point in self.points if point.result]
        self.x = np.array([_value(point) for point in self.points])
        budgets = [result.noise_budget for result in self.results]
        self.own_noise = np.array(
            [b.phase_tracking + b.tone_leakage + b.quantisation if b else math.nan for b in budgets]
        )

    def __getitem__(self, name: str) -> np.ndarray:
        return np.array([getattr(result, name) for result in self.results])

    def along(self, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Interpolate, and say nothing beyond the points."""
        return np.interp(x, self.x, values, math.nan, math.nan)


def _value(point: SweptPoint) -> float:
    return float(point.value) if isinstance(point.value, int | float) else math.nan


def _transmittance(key: str, x: np.ndarray, done: _Finished) -> tuple[np.ndarray | None, str]:
    if key == LOSS:
        return 10 ** (-x / 10), "T is 10^(-loss / 10) of the set loss, without ripple or fades."
    if (common := _common(done["transmittance"], done["transmittance_stderr"])) is None:
        return None, "The points do not share one T, so no curve is drawn for it or for the rate."
    return np.full(x.size, common[0]), f"T is constant at the points' mean, {common[0]:.4g}."


def _excess_noise(key: str, x: np.ndarray, done: _Finished) -> tuple[np.ndarray | None, float, str]:
    """Return the curve, its standard error, and what it assumes."""
    stated = done.x * (key == NOISE)
    rest = _common(done["excess_noise"] - done.own_noise - stated, done["excess_noise_stderr"])
    budget = "the bench's own noise budget (phase tracking, tone leakage, quantisation)"
    budget += ", plus the set excess noise" * (key == NOISE)
    if rest is None:
        return (
            None,
            math.nan,
            (
                f"The excess noise is not a constant plus {budget}, so no curve is drawn for it or "
                "for the rate."
            ),
        )
    curve = done.along(x, done.own_noise + stated) + max(rest[0], 0.0)
    floor = ", which is taken as 0" * (rest[0] < 0)
    return (
        curve,
        rest[1],
        (
            f"The excess noise is {budget}, plus the points' mean remainder of "
            f"{rest[0]:.4f} ± {rest[1]:.4f} SNU{floor}."
        ),
    )


def _rates(
    key: str, x: np.ndarray, done: _Finished, passed: np.ndarray, noise: np.ndarray, error: float
) -> tuple[dict[str, np.ndarray], str]:
    bench = done.points[0].bench
    plan, security = frame_plan(bench), bench.security
    leak = plan.prefix_samples / plan.fft_size + 10 ** (-security.image_suppression_db / 10)
    electronic = max(float(done["electronic_noise"].mean()), 0.0)
    protocol = Protocol(
        bench.is_homodyne,
        bench.detector.efficiency,
        electronic,
        security.beta,
        security.trusted_detector,
        leak,
    )
    variance, beta = done.along(x, done["modulation_variance"]), x if key == BETA else security.beta

    def rate(excess: np.ndarray) -> np.ndarray:
        link = variance, passed.clip(0, 1), excess.clip(0, None)
        with np.errstate(invalid="ignore"):
            bits = beta * protocol.mutual_information(*link) - protocol.holevo_bound(*link)
        return bits.clip(0, None)

    # The run may know of a greater leak, or of noisy sub-channels that a mean hides.
    link = (
        done["modulation_variance"],
        done["transmittance"].clip(0, 1),
        done["excess_noise"].clip(0),
    )
    own_beta = done.x if key == BETA else security.beta
    at_points = own_beta * protocol.mutual_information(*link) - protocol.holevo_bound(*link)
    if (at_points > (1 + _RATE_SLACK) * done["key_rate"] + _RATE_SLACK_BITS).any():
        return {}, (
            "At a point's own T and excess noise, one channel with the stated settings would give "
            "more key than that point did, so no curve is drawn for the rate."
        )
    curves = {
        "key_rate": rate(noise),
        "key_rate_low": rate(noise + error),
        "key_rate_high": rate(noise - error),
    }
    # Only a point with some key tells how many symbols a second it kept.
    if (known := done["key_rate"] > 0).any():
        used = np.array([point.subchannels_used for point in done.points])
        each = np.mean(done["key_rate_bps"][known] / done["key_rate"][known] / used[known])
        per_s = each * done.along(x, used)
        curves |= {name.replace("rate", "rate_bps"): c * per_s for name, c in curves.items()}
    return curves, (
        "The rate is the asymptotic beta I_AB - chi_BE of one channel with that T and that excess "
        f"noise, and each point's V_A and number of sub-channels. It takes "
        f"{'the swept beta' if key == BETA else f'beta = {security.beta:g}'}, a "
        f"{'trusted' if security.trusted_detector else 'not trusted'} detector of efficiency "
        f"{bench.detector.efficiency:g} and electronic noise {electronic:.3f} SNU, and a leak of "
        f"{leak:.3g} by prefix and image. Its band is one error of the excess noise. It is a "
        "model, and no key that was measured."
    )


def theory(view: SweepView) -> Theory:
    key, values = view.key, np.array([_value(point) for point in view.points])
    is_set = not key.startswith("simulation.") or view.points[0].bench.is_simulated
    if key not in (LOSS, NOISE, VARIANCE, BETA) or not is_set or not np.ptp(values) > 0:
        return Theory(assumptions=("No closed form applies to this sweep, so none is drawn.",))
    done = _Finished([point for point in view.points if point.result])
    x = np.union1d(np.linspace(values.min(), values.max(), _CURVE_POINTS).round(12), values)
    if any(len(result.users) > 1 for result in done.results):
        return Theory(assumptions=("The users' links may differ, so no curve is drawn.",))
    if np.unique(done.x).size < 2:
        if key != LOSS:
            return Theory(assumptions=("The theory's curves need two finished points.",))
        passed, said = _transmittance(key, x, done)
        return Theory(x, {} if passed is None else {"transmittance": passed}, (said,))
    passed, of_loss = _transmittance(key, x, done)
    noise, error, of_noise = _excess_noise(key, x, done)
    both = {"transmittance": passed, "excess_noise": noise}
    curves = {name: curve for name, curve in both.items() if curve is not None}
    if passed is None or noise is None or not np.isfinite(done["key_rate"]).all():
        return Theory(x, curves, (of_loss, of_noise))
    # The set loss alone would promise more key than a link that fades, or loses more, can give.
    excess = np.interp(done.x, x, passed) - done["transmittance"]
    if (
        key == LOSS
        and (excess > 4 * done["transmittance_stderr"] + 0.05 * done["transmittance"]).any()
    ):
        lossy = "The measured T lies below that, so no curve is drawn for the rate."
        return Theory(x, curves, (of_loss, lossy, of_noise))
    rates, of_rate = _rates(key, x, done, passed, noise, error)
    return Theory(x, curves | rates, (of_loss, of_noise, of_rate))
