"""The checks in order. The rack is left safe whatever they find, and nothing is stored."""

from collections.abc import Callable, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any, cast

from pdhqubit._errors import InputError, RunError, reason
from pdhqubit.config import read_config
from pdhqubit.diagnostics import _drive, _levels, _timing
from pdhqubit.diagnostics._bench import Bench, Recording
from pdhqubit.diagnostics._instruments import InstrumentCheck, intended_reference
from pdhqubit.diagnostics._tones import Tones
from pdhqubit.diagnostics._verdict import Verdict, failed, ok, skipped
from pdhqubit.engine import Interrupts, Setup, settings_for
from pdhqubit.rig import (
    RIG_TYPE,
    ROLES,
    Fault,
    Overrange,
    Rig,
    Roles,
    Wiring,
    build_station,
    holding_rack,
    read_station,
    root_name,
    translated_errors,
)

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
    station_file: Path,
    config_file: Path,
    params: Mapping[str, Any],
    show: Show,
    rig_only: bool = False,
    warn: Callable[[str], None] = lambda _: None,
) -> dict[str, Verdict]:
    """Check a rack with test pulses, and return each check's verdict by name.

    Args:
        station_file: The rack.
        config_file: The sample. It need only be roughly right.
        params: As for `open_station`.
        show: Is given each verdict as it comes.
        rig_only: As for `open_station`.
        warn: Is given each warning about the station that belongs to no one check.
    """
    config = read_config(config_file)
    settings = settings_for("single-shot", config, {}, f"{config_file}: ")
    entries = read_station(station_file)
    checklist, interrupts = _Checklist(show), Interrupts()
    unopened: dict[str, str] = {}
    with (
        build_station(station_file, entries, params, unopened, rig_only) as station,
        holding_rack(station, "pdhqubit check", switch_off=False) as warnings,
        interrupts.caught(),
    ):
        rig = next(name for name, entry in entries.items() if entry.get("type") == RIG_TYPE)
        wiring: Wiring = cast("Rig", station.components[rig])._wiring
        for warning in dict.fromkeys([*warnings, *wiring.warnings()]):
            warn(warning)
        _check_instruments(checklist, station.components, entries, wiring, unopened)
        if all(name in station.components for name in unopened):
            roles = Roles(station.components)
            bench = Bench(roles, Setup(settings, config, roles.wiring, 0))
            _check_signals(checklist, bench, entries, interrupts)
        else:
            for name in _SIGNAL_CHECKS:
                checklist.skip(name)
    return checklist.verdicts


def _check_signals(
    checklist: "_Checklist", bench: Bench, entries: Mapping[str, Any], interrupts: Interrupts
) -> None:
    try:
        signals = _Signals(bench, checklist.verdicts, entries)
        for name in _SIGNAL_CHECKS:
            checklist.run(name, getattr(signals, name.replace(" ", "_")), needs_rack=True)
    finally:
        interrupts.hold()
        problems = bench.acquirer.make_safe()
        safe = ok("RF is off, the AWG is stopped and the references are as they were")
        checklist.note("left safe", failed(f"{'. '.join(problems)}.") if problems else safe)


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
            with translated_errors():
                verdict = check()
        except (RunError, InputError, ValueError) as error:
            silent = name.endswith(" answers") and not isinstance(error, InputError)
            cure = " Check its power and its data cable." if silent else ""
            verdict = failed(f"{reason(error)}.{cure}", blocks=True)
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
    wiring: Wiring,
    unopened: Mapping[str, str],
) -> None:
    paths = {role: path for role in ROLES if (path := getattr(wiring, role))}
    for name, problem in unopened.items():
        if name not in map(root_name, paths.values()):
            checklist.note(f"{name} answers", failed(problem, blocks=True))
    for role, path in paths.items():
        name, answers, selected = root_name(path), f"{path} answers", f"{path} reference"
        if name in components:
            checked = InstrumentCheck(role, components, wiring, entries[name])
            checklist.run(answers, checked.identity)
        else:
            checklist.note(answers, failed(unopened[name], blocks=True))
        if checklist.verdicts[answers].blocks:
            checklist.skip(selected, answers)
        elif name in unopened:  # it refused one of the station's settings
            about = selected if "reference" in unopened[name] else f"{name} settings"
            checklist.note(about, failed(unopened[name], blocks=True))
        else:
            checklist.run(selected, checked.reference)


class _Signals:
    """One method for each of the checks that need RF."""

    _first: Recording

    def __init__(
        self, bench: Bench, verdicts: Mapping[str, Verdict], entries: Mapping[str, Any]
    ) -> None:
        self._bench, self._verdicts, self._wiring = bench, verdicts, bench.roles.wiring
        self._meant_free = (
            intended_reference(entries[root_name(self._wiring.readout)]) == "internal"
        )
        self._fault: Fault | None = None  # of the first acquisition

    def calibration(self) -> Verdict:
        """The first acquisition. The digitizer calibrates for it, and for that must be locked."""
        try:
            self._first = self._bench.record()
        except Fault as fault:
            text = str(fault)
            untriggered = text.startswith(self._wiring.digitizer) and "trigger" in text
            if not (isinstance(fault, Overrange) or untriggered):
                raise
            self._fault = fault
        return ok(f"{self._wiring.digitizer} took its settings and calibrated on its reference")

    def triggers(self) -> Verdict:
        marker = self._bench.connector("trigger")
        if self._fault is None or isinstance(self._fault, Overrange):
            return ok(f"all {self._bench.pattern.count} came from {marker}")
        return failed(
            f"{str(self._fault).split('. ')[0]}. Check the cable from {marker} to the "
            "digitizer's TRG IN, rig.trigger_level and rig.readout_core.",
            blocks=True,
        )

    def clipping(self) -> Verdict:
        if self._fault is not None:
            cure = "put an attenuator before the digitizer"
            widest = max(self._wiring.capabilities.digitizer.ranges)[0]
            if self._wiring.digitizer_range < widest:
                cure = f"set rig.digitizer_range to {widest:g} V"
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
    def _weaker(self) -> Recording:
        self._bench.acquirer.sleep(_PAUSE)
        return self._bench.record(self._bench.weaker)

    @cached_property
    def _tones(self) -> Tones:
        return Tones(self._bench, self._first)
