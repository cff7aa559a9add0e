"""The instruments of a bench, by role: connecting them, and leaving them safe."""

import contextlib
import functools
import math
import time
from collections.abc import Callable
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

from instruments import catalog, manual, roles
from instruments.connection import Connection
from instruments.errors import InstrumentError
from instruments.modulator import Electrodes, IQModulator
from instruments.on_supply import Squeezers
from instruments.phase_shifter import PhaseShifter
from instruments.retry import Retrier
from instruments.settled_meter import SettledMeter
from instruments.switched import SwitchedAttenuator
from instruments.thorlabs.v1550a import V1550A
from procedures.acquisition.claim import claim
from procedures.bench.model import Bench
from procedures.errors import InputError, RunError

if TYPE_CHECKING:
    from instruments.simulated.bench import SimulatedBench

_LIT = ("switch", "attenuator", "lo_laser", "signal_laser", "awg", "polarisation")
_CALIBRATED = ("attenuation_db", "amplitude_v", "power_dbm", "range_v", "sample_rate_hz", "samples")


def _nobody(instruction: str) -> str:
    raise InstrumentError(f"nobody is there for this: {instruction}")


def _trace(log: TextIO, name: str, text: str) -> None:
    with contextlib.suppress(OSError):  # a full disk must not keep the bench from ending safe
        print(f"{datetime.now():%Y-%m-%d %H:%M:%S.%f} {name} {text}", file=log, flush=True)


def _has_moved(name: str, key: str, then: Any, now: Any) -> bool:
    if key in _CALIBRATED and then is not None:
        return not math.isclose(now or 0, then, rel_tol=1e-3)
    # The bias may follow a drift, but what was on must still be.
    is_output = name == "bias_supply" or (name.endswith("laser") and key == "output_on")
    return is_output and bool(then) and not now


class Rig:
    def __init__(self, bench: Bench, operator: manual.Operator = _nobody) -> None:
        """Claim the instruments, or start the simulated ones. No command is sent yet."""
        self.simulated: SimulatedBench | None = None
        self.clock: Callable[[], float] = time.monotonic
        self.retrying = Retrier(bench.visa.retries)
        self.instruments: dict[str, Any] = {}
        self._calibrated: dict[str, roles.Snapshot] = {}
        self._faults_seen = 0
        with contextlib.ExitStack() as self._held:
            self._make_drivers(bench, operator)
            self._assign_roles(bench)
            self._held = self._held.pop_all()

    def _make_drivers(self, bench: Bench, operator: manual.Operator) -> None:
        addresses = {name: d.address for name, d in bench.devices.items() if not d.is_manual}
        backend, log = bench.visa.backend, self._open_log(bench.visa.log_file)
        if bench.is_simulated:
            from procedures.acquisition.simulation import simulate

            self.simulated = self._held.enter_context(contextlib.closing(simulate(bench)))
            addresses, self.clock = self.simulated.addresses, self.simulated.world.clock
            backend = "@py"
        else:
            self._held.enter_context(claim(bench))
        for name, device in bench.devices.items():
            driver, port = None, getattr(device, "port", 1)
            if name in addresses:
                link = Connection(addresses[name], backend, bench.visa.timeout_s)
                if log:
                    link.trace = functools.partial(_trace, log, name)
                driver = catalog.driver_class(device.role, device.model)(link, name, port=port)
                driver.retrying = self.retrying
            if device.is_manual:
                driver = manual.ROLES[device.role](name, operator, driver)
            self.instruments[name] = driver
            self._held.callback(self.instruments[name].close)

    def _open_log(self, name: str | None) -> TextIO | None:
        try:
            log = Path(name).open("a", encoding="utf-8") if name else None  # noqa: SIM115
        except OSError as error:
            raise InputError(
                f"visa.log_file: {name} cannot be written: {error.strerror}."
            ) from error
        if log:
            self._held.enter_context(contextlib.suppress(OSError))
            self._held.callback(log.close)
        return log

    def _assign_supplied_parts(self, bench: Bench) -> None:
        parts, attenuator, squeezers = self.instruments, bench.attenuator, bench.polarisation
        self.driven_attenuator: V1550A | None = None
        if attenuator.is_on_supply and "bias_supply" in parts:
            limits = [attenuator.channel], attenuator.max_v, bench.modulator.ramp_v_per_s
            self.driven_attenuator = V1550A(Electrodes(parts["bias_supply"], *limits))
            parts["attenuator"] = self.driven_attenuator
        if squeezers.is_on_supply and "polarisation" in parts:
            axes = squeezers.channels, squeezers.max_v or 0.0, squeezers.ramp_v_per_s
            # A raw socket may take only one client.
            supply = parts["bias_supply" if bench.shares_supply else "polarisation"]
            parts["polarisation"] = Squeezers(Electrodes(supply, *axes))
        self._bias_channels = {number for _, number, _ in bench.supply_limits_v}

    def _assign_roles(self, bench: Bench) -> None:
        parts = self.instruments
        self._assign_supplied_parts(bench)
        self.polarisation: roles.PolarisationController | None = parts.get("polarisation")
        self.electrodes: dict[str, Electrodes] = {}
        self.lo_phase: PhaseShifter | None = None
        if bench.station.role != "alice":
            self.lo_laser: roles.Laser = parts["lo_laser"]
            self.scope: roles.Scope = parts["scope"]
        if bench.station.role != "bob":
            self._assign_alices_roles(bench)

    def _assign_alices_roles(self, bench: Bench) -> None:
        parts = self.instruments
        self.signal_laser: roles.Laser = parts["signal_laser"]
        self.awg: roles.WaveformGenerator = parts["awg"]
        self.attenuator: roles.Attenuator | SwitchedAttenuator = parts["attenuator"]
        if "switch" in parts:
            self.attenuator = SwitchedAttenuator(parts["attenuator"], parts["switch"])
        self.power_meter: roles.PowerMeter = parts["power_meter"]
        self.meter = SettledMeter(self.power_meter)
        modulator, shifter = bench.modulator, bench.lo_phase
        kind = manual.HandElectrodes if bench.bias_supply.is_manual else Electrodes
        if modulator.bias_control != "manual":
            limits = bench.bias_supply.channels, modulator.max_bias_v, modulator.ramp_v_per_s
            self.electrodes["bias_supply"] = kind(parts["bias_supply"], *limits)
        self.bias = self.electrodes.get("bias_supply")
        if bench.is_homodyne:
            own = kind(
                parts["bias_supply"], [shifter.channel], shifter.max_v, modulator.ramp_v_per_s
            )
            self.electrodes["lo_phase"], self.lo_phase = own, PhaseShifter(own, shifter.v_pi)
        self.modulator = IQModulator(self.awg, self.bias, bench.drive_depth)
        self.modulator.retrying = self.retrying

    def wait_with(self, sleep: Callable[[float], None]) -> None:
        """Drivers will wait through `sleep`, which may raise to abort."""
        for waiter in (*self.instruments.values(), *self.electrodes.values(), self.retrying):
            waiter.sleep = sleep

    def connect(self, sleep: Callable[[float], None]) -> None:
        """Confirm every model."""
        self.wait_with(sleep)
        for instrument in self.instruments.values():
            instrument.identify()
        own, other = self.instruments.get("polarisation"), self.instruments.get("bias_supply")
        is_one = isinstance(own, Squeezers) and other and own.identity == other.identity
        if is_one and own and self._bias_channels & set(own.electrodes.channels):
            raise RunError(
                "polarisation.address leads to the bias supply, and polarisation.channels are "
                "already in use there; change one of them."
            )

    def identities(self) -> dict[str, roles.Snapshot]:
        """Return what is known without asking."""
        return {name: {"identity": each.identity} for name, each in self.instruments.items()}

    def snapshot(self) -> dict[str, roles.Snapshot]:
        snapshot = {name: self.retrying(each.snapshot) for name, each in self.instruments.items()}
        for electrodes in self.electrodes.values():
            for channel, volts in zip(
                electrodes.channels, self.retrying(electrodes.volts), strict=True
            ):
                snapshot["bias_supply"][f"channel_{channel}_v"] = float(volts)
        return snapshot

    def hold_to(self, calibrated: dict[str, roles.Snapshot]) -> None:
        """Note the settings on which the units now rest."""
        self._calibrated, self._faults_seen = calibrated, self.retrying.faults

    def check_unchanged(self) -> None:
        """A link may have dropped because its instrument restarted, with other settings."""
        if self._calibrated and self._faults_seen != self.retrying.faults:
            for name, now in self.snapshot().items():
                for key, then in self._calibrated[name].items():
                    if _has_moved(name, key, then, now[key]):
                        raise RunError(
                            f"{name} came back from a fault with {key} = {now[key]} instead of "
                            f"{then}, so the calibration no longer holds; start again."
                        )
            self._faults_seen = self.retrying.faults

    def make_safe(self) -> list[str]:
        """Switch off light first, then drive, then bias. Return what could not be made safe.

        An attenuator that opens without its voltage keeps it until the laser is surely off.
        """
        self.wait_with(time.sleep)
        parts = {name: self.instruments[name] for name in _LIT if name in self.instruments}
        parts |= self.electrodes
        driven = parts.pop("attenuator", None) if self.driven_attenuator else None
        failures = self._switch_off(parts)
        if driven and "signal_laser" in parts.keys() - failures.keys():
            failures |= self._switch_off({"attenuator": driven})
        elif driven and driven.electrodes.is_on:
            with contextlib.suppress(InstrumentError), self.retrying.once():
                driven.darken()
            failures["attenuator"] = "it is transparent at 0 V, so switch off the laser first"
        return [f"{name} could not be made safe ({why})" for name, why in failures.items()]

    def _switch_off(self, parts: dict[str, Any]) -> dict[str, object]:
        """One that fails gets its further tries only after the others, and the operator comes last."""
        by_hand = [
            n for n, p in parts.items() if isinstance(p, manual.Manual | manual.HandElectrodes)
        ]
        due = [name for name in parts if name not in by_hand]
        failures: dict[str, object] = {}
        for turn in (*range(max(self.retrying.retries, 1) + 1), "by hand"):
            for name in by_hand if turn == "by hand" else due:
                try:
                    with self.retrying.once():
                        parts[name].make_safe()
                    failures.pop(name, None)
                except Exception as error:
                    failures[name] = error
            # One that has never answered is not worth a wait.
            due = [n for n in failures if getattr(parts[n], "supply", parts[n]).identity]
        return failures

    def close(self) -> None:
        self._held.close()
