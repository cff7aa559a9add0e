"""Building the simulated bench that a bench file describes."""

from calibration.modem.frame import FramePlan
from instruments.simulated.bench import SimulatedBench
from instruments.simulated.settings import Hardware
from procedures.bench.model import Bench
from procedures.errors import InputError


def simulate(bench: Bench, plan: FramePlan, first_port: int = 0) -> SimulatedBench:
    """Start a server on loopback for each of the bench's instruments."""
    hardware = Hardware(
        receiver=bench.receiver.kind,
        efficiency=bench.detector.efficiency,
        detector_gain_v_per_a=bench.detector.gain_v_per_a,
        detector_bandwidth_hz=bench.detector.bandwidth_hz,
        drive_gain=bench.drive_gain,
        bias_v_pi=bench.modulator.bias_v_pi,
        bias_channels=bench.bias_supply.channels,
        tap_db=bench.power_meter.tap_db,
        scope_channels=bench.scope_channels,
        fft_size=plan.fft_size,
        prefix_samples=plan.prefix_samples,
        bins=range(plan.first_bin, plan.first_bin + plan.subcarriers),
    )
    models = {name: (d.model, getattr(d, "port", 1)) for name, d in bench.devices.items()}
    try:
        return SimulatedBench(bench.simulation, hardware, models, first_port)
    except (OSError, OverflowError) as error:
        raise InputError(
            f"The simulated instruments cannot listen on loopback: {error}. Choose other ports."
        ) from error
