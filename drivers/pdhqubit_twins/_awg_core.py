"""One core of the simulated HDAWG: its memories, and the volts that they become."""

import json
import re
from io import BytesIO
from typing import Any

import numpy as np
from elftools.common.exceptions import ELFError
from elftools.elf.elffile import ELFFile

from pdhqubit_twins._awg_output import MOST_SPILL, Output, Recipe, mixing, render
from pdhqubit_twins._seqc import Refusal, Sequence, parse
from pdhqubit_twins._sequencer import Play, Timeline, run
from pdhqubit_twins._signals import CorePlayback, Wave

TABLE_VERSION = "1.2.1"
TABLE_VERSIONS = r"^1\.[0-2](\.[0-9]+)?$"
TABLE_ENTRIES = 1024
KEPT_SAMPLES = 2**21  # of waves no longer played, in case they come back


class Core:
    def __init__(self) -> None:
        self._rendered: dict[Recipe, Wave] = {}  # least recently played first
        self.clear()

    def clear(self) -> None:
        self.sequence: Sequence | None = None
        self.words: list[bytes] = []
        self._lengths: tuple[int, ...] = ()
        self._table: dict[int, Play] = {}
        self._last_run: tuple[tuple[int, ...], Timeline] | None = None

    def load_elf(self, elf: bytes) -> None:
        """A new program empties the wave memory and the command table."""
        self.clear()
        try:
            sections = {section.name: section for section in ELFFile(BytesIO(elf)).iter_sections()}
            source, waves, version = (
                sections[name].data().decode("utf-8")
                for name in (".c", ".waveforms", ".version_json")
            )
        except (ELFError, KeyError) as error:
            raise Refusal("the upload is not an ELF from the SeqC compiler") from error
        if json.loads(version)["target"] != "hirzel":  # the compiler's name for the HDAWG
            raise Refusal("the ELF was compiled for another kind of instrument")
        self.sequence = parse(source)
        described = json.loads(waves)["waveforms"]
        self._lengths = tuple(int(wave["length"]) for wave in described)
        for wave in described:
            columns = int(wave["channels"]) + bool(wave["marker_bits"].strip("0;"))
            self.words.append(bytes(2 * columns * int(wave["length"])))

    def load_wave(self, index: int, data: Any) -> None:
        if not self._assigned(index):
            raise Refusal(f"the program has no wave index {index}")
        if not (isinstance(data, np.ndarray) and data.dtype in (np.uint16, np.int16)):
            raise Refusal("a wave must be a vector of 16-bit words")
        if data.nbytes != len(self.words[index]):
            raise Refusal(
                f"wave {index} takes {len(self.words[index]) // 2} words, not {data.size}"
            )
        self.words[index] = data.tobytes()

    def load_table(self, text: str) -> None:
        self._table, self._last_run = {}, None
        try:
            table = json.loads(text)
            _only(table, "$schema", "header", "table")
            _only(table["header"], "version", "userString")
            if not re.match(TABLE_VERSIONS, version := table["header"]["version"]):
                raise Refusal(f"command table version {version} is not {TABLE_VERSION}")
            self._table = dict(map(self._entry, table.get("table", ())))
        except (ValueError, KeyError, TypeError) as error:
            raise Refusal(f"the command table cannot be parsed: {error!r}") from error

    def _entry(self, entry: dict[str, Any]) -> tuple[int, Play]:
        _only(entry, "index", "waveform", "amplitude0", "amplitude1", "phase0", "phase1")
        _only(entry["waveform"], "index")
        index, wave = entry["index"], entry["waveform"]["index"]
        if index not in range(TABLE_ENTRIES):
            raise Refusal(f"command table index {index} is not below {TABLE_ENTRIES}")
        if not self._assigned(wave):
            raise Refusal(f"command table entry {index} plays wave {wave}, which does not exist")
        amplitudes = _amplitude(entry.get("amplitude0")), _amplitude(entry.get("amplitude1"))
        phases = _phase(entry.get("phase0")), _phase(entry.get("phase1"))
        return index, Play(wave, amplitudes, phases)

    def _assigned(self, index: int) -> bool:
        return self.sequence is not None and index in self.sequence.markers

    def play(
        self, registers: tuple[int, ...], outputs: tuple[Output, Output], divider: int
    ) -> tuple[CorePlayback, tuple[int, ...]]:
        """What one start plays, each sample `divider` times, and the registers afterwards."""
        if self.sequence is None:
            raise Refusal("no program is loaded")
        if self._last_run is None or self._last_run[0] != registers:
            self._last_run = registers, run(self.sequence, self._lengths, self._table, registers)
        timeline = self._last_run[1]
        lengths = np.array([self._lengths[play.wave] for play in timeline.plays], np.int64)
        gap = MOST_SPILL
        if any(output.delay or output.marker_delay or output.bandwidth for output in outputs):
            gaps = np.diff(timeline.start) - lengths[timeline.index[:-1]]
            gap = int((divider * gaps).min(initial=gap))
        recipes = [
            Recipe(
                self.words[play.wave],
                self._lengths[play.wave],
                self.sequence.markers[play.wave],
                mixing(play, play.wave in self.sequence.crossed, outputs),
                outputs,
                divider,
                gap,
            )
            for play in timeline.plays
        ]
        playback = CorePlayback(
            waves=self._waves(recipes),
            wave_index=timeline.index.copy(),
            start=timeline.start * divider,
            length=timeline.length * divider,
            idle_volts=(outputs[0].offset, outputs[1].offset),
        )
        return playback, timeline.registers

    def _waves(self, recipes: list[Recipe]) -> tuple[Wave, ...]:
        """The fridge caches by identity, so the same recipe gives the same object."""
        rendered = self._rendered
        for recipe in recipes:
            rendered[recipe] = rendered.pop(recipe) if recipe in rendered else render(recipe)
        kept = 0
        for recipe in reversed(list(rendered)[: len(rendered) - len(set(recipes))]):
            kept += max(recipe.length * recipe.divider, 2**13)  # also bounds their number
            if kept > KEPT_SAMPLES:
                del rendered[recipe]
        return tuple(rendered[recipe] for recipe in recipes)


def _only(fields: dict[str, Any], *known: str) -> None:
    for field in fields:
        if field not in known:
            raise Refusal(f"the simulated command table does not support '{field}'")


def _value(setting: dict[str, Any]) -> float:
    _only(setting, "value", "increment")
    if setting.get("increment"):
        raise Refusal("the simulated command table does not support 'increment'")
    return float(setting["value"])


def _amplitude(setting: dict[str, Any] | None) -> float | None:
    if setting is not None and not -1 <= _value(setting) <= 1:
        raise Refusal(f"command table amplitude {setting['value']} is beyond ±1")
    return None if setting is None else _value(setting)


def _phase(setting: dict[str, Any] | None) -> float | None:
    return None if setting is None else _value(setting)
