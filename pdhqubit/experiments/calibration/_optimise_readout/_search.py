"""The search: up in photon number, then round the best point, then a check on fresh shots.

No pulse fills the resonator more than one step above a pulse whose leakage was found acceptable.
"""

import math
from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import asdict
from typing import TypeVar

from pdhqubit.engine import Point, Setup, Stages
from pdhqubit.experiments._shared._chain import chain_request, round_time
from pdhqubit.experiments._shared._preparation import prepare
from pdhqubit.experiments.calibration._optimise_readout._candidate import Candidate, row_of
from pdhqubit.experiments.calibration._optimise_readout._design import Designer
from pdhqubit.pulses import PulseSequence
from pdhqubit.storage import StoredRun

TRIALS, CHECKS, SHOTS = "trials", "checks", "shots"
_FIRST_STEP = -2.0  # dB from the powers that were given
_STEP, _CAREFUL_STEP, _RETREAT = 2.0, 1.0, 4.0  # dB
_MOST_STEPS = 25
_EVENTS = 40  # leaks that a trial sees at the limit
_CHECK_ROUNDS = 6  # times a trial's
_MARGIN = 0.75  # of the limit, which leaves the check room for its own error
_WORTHWHILE = 0.03  # of the error, and at least 1e-4
_LIFETIMES = 8  # between rested shots

T = TypeVar("T")
Row = Mapping[str, float]
Steps = Generator[Sequence[Point], StoredRun, T]
Move = Callable[[Candidate, int], dict[str, float] | None]


def _shows_leakage(row: Row) -> bool:
    """More evidence than chance gives. Without that, the fitted leakage is noise."""
    return row["evidence"] > (7 if row["snr"] > 2 else 16)


def is_confirmed(check: Row, limit: float) -> bool:
    """The bound may pass the limit only if there is no sign of leakage. A warning then says so."""
    return check["snr"] > 0 and (check["leakage_bound"] <= limit or not _shows_leakage(check))


class Search:
    def __init__(self, setup: Setup) -> None:
        self.setup, self.designer = setup, Designer(setup)
        self.limit: float = setup.settings.leakage_limit
        self.rounds: int = setup.settings.rounds or min(round(_EVENTS / self.limit), 200_000)
        self._rows: dict[Candidate, Row] = {}

    @property
    def first(self) -> Candidate:
        settings, readout = self.setup.settings, self.setup.config.readout
        given = Candidate(
            self.setup.qubit.carrier,
            settings.carrier_power,
            settings.sideband_power,
            settings.modulation_frequency or self.setup.qubit.modulation_frequency or 30e6,
            readout.duration,
            readout.edge,
            readout.window_length,
        )
        level = self.designer.level(given) + _FIRST_STEP
        return self.designer.at(level, given, duration=settings.duration or readout.duration)

    def point(self, section: str, pulse: Candidate, length_scan: bool = False) -> Point:
        setup = pulse.setup(self.setup)
        if section == SHOTS:
            pair = [prepare(setup, bool(k)).measure().label(prepared=k) for k in (0, 1)]
            rest = max(setup.config.readout.shot_period, _LIFETIMES * setup.qubit.t1)
            period = max(rest, round_time(setup))
            return Point(SHOTS, {}, setup.request(pair, setup.settings.shots, period=period))
        rounds = self.rounds * (_CHECK_ROUNDS if section == CHECKS else 1)
        notes = asdict(pulse) | {"level": self.designer.level(pulse), "length_scan": length_scan}
        return Point(section, {}, chain_request(setup, PulseSequence().measure(), rounds), notes)

    def stages(self, run: StoredRun) -> Stages:
        """The plan's own point is the `first` trial."""
        first = self.first
        self._note(first, row_of(run.summary(TRIALS)))
        if (best := (yield from self._start(first))) is None:
            return
        best = yield from self._raise_power(best)
        for moves in (self._moves(), self._moves()[:2], self._moves()[:2]):
            before = best
            for move in moves:
                best = yield from self._follow(best, move)
            best = yield from self._scan_length(best)
            if self._expected_error(best) > 0.8 * self._expected_error(before):
                break
            best = yield from self._raise_power(best)
        yield from self._confirm(best)

    def _start(self, pulse: Candidate) -> Steps[Candidate | None]:
        """Only down: a qubit that is ionised at once looks like one that is not seen at all."""
        longer = next(
            (k * pulse.duration for k in (4, 2) if self.designer.may_last(k * pulse.duration)), None
        )
        if longer and math.isnan(self._rows[pulse]["snr"]):  # more signal, from no more photons
            pulse = self.designer.at(self.designer.level(pulse), pulse, duration=longer)
            yield from self._measure(pulse)
        for attempt in range(1, 9):
            if self._is_safe(pulse):
                return pulse
            if attempt > 5 and math.isnan(self._rows[pulse]["leakage"]):
                break
            pulse = self.designer.at(self.designer.level(pulse) - _RETREAT, pulse)
            yield from self._measure(pulse)
        return pulse if self._is_safe(pulse) else None

    def _raise_power(self, best: Candidate) -> Steps[Candidate]:
        """Until the qubit leaks, the station's limits bind, or two steps gain nothing."""
        designer, last, idle = self.designer, best, 0
        for _ in range(_MOST_STEPS):
            row = self._rows[last]
            near = _shows_leakage(row) and row["leakage"] > self.limit / 20
            step = _CAREFUL_STEP if near else _STEP
            if (pulse := designer.stronger(last, row["snr"], step)) is None:
                break
            yield from self._measure(pulse)
            if not self._is_safe(pulse):
                break
            best = pulse if self._is_better(pulse, best) else best
            idle = 0 if pulse == best or self._is_better(pulse, last) else idle + 1
            if idle == 2:
                break
            last = pulse
        return best

    def _moves(self) -> list[Move]:
        """Each changes one thing, up or down."""
        qubit, designer = self.setup.qubit, self.designer
        nudge = 0.15 * max(qubit.linewidth, abs(qubit.dispersive_shift) / 2)

        def modulation(pulse: Candidate, sign: int) -> dict[str, float] | None:
            frequency = pulse.modulation_frequency + sign * 10e6
            free = self.setup.settings.modulation_frequency is None and frequency >= 20e6
            allowed = free and designer.can_modulate(frequency)
            return {"modulation_frequency": frequency} if allowed else None

        own: list[Move] = [
            lambda pulse, sign: {"sideband_power": pulse.sideband_power + 4 * sign},
            lambda pulse, sign: {"step": sign * _CAREFUL_STEP * (0.7 if sign > 0 else 2)},
        ]
        shared: list[Move] = [
            modulation,
            lambda pulse, sign: {"carrier_frequency": pulse.carrier_frequency + sign * nudge},
            lambda pulse, sign: {"edge": max(pulse.edge, 10e-9) * 2.0**sign},
        ]
        return own if designer.shared else own + shared

    def _follow(self, best: Candidate, move: Move) -> Steps[Candidate]:
        """Up for as long as that gains; and if it gains nothing, down."""
        start = best
        for sign in (1, -1):
            for _ in range(4):
                if (changes := move(best, sign)) is None:
                    break
                level = self.designer.level(best) + changes.pop("step", 0.0)
                pulse = self.designer.at(level, best, **changes)
                yield from self._measure(pulse)
                if not self._is_better(pulse, best):
                    break
                best = pulse
            if best != start:
                break
        return best

    def _scan_length(self, best: Candidate) -> Steps[Candidate]:
        start, level = best, self.designer.level(best)
        for factor in (0.5, 0.7, 1.4, 2.0):
            if self.designer.may_last(length := factor * start.duration):
                pulse = self.designer.at(level, start, duration=length, edge=factor * start.edge)
                yield from self._measure(pulse, length_scan=True)
                best = pulse if self._is_better(pulse, best) else best
        return best

    def _confirm(self, pulse: Candidate) -> Steps[None]:
        """The search favours pulses whose leakage came out low by chance, so look again."""
        for attempt in range(6):
            run = yield [self.point(CHECKS, pulse)]
            if is_confirmed(row_of(run.summary(CHECKS)), self.limit):
                yield [self.point(SHOTS, pulse)]
                return
            pulse = self.designer.at(self.designer.level(pulse) - 0.5 * (attempt + 1), pulse)

    def _measure(self, pulse: Candidate, length_scan: bool = False) -> Steps[None]:
        if pulse not in self._rows:
            run = yield [self.point(TRIALS, pulse, length_scan)]
            self._note(pulse, row_of(run.summary(TRIALS)))

    def _note(self, pulse: Candidate, row: Row) -> None:
        self._rows[pulse] = row
        self.designer.avoid_clipping(row)

    def _is_safe(self, pulse: Candidate) -> bool:
        """Leakage that a trial cannot see is left for the check to find."""
        row = self._rows[pulse]
        return row["snr"] > 0 and not (
            _shows_leakage(row) and row["leakage"] > _MARGIN * self.limit
        )

    def _expected_error(self, pulse: Candidate) -> float:
        return self.designer.error(pulse, self._rows[pulse]["snr"])

    def _is_better(self, pulse: Candidate, than: Candidate) -> bool:
        """The counted errors decide where they differ clearly. Elsewhere the measured
        signal-to-noise ratios do, with T1, since they scatter far less."""
        if not self._is_safe(pulse):
            return False
        new, old = self._rows[pulse], self._rows[than]
        gain = (old["error"] - new["error"]) / math.hypot(old["error_err"], new["error_err"])
        if not -2 < gain < 3:
            return gain > 0
        promised = self._expected_error(than)
        return self._expected_error(pulse) < promised - max(_WORTHWHILE * promised, 1e-4)
