"""Runs a parsed SeqC program, to find what is played and when."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdhqubit_twins._seqc import OPERATORS, Expression, Refusal, Sequence, Statement

MAX_PLAYS = 2**24  # 270 MB of timeline
MAX_STEPS = 2**21  # statements run one by one; a loop that never ends stops here


class Play(NamedTuple):
    """A wave index, and the amplitudes and phases (degrees) that its table entry sets, if any."""

    wave: int
    amplitudes: tuple[float | None, float | None] = (None, None)
    phases: tuple[float | None, float | None] = (None, None)


@dataclass(frozen=True)
class Timeline:
    plays: tuple[Play, ...]  # the distinct ones
    index: NDArray[np.int64]  # into `plays`
    start: NDArray[np.int64]  # in the core's samples
    length: int
    registers: tuple[int, ...]  # as the program leaves them


def run(
    sequence: Sequence,
    lengths: tuple[int, ...],
    table: Mapping[int, Play],
    registers: tuple[int, ...],
) -> Timeline:
    machine = _Machine(sequence, lengths, table, registers)
    machine.execute(sequence.body)
    events = np.concatenate([np.empty((2, 0), np.int64), *machine.flushed()], axis=1)
    plays = tuple(machine.plays)
    for side in (0, 1):
        amplitudes = {play.amplitudes[side] for play in plays}
        if None in amplitudes and amplitudes - {None, 1.0}:
            raise Refusal(
                "some plays set an amplitude and others do not; whether it lasts is not simulated"
            )
        if len({play.phases[side] is None for play in plays}) > 1:
            raise Refusal("some plays set a phase and others do not, which is not simulated")
    return Timeline(plays, events[0], events[1], machine.time, tuple(machine.registers))


class _Machine:
    def __init__(
        self,
        sequence: Sequence,
        lengths: tuple[int, ...],
        table: Mapping[int, Play],
        registers: tuple[int, ...],
    ) -> None:
        self.lengths, self.table = lengths, table
        self.variables = [0] * sequence.variables
        self.registers = list(registers)
        self.drained = False  # after waitWave
        self.time = 0
        self.steps = 0
        self.count = 0
        self.plays: dict[Play, int] = {}
        self.chunks: list[NDArray[np.int64]] = []  # each (2, n): index into plays, start
        self.pending: list[tuple[int, int]] = []  # played since the last chunk

    def execute(self, body: tuple[Statement, ...]) -> None:
        self.steps += len(body) + 1
        if self.steps > MAX_STEPS:
            raise Refusal(f"the program has not ended after {MAX_STEPS} statements")
        for statement in body:
            match statement:
                case ("playZero", (length,)):
                    self.advance(self.value(length))
                case ("executeTableEntry", (entry,)):
                    self.play(self.entry(self.value(entry)))
                case ("playWave", (wave,)):
                    self.play(Play(wave))
                case ("assign", (slot, value)):
                    self.variables[slot] = self.value(value)
                case ("setUserReg", (register, value)):
                    self.registers[self.register(register)] = self.value(value) % 2**32
                case ("repeat", (count, inner)):
                    self.repeat(self.value(count), inner)
                case ("for", (condition, inner)):
                    while self.value(condition):
                        self.execute(inner)
                case ("waitWave", ()):
                    self.drained = self.time > 0
                case _:
                    raise Refusal(f"the simulated sequencer cannot run {statement.kind}")

    def repeat(self, count: int, body: tuple[Statement, ...]) -> None:
        """Once a pass leaves the sequencer as it found it, the rest are copies of that pass."""
        if count < 0:
            raise Refusal(f"repeat ({count}) is not simulated")
        for remaining in reversed(range(count)):
            state, began, first = self.state(), self.time, len(self.flushed())
            self.execute(body)
            if remaining and self.state() == state:
                self.copy(self.flushed()[first:], remaining, period=self.time - began)
                return

    def copy(self, chunks: list[NDArray[np.int64]], copies: int, period: int) -> None:
        if chunks:
            once = np.concatenate(chunks, axis=1)
            self.count += copies * once.shape[1]
            if self.count > MAX_PLAYS:
                raise Refusal(f"the simulated sequencer plays at most {MAX_PLAYS} waves a run")
            tiled = np.tile(once, copies).reshape(2, copies, -1)
            tiled[1] += period * np.arange(1, copies + 1, dtype=np.int64)[:, None]
            self.chunks.append(tiled.reshape(2, -1))
        self.time += copies * period

    def state(self) -> tuple[int, ...]:
        return (*self.variables, *self.registers, self.drained)

    def flushed(self) -> list[NDArray[np.int64]]:
        if self.pending:
            self.chunks.append(np.array(self.pending, np.int64).T)
            self.pending = []
        return self.chunks

    def entry(self, entry: int) -> Play:
        if entry not in self.table:
            raise Refusal(f"executeTableEntry({entry}): the command table has no such entry")
        return self.table[entry]

    def play(self, play: Play) -> None:
        self.pending.append((self.plays.setdefault(play, len(self.plays)), self.time))
        self.count += 1
        self.advance(self.lengths[play.wave])

    def advance(self, samples: int) -> None:
        if samples < 32 or samples % 16:
            raise Refusal(f"playZero({samples}): lengths start at 32 samples, in steps of 16")
        if self.drained:
            raise Refusal("playing after waitWave leaves a gap whose length is not simulated")
        self.time += samples

    def register(self, expression: Expression) -> int:
        index = self.value(expression)
        if not 0 <= index < len(self.registers):
            raise Refusal(f"there is no user register {index}")
        return index

    def value(self, expression: Expression) -> int:
        match expression:
            case int():
                return expression
            case ("var", slot):
                return self.variables[slot]
            case ("register", index):
                result = self.registers[self.register(index)]
            case (sign, left, right):
                result = int(OPERATORS[sign][1](self.value(left), self.value(right)))
        return (result + 2**31) % 2**32 - 2**31
