"""A stored run as scripts and notebooks see it."""

from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from pdhqubit._errors import InputError, RunError, describe
from pdhqubit.analysis import Analysis, aligned, plain, rows
from pdhqubit.config import Config, change_table, value_at, write_config
from pdhqubit.engine._catalogue import ExperimentSource, is_built_in
from pdhqubit.engine._experiment import Experiment
from pdhqubit.engine._job import definition_of, job_of
from pdhqubit.engine._notebook import run_as_html
from pdhqubit.engine._plan import Setup
from pdhqubit.engine._populations import read_populations
from pdhqubit.rig import Wiring
from pdhqubit.storage import StoredRun, gridded

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_BYTES = 1e9
_NO_CODE = "No results were stored. Name the experiment's file with --experiment FILE.py."
_PROJECTION = "A projection: no cryogenic square-law detector of this kind exists yet."


class Run:
    """A stored run. `pdhqubit.run` and `pdhqubit.load_run` give one.

    The results are worked out from the stored shots when they are first asked for. Without the
    code of a lab's own experiment, they are those that were stored when the run ended.

    Attributes:
        run_id: Its number in the database.
        guid: Its name in any database.
        experiment: The experiment's name.
        status: `"running"`, `"finished"`, `"interrupted"` or `"failed"`.
        simulated: Whether it was taken on the twins.
        continued_as: The id of the run that resumed it and holds all the points, or None.
        settings: All of them, as numbers in Hz, seconds and dBm.
    """

    def __init__(self, stored: StoredRun, source: ExperimentSource | None = None) -> None:
        self._stored = stored
        self._source = None if source is None else definition_of(stored, source)
        self.run_id: int = stored.run_id
        self.guid: str = stored.guid
        self.experiment: str = stored.experiment
        self.status: str = stored.status
        self.simulated: bool = stored.simulated
        self.continued_as: int | None = stored.continued_as
        self.settings: dict[str, Any] = _shown(stored.record)

    def __repr__(self) -> str:
        return f"<{self._title}, {self.status}>"

    def __str__(self) -> str:
        lines = [f"{self._title}: {self.status}", *aligned(self._rows())]
        return "\n".join(lines + [f"warning: {warning}" for warning in self.warnings])

    def _repr_html_(self) -> str:
        from pdhqubit.plots import as_png

        title = f"{self._title}: {self.status}"
        return run_as_html(title, self._rows(), self.warnings, as_png(self.figure()))

    @property
    def results(self) -> dict[str, Any]:
        """Numbers in SI units, each with its standard deviation under the same key plus `_err`."""
        return plain(self._analysis.results) | ({"note": _PROJECTION} if self._projected else {})

    @property
    def warnings(self) -> list[str]:
        """What happened during the run, and why any result is missing or doubtful."""
        stored = self._stored
        warnings = stored.warnings
        if self.status != "finished":
            planned = stored.record["planned_points"]
            state = {"running": "is still running", "failed": "failed"}.get(self.status)
            warnings.append(
                f"The run {state or 'was interrupted'}: it has {stored.points} of {planned} points."
            )
        return warnings + list(self._analysis.warnings)

    def summary(self, section: str | None = None) -> xr.Dataset:
        """One row for each finished point, along `index`, with the axes as coordinates.

        Args:
            section: The name of one of the run's grids. The default is the first.
        """
        return self._stored.summary(section)

    def shots(self, index: int | None = None, section: str | None = None) -> xr.Dataset:
        """One point's complex tones in volts, with their labels and times, along `shot`.

        Args:
            index: The point's row in the summary, from 0. Without it, the result holds every
                point along `index` too, if that takes under 1 GB.
            section: As in `summary`.
        """
        if index is None:
            return _all_shots(self._stored, section)
        return self._stored.shots(index, section)

    def populations(self, readout: str | None = None) -> xr.Dataset:
        """A sweep's populations from its stored shots, with its axes as dimensions.

        Args:
            readout: `"pdh"`, `"scissors"`, `"tracked"` or `"heterodyne"`, to judge the same shots
                in another way. `attrs["warnings"]` says why any value is NaN.
        """
        return gridded(read_populations(self._stored, readout))

    def figure(self) -> "Figure":
        """The experiment's figure, to show or to `savefig`."""
        from pdhqubit.plots import for_notebooks

        figure = for_notebooks(self._draw())
        state = "" if self.status == "finished" else f", {self.status}"
        figure.suptitle(self._title + state + ("\nA projection" if self._projected else ""))
        return figure

    def write_config(
        self, source: str | PathLike[str], target: str | PathLike[str] | None = None
    ) -> None:
        """Put the values that this run calibrated, `results["config"]`, into a config file.

        Comments and all else stay as typed. Raises RunError if the run found none.

        Args:
            source: The config file to start from.
            target: The file to write. The default is `source` itself.
        """
        if not self._calibrates:
            raise no_calibration(self.experiment)
        write_config(Path(source), Path(source if target is None else target), self._calibration())

    def _draw(self) -> "Figure":
        from pdhqubit.plots import new_figure, plot_panels, plot_summary

        details, plot = self._analysis.details, self._definition.plot if self._definition else None
        if details is None and not self._stored.record.get("built_in", True):
            details, plot = self.summary() if self._stored.count() else None, None
        if details is None:
            figure = new_figure(7, 2)
            figure.text(0.5, 0.4, "Too few points to plot", ha="center")
            return figure
        if plot is not None:
            return plot(self._analysis)
        return plot_summary(details) if isinstance(details, xr.Dataset) else plot_panels(details)

    @property
    def _calibrates(self) -> bool:
        return self._definition.calibrates if self._definition else "config" in self.results

    def _calibration(self) -> dict[str, Any]:
        if not (changes := self.results.get("config")):
            raise RunError(" ".join([f"run {self.run_id} found no new values.", *self.warnings]))
        return changes

    def _rows(self, with_changes: bool = True) -> list[tuple[str, str]]:
        """The results as text, and then each config value that they change, once."""
        results = self.results
        changes = self._change_table()[1:] if with_changes and results.get("config") else []
        own = {k: v for k, v in results.items() if k not in ("config", "config_err", "old")}
        return [
            *rows(own),
            *((key, f"{old} -> {new} {error}".strip()) for key, old, new, error in changes),
        ]

    def _change_table(self) -> list[tuple[str, ...]]:
        results, config = self.results, Config.parse(self._stored.record["config"], str)
        old = results.get("old") or {key: value_at(config, key) for key in results["config"]}
        return list(change_table(old, results["config"], results.get("config_err", {})))

    @property
    def _projected(self) -> bool:
        return self.simulated and self._stored._square_law

    @property
    def _title(self) -> str:
        return f"{self.experiment}, run {self.run_id}" + (" (simulated)" if self.simulated else "")

    @cached_property
    def _definition(self) -> Experiment | None:
        return self._source or definition_of(self._stored)

    @cached_property
    def _analysis(self) -> Analysis:
        if not (self._stored.points or self._stored.record.get("steps")):
            return Analysis({})
        if self._definition is None:
            stored = self._stored.stored_results()
            return Analysis(*stored) if stored else Analysis({}, [_NO_CODE])
        setup = setup_of(self._stored, self._definition)
        if is_built_in(self._definition):
            return self._definition.analyze(self._stored, setup)
        return _guarded_analysis(self._definition, self._stored, setup)

    def _document(self) -> dict[str, Any]:
        keys = ("run_id", "experiment", "status", "simulated", "results", "warnings")
        return {key: getattr(self, key) for key in keys}


def no_calibration(name: str) -> InputError:
    return InputError(
        f"{name} calibrates nothing, so there is no config to write. "
        "Run tune-up, or one of its steps."
    )


def _all_shots(run: StoredRun, section: str | None) -> xr.Dataset:
    coords, count = run.summary(section).coords, run.count(section)
    if not count:
        return xr.Dataset(coords=coords)
    first = run.shots(0, section)
    if (size := count * first.nbytes) > _MOST_BYTES:
        raise InputError(
            f"run {run.run_id}: its shots take {size / 1e9:.3g} GB, over the limit of "
            f"{_MOST_BYTES / 1e9:g} GB. Read them a point at a time, with shots(index)."
        )
    arrays = {name: np.empty((count, item.size), item.dtype) for name, item in first.items()}
    for index, shots in enumerate(run.each_point(section)):
        for name, values in arrays.items():
            values[index] = shots[name].values
    data = {name: (("index", "shot"), values, first[name].attrs) for name, values in arrays.items()}
    # A label that is also an axis holds the axis's values already.
    return xr.Dataset(data, {name: axis for name, axis in coords.items() if name not in data})


def _guarded_analysis(definition: Experiment, run: StoredRun, setup: Setup) -> Analysis:
    """A slip in a lab's own analysis must not keep its data from it."""
    try:
        analysis = definition.analyze(run, setup)
    except Exception as error:
        return Analysis({}, [f"The analysis failed: {describe(error)}. The data is stored."])
    if isinstance(analysis, Analysis):
        return analysis
    return Analysis({}, ["The analysis failed: it returned no Analysis. The data is stored."])


def _shown(record: dict[str, Any]) -> dict[str, Any]:
    """A sweep's sequences are too many to show, so its axes stand for them."""
    settings = dict(record["settings"])
    if record["experiment"] == "sweep" and "grid" in settings:
        settings["over"] = {axis["name"]: axis["values"] for axis in settings.pop("grid")["axes"]}
    return settings


def setup_of(run: StoredRun, source: ExperimentSource | None = None) -> Setup:
    job = job_of(run, run.database, source)
    place = f"{run.database}: run {run.run_id}: wiring."
    wiring = Wiring.parse(
        run.record["wiring"] | run.record.get("planned_limits", {}), lambda field: place + field
    )
    return Setup(job.settings, job.config, wiring, job.seed)
