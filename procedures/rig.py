"""The instruments of a bench, by role: connecting them, and leaving them safe."""

import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from instruments import catalog, roles
from instruments.connection import Connection
from instruments.modulator import Electrodes, IQModulator
from instruments.phase_shifter import PhaseShifter
from procedures.bench.model import Bench

if TYPE_CHECKING:
    from instruments.simulated.bench import SimulatedBench


class Rig:
    def __init__(self, bench: Bench) -> None:
        """Start the simulated instruments if the bench has them. No command is sent yet."""
        self.simulated: SimulatedBench | None = None
        self.clock: Callable[[], float] = time.monotonic
        addresses = {name: device.address for name, device in bench.devices.items()}
        backend = bench.visa.backend
        if bench.is_simulated:
            from procedures.simulation import simulate

            self.simulated = simulate(bench)
            addresses, self.clock = self.simulated.addresses, self.simulated.world.clock
            backend = "@py"

        self.instruments: dict[str, Any] = {}
        for name, device in bench.devices.items():
            link = Connection(addresses[name], backend, bench.visa.timeout_s)
            driver = catalog.driver_class(device.role, device.model)
            self.instruments[name] = driver(link, name, port=getattr(device, "port", 1))
        self.signal_laser: roles.Laser = self.instruments["signal_laser"]
        self.lo_laser: roles.Laser = self.instruments["lo_laser"]
        self.awg: roles.WaveformGenerator = self.instruments["awg"]
        self.attenuator: roles.Attenuator = self.instruments["attenuator"]
        self.power_meter: roles.PowerMeter = self.instruments["power_meter"]
        self.scope: roles.Scope = self.instruments["scope"]
        self.electrodes: dict[str, Electrodes] = {}
        modulator, shifter = bench.modulator, bench.lo_phase
        for name, used, channels, limit_v in (
            (
                "bias_supply",
                modulator.bias_control != "manual",
                bench.bias_supply.channels,
                modulator.max_bias_v,
            ),
            ("lo_phase", bench.is_homodyne, [shifter.channel], shifter.max_v),
        ):
            if used:
                supply = self.instruments["bias_supply"]
                self.electrodes[name] = Electrodes(
                    supply, channels, limit_v, modulator.ramp_v_per_s
                )
        self.bias = self.electrodes.get("bias_supply")
        self.lo_phase: PhaseShifter | None = None
        if bench.is_homodyne:
            self.lo_phase = PhaseShifter(self.electrodes["lo_phase"], shifter.v_pi)
        self.modulator = IQModulator(self.awg, self.bias, bench.drive_depth)

    def connect(self, sleep: Callable[[float], None]) -> None:
        """Confirm every model. Drivers will wait through `sleep`, which may raise to abort."""
        self._wait_with(sleep)
        for instrument in self.instruments.values():
            instrument.identify()

    def _wait_with(self, sleep: Callable[[float], None]) -> None:
        for waiter in (*self.instruments.values(), *self.electrodes.values()):
            waiter.sleep = sleep

    def identities(self) -> dict[str, roles.Snapshot]:
        """Return what is known without asking."""
        return {name: {"identity": each.identity} for name, each in self.instruments.items()}

    def snapshot(self) -> dict[str, roles.Snapshot]:
        snapshot = {name: instrument.snapshot() for name, instrument in self.instruments.items()}
        for electrodes in self.electrodes.values():
            for channel, volts in zip(electrodes.channels, electrodes.volts(), strict=True):
                snapshot["bias_supply"][f"channel_{channel}_v"] = float(volts)
        return snapshot

    def make_safe(self) -> list[str]:
        """Switch off light first, then drive, then bias. Return what could not be made safe."""
        self._wait_with(time.sleep)
        failures = []
        lit = ("attenuator", "lo_laser", "signal_laser", "awg")
        for name, part in (
            {name: self.instruments[name] for name in lit} | self.electrodes
        ).items():
            # A second try comes over a new connection.
            for last_try in (False, True):
                try:
                    part.make_safe()
                    break
                except Exception as error:
                    if last_try:
                        failures.append(f"{name} could not be made safe ({error})")
        return failures

    def close(self) -> None:
        for instrument in self.instruments.values():
            instrument.close()
        if self.simulated is not None:
            self.simulated.close()
