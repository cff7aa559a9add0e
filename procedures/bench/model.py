"""The whole bench file."""

from instruments.detector import LIGHT_SPEED, BalancedDetector
from instruments.section import Section
from instruments.simulated.settings import Simulation
from procedures.bench import hardware, method, stations

_SIMULATED_DAMAGE_W = 0.012
_LOCKED_SEARCH_HZ = 2e5


class Bench(Section):
    """Every setting of a run. The defaults are the simulated bench."""

    run: method.Run = method.Run()
    transmitter: method.Transmitter = method.Transmitter()
    frame: method.Frame = method.Frame()
    pilots: method.Pilots = method.Pilots()
    selection: method.Selection = method.Selection()
    detection: method.Detection = method.Detection()
    users: method.Users = method.Users()
    receiver: method.Receiver = method.Receiver()
    security: method.Security = method.Security()
    monitor: method.Monitor = method.Monitor()
    station: stations.Station = stations.Station()
    signal_laser: hardware.SignalLaser = hardware.SignalLaser()
    lo_laser: hardware.LoLaser = hardware.LoLaser()
    awg: hardware.Awg = hardware.Awg()
    modulator: hardware.Modulator = hardware.Modulator()
    bias_supply: hardware.BiasSupply = hardware.BiasSupply()
    lo_phase: hardware.LoPhase = hardware.LoPhase()
    attenuator: hardware.Attenuator = hardware.Attenuator()
    switch: hardware.Switch = hardware.Switch()
    polarisation: hardware.Polarisation = hardware.Polarisation()
    power_meter: hardware.PowerMeter = hardware.PowerMeter()
    detector: hardware.Detector = hardware.Detector()
    scope: hardware.Scope = hardware.Scope()
    visa: hardware.Visa = hardware.Visa()
    simulation: Simulation = Simulation()

    @property
    def devices(self) -> dict[str, hardware.Device]:
        """This station's instruments that are reached through an address or by hand."""
        devices = {name: table for name, table in self if isinstance(table, hardware.Device)}
        if not self.supply_limits_v:
            del devices["bias_supply"]
        if self.attenuator.is_on_supply:
            del devices["attenuator"]
        present = {name: d for name, d in devices.items() if not getattr(d, "is_absent", False)}
        if (role := self.station.role) == "both":
            return present
        return {n: d for n, d in present.items() if (n in stations.BOBS_DEVICES) == (role == "bob")}

    @property
    def supply_limits_v(self) -> list[tuple[str, int, float]]:
        """The key, the number and the limit of each channel of the bias supply that is in use."""
        used = []
        if self.modulator.bias_control != "manual":
            most_v = self.modulator.max_bias_v
            used += [("bias_supply.channels", n, most_v) for n in self.bias_supply.channels]
        if self.is_homodyne:
            used.append(("lo_phase.channel", self.lo_phase.channel, self.lo_phase.max_v))
        if self.attenuator.is_on_supply:
            used.append(("attenuator.channel", self.attenuator.channel, self.attenuator.max_v))
        return used

    @property
    def shares_supply(self) -> bool:
        """Whether the polarisation's voltages come from the bias supply."""
        own, other = self.polarisation, self.bias_supply
        is_remote = own.is_on_supply and "bias_supply" in self.devices and not other.is_manual
        return is_remote and own.canonical_address == other.canonical_address != hardware.SIMULATED

    @property
    def is_simulated(self) -> bool:
        return any(
            d.address == hardware.SIMULATED and not d.is_manual for d in self.devices.values()
        )

    @property
    def needs_operator(self) -> bool:
        return any(device.is_manual for device in self.devices.values())

    @property
    def wavelength_m(self) -> float:
        return LIGHT_SPEED / self.signal_laser.frequency_hz

    @property
    def drive_gain(self) -> float:
        """The modulator's drive in units of V_pi, for one volt from the AWG."""
        return float(10 ** (self.modulator.driver_gain_db / 20) / self.modulator.rf_v_pi)

    @property
    def drive_depth(self) -> float:
        """The modulator's drive in units of V_pi, at the AWG's full scale."""
        return self.drive_gain * self.awg.amplitude_v / 2

    @property
    def scope_channels(self) -> tuple[int, ...]:
        both = self.scope.channel, self.scope.second_channel
        return both if self.receiver.kind == "heterodyne" else both[:1]

    @property
    def has_manual_shutter(self) -> bool:
        return (self.attenuator if self.switch.is_absent else self.switch).is_manual

    @property
    def is_homodyne(self) -> bool:
        return self.receiver.kind == "homodyne"

    @property
    def lo_offset_hz(self) -> float:
        if self.receiver.lo_offset_hz is not None:
            return self.receiver.lo_offset_hz
        return 250e6 if self.receiver.kind == "rf-heterodyne" else 0.0

    @property
    def beat_search_hz(self) -> float:
        """A locked LO leaves only the clock error to search."""
        return _LOCKED_SEARCH_HZ if self.is_homodyne else self.receiver.beat_search_hz

    @property
    def response_groups(self) -> int:
        groups = self.transmitter.response_groups
        usual = 8 if self.power_meter.is_manual else 16
        return min(usual if groups is None else groups, self.transmitter.subcarriers)

    @property
    def detection_gain(self) -> float:
        """eta / m: the share of Alice's variance that a lossless channel brings to a quadrature."""
        return self.detector.efficiency / (1 if self.is_homodyne else 2)

    @property
    def balanced_detector(self) -> BalancedDetector:
        sheet = self.detector
        damage_w = sheet.damage_power_w or _SIMULATED_DAMAGE_W
        count = len(self.scope_channels)
        return BalancedDetector(
            sheet.efficiency, sheet.gain_v_per_a, sheet.bandwidth_hz, damage_w, count
        )
