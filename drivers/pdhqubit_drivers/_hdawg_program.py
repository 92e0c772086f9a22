"""HDAWG programs: compiled, checked and put in wire format without touching the instrument."""

import json
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from io import BytesIO
from typing import NamedTuple

import numpy as np
from elftools.elf.elffile import ELFFile
from numpy.typing import NDArray
from zhinst.core import compile_seqc

from pdhqubit_drivers._errors import ProgramError

FULL_SCALE = 32767
TABLE_ENTRIES = 1024
_PAGES, _PAGE = 256, 1024  # the wave cache, in samples
_TO_BOTH_OUTPUTS = re.compile(r"assignWaveIndex\s*\((?:\s*1\s*,\s*2\s*,\s*\w+\s*,){2}")


@dataclass(frozen=True, eq=False)
class Waveform:
    """A core's two outputs in units of full scale, and the first marker bit of each.

    The arrays are copied and made read-only, so a waveform that is reused is converted only once.
    """

    i: NDArray[np.floating]
    q: NDArray[np.floating]
    marker_i: NDArray[np.bool_]
    marker_q: NDArray[np.bool_]

    def __post_init__(self) -> None:
        for field in ("i", "q", "marker_i", "marker_q"):
            samples = np.array(getattr(self, field))
            samples.flags.writeable = False
            object.__setattr__(self, field, samples)

    @cached_property
    def _words(self) -> bytes:
        """I, Q and a marker word for each sample. Raises ValueError for what cannot be played."""
        shapes = [array.shape for array in (self.i, self.q, self.marker_i, self.marker_q)]
        if self.i.ndim != 1 or len(set(shapes)) > 1:
            raise ValueError(f"needs four flat arrays of one length, not shapes {shapes}")
        if self.marker_i.dtype != bool or self.marker_q.dtype != bool:
            raise ValueError("needs markers of dtype bool")
        words = np.empty((len(self.i), 3), np.int16)
        words[:, 0] = _codes("i", self.i)
        words[:, 1] = _codes("q", self.q)
        words[:, 2] = self.marker_i.view(np.uint8) | self.marker_q.view(np.uint8) << 2
        return words.tobytes()


class TableEntry(NamedTuple):
    """An entry of the command table. It plays (I + iQ) * amplitude * exp(i * phase).

    Attributes:
        wave: The wave's index.
        amplitude: From -1 to 1.
        phase: In radians. If any entry has one, the core plays with digital modulation, and
            each wave must go to both outputs: `assignWaveIndex(1, 2, i, 1, 2, q, index)`. The
            core's oscillator then adds one unknown phase to all of the entries.
    """

    wave: int
    amplitude: float = 1.0
    phase: float = 0.0


@dataclass(frozen=True)
class Program:
    """What one core plays.

    Attributes:
        source: The SeqC.
        waves: The samples of its placeholders, by wave index.
        table: What each entry of the command table plays: a `TableEntry`, or a wave's index.
        registers: Pairs of a user register's index and the value that loading gives it.
    """

    source: str
    waves: tuple[Waveform, ...]
    table: tuple[int | TableEntry, ...] = ()
    registers: tuple[tuple[int, int], ...] = ()


class Target(NamedTuple):
    """Everything but the source that decides what a program compiles to."""

    model: str
    options: str
    core: int
    sample_rate: float
    table_version: str


@dataclass(frozen=True, repr=False)
class Prepared:
    """A program as it crosses the wire. An empty table is an empty string."""

    target: Target
    elf: bytes
    waves: tuple[bytes, ...]
    table: str
    registers: tuple[tuple[int, int], ...]
    modulated: bool


class _Placeholder(NamedTuple):
    length: int
    channels: int
    markers: bool
    skipped: bool


class _Compiled(NamedTuple):
    elf: bytes
    placeholders: tuple[_Placeholder, ...]
    entries: int  # the least number of table entries that the program needs


def prepare(name: str, target: Target, program: Program) -> Prepared:
    """Compile and check `program` for the instrument called `name`."""
    try:
        compiled = _compile(program.source, target)
        if len(program.waves) != len(compiled.placeholders):
            raise ValueError(
                f"the source has {len(compiled.placeholders)} wave indices, "
                f"but {len(program.waves)} waves were given"
            )
        waves = tuple(map(_wire, range(len(program.waves)), program.waves, compiled.placeholders))
        if len(program.table) < compiled.entries:
            raise ValueError(
                f"the source executes table entry {compiled.entries - 1}, "
                f"but the table has {len(program.table)} entries"
            )
        entries = tuple(e if isinstance(e, TableEntry) else TableEntry(e) for e in program.table)
        modulated = any(entry.phase for entry in entries)
        if modulated and len(_TO_BOTH_OUTPUTS.findall(program.source)) < len(waves):
            raise ValueError(
                "table phases need assignWaveIndex(1, 2, i, 1, 2, q, index) for each wave"
            )
        table = _table(entries, len(waves), modulated, target.table_version)
    except ValueError as error:
        raise ProgramError(f"{name}: core {target.core}: {error}") from None
    return Prepared(target, compiled.elf, waves, table, tuple(program.registers), modulated)


def cache_used(lengths: Iterable[int]) -> float:
    """The share of a core's cache that waves of these lengths take, if the shortest come first."""
    pages = free = 0
    for length in sorted(lengths):
        # Two pages of a long wave are cached, and no short one straddles a page.
        if length > _PAGE:
            pages += 2
        elif length > free:
            pages, free = pages + 1, _PAGE - length
        else:
            free -= length
    return pages / _PAGES


def _codes(field: str, samples: NDArray[np.floating]) -> NDArray[np.floating]:
    # The toolkit's own conversion truncates, and wraps 1.001 round to -0.999 without a word.
    if samples.dtype.kind not in "fiu":
        raise ValueError(f"needs real numbers in {field}, not {samples.dtype}")
    playable = np.abs(samples, dtype=float) < (FULL_SCALE + 0.5) / FULL_SCALE
    if not playable.all():
        first = int(playable.argmin())
        raise ValueError(
            f"has {field}[{first}] = {samples[first]:.6g}; samples must be within full scale, ±1"
        )
    return np.rint(samples * np.float64(FULL_SCALE))


def _wire(index: int, wave: Waveform, placeholder: _Placeholder) -> bytes:
    try:
        words = wave._words
        if placeholder.skipped:
            raise ValueError("has no assignWaveIndex in the source; number the waves without gaps")
        if placeholder.channels != 2:
            raise ValueError("needs a placeholder on each of the core's two outputs")
        if len(wave.i) != placeholder.length:
            raise ValueError(f"has {len(wave.i)} samples, its placeholder {placeholder.length}")
        if placeholder.markers:
            return words
        if wave.marker_i.any() or wave.marker_q.any():
            raise ValueError("raises a marker, so it needs placeholder(length, true, false)")
    except ValueError as error:
        raise ValueError(f"wave {index} {error}") from None
    return np.frombuffer(words, np.int16).reshape(-1, 3)[:, :2].tobytes()


@lru_cache(maxsize=64)
def _compile(source: str, target: Target) -> _Compiled:
    try:
        elf, report = compile_seqc(
            source, target.model, target.options, target.core, samplerate=target.sample_rate
        )
    except RuntimeError as error:
        raise ValueError(_one_line(str(error))) from None
    # A length off the 16-sample grid is only a warning, and is then played rounded up.
    if report["messages"].strip():
        raise ValueError(f"the compiler warns: {_one_line(report['messages'])}")
    sections = {section.name: section for section in ELFFile(BytesIO(elf)).iter_sections()}
    described = json.loads(sections[".waveforms"].data())["waveforms"]
    placeholders = tuple(
        _Placeholder(
            length=int(wave["length"]),
            channels=int(wave["channels"]),
            markers=any(int(bits) for bits in wave["marker_bits"].split(";")),
            skipped="__filler" in wave["name"],
        )
        for wave in described
    )
    overflows = cache_used(placeholder.length for placeholder in placeholders) > 1
    if "wavemem" in report:  # from LabOne 25.07 the compiler says so itself
        overflows = report["wavemem"]["exceedsFpgaMemory"]
    if overflows:
        raise ValueError(
            "the waves overflow the cache, so playback could have gaps; "
            "use fewer waves (128 long ones fit)"
        )
    # wvfet is executeTableEntry, with constants worked out. Any register but R0 holds a variable
    # index, of which we know only that it needs a table.
    executed = re.findall(rb"\bwvfet R(\d+), (\d+)", sections[".asm"].data())
    needed = [int(entry) + 1 if register == b"0" else 1 for register, entry in executed]
    return _Compiled(elf, placeholders, max(needed, default=0))


def _one_line(messages: str) -> str:
    lines = messages.strip().splitlines()
    return "; ".join(lines[:3]) + (f"; and {len(lines) - 3} more" if len(lines) > 3 else "")


@lru_cache(maxsize=64)
def _table(table: tuple[TableEntry, ...], waves: int, modulated: bool, version: str) -> str:
    if len(table) > TABLE_ENTRIES:
        raise ValueError(f"the table has {len(table)} entries; {TABLE_ENTRIES} fit")
    entries = []
    for index, (wave, amplitude, phase) in enumerate(table):
        if wave not in range(waves):
            raise ValueError(f"table entry {index} plays wave {wave}, but there are {waves} waves")
        if not (abs(amplitude) <= 1 and math.isfinite(phase)):
            raise ValueError(f"table entry {index} needs an amplitude within ±1 and a finite phase")
        # A value outlasts the entry that set it, so every entry sets its own.
        values = {"amplitude0": amplitude, "amplitude1": amplitude}
        if modulated:
            # With a cosine on the first generator and a sine on the second, the core multiplies
            # I + iQ by exp(-i * their phase).
            degrees = -math.degrees(phase)
            values |= {"phase0": (degrees + 90) % 360, "phase1": degrees % 360}
        settings = {name: {"value": float(value)} for name, value in values.items()}
        entries.append({"index": index, "waveform": {"index": int(wave)}, **settings})
    return json.dumps({"header": {"version": version}, "table": entries}) if table else ""
