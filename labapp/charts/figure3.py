"""The paper's Figure 3: pilot error probabilities, with measured points on the curves."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from calibration.theory.verification import Curve, Figure3
from labapp.charts.model import BLUE, GREEN, GREY, ORANGE, PINK
from labapp.charts.picture import encoded


def draw(measured: Figure3, form: str) -> bytes:
    """Return the contents of a file; `form` is "png" or "svg"."""
    figure = Figure((12, 6), layout="constrained")
    panels = {
        "Each gain has variance 1, as (57) assumes": measured.unit_gains,
        "Each gain has variance 1/l, as (77) assumes": measured.unit_total,
    }
    for axes, (title, curves) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        for curve, colour in zip(curves, (BLUE, GREEN, ORANGE, PINK), strict=True):
            _add_curve(axes, curve, colour, "-")
        for curve, colour in zip(measured.spreading, ("black", GREY), strict=True):
            _add_curve(axes, curve, colour, "--")
        axes.set(title=title, xlabel="SNR = |p|² / N₀ (dB)", ylabel="Error probability")
        axes.set(yscale="log", xlim=(-10.5, 15.5), ylim=(8e-6, 1.25))
        axes.grid(alpha=0.2)
        axes.legend(loc="lower left")
    figure.supxlabel(
        "Lines: theory. Points: measured, ±1 standard error. "
        "The dashed lines have a total gain of 1 in both panels.",
        fontsize="medium",
    )
    return encoded(figure, form)


def _add_curve(axes: Axes, curve: Curve, colour: str, line: str) -> None:
    axes.plot(curve.snr_db, curve.predicted, line, color=colour, label=curve.label)
    values, errors = zip(*((p.value, p.stderr) for p in curve.points.values()), strict=True)
    axes.errorbar(list(curve.points), values, errors, fmt="o", color=colour, markersize=4)
