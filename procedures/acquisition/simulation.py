"""Building the simulated bench that a bench file describes."""

from instruments import catalog
from instruments.detector import watts
from instruments.simulated.bench import SimulatedBench
from instruments.simulated.settings import Hardware
from procedures.bench.hardware import SIMULATED
from procedures.bench.layout import frame_plan
from procedures.bench.loading import Overrides, with_settings
from procedures.bench.model import Bench
from procedures.bench.users import users_of
from procedures.errors import InputError


def as_simulated(bench: Bench, settings: Overrides = ()) -> Bench:
    """Return the same bench with every instrument replaced by its twin."""
    bench = with_settings(bench, {"station.role": "both"})
    addresses = {f"{name}.address": SIMULATED for name in bench.devices}
    return with_settings(with_settings(bench, addresses), settings)


def as_served(bench: Bench, served: SimulatedBench) -> Bench:
    """Return the bench through which another process reaches the twins, as if they were real."""
    addresses = {f"{name}.address": address for name, address in served.addresses.items()}
    damage_w = bench.balanced_detector.damage_power_w
    return with_settings(bench, addresses | {"detector.damage_power_w": damage_w})


def _limits(bench: Bench) -> dict[str, float]:
    """Return the most watts or volts that the bench file allows each output."""
    signal_dbm = min(bench.signal_laser.max_power_dbm, bench.modulator.max_input_dbm)
    lo_w = min(watts(bench.lo_laser.max_power_dbm), bench.balanced_detector.max_lo_power_w)
    limits = {"signal_laser": watts(signal_dbm), "lo_laser": lo_w, "awg": bench.awg.amplitude_v / 2}
    limits |= {f"bias_supply {number}": most_v for _, number, most_v in bench.supply_limits_v}
    squeezers = bench.polarisation
    return limits | {f"polarisation {n}": squeezers.max_v or 0.0 for n in squeezers.channels}


def simulate(bench: Bench, first_port: int = 0) -> SimulatedBench:
    """Start a server on loopback for each of the bench's instruments."""
    plan = frame_plan(bench)
    hardware = Hardware(
        receiver=bench.receiver.kind,
        efficiency=bench.detector.efficiency,
        detector_gain_v_per_a=bench.detector.gain_v_per_a,
        detector_bandwidth_hz=bench.detector.bandwidth_hz,
        drive_gain=bench.drive_gain,
        bias_v_pi=bench.modulator.bias_v_pi,
        bias_channels=bench.bias_supply.channels * (bench.modulator.bias_control != "manual"),
        lo_phase_channel=bench.lo_phase.channel,
        lo_phase_v_pi=bench.lo_phase.v_pi,
        tap_db=bench.power_meter.tap_db,
        scope_channels=bench.scope_channels,
        fft_size=plan.fft_size,
        prefix_samples=plan.prefix_samples,
        bins=range(plan.first_bin, plan.first_bin + plan.subcarriers),
        user_widths=tuple(int(user.band.sum()) for user in users_of(bench)),
        sample_rate_hz=plan.sample_rate_hz,
        attenuator_channel=bench.attenuator.channel if bench.attenuator.is_on_supply else None,
        squeezer_channels=bench.polarisation.channels * bench.polarisation.is_on_supply,
        squeezer_max_v=bench.polarisation.max_v or 1.0,
        limits=tuple(_limits(bench).items()),
    )
    models = {
        name: (catalog.twin_model(d.role, d.model), getattr(d, "port", 1))
        for name, d in bench.devices.items()
    }
    try:
        return SimulatedBench(bench.simulation, hardware, models, first_port)
    except (OSError, OverflowError) as error:
        raise InputError(
            f"The simulated instruments cannot listen on loopback: {error}. Choose other ports."
        ) from error
