"""From design values to a calibrated config and the best safe readout, proved by single shots.

The steps are runs of their own. This run comes last: it holds the single shots, taken with the
new config, and its record holds what each step found.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field

from pdhqubit._errors import InputError, suggestion
from pdhqubit.analysis import MIN_SHOTS, Analysis
from pdhqubit.config import Config, Modulation, Power, Qubit, Shots, Unit
from pdhqubit.engine import Experiment, ExperimentSettings, Plan, Run, Setup
from pdhqubit.experiments import _single_shot
from pdhqubit.experiments._shared._needs import require_heterodyne
from pdhqubit.experiments._shared._powers import tuned
from pdhqubit.plots import Panel
from pdhqubit.storage import StoredRun, read_run

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Each needs only what those before it have found.
STEPS = (
    "time-of-flight",
    "resonator",
    "down-conversion",
    "up-conversion",
    "qubit-frequency",
    "pi-pulse",
    "t1",
    "dispersive-shift",
    "carrier-frequency",
    "integration-window",
    "optimise-readout",
    "precompensation",
)
_OPTIMISE = "optimise-readout"
_LEAKAGE = ("leakage_per_readout", "leakage_per_readout_err", "leakage_limit")
_POOR_FIDELITY = 0.7
_TONES = ("carrier_power", "sideband_power", "modulation_frequency")
_CHECKED = ("fidelity", "fidelity_err", "heralded_fidelity", "heralded_fidelity_err")


def _step(name: str) -> str:
    if name not in STEPS:
        raise ValueError(f"there is no step '{name}'. {suggestion(name, STEPS)}")
    return name


class Settings(ExperimentSettings):
    skip: Annotated[
        tuple[Annotated[str, AfterValidator(_step)], ...],
        BeforeValidator(lambda names: [names] if isinstance(names, str) else names),
    ] = ()
    # Of the single shots at the end. None takes what the steps have put in the config.
    shots: Annotated[Shots, Field(ge=MIN_SHOTS)] = 2000
    carrier_power: Power | None = None
    sideband_power: Power | None = None
    modulation_frequency: Modulation | None = None  # given, it holds for the steps too
    leakage_limit: Annotated[float, Unit("", 1e-4, 0.1)] | None = None  # for optimise-readout
    herald: bool = False  # runs stored by 0.1.0 had none

    @classmethod
    def defaults_from(cls, config: Config, qubit: Qubit) -> Mapping[str, Any]:
        return {"herald": True}


def _skipped_steps(setup: Setup[Settings]) -> set[str]:
    """One channel has no I and Q to balance."""
    return {*setup.settings.skip, *([] if setup.wiring.paired else ["down-conversion"])}


def plan(setup: Setup[Settings]) -> Plan:
    require_heterodyne(setup, "tune-up")
    return _single_shot.plan(_final_check(setup))


def _final_check(setup: Setup[Settings]) -> Setup[Any]:
    values: dict[str, Any] = {**tuned(setup.qubit, *_TONES)}
    values |= setup.settings.model_dump(exclude={"skip", "leakage_limit"}, exclude_none=True)
    values["qubit"] = setup.qubit_name
    whole: Setup[Any] = setup
    return replace(whole, settings=_single_shot.Settings(**values))


def analyze(run: StoredRun, setup: Setup[Settings]) -> Analysis:
    done = [step for step in run.record["steps"] if "guid" in step]
    proof = _single_shot.analyze(run, _final_check(setup)) if run.points else Analysis({})
    results: dict[str, Any] = {key: proof.results.get(key) for key in _CHECKED}
    results["steps"] = {step["experiment"]: step["run_id"] for step in done}
    latest = {key: step for step in done for key in step["config"]}
    for part in ("config", "config_err"):
        results[part] = {key: step[part][key] for key, step in latest.items() if key in step[part]}
    optimised = (_step_analysis(run, step) for step in done if step["experiment"] == _OPTIMISE)
    found = next(optimised, Analysis({})).results
    results |= {key: found[key] for key in _LEAKAGE if key in found}
    # A key that two steps set was first as the earlier one found it.
    first = {key: value for step in reversed(done) for key, value in step["old"].items()}
    results["old"] = {key: first[key] for key in results["config"]}
    warnings = [f"{step['experiment']}: {text}" for step in done for text in step["warnings"]]
    fidelity = (results["fidelity"] or {}).get("pdh")
    if fidelity is not None and fidelity < _POOR_FIDELITY:
        warnings.append(
            f"With the new config the PDH fidelity is only {100 * fidelity:.0f} %. Check the JPA, "
            "and see in optimise-readout's plot what limits it."
        )
    if run.points and all("given" in step for step in run.record["steps"]):  # not 0.1.0's
        warnings += _unchecked_powers(setup)
    return Analysis(results, warnings + proof.warnings, (run, done) if done else None)


def _step_analysis(run: StoredRun, step: Mapping[str, Any]) -> Analysis:
    try:
        return Run(read_run(run.database, step["guid"]))._analysis
    except InputError:  # this run was copied to another database without its steps
        return Analysis({})


def _unchecked_powers(setup: Setup[Settings]) -> list[str]:
    """The steps find safe powers. Any others may ionise the qubit, which single shots hide."""
    used, warnings = _final_check(setup).settings, []
    for name in ("carrier_power", "sideband_power"):
        power, safe = getattr(used, name), getattr(setup.qubit, name)
        if safe is None:
            return [
                f"No step has checked that {used.carrier_power:g} dBm leaves the qubit unharmed. "
                "Run resonator and optimise-readout, or measure the leakage with qnd."
            ]
        if power > safe + 0.5:
            warnings.append(
                f"{name} is {power - safe:.1f} dB above the config's, and may ionise the qubit. "
                f"Lower it to {safe:g} dBm, or measure the leakage with qnd."
            )
    return warnings


def plot(analysis: Analysis) -> "Figure":
    from pdhqubit.plots import plot_panels

    run, done = analysis.details
    panels: list[Panel] = []
    for step in done:
        if isinstance(details := _step_analysis(run, step).details, tuple):
            panels += details
    return plot_panels(panels)


EXPERIMENT = Experiment(
    "tune-up",
    Settings,
    plan,
    analyze,
    plot,
    description=__doc__,
    calibrates=True,
    steps=STEPS,
    skipped_steps=_skipped_steps,
)
