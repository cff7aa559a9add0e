"""Simulated oscilloscopes."""

import abc
import functools
import math
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from instruments.simulated.receiver import Timebase
from instruments.simulated.scpi import Draw, Request, ScpiError, Twin, block
from instruments.simulated.twins.scope_input import AUXILIARY, Input
from instruments.simulated.world import Drive, World

MAX_SAMPLES = 100_000_000
_HEAD_SAMPLES = 2**16  # of a play, in which a trigger is looked for first


def one_of(*values: object) -> Draw:
    return lambda rng: values[rng.integers(len(values))]


def _from_origin(drive: Drive, origin_s: float, duration_s: float) -> Drive:
    """Return a single play as it looks to a record that begins `origin_s` after the trigger."""
    shift = round(max(origin_s, -duration_s) * drive.rate_hz)
    if drive.looped or not shift:
        return drive
    volts = np.pad(drive.volts[:, max(shift, 0) :], ((0, 0), (max(-shift, 0), 64)))
    return replace(drive, volts=volts)


class ScopeTwin(Twin, abc.ABC):
    """Arming, triggering and holding a record.

    The marker reaches every trigger input but a detector's, which triggers on its own signal.
    """

    indices = (1, 2, 3, 4)
    has_header_mode = True

    def __init__(self, world: World) -> None:
        super().__init__()
        self._world = world
        self._render: Callable[[], dict[int, np.ndarray]] | None = None
        # Of the held record:
        self.record = Timebase(1.0, 0, 1.0)
        self.inputs: dict[int, Input] = {}
        self.origin_s = 0.0
        self.armed = self.done = False
        self._runs_on = False  # it arms again after each record
        self._old_armed_flag = self._new_armed_flag = False
        self._ready_at = -math.inf
        self._triggers = 0
        self._began_at = -math.inf  # of a record that no trigger started
        world.on_trigger = self._triggered

    @abc.abstractmethod
    def timebase(self, channel: int) -> Timebase: ...

    def input(self, channel: int) -> Input:
        return Input(self.timebase(channel).range_v)

    def start_s(self) -> float:
        """Return when a record would begin, counted from the trigger."""
        return 0.0

    def sees_marker(self) -> bool:
        return True

    def rising_edge(self) -> tuple[int, float] | None:
        """Return the channel and the level of a plain trigger on a channel's rising edge."""
        return None

    def triggers_needed(self) -> int:
        """Return how many triggers end one acquisition: several, in a segmented mode."""
        return 1

    def leave_used(self, rng: np.random.Generator) -> None:
        super().leave_used(rng)
        if rng.random() < 0.5:
            self.leave_running()

    def leave_running(self) -> None:
        """Acquire again and again, which keeps raising the flags for armed and done."""
        self._runs_on = self.armed = self.done = True

    def settle(self) -> None:
        if settling_s := self._world.truth.settling_s:
            time.sleep(settling_s)

    def rate_setting(
        self, pattern: str, default: float, parse: Callable[[Request], float], *left: float
    ) -> None:
        """Serve the sample rate, which takes time to change. It may be left at one of `left`."""

        def change(request: Request) -> float:
            if (rate_hz := parse(request)) != self.get("rate"):
                self.settle()
            return rate_hz

        self.setting(pattern, "rate", default, change)
        self.draws["rate"] = one_of(*left)

    @property
    def is_ready(self) -> bool:
        """A trigger that comes while it is still arming is lost."""
        return self.armed and time.monotonic() >= self._ready_at

    def _triggered(self, drive: Drive) -> None:
        early_s = time.monotonic() - self._began_at
        with self.lock:
            if 0 <= early_s < self.record.samples / self.record.rate_hz and not drive.looped:
                self.acquire(drive, -early_s)  # it plays into a record that is under way
                return
            is_on_light = self._is_on_light()
            if not (self.is_ready and (is_on_light or self.sees_marker())):
                return
            if self._world.faults.strikes("missing-trigger", "scope"):
                return
            if not is_on_light:
                self.trigger(drive)
            elif (late_s := self._first_crossing_s(drive)) is not None:
                self.acquire(drive, late_s)

    def _is_on_light(self) -> bool:
        edge = self.rising_edge()
        return edge is not None and edge[0] in self._world.hardware.scope_channels

    def _first_crossing_s(self, drive: Drive | None) -> float | None:
        """Return when the detector's signal, with its noise, first passes the trigger's level."""
        channel, level_v = self.rising_edge() or (0, 0.0)
        own, asked = self.input(channel), self.timebase(channel)
        for length in dict.fromkeys([_HEAD_SAMPLES, drive.volts.shape[1] if drive else 0]):
            part = drive and replace(drive, volts=np.ascontiguousarray(drive.volts[:, :length]))
            samples = round(length * asked.rate_hz / drive.rate_hz) if drive else length
            if samples:
                exposed = self._world.expose(Timebase(asked.rate_hz, samples, own.reach_v), part)
                codes = exposed()[self._world.hardware.scope_channels.index(channel)]
                if (above := codes * (own.gain * own.reach_v / 2**16) > level_v).any():
                    return float(above.argmax() / asked.rate_hz)
        return None

    def trigger(self, drive: Drive | None = None) -> None:
        self._triggers += 1
        if self._triggers >= self.triggers_needed() or self._world.loop:
            self.acquire(drive)

    def acquire(self, drive: Drive | None = None, late_s: float = 0.0) -> None:
        wired, truth = self._world.hardware.scope_channels, self._world.truth
        asked = self.timebase(wired[0])
        self.record = replace(asked, samples=max(asked.samples + truth.extra_samples, 1))
        self.inputs = inputs = {c: self.input(c) for c in (*self.indices, *wired)}
        self.origin_s = self.start_s()
        self._began_at = time.monotonic() if drive is None else -math.inf
        if drive is not None:
            drive = _from_origin(drive, self.origin_s, self.record.samples / asked.rate_hz)
        span_v = max(inputs[channel].reach_v for channel in wired)
        exposed = self._world.expose(replace(self.record, range_v=span_v, late_s=late_s), drive)
        self._render = functools.cache(
            lambda: {
                channel: inputs[channel].digitise(codes, span_v, truth.adc_bits)
                for channel, codes in zip(wired, exposed(), strict=False)
            }
        )
        self.armed, self.done = self._runs_on, True

    def arm(self, free_running: bool) -> None:
        self.stop()
        self.armed, self.done, self._new_armed_flag = True, False, True
        self._ready_at, self._triggers = time.monotonic() + self._world.truth.settling_s, 0
        self._began_at = -math.inf
        is_seen = free_running or (self._world.loop and self.sees_marker())
        if is_seen or (self._is_on_light() and self._first_crossing_s(None) is not None):
            self.acquire()

    def stop(self) -> None:
        self._old_armed_flag = self._has_armed()
        self.armed = self._runs_on = self._new_armed_flag = False

    def _has_armed(self) -> bool:
        is_due = time.monotonic() >= self._ready_at
        return self._runs_on or self._old_armed_flag or (self._new_armed_flag and is_due)

    def take_armed(self) -> bool:
        """Return the flag that rises when it has armed, and holds until it is read."""
        flag, self._old_armed_flag = self._has_armed(), False
        self._new_armed_flag &= time.monotonic() < self._ready_at
        return flag

    def _adc_codes(self, channel: int) -> np.ndarray:
        if self._render is None:
            self.acquire()
        assert self._render is not None
        codes = self._render().get(channel)
        return np.zeros(self.record.samples, np.int16) if codes is None else codes

    def codes(self, channel: int) -> np.ndarray:
        """Return the held record; a scope that was never stopped runs free."""
        codes = self._adc_codes(channel)
        return self.inputs[channel].filtered(codes, self.record.rate_hz)

    def held(self, channel: int) -> Input:
        """Return a channel's settings as they were for the held record."""
        self._adc_codes(channel)
        return self.inputs[channel]

    def has_clipped(self, channel: int) -> bool:
        codes, step = self._adc_codes(channel), 2 ** (16 - self._world.truth.adc_bits)
        return bool(codes.min() == -(2**15) or codes.max() >= 2**15 - step)

    def take_done(self) -> bool:
        done, self.done = self.done, self._runs_on
        return done


def nearest_rate(request: Request, rates_hz: tuple[float, ...]) -> float:
    """Scopes round a sample rate to one that they have, without complaint."""
    wanted = request.number(1e6, 1e12)
    return min(rates_hz, key=lambda rate: abs(np.log(rate / wanted)))


class Infiniium(ScopeTwin):
    identity = "KEYSIGHT TECHNOLOGIES,DSOS204A,SIMULATED,06.30.00701"
    preamble_query = r"WAV(EFORM)?:PRE(AMBLE)?\?"
    _RATES_HZ = (250e6, 500e6, 1e9, 1.25e9, 2e9, 2.5e9, 4e9, 5e9, 10e9, 20e9)

    def __init__(self, world: World, name: str, port: int) -> None:
        super().__init__(world)
        channels = [f"CHANnel{channel}" for channel in self.indices]
        self.switch("SYSTem:HEADer", "header")
        self._serve_timebase()
        self._serve_inputs()
        self.option("TRIGger:MODE", "type", "EDGE", "GLITch", "PATTern")
        self.option("TRIGger:SWEep", "sweep", "AUTO", "TRIGgered")
        self.option("TRIGger:EDGE:SOURce", "trigger", *channels, "AUX")
        self.option("TRIGger:EDGE:SLOPe", "slope", "POSitive", "NEGative")
        for source in (*channels, "AUX"):
            self._defaults[name := f"level {source.replace('nel', '')}"] = 0.0
            self.draws[name] = lambda rng: rng.uniform(-1, 1)
        self.on(
            "TRIGger:LEVel",
            lambda r: self.put(f"level {r.choice(*channels, 'AUX')}", r.number(-5, 5, position=1)),
        )
        self.on("STOP", lambda _: self.stop())
        self.on("SINGle", lambda _: self.arm(free_running=self.get("sweep") == "AUTO"))
        self.on("DIGitize", lambda _: self.acquire())
        self.on("AER?", lambda _: self.take_armed())
        self.on("ADER?", lambda _: f"{self.take_done():+d}")
        self.option("WAVeform:SOURce", "source", *channels)
        self.option("WAVeform:FORMat", "format", "ASCii", "BYTE", "WORD")
        self.option("WAVeform:BYTeorder", "order", "MSBFirst", "LSBFirst")
        self.switch("WAVeform:STReaming", "streaming")
        self.option("WAVeform:VIEW", "view", "ALL", "MAIN")
        self.on("WAVeform:PREamble?", self._preamble)
        self.on("WAVeform:POINts?", lambda _: self._source().size)
        self.on("WAVeform:DATA?", self._data)

    def _serve_timebase(self) -> None:
        self.option("ACQuire:MODE", "mode", "RTIMe", "SEGMented")
        self.switch("ACQuire:AVERage", "average")
        self.switch("ACQuire:INTerpolate", "interpolate", True)
        rates_hz = self._RATES_HZ
        self.rate_setting("ACQuire:SRATe", 2.5e9, lambda r: nearest_rate(r, rates_hz), *rates_hz)
        self.quantity("ACQuire:POINts", "points", 10_000, (16, MAX_SAMPLES))
        self.quantity("TIMebase:RANGe", "time", 1e-6, (5e-11, 200))
        self.option("TIMebase:REFerence", "reference", "CENTer", "LEFT", "RIGHt")
        self.quantity("TIMebase:POSition", "position", 0.0, (-1.0, 1.0))
        self.switch("TIMebase:ROLL:ENABLE", "roll")
        self.draws |= {
            "points": one_of(1000, 65_536, 1_000_000),
            "time": one_of(1e-7, 2e-6, 1e-3),
            "position": lambda rng: rng.uniform(-1e-4, 1e-4),
        }

    def _serve_inputs(self) -> None:
        self.setting(
            "ACQuire:BANDwidth",
            "bandwidth",
            math.inf,
            lambda r: math.inf if r.text() == "AUTO" else r.number(1e8, 2.1e9),
        )
        self.switch("CHANnel#:DISPlay", "shown", True)
        self.option("CHANnel#:INPut", "input", "DC", "DC50", "AC")
        self.quantity("CHANnel#:RANGe", "range", 0.8, (0.008, 8.0))
        self.quantity("CHANnel#:OFFSet", "offset", 0.0, (-4.0, 4.0))
        self.quantity("CHANnel#:PROBe", "probe", 1.0, (1e-4, 1000))
        self.switch("CHANnel#:PROBe:EXTernal", "external")
        self.switch("CHANnel#:INVert", "inverted")
        self.switch("CHANnel#:BWLimit", "limited")
        self.draws |= {"bandwidth": one_of(5e8, 1e9), "probe": one_of(0.1, 10.0)}

    def leave_used(self, rng: np.random.Generator) -> None:
        super().leave_used(rng)
        self.echoes_headers = self.get("header")

    def timebase(self, channel: int) -> Timebase:
        rate_hz, points = self.get("rate"), int(self.get("points"))
        if self.get("view") == "MAIN":  # only what the screen spans
            points = min(points, round(self.get("time") * rate_hz))
        # Interpolation puts points between the samples.
        factor = 2 if self.get("interpolate") else 1
        return Timebase(factor * rate_hz, factor * points, self.get("range", channel))

    def input(self, channel: int) -> Input:
        return Input(
            self.get("range", channel),
            self.get("offset", channel),
            self.get("probe", channel) * (10 if self.get("external", channel) else 1),
            is_50_ohm=self.get("input", channel) == "DC50",
            is_ac=self.get("input", channel) == "AC",
            is_inverted=self.get("inverted", channel),
            averages=16 if self.get("average") else 1,
            bandwidth_hz=2e7 if self.get("limited", channel) else self.get("bandwidth"),
        )

    def start_s(self) -> float:
        timebase, share = self.timebase(1), ("LEFT", "CENT", "RIGH").index(self.get("reference"))
        return float(self.get("position") - share / 2 * timebase.samples / timebase.rate_hz)

    def sees_marker(self) -> bool:
        source = self.get("trigger")
        found = AUXILIARY if source == "AUX" else self.input(int(source[-1]))
        fires = found.fires(self.get(f"level {source}"), self.get("slope") == "POS")
        return fires and self.get("type") == "EDGE" and not self.get("roll")

    def rising_edge(self) -> tuple[int, float] | None:
        source = self.get("trigger")
        is_plain = (self.get("type"), self.get("slope")) == ("EDGE", "POS") and source != "AUX"
        return (int(source[-1]), self.get(f"level {source}")) if is_plain else None

    def triggers_needed(self) -> int:
        return 2 if self.get("mode") == "SEGM" else 1

    def _source(self) -> np.ndarray:
        channel = int(self.get("source")[-1])
        if not self.get("shown", channel):
            raise ScpiError(-221)
        return self.codes(channel)

    def _held(self) -> Input:
        return self.held(int(self.get("source")[-1]))

    def _preamble(self, _: Request) -> str:
        self.settle()
        points, held, rate_hz = self._source().size, self._held(), self.record.rate_hz
        form = ("ASC", "BYTE", "WORD").index(self.get("format"))
        step_v = held.range_v / (256 if form == 1 else 65536)
        return (
            f"{form},1,{points},1,{1 / rate_hz:.13E},{self.origin_s:.13E},0,"
            f"{step_v:.13E},{held.centre_v:.13E},0,2,"
            f"{points / rate_hz:E},{self.origin_s:E},{held.range_v:E},{held.centre_v:E},"
            '"1 JAN 2020","00:00:00:00","DSOS204A:SIMULATED",0,100,2,1,2.1E+09,0.0E+00'
        )

    def _data(self, _: Request) -> str | bytes:
        codes = self._source()
        if self.get("format") == "ASC":
            values = codes * (self._held().range_v / 65536) + self._held().centre_v
            return ",".join(f"{volts:.5E}" for volts in values)
        if self.get("format") == "BYTE":
            data = (codes >> 8).astype(np.int8).tobytes()
        else:
            data = codes.astype(
                "<i2" if self.get("order") == "LSBF" else ">i2", copy=False
            ).tobytes()
        return b"#0" + data if self.get("streaming") else block(data)
