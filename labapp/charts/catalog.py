"""Every plot by its name, in the groups in which the window first shows them."""

from collections.abc import Callable

from labapp.charts import band, course, doubts, frame, rows
from labapp.charts.model import Chart
from procedures.analysis.history import View

GROUPS: tuple[dict[str, Callable[[View], Chart]], ...] = (
    {
        "Spectrum": frame.spectrum,
        "ADC": frame.adc,
        "Laser phase": frame.tracked_phase,
        "Beat": course.beat,
        "Response": band.response,
        "Polarisation": doubts.polarisation,
    },
    {
        "Gain": band.gain,
        "Phase": band.phase,
        "T": band.transmittance,
        "Excess noise": band.excess_noise,
        "Key rate": band.key_rate,
    },
    {
        "Waterfall": band.waterfall,
        "T history": course.transmittance,
        "Noise history": course.excess_noise,
        "Key history": course.key_rate,
        "Procedure": rows.procedure,
    },
    {
        "Phase space": frame.phase_space,
        "Alice-Bob": frame.alice_bob,
        "Statistic": course.statistic,
        "Budget": doubts.error_budget,
        "Errors": course.codeword_errors,
    },
)
CHARTS = {name: build for group in GROUPS for name, build in group.items()}
