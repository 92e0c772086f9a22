"""The simulated HDAWG4 behind the data server: its nodes, and what writing to them does."""

import json
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from zhinst.core import errors

from pdhqubit_twins._awg_core import TABLE_VERSION, TABLE_VERSIONS, Core, Output
from pdhqubit_twins._rack import Rack
from pdhqubit_twins._seqc import Refusal
from pdhqubit_twins._signals import CorePlayback, Playback

SOURCE = "system/clocks/referenceclock/source"
STATUS = "system/clocks/referenceclock/status"
SAMPLE_RATE = "system/clocks/sampleclock/freq"
GROUPING = "system/awg/channelgrouping"
ERROR_LOG = "raw/error/json/errors"
WAVE = re.compile(r"awgs/([01])/waveform/waves/(\d+)")
CORES = (0, 1)
RANGES = (0.2, 0.4, 0.6, 0.8, 1.0, 1.5, 2.0, 3.0, 4.0, 5.0)
DIRECT_RANGE = 0.8


class Node(NamedTuple):
    default: Any  # its type is the node's
    limits: tuple[float, float] | None = None  # a number is clamped to them; None is read-only
    options: tuple[str, ...] = ()
    vector: bool = False


def _nodes() -> dict[str, Node]:
    switch = Node(0, (0, 1))
    version = {"type": "string", "pattern": TABLE_VERSIONS}
    schema = {
        "version": TABLE_VERSION,
        "definitions": {"header": {"properties": {"version": version}}},
    }
    nodes = {
        "features/devtype": Node("HDAWG4"),
        "features/options": Node(""),
        "system/fwrevision": Node(0),
        SOURCE: Node(0, (0, 2), ("internal", "external", "zsync")),
        STATUS: Node(0, None, ("locked", "error", "busy")),
        SAMPLE_RATE: Node(2.4e9, (100e6, 2.4e9)),
        "system/clocks/sampleclock/status": Node(0),
        GROUPING: Node(0, (0, 1)),
        ERROR_LOG: Node("", vector=True),
        "raw/error/clear": switch,
        "raw/system/awg/runtimechecks/enable": switch,
    }
    for core in CORES:
        own = {
            "enable": switch,
            "single": switch,
            "ready": Node(0),
            "time": Node(0, (0, 13)),
            "synchronization/enable": switch,
            "elf/data": Node(b"", (0, 0), vector=True),
            "commandtable/data": Node("", (0, 0), vector=True),
            "commandtable/status": Node(0),
            "commandtable/schema": Node(json.dumps(schema), vector=True),
            **{f"userregs/{n}": Node(0, (0, 2**32 - 1)) for n in range(16)},
        }
        for side in (0, 1):
            own[f"outputs/{side}/hold"] = switch
            own[f"outputs/{side}/modulation/mode"] = Node(0, (0, 5))
            for other in (0, 1):
                own[f"outputs/{side}/gains/{other}"] = Node(float(side == other), (-1, 1))
        nodes |= {f"awgs/{core}/{name}": node for name, node in own.items()}
    for n in range(2 * len(CORES)):
        nodes |= {
            f"sigouts/{n}/on": switch,
            f"sigouts/{n}/direct": switch,
            f"sigouts/{n}/busy": Node(0),
            f"sigouts/{n}/range": Node(1.0, (RANGES[0], RANGES[-1])),
            f"sigouts/{n}/offset": Node(0.0, (-1.25, 1.25)),
            f"sines/{n}/enables/0": switch,
            f"sines/{n}/enables/1": switch,
            f"triggers/out/{n}/source": Node(n, (0, 18)),
        }
    return nodes


NODES = _nodes()


class Device:
    """Nodes are named without their `/devN/`."""

    def __init__(self, rack: Rack, serial: str) -> None:
        self.serial = serial
        self._rack = rack
        self._values = {name: node.default for name, node in NODES.items()}
        self._cores = [Core() for _ in CORES]
        self._log: list[dict[str, Any]] = []
        self._waiting: dict[int, CorePlayback] = {}  # enabled, and held by synchronisation
        self._playing: set[int] = set()

    def read(self, name: str) -> Any:
        if wave := WAVE.fullmatch(name):
            words, index = self._cores[int(wave[1])].words, int(wave[2])
            if index < len(words):
                return np.frombuffer(words[index], np.uint16).copy()
        self._node(name)
        match name.split("/"):
            case ["awgs", core, "enable"]:
                return int(self._enabled(int(core)))
            case ["awgs", core, "ready"]:
                return int(self._cores[int(core)].sequence is not None)
            case ["raw", "error", "json", "errors"]:
                return json.dumps({"messages": self._log})
        return self._values[name]

    def write(self, name: str, value: Any) -> Any:
        """Returns what the device acknowledges."""
        if wave := WAVE.fullmatch(name):
            return self._load_wave(int(wave[1]), int(wave[2]), value)
        value = self._coerce(name, value)
        match name.split("/"):
            case ["awgs", core, "enable"]:
                return self._start(int(core)) if value else self._stop(int(core))
            case ["awgs", core, "elf", "data"]:
                self._load_elf(int(core), value)
            case ["awgs", core, "commandtable", "data"]:
                self._load_table(int(core), value)
            case ["sigouts", _, "range"]:
                value = next(step for step in RANGES if step >= value - 1e-6)
            case ["raw", "error", "clear"]:
                self._log.clear()
            case _ if name == GROUPING and value != self._values[name]:
                for index_of_core in CORES:
                    self._unload(index_of_core)
        self._values[name] = value
        if name == SOURCE:
            self._values[STATUS] = 0
            self.watch_reference()
        elif name.endswith("synchronization/enable"):
            self._release()
        return value

    def watch_reference(self) -> None:
        """Fall back to the internal clock if the chosen one is gone. No ZSync cable is attached."""
        source = self._values[SOURCE]
        if source == 2 or (source == 1 and self._rack.fault("lost_reference", "awg")):
            self._values[SOURCE], self._values[STATUS] = 0, 1

    def _node(self, name: str) -> Node:
        if name not in NODES:
            raise errors.NotFoundError(f"Path /{self.serial}/{name} not found.")
        return NODES[name]

    def _coerce(self, name: str, value: Any) -> Any:
        node = self._node(name)
        if node.limits is None:
            raise errors.ReadOnlyError(f"/{self.serial}/{name} is read-only.")
        if node.vector:
            return value
        if value in node.options:
            return node.options.index(value)
        if not isinstance(value, (int, float, np.integer, np.floating)) or np.isnan(value):
            raise errors.InvalidArgumentError(f"/{self.serial}/{name} cannot be {value!r}.")
        return type(node.default)(min(max(float(value), node.limits[0]), node.limits[1]))

    def _attempt(self, core: int, code: str, action: Callable[[], None]) -> bool:
        """A refusal goes to the error log, as the instrument's own do."""
        try:
            action()
        except Refusal as refusal:
            self._log.append({"code": code, "severity": 2, "message": f"AWG {core}: {refusal}"})
            return False
        return True

    def _unload(self, core: int) -> None:
        self._stop(core)
        self._cores[core].clear()
        self._values[f"awgs/{core}/commandtable/status"] = 0

    def _load_elf(self, core: int, elf: Any) -> None:
        def load() -> None:
            if self._values[GROUPING]:
                raise Refusal("grouped channels are not simulated")
            self._cores[core].load_elf(bytes(elf))

        self._unload(core)
        self._attempt(core, "ELFREFUSED", load)

    def _load_table(self, core: int, text: str) -> None:
        self._require_idle(core)
        loaded = self._attempt(core, "TABLEREFUSED", lambda: self._cores[core].load_table(text))
        self._values[f"awgs/{core}/commandtable/status"] = 1 if loaded else 8

    def _load_wave(self, core: int, index: int, data: Any) -> None:
        self._require_idle(core)
        try:
            self._cores[core].load_wave(index, data)
        except Refusal as refusal:
            raise errors.InvalidArgumentError(f"AWG {core}: {refusal}") from None

    def _require_idle(self, core: int) -> None:
        if self._enabled(core):
            raise errors.CoreError(f"AWG {core}: uploading during a run is not simulated")

    def _enabled(self, core: int) -> bool:
        if self._playing and not self._rack.fridge().playing():
            self._playing.clear()
        return core in self._playing or core in self._waiting

    def _start(self, core: int) -> int:
        if self._enabled(core):
            return 1
        self._rack.fridge()  # without one, fail before anything is armed
        if not self._attempt(core, "SEQUENCERERROR", lambda: self._arm(core)):
            return 0
        self._release()
        return 1

    def _arm(self, core: int) -> None:
        values, awg = self._values, f"awgs/{core}"
        needed = {f"{awg}/single": 1}
        for side in (0, 1):
            needed[f"{awg}/outputs/{side}/modulation/mode"] = 0
            needed |= {f"sines/{2 * core + side}/enables/{other}": 0 for other in (0, 1)}
        for name, value in needed.items():
            if values[name] != value:
                raise Refusal(f"{name} = {values[name]} is not simulated")
        registers = [f"{awg}/userregs/{n}" for n in range(16)]
        self._waiting[core], afterwards = self._cores[core].play(
            tuple(values[name] for name in registers),
            (self._output(core, 0), self._output(core, 1)),
            divider=2 ** values[f"{awg}/time"],
        )
        values.update(zip(registers, afterwards, strict=True))

    def _output(self, core: int, side: int) -> Output:
        values, n = self._values, 2 * core + side
        on, direct = values[f"sigouts/{n}/on"], values[f"sigouts/{n}/direct"]
        peak = (DIRECT_RANGE if direct else values[f"sigouts/{n}/range"]) / 2
        return Output(
            full_scale=peak * values[f"awgs/{core}/outputs/{side}/gains/{side}"] if on else 0.0,
            offset=values[f"sigouts/{n}/offset"] if on and not direct else 0.0,
            marker_source=values[f"triggers/out/{n}/source"],
            hold=bool(values[f"awgs/{core}/outputs/{side}/hold"]),
        )

    def _release(self) -> None:
        """An unflagged core starts alone; the flagged ones start once all of them are enabled."""
        flagged = {core for core in CORES if self._values[f"awgs/{core}/synchronization/enable"]}
        groups = [{core} for core in self._waiting if core not in flagged]
        if flagged and flagged <= self._waiting.keys():
            groups.append(flagged)
        for group in groups:
            first, second = (self._waiting.pop(core) if core in group else None for core in CORES)
            self.watch_reference()
            external = self._values[SOURCE] == 1
            self._rack.fridge().play(Playback(self._values[SAMPLE_RATE], (first, second), external))
            self._playing |= group

    def _stop(self, core: int) -> int:
        self._waiting.pop(core, None)
        if self._enabled(core):
            self._playing.clear()  # the fridge plays one playback, and stops it as a whole
            self._rack.fridge().stop()
        return 0
