"""The checks in order. The rack is left safe whatever they find, and nothing is stored."""

from collections.abc import Callable, Mapping
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import pyvisa

from pdhqubit._errors import RunError, reason
from pdhqubit.config import read_config
from pdhqubit.diagnostics import _drive, _levels, _timing
from pdhqubit.diagnostics._bench import Bench, Look
from pdhqubit.diagnostics._instruments import identity, intended_reference, reference
from pdhqubit.diagnostics._tones import Tones
from pdhqubit.diagnostics._verdict import Verdict, failed, ok, skipped
from pdhqubit.engine import Interrupts, Setup, settings_for
from pdhqubit.rig import RIG_TYPE, Fault, Overrange, Roles, Wiring, build_station, read_station
from pdhqubit_drivers import InstrumentError, ReferenceLost

_ROLES = ("readout", "drive", "lo", "awg", "digitizer")
_SIGNAL_CHECKS = (
    "calibration",
    "triggers",
    "clipping",
    "clocks",
    "tones",
    "sides",
    "gate",
    "lock",
    "time stamps",
    "linearity",
    "gain",
    "drive line",
)
_PAUSE = 0.0371  # s between two acquisitions

Show = Callable[[str, Verdict], None]


def check_rack(
    station_file: Path, config_file: Path, params: Mapping[str, Any], show: Show
) -> dict[str, Verdict]:
    """Each check's verdict, by name. `show` is given each one as it comes."""
    config = read_config(config_file)
    settings = settings_for("single-shot", config, {}, f"{config_file}: ")
    entries = read_station(station_file)
    checklist, interrupts = _Checklist(show), Interrupts()
    unopened: dict[str, str] = {}
    with build_station(station_file, entries, params, unopened) as station, interrupts.caught():
        rig = next(name for name, entry in entries.items() if entry["type"] == RIG_TYPE)
        _check_instruments(checklist, station.components, entries, rig, unopened)
        bench = None
        if all(name in station.components for name in entries):
            roles = Roles(station.components)
            setup = Setup(settings, config, roles.wiring, 0)
            try:
                bench = Bench(roles, setup)
            except InstrumentError:  # it asks for each reference
                if checklist.blocker is None:
                    raise
        if bench is None:
            for name in _SIGNAL_CHECKS:
                checklist.skip(name)
            return checklist.verdicts
        try:
            signals = _Signals(bench, checklist.verdicts, entries)
            for name in _SIGNAL_CHECKS:
                checklist.run(name, getattr(signals, name.replace(" ", "_")), needs_rack=True)
        finally:
            interrupts.hold()
            problems = bench.acquirer.make_safe()
            safe = ok("RF is off, the AWG is stopped and the references are as they were")
            checklist.note("left safe", failed(f"{'. '.join(problems)}.") if problems else safe)
    return checklist.verdicts


class _Checklist:
    def __init__(self, show: Show) -> None:
        self._show = show
        self.verdicts: dict[str, Verdict] = {}
        self.blocker: str | None = None

    def run(self, name: str, check: Callable[[], Verdict], needs_rack: bool = False) -> None:
        if needs_rack and self.blocker:
            self.skip(name)
            return
        try:
            verdict = check()
        except (RunError, ReferenceLost) as error:
            verdict = failed(f"{reason(error)}.", blocks=True)
        except (InstrumentError, pyvisa.Error, OSError, ValueError) as error:
            verdict = failed(f"{reason(error)}. Check its power and its data cable.", blocks=True)
        self.note(name, verdict)

    def skip(self, name: str, cause: str | None = None) -> None:
        self.note(name, skipped(f"put '{cause or self.blocker}' right first"))

    def note(self, name: str, verdict: Verdict) -> None:
        self.verdicts[name] = verdict
        if verdict.blocks and self.blocker is None:
            self.blocker = name
        self._show(name, verdict)


def _check_instruments(
    checklist: _Checklist,
    components: Mapping[str, Any],
    entries: Mapping[str, Any],
    rig: str,
    unopened: Mapping[str, str],
) -> None:
    wiring: Wiring = components[rig]._wiring
    names = {role: name for role in _ROLES if (name := getattr(wiring, role))}
    for name, problem in unopened.items():
        if name not in names.values():
            checklist.note(f"{name} answers", failed(problem, blocks=True))
    for role, name in names.items():
        answers, selected = f"{name} answers", f"{name} reference"
        if name in components:
            checklist.run(answers, partial(identity, role, components[name]))
        else:
            checklist.note(answers, failed(unopened[name], blocks=True))
        if checklist.verdicts[answers].blocks:
            checklist.skip(selected, answers)
        elif name in unopened:  # it refused one of the station's settings
            about = selected if "reference" in unopened[name] else f"{name} settings"
            checklist.note(about, failed(unopened[name], blocks=True))
        else:
            checklist.run(selected, partial(reference, role, components[name], entries[name]))


class _Signals:
    """One method for each of the checks that need RF."""

    _first: Look

    def __init__(
        self, bench: Bench, verdicts: Mapping[str, Verdict], entries: Mapping[str, Any]
    ) -> None:
        self._bench, self._verdicts, self._wiring = bench, verdicts, bench.roles.wiring
        self._meant_free = intended_reference(entries[self._wiring.readout]) == "internal"
        self._fault: Fault | None = None  # of the first acquisition

    def calibration(self) -> Verdict:
        """The first acquisition. The digitizer calibrates for it, and for that must be locked."""
        try:
            self._first = self._bench.look()
        except Fault as fault:
            if not (isinstance(fault, Overrange) or "trigger" in str(fault)):
                raise
            self._fault = fault
        return ok(f"{self._wiring.digitizer} took its settings and calibrated on its reference")

    def triggers(self) -> Verdict:
        marker = 2 * self._wiring.readout_core + 2
        if self._fault is None or isinstance(self._fault, Overrange):
            return ok(f"all {self._bench.pattern.count} came from AWG marker {marker}")
        return failed(
            f"{str(self._fault).split('. ')[0]}. Check the cable from AWG marker {marker} to the "
            "digitizer's TRG IN, rig.trigger_level and rig.readout_core.",
            blocks=True,
        )

    def clipping(self) -> Verdict:
        if self._fault is not None:
            cure = "set rig.digitizer_range to 2.5 V"
            if self._wiring.digitizer_range == 2.5:
                cure = "put an attenuator before the digitizer"
            return failed(f"the input clipped. Lower the powers, or {cure}.", blocks=True)
        channels = self._first.acquisition.traces.codes
        peak = max(max(int(codes.max()), -int(codes.min())) for codes in channels) / 2**15
        return ok(f"the largest sample is {100 * peak:.0f} % of full scale")

    def clocks(self) -> Verdict:
        return _timing.clocks(self._bench, self._first)

    def tones(self) -> Verdict:
        return self._tones.arrive()

    def sides(self) -> Verdict:
        return self._tones.sides()

    def gate(self) -> Verdict:
        return self._tones.gate()

    def lock(self) -> Verdict:
        if self._wiring.square_law:
            return skipped("a square-law detector neither sees the carrier's phase nor needs it")
        verdict = _timing.lock(self._bench, self._first, self._tones)
        if verdict.status == "failed" and (self._meant_free or not self._wiring.require_lock):
            warning = "The generators are not locked, so heterodyne readout and drift will be lost."
            return skipped("the phase turns, which this station allows", warning)
        return verdict

    def time_stamps(self) -> Verdict:
        locked = self._verdicts["lock"].status == "ok"
        return _timing.stamps(self._bench, self._first, self._weaker, self._tones, locked)

    def linearity(self) -> Verdict:
        return _levels.linearity(self._bench, self._weaker, self._tones)

    def gain(self) -> Verdict:
        return _levels.gain(self._bench, self._tones)

    def drive_line(self) -> Verdict:
        if self._verdicts["sides"].status == "failed":
            return skipped("put 'sides' right first")
        return _drive.drive_line(self._bench)

    @cached_property
    def _weaker(self) -> Look:
        self._bench.acquirer.sleep(_PAUSE)
        return self._bench.look(self._bench.weaker)

    @cached_property
    def _tones(self) -> Tones:
        return Tones(self._bench, self._first)
