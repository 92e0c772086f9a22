"""Running an experiment or a sweep, and loading a run, for scripts and notebooks."""

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pdhqubit._errors import InputError
from pdhqubit.config import ConfigSource
from pdhqubit.engine import _sweep
from pdhqubit.engine._axes import SequenceSource, grid_of, path_of
from pdhqubit.engine._catalogue import ExperimentSource
from pdhqubit.engine._job import Job, make_job
from pdhqubit.engine._run import Run
from pdhqubit.storage import read_run

if TYPE_CHECKING:
    from qcodes.station import Station


def run(
    experiment: ExperimentSource,
    station: "Station",
    config: ConfigSource,
    *,
    db: str | PathLike[str] = "pdhqubit.db",
    seed: int | None = None,
    keep_traces: bool = False,
    progress: bool = True,
    **settings: Any,
) -> Run:
    """Run an experiment, store it, and return it.

    Args:
        experiment: A name, an `Experiment`, or a `.py` file that defines one.
        station: An open station with a `pdhqubit.rig.Rig` in it.
        config: A path, a mapping, or what `load_config` returns.
        db: The QCoDeS database. It is made if it is missing.
        seed: For random choices, and for the twins. By default one is drawn and stored.
        keep_traces: Store the raw records too, beside the database.
        progress: Show it on standard error.
        **settings: They override the config's. Numbers are in Hz, seconds and dBm, or text with
            a unit: `modulation_frequency="30 MHz"`.

    Raises:
        InputError: For bad input, before anything is switched on.
        RunError: If the run stops. RF is then off, and the finished points are stored. The same
            holds after KeyboardInterrupt.
    """
    with safe_if_refused(station):
        job = make_job(experiment, config, settings, Path(db), seed, keep_traces)
    return _execute(job, station, progress)


def sweep(
    sequence: SequenceSource,
    station: "Station",
    config: ConfigSource,
    *,
    over: Mapping[Any, Any] | None = None,
    shots: int = 500,
    readout: str = "pdh",
    condition: str = "locked",
    qubit: str | None = None,
    rounds: int = 1,
    interval: float | str | None = None,
    db: str | PathLike[str] = "pdhqubit.db",
    seed: int | None = None,
    keep_traces: bool = False,
    progress: bool = True,
) -> Run:
    """Play a pulse sequence at every point of a grid, and store the population of e.

    References of g and e are played among the points, and read 0 and 1. The run's summary has
    `population` and `population_err`. `station`, `config`, `db`, `seed`, `keep_traces`,
    `progress` and the errors are as for `run`.

    Args:
        sequence: A function of the axes that returns a `PulseSequence`, or a fixed one. It is
            called for every point before the run begins, and the sequences are stored.
        over: Values by axis, outermost first. A key is an argument of the function, or a settable
            QCoDeS parameter. A parameter is set between acquisitions, and keeps its last value.
            An argument given in degrees, as `"90 deg"`, reaches the function in radians.
        shots: At each point.
        readout: `"pdh"`, `"scissors"`, `"tracked"` or `"heterodyne"`.
        condition: `"unlocked"` puts the readout generator on its own internal reference.
        qubit: For the steps that name none. The default is the config's first.
        rounds: How often to take the whole grid. More than one adds the outer axis `round`.
        interval: Seconds from one round's start to the next. By default they follow at once.
    """
    over = {} if over is None else over
    with safe_if_refused(station):
        settings = {"shots": shots, "readout": readout, "condition": condition, "qubit": qubit}
        settings |= {"rounds": rounds, "interval": interval, "grid": grid_of(sequence, over)}
        job = make_job(_sweep.EXPERIMENT, config, settings, Path(db), seed, keep_traces, "sweep:")
    parameters = {path_of(key): key for key in over if not isinstance(key, str)}
    return _execute(replace(job, parameters=parameters), station, progress)


def load_run(
    run: int | str,
    db: str | PathLike[str] = "pdhqubit.db",
    *,
    experiment: ExperimentSource | None = None,
    window_start: float | str | None = None,
    window_length: float | str | None = None,
    matched_filter: bool = False,
    scheduler: str | None = None,
) -> Run:
    """A stored run. Reading never alters the database.

    With any of the last four arguments, the shots and results come from the run's raw traces,
    demodulated again. `summary()` stays as it was stored, and warns of that.

    Args:
        run: Its id or GUID.
        db: The database.
        experiment: For a lab's own: the `Experiment`, or its file, to analyse the run again.
        window_start: Seconds from the pulse's arrival.
        window_length: Seconds.
        matched_filter: Weight each record by what tells g from e in this run.
        scheduler: The address of a Dask cluster to do the work.
    """
    stored = read_run(Path(db), run)
    if not matched_filter and (window_start, window_length, scheduler) == (None, None, None):
        return Run(stored, experiment)

    from pdhqubit.engine._traces._reprocess import reprocess

    return reprocess(
        Run(stored, experiment), window_start, window_length, matched_filter, scheduler
    )


@contextlib.contextmanager
def safe_if_refused(station: "Station") -> Iterator[None]:
    """A run that never begins still switches off a generator that is on above the limit."""
    try:
        yield
    except InputError:
        from pdhqubit.rig import switch_off_if_free

        switch_off_if_free(station)
        raise


def _execute(job: Job, station: "Station", progress: bool) -> Run:
    from pdhqubit.engine._execute import execute
    from pdhqubit.engine._progress import Progress

    return execute(job, station, Progress(shown=progress))
