"""A stored run whose tones come from its raw traces, demodulated again."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import xarray as xr

from pdhqubit._errors import InputError, warn
from pdhqubit.analysis import Analysis, analyze_readout, plain
from pdhqubit.config import Unit, with_unit
from pdhqubit.engine._job import job_of
from pdhqubit.engine._run import Run
from pdhqubit.engine._traces import _matching as matching
from pdhqubit.engine._traces._gain import gains, has_fidelities
from pdhqubit.engine._traces._point import NewWindow, Tones, check_window, plain_tones
from pdhqubit.engine._traces._workers import check_address, each_result
from pdhqubit.storage import StoredRun, TraceFile, check_present

_START, _LENGTH = Unit("s", -200e-6, 200e-6), Unit("s", 1e-9, 200e-6)
_LEARNING_SHOTS = 200_000  # more would not improve the weights


def reprocess(
    run: Run,
    window_start: float | str | None,
    window_length: float | str | None,
    matched_filter: bool,
    scheduler: str | None,
) -> Run:
    """Checks what it can at once. The traces are read when results or shots are asked for."""
    stored = run._stored
    window = NewWindow(
        _seconds(window_start, _START, "--window-start"),
        _seconds(window_length, _LENGTH, "--window-length"),
    )
    if scheduler is not None:
        check_address(scheduler)
    _check_run(stored, run._calibrates, window, matched_filter)
    unweighted = _ReprocessedData(
        **vars(stored), tones=partial(plain_tones, window=window), scheduler=scheduler
    )
    if not matched_filter:
        return _ReprocessedRun(run, unweighted, window, None)
    tones = partial(matching.matched_tones, window=window, envelopes=_learn(unweighted, window))
    return _ReprocessedRun(
        run, replace(unweighted, tones=tones), window, unweighted if window.given else stored
    )


@dataclass(frozen=True, kw_only=True)
class _ReprocessedData(StoredRun):
    """Analyses read shots through `each_point` alone, so they need not know the difference."""

    tones: Callable[[TraceFile], Tones]
    scheduler: str | None

    def each_point(
        self, section: str | None = None, start: int = 0, stop: int | None = None
    ) -> Iterator[xr.Dataset]:
        if self._name(section) not in _affected(self):
            yield from super().each_point(section, start, stop)
            return
        files = _files(self, self._name(section), range(self.count(section))[start:stop])
        fresh = each_result(self.tones, files, self.scheduler)
        for tones, shots in zip(fresh, super().each_point(section, start, stop), strict=True):
            for name, values in tones.items():
                shots.variables[name].values = values
            yield shots


class _ReprocessedRun(Run):
    def __init__(
        self, run: Run, stored: StoredRun, window: NewWindow, unweighted: StoredRun | None
    ) -> None:
        super().__init__(stored, job_of(stored, stored.database, run._source).definition)
        self._window, self._unweighted = window, unweighted

    def summary(self, section: str | None = None) -> xr.Dataset:
        if self._window.given or self._unweighted:
            warn(
                f"run {self.run_id}: summary() is as it was stored, without the new window or "
                "weights. Use results, shots() or populations()."
            )
        return super().summary(section)

    @property
    def _title(self) -> str:
        times = {"from": self._window.start, "of": self._window.length}
        words = [f"{word} {with_unit(t, 's')}" for word, t in times.items() if t is not None]
        notes = [f"window {' '.join(reversed(words))}"] if words else []
        notes += ["matched filter"] if self._unweighted else []
        return ", ".join([super()._title, *notes])

    @cached_property
    def _analysis(self) -> Analysis:
        analysis = Run(self._stored, self._source)._analysis
        if self._unweighted is None:
            return analysis
        if has_fidelities(results := plain(analysis.results)):
            gain = gains(Run(self._unweighted, self._source).results, results)
        else:
            gain = _gain_in_last_point(self._unweighted, self._stored)
        return replace(analysis, results=analysis.results | {"matched_filter": gain})


def _seconds(value: float | str | None, unit: Unit, flag: str) -> float | None:
    try:
        return None if value is None else unit.number(value)
    except ValueError as error:
        raise InputError(f"{flag}: {error}.") from None


def _files(run: StoredRun, section: str, points: range) -> list[TraceFile]:
    return [TraceFile.of(run, section, index) for index in points]


def _check_run(run: StoredRun, calibrates: bool, window: NewWindow, matched_filter: bool) -> None:
    place = f"{run.database}: run {run.run_id}"
    if not run.record.get("traces"):
        raise InputError(f"{place} has no raw traces. Take it again with --keep-traces.")
    if (window.given or matched_filter) and calibrates:
        raise InputError(
            f"{place} is a calibration, whose fit holds only for the windows that it chose. "
            "Analyse it without a new window or weights."
        )
    for section in _affected(run):
        files = _files(run, section, range(run.count(section)))
        check_present(files)
        if files:
            check_window(files[0], window)


def _labelled(run: StoredRun) -> dict[str, dict[str, str]]:
    """For each section that has any, the tones that read a qubit and their labels."""
    found = {}
    for section, described in run.record["sections"].items():
        names = [column["name"] for column in described["shots"]["columns"]]
        labels = {name: label for name in names if (label := matching.label_of(name, names))}
        if labels:
            found[section] = labels
    return found


def _affected(run: StoredRun) -> list[str]:
    """A sweep that goes with single shots has a longer pulse, and keeps the window made for it."""
    return list(_labelled(run)) or run.sections


def _learn(run: _ReprocessedData, window: NewWindow) -> matching.Envelopes:
    files = []
    for section in filter(run.count, _labelled(run)):
        points = run.count(section)
        shots = points * next(StoredRun.each_point(run, section)).sizes["shot"]
        files += _files(run, section, range(0, points, math.ceil(shots / _LEARNING_SHOTS)))
    work = partial(matching.contrasts, window=window)
    if not (total := matching.summed(each_result(work, files, run.scheduler))):
        raise InputError(
            f"--matched-filter: run {run.run_id} has no points with shots prepared in g and in e "
            "to learn from. Use it on a run that has, such as single-shot."
        )
    return matching.learn(total)


def _gain_in_last_point(unweighted: StoredRun, weighted: StoredRun) -> dict[str, Any]:
    """For experiments that give no one fidelity, since their points cannot be pooled."""
    section, labels = next(s for s in _labelled(weighted).items() if weighted.count(s[0]))
    index = weighted.count(section) - 1
    points = [run.shots(index, section) for run in (unweighted, weighted)]
    found = {}
    for tone, label in labels.items():
        qubit = tone.rpartition("_")[0]
        prefix = qubit and f"{qubit}_"
        names = {prefix + name: name for name in ("lower", "carrier", "upper", "pdh")}
        names |= {label: "prepared", "time": "time"}
        own = [xr.Dataset({new: p[old] for old, new in names.items() if old in p}) for p in points]
        found[qubit] = gains(*(plain(analyze_readout(shots).results) for shots in own))
    return {"point": index} | found.get("", {"qubits": found})
