"""A stored run as scripts and notebooks see it."""

from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import xarray as xr

from pdhqubit._errors import InputError, RunError
from pdhqubit.analysis import Analysis, aligned, plain, rows
from pdhqubit.config import change_table, value_at, write_config
from pdhqubit.engine._catalogue import ExperimentSource, experiment
from pdhqubit.engine._experiment import Experiment
from pdhqubit.engine._job import definition_of, job_of
from pdhqubit.engine._plan import Setup
from pdhqubit.rig import Wiring
from pdhqubit.storage import StoredRun

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PROJECTION = "A projection: no cryogenic square-law detector of this kind exists yet."


class Run:
    """A stored run. `pdhqubit.run` and `pdhqubit.load_run` give one.

    The results are worked out from the stored shots when they are first asked for.
    """

    def __init__(self, stored: StoredRun, source: ExperimentSource | None = None) -> None:
        self._stored = stored
        self._source = source and definition_of(stored, source)
        self.run_id: int = stored.run_id
        self.guid: str = stored.guid
        self.experiment: str = stored.experiment
        self.status: str = stored.status
        self.simulated: bool = stored.simulated
        self.settings: dict[str, Any] = stored.record["settings"]

    def __repr__(self) -> str:
        return f"<{self._title}, {self.status}>"

    def __str__(self) -> str:
        lines = [f"{self._title}: {self.status}", *aligned(list(rows(self.results)))]
        return "\n".join(lines + [f"warning: {warning}" for warning in self.warnings])

    @property
    def results(self) -> dict[str, Any]:
        """Figures in SI units, each with its uncertainty under the same key plus `_err`."""
        return plain(self._analysis.results) | ({"note": _PROJECTION} if self._projected else {})

    @property
    def warnings(self) -> list[str]:
        stored = self._stored
        warnings = [event["message"] for event in stored.events]
        if self.status != "finished":
            planned = stored.record["planned_points"]
            state = {"running": "is still running", "failed": "failed"}.get(self.status)
            warnings.append(
                f"The run {state or 'was interrupted'}: it has {stored.points} of {planned} points."
            )
        return warnings + list(self._analysis.warnings)

    def summary(self, section: str | None = None) -> xr.Dataset:
        """One row of means for each finished point, along `index`."""
        return self._stored.summary(section)

    def shots(self, index: int, section: str | None = None) -> xr.Dataset:
        """One point's complex tones in volts, with their labels and times, along `shot`."""
        return self._stored.shots(index, section)

    def figure(self) -> "Figure":
        """The experiment's figure, to show or to `savefig`."""
        from pdhqubit.plots import new_figure, plot_panels

        if self._analysis.details is None:
            figure = new_figure(7, 2)
            figure.text(0.5, 0.4, "Too few points to plot", ha="center")
        elif (plot := self._definition.plot) is not None:
            figure = plot(self._analysis)
        else:
            figure = plot_panels(self._analysis.details)
        state = "" if self.status == "finished" else f", {self.status}"
        figure.suptitle(self._title + state + ("\nA projection" if self._projected else ""))
        return figure

    def write_config(
        self, source: str | PathLike[str], target: str | PathLike[str] | None = None
    ) -> None:
        """Put the values that this run calibrated, `results["config"]`, into a config file.

        `target`, by default `source` itself, becomes `source` with those values; comments and
        all else stay as typed. Raises RunError if the run found none.
        """
        check_calibrates(self.experiment)
        write_config(Path(source), Path(source if target is None else target), self._calibration())

    def _calibration(self) -> dict[str, Any]:
        if not (changes := self.results.get("config")):
            raise RunError(" ".join([f"run {self.run_id} found no new values.", *self.warnings]))
        return changes

    def _change_table(self) -> list[tuple[str, ...]]:
        results, config = self.results, job_of(self._stored, self._stored.database).config
        old = results.get("old") or {key: value_at(config, key) for key in results["config"]}
        return list(change_table(old, results["config"], results.get("config_err", {})))

    @property
    def _projected(self) -> bool:
        return self.simulated and self._stored.record["wiring"]["detection"] == "square_law"

    @property
    def _title(self) -> str:
        return f"{self.experiment}, run {self.run_id}" + (" (simulated)" if self.simulated else "")

    @cached_property
    def _definition(self) -> Experiment:
        return job_of(self._stored, self._stored.database, self._source).definition

    @cached_property
    def _analysis(self) -> Analysis:
        if not (self._stored.points or self._stored.record.get("steps")):
            return Analysis({})
        return self._definition.analyze(self._stored, setup_of(self._stored, self._definition))

    def _document(self) -> dict[str, Any]:
        keys = ("run_id", "experiment", "status", "simulated", "results", "warnings")
        return {key: getattr(self, key) for key in keys}


def calibrates(name: str) -> bool:
    return experiment(name).calibrates


def check_calibrates(name: str) -> None:
    if not calibrates(name):
        raise InputError(
            f"{name} calibrates nothing, so there is no config to write. "
            "Run tune-up, or one of its steps."
        )


def setup_of(run: StoredRun, source: ExperimentSource | None = None) -> Setup:
    job = job_of(run, run.database, source)
    place = f"{run.database}: run {run.run_id}: wiring."
    wiring = Wiring.parse(run.record["wiring"], lambda field: place + field)
    return Setup(job.settings, job.config, wiring, job.seed)
