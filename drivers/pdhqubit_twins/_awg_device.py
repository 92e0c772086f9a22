"""The simulated HDAWG behind the data server, and what writing to its nodes does."""

import json
import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np
from zhinst.core import errors

from pdhqubit_twins._awg_core import Core
from pdhqubit_twins._awg_nodes import (
    GROUPING,
    MODELS,
    RANGES,
    SAMPLE_RATE,
    SOURCE,
    STATUS,
    Node,
    nodes,
)
from pdhqubit_twins._awg_output import Output
from pdhqubit_twins._rack import Rack
from pdhqubit_twins._seqc import Refusal
from pdhqubit_twins._signals import CorePlayback, Playback

WAVE = re.compile(r"awgs/(\d)/waveform/waves/(\d+)")
DIRECT_RANGE = 0.8
MIXER_MODE = 6
FILTER_BANDWIDTH = 300e6  # Hz; assumed, with one pole
PRECOMPENSATION_LATENCY = 72  # samples, with none of its filters on


class Device:
    """Nodes are named without their `/devN/`. `cabled` is the drive's core, then the readout's."""

    def __init__(
        self, rack: Rack, serial: str, model: str, options: str, cabled: tuple[int, int]
    ) -> None:
        if model not in MODELS:
            raise ValueError(f"model must be {' or '.join(MODELS)}, not {model!r}")
        self._cores = [Core() for _ in range(MODELS[model])]
        if len(set(cabled) & set(range(len(self._cores)))) != 2:
            raise ValueError(
                f"drive_core and readout_core must be two of the {model}'s cores, "
                f"0 to {len(self._cores) - 1}"
            )
        self.serial = serial
        self.nodes = nodes(model, options)
        self._rack = rack
        self._cabled = cabled
        self._values = {name: node.default for name, node in self.nodes.items()}
        self._oscillator_phases: dict[int, float] = {}  # degrees, where each has stopped
        self._log: list[dict[str, Any]] = []
        # Enabled, and held by synchronisation. What a core with no cables plays is not worked out.
        self._waiting: dict[int, CorePlayback | None] = {}
        self._playing: set[int] = set()  # into the fridge
        self._looping: set[int] = set()  # elsewhere, until stopped

    def read(self, name: str) -> Any:
        if wave := self._wave_node(name):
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
        if wave := self._wave_node(name):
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
            case ["oscs", number, "freq"] if value:
                self._oscillator_phases[int(number)] = 360 * math.sqrt(abs(value) + 0.5) % 360
            case ["raw", "error", "clear"]:
                self._log.clear()
            case _ if name == GROUPING and value != self._values[name]:
                for index_of_core in range(len(self._cores)):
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

    def _wave_node(self, name: str) -> re.Match[str] | None:
        wave = WAVE.fullmatch(name)
        return wave if wave and int(wave[1]) < len(self._cores) else None

    def _node(self, name: str) -> Node:
        if name not in self.nodes:
            raise errors.NotFoundError(f"Path /{self.serial}/{name} not found.")
        return self.nodes[name]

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
        return core in self._playing or core in self._waiting or core in self._looping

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
        if core not in self._cabled:
            if self._cores[core].sequence is None:
                raise Refusal("no program is loaded")
            self._waiting[core] = None
            return
        mode = MIXER_MODE if values[f"{awg}/outputs/0/modulation/mode"] == MIXER_MODE else 0
        needed = {f"{awg}/single": 1}
        for side in (0, 1):
            needed[f"{awg}/outputs/{side}/modulation/mode"] = mode
            if mode:
                needed[f"oscs/{self._oscillator(2 * core + side)}/freq"] = 0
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

    def _oscillator(self, sine: int) -> int:
        return int(self._values.get(f"sines/{sine}/oscselect", sine // 2))

    def _output(self, core: int, side: int) -> Output:
        values, n = self._values, 2 * core + side
        on, direct = values[f"sigouts/{n}/on"], values[f"sigouts/{n}/direct"]
        peak = (DIRECT_RANGE if direct else values[f"sigouts/{n}/range"]) / 2
        own, rate = f"awgs/{core}/outputs/{side}", values[SAMPLE_RATE]
        latency = PRECOMPENSATION_LATENCY * values.get(f"sigouts/{n}/precompensation/enable", 0)
        turned = self._oscillator_phases.get(self._oscillator(n), 0.0)
        return Output(
            full_scale=peak * values[f"{own}/gains/{side}"] * values[f"{own}/amplitude"] * on,
            offset=values[f"sigouts/{n}/offset"] if on and not direct else 0.0,
            marker_source=values[f"triggers/out/{n}/source"],
            hold=bool(values[f"{own}/hold"]),
            delay=values[f"sigouts/{n}/delay"] * rate + latency,
            marker_delay=round(values[f"triggers/out/{n}/delay"] * rate),
            bandwidth=FILTER_BANDWIDTH / rate * values[f"sigouts/{n}/filter"],
            cross_gain=values[f"{own}/gains/{1 - side}"],
            modulated=values[f"{own}/modulation/mode"] == MIXER_MODE,
            oscillator_phase=turned * values[f"sines/{n}/harmonic"],
            sine_phase=values[f"sines/{n}/phaseshift"],
        )

    def _release(self) -> None:
        """An unflagged core starts alone; the flagged ones start once all of them are enabled."""
        values, cores = self._values, range(len(self._cores))
        flagged = {core for core in cores if values[f"awgs/{core}/synchronization/enable"]}
        groups = [{core} for core in self._waiting if core not in flagged]
        if flagged and flagged <= self._waiting.keys():
            groups.append(flagged)
        for group in groups:
            started = {core: self._waiting.pop(core) for core in group}
            self._looping |= {core for core in group if not values[f"awgs/{core}/single"]}
            if cabled := group.intersection(self._cabled):
                self.watch_reference()
                lines = started.get(self._cabled[0]), started.get(self._cabled[1])
                self._rack.fridge().play(Playback(values[SAMPLE_RATE], lines, values[SOURCE] == 1))
                self._playing |= cabled

    def _stop(self, core: int) -> int:
        self._waiting.pop(core, None)
        self._looping.discard(core)
        if self._enabled(core):
            self._playing.clear()  # the fridge plays one playback, and stops it as a whole
            self._rack.fridge().stop()
        return 0
