"""The readout pulse with the lowest error whose measured leakage stays under a limit.

It chooses the carrier's frequency, both powers, the modulation frequency, the length, the edges
and the window, with matched weights. The powers are approached from below.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

import xarray as xr
from pydantic import Field

from pdhqubit.analysis import MIN_SHOTS, Analysis, Estimate, discriminate
from pdhqubit.config import Config, Modulation, Power, PulseLength, Qubit, Shots, Unit, Whole
from pdhqubit.engine import (
    NUMBER,
    Experiment,
    ExperimentSettings,
    Plan,
    Section,
    Setup,
    experiment,
    experiment_names,
)
from pdhqubit.experiments._shared._chain import readout_defaults
from pdhqubit.experiments._shared._needs import require_heterodyne
from pdhqubit.experiments._shared._pdh import pdh_of
from pdhqubit.experiments.calibration._optimise_readout._candidate import (
    BOUND,
    COLUMNS,
    Candidate,
    row_of,
    summarize,
)
from pdhqubit.experiments.calibration._optimise_readout._panels import panels
from pdhqubit.experiments.calibration._optimise_readout._search import (
    CHECKS,
    SHOTS,
    TRIALS,
    Search,
    is_confirmed,
)
from pdhqubit.experiments.calibration._shared._calibration import conclude
from pdhqubit.storage import Column, StoredRun

if TYPE_CHECKING:
    from matplotlib.figure import Figure

NAME = "optimise-readout"
_UNITS = {"frequency": "hz", "power": "dbm"}  # by the last word of a name; the rest are times


class Settings(ExperimentSettings):
    leakage_limit: Annotated[float, Unit("", 1e-4, 0.1)] = 2e-3  # in one readout
    # Where the search starts. They should be safe for the config's pulse.
    carrier_power: Power = -42.0
    sideband_power: Power = -45.0
    # These are held, if given.
    modulation_frequency: Modulation | None = None
    duration: PulseLength | None = None
    rounds: Annotated[Whole, Field(ge=2000, le=500_000)] | None = None  # of a trial
    shots: Annotated[Shots, Field(ge=MIN_SHOTS)] = 3000  # of each state, at the end

    @classmethod
    def defaults_from(cls, config: Config, qubit: Qubit) -> dict[str, Any]:
        return {k: v for k, v in readout_defaults(config, qubit).items() if k.endswith("_power")}


def plan(setup: Setup[Settings]) -> Plan:
    require_heterodyne(setup, NAME)
    search, t1 = Search(setup), setup.qubit.t1
    like = {section: search.point(section, search.first) for section in (TRIALS, CHECKS, SHOTS)}
    fidelity = Column("fidelity", "PDH fidelity"), Column("fidelity_err", "Its standard deviation")
    sections = (
        Section(TRIALS, (NUMBER,), COLUMNS, partial(summarize, t1, False)),
        Section(CHECKS, (NUMBER,), (*COLUMNS, BOUND), partial(summarize, t1, True)),
        Section(SHOTS, (NUMBER,), fidelity, _summarize_shots),
    )
    return Plan(
        tuple(replace(section, like=like[section.name].request) for section in sections),
        [like[TRIALS]],
        stages=lambda run: Search(setup).stages(run),
        expected={TRIALS: 22, CHECKS: 1, SHOTS: 1},
    )


def _summarize_shots(shots: xr.Dataset, *_: object) -> dict[str, float]:
    found = discriminate(pdh_of(shots), shots["prepared"].values)
    return {"fidelity": found.fidelity, "fidelity_err": found.fidelity_err}


def analyze(run: StoredRun, setup: Setup[Settings]) -> Analysis:
    limit, trials = setup.settings.leakage_limit, run.summary(TRIALS)
    last = row_of(run.summary(CHECKS) if run.count(CHECKS) else trials)
    rested = row_of(run.summary(SHOTS)) if run.count(SHOTS) else {}
    pulse, confirmed = Candidate.of(last), bool(rested) and is_confirmed(last, limit)
    quantities: dict[str, Any] = {
        "fidelity": Estimate(rested["fidelity"], rested["fidelity_err"]) if rested else Estimate(),
        "heralded_fidelity": Estimate(1 - last["error"], last["error_err"]),
        "leakage_per_readout": Estimate(last["leakage"], last["leakage_err"]),
        "leakage_upper_bound": last.get(BOUND.name),
        "snr": last["snr"],
    }
    for name, value in vars(pulse).items():
        quantities[f"{name}_{_UNITS.get(name.rpartition('_')[2], 's')}"] = value
    changes = pulse.changes(setup) | _overrides_to_update(setup, pulse.config(setup))
    problem, cure = (None, "") if confirmed else _problem(run, limit)
    drawn = panels(trials, last if confirmed else None)
    analysis = conclude(setup, quantities, changes, drawn, problem, cure)
    warnings = _warnings(setup, pulse, last) if confirmed else []
    results = analysis.results | {"leakage_limit": limit, "trials": run.count(TRIALS)}
    return Analysis(results, analysis.warnings + warnings, analysis.details)


def plot(analysis: Analysis) -> "Figure":
    from pdhqubit.experiments.calibration._optimise_readout._plot import plot_search

    return plot_search(analysis.details, analysis.results["leakage_limit"])


def _overrides_to_update(setup: Setup[Settings], tuned_config: Config) -> dict[str, Any]:
    """A power or a modulation frequency under `experiments` would win over the qubit's own."""
    changes: dict[str, Any] = {}
    qubit = tuned_config.qubits[setup.qubit_name]
    for name in setup.config.experiments.keys() & set(experiment_names()) - {NAME}:
        follows = experiment(name).settings.defaults_from(tuned_config, qubit)
        for key in follows.keys() & (setup.config.experiments[name] or {}):
            if "_power" in key or "modulation_frequenc" in key:
                changes[f"experiments.{name}.{key}"] = None
    # The other qubits keep the values that they had from single-shot's.
    for name, other in setup.config.qubits.items():
        for key, value in readout_defaults(setup.config, other).items():
            if other is not setup.qubit and getattr(other, key) is None:
                changes[f"qubits.{name}.{key}"] = value
    return dict(sorted(changes.items()))


def _problem(run: StoredRun, limit: float) -> tuple[str, str]:
    if run.status not in ("finished", "running"):
        return "the search did not end", "Resume the run."
    if run.summary(TRIALS)["leakage"].isnull().all():
        return (
            "the readout does not see the pi pulses, at the given powers or up to 20 dB below",
            "Run pi-pulse and dispersive-shift first. If they work, the readout is too weak to "
            "see, or ionises the qubit every time: start from another carrier_power.",
        )
    return (
        f"no pulse has been confirmed to leak less than {100 * limit:g} %",
        "If less power does not help, the pi pulse itself leaks: lengthen pi_duration. "
        "Or raise the setting leakage_limit.",
    )


def _warnings(setup: Setup[Settings], pulse: Candidate, check: Mapping[str, float]) -> list[str]:
    warnings = []
    if check[BOUND.name] > setup.settings.leakage_limit:
        warnings.append(
            f"No leakage is seen, but up to {100 * check[BOUND.name]:.2g} % could be hidden, which "
            "is over the limit. Raise the setting rounds."
        )
    if len(setup.config.qubits) > 1 and pulse.duration != setup.config.readout.duration:
        warnings.append("All qubits share the new pulse length. Optimise the others again.")
    return warnings


EXPERIMENT = Experiment(NAME, Settings, plan, analyze, plot, description=__doc__, calibrates=True)
