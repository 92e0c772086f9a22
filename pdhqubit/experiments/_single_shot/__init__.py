"""Single shots of g and e, read by heterodyne, PDH, the scissors phase and tracking.

If the config lists several qubits and none is chosen, one pulse reads them all. Each one's columns
then begin with its name.
"""

import math
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Annotated, Literal, NamedTuple

import numpy as np
import xarray as xr
from pydantic import Field

from pdhqubit.analysis import (
    HERALD,
    MIN_SHOTS,
    Analysis,
    analyze_readout,
    discriminate,
    readout_signals,
    rejoin,
)
from pdhqubit.config import Config, Delay, Modulation, Points, Power, Qubit, Shots
from pdhqubit.engine import Experiment, ExperimentSettings, Plan, Point, Section, Setup
from pdhqubit.experiments._shared._needs import require_heterodyne
from pdhqubit.experiments._shared._pdh import pdh_unit
from pdhqubit.experiments._shared._powers import tuned
from pdhqubit.experiments._single_shot._multiplexed import NOTES, Together, joined, tone_plan
from pdhqubit.experiments._single_shot._qubits import (
    check_together,
    one_round,
    prefixes,
    reads_several,
)
from pdhqubit.experiments._single_shot._timing import with_timing_errors
from pdhqubit.signal import TONES
from pdhqubit.storage import Axis, Column, StoredRun

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SECTION = "blocks"
_TIMING_BLOCKS = 50
_USUAL_BLOCKS = 10
_SMALLEST_BLOCK = 500  # shots a state; below this, arming the rack takes a good part of the time
_LARGEST_BLOCK = 10_000  # bounds the memory in use, and what a crash loses
_NAMES = {"pdh": "PDH", "heterodyne": "Heterodyne", "scissors": "Scissors-phase"}
_REJOINED = (
    "The generators' phase jumped where the run was taken up again. For heterodyne readout, each "
    "later part was turned back by its sidebands' mean phase."
)


class Settings(ExperimentSettings):
    condition: Literal["locked", "unlocked", "timing"] = "locked"
    shots: Annotated[Shots, Field(ge=MIN_SHOTS)] = 5000  # of each state
    carrier_power: Power = -42.0
    sideband_power: Power = -45.0
    modulation_frequency: Modulation = 30e6
    awg_delay_max: Delay = 32e-9
    digitizer_delay_max: Delay = 224e-9
    herald: bool = False
    blocks: Points | None = None
    # Of each state. None is no limit: runs stored by 0.1.0 had none, and must resume as they began.
    largest_block: Annotated[Shots, Field(ge=100)] | None = None

    @classmethod
    def defaults_from(cls, config: Config, qubit: Qubit) -> dict[str, float]:
        # Among several qubits, one's modulation frequency is no default for another.
        alone = len(config.qubits) == 1 or qubit.carrier_power is not None
        names = ("carrier_power", "sideband_power", *["modulation_frequency"] * alone)
        return tuned(qubit, *names) | {"largest_block": _LARGEST_BLOCK}


class _Unlocked(NamedTuple):
    readout: Analysis
    shots: xr.Dataset


def plan(setup: Setup[Settings]) -> Plan:
    settings = setup.settings
    if reads_several(setup):
        check_together(setup)
    sequences = one_round(setup)
    per_state = len(sequences) // 2
    total = math.ceil(settings.shots / per_state)
    blocks = _block_count(settings, total, per_state)
    rounds = math.ceil(total / blocks)
    if settings.condition == "timing":
        require_heterodyne(setup, "readout under timing errors")
        requests = with_timing_errors(setup, blocks, rounds)
    else:
        requests = [
            setup.request(sequences, rounds, locked=settings.condition == "locked")
        ] * blocks
    notes = tone_plan(setup, requests[0]) if reads_several(setup) else {}
    points = [
        Point(_SECTION, {"block": k}, one, {"digitizer_delay": one.digitizer_delay} | notes)
        for k, one in enumerate(requests)
    ]
    return Plan((_section(setup, notes, blocks, rounds * per_state),), points)


def analyze(run: StoredRun, setup: Setup[Settings]) -> Analysis:
    shots = xr.concat(run.each_point(), "shot")
    segments = run.summary()["segment"].values
    shots["block"] = ("shot", np.repeat(segments, shots.sizes["shot"] // segments.size))
    jumped = setup.settings.condition == "locked" and not setup.wiring.square_law
    jumped = jumped and bool(np.ptp(segments))

    def read(prefix: str) -> Analysis:
        own = _shots_of(prefix, shots)
        return analyze_readout(rejoin(own) if jumped else own)

    if reads_several(setup):
        qubits = {name: read(f"{name}_") for name in setup.config.qubits}
        analysis = joined(qubits, run.summary(), setup)
    else:
        analysis = read("")
        if setup.settings.condition != "locked" and not setup.wiring.square_law:
            analysis = replace(analysis, details=_Unlocked(analysis, shots))
    # Without time stamps the phase jumps at every block, which is no news.
    unusual = jumped and setup.wiring.capabilities.digitizer.time_stamps
    return replace(analysis, warnings=[_REJOINED] * unusual + analysis.warnings)


def plot(analysis: Analysis) -> "Figure":
    from pdhqubit.experiments._single_shot._multiplexed_plot import plot_multiplexed
    from pdhqubit.experiments._single_shot._rings_plot import plot_rings
    from pdhqubit.plots import plot_readout

    if isinstance(together := analysis.details, Together):
        return plot_multiplexed(analysis.results, *together)
    if isinstance(unlocked := analysis.details, _Unlocked):
        return plot_rings(*unlocked)
    return plot_readout(analysis, unit="V")


def _shots_of(prefix: str, shots: xr.Dataset) -> xr.Dataset:
    """One qubit's columns, as they would be named had it been read alone."""
    own = {name: prefix + name for name in (*TONES, "pdh", "prepared")}
    own |= {HERALD + name: HERALD + prefix + name for name in (*TONES, "pdh")}
    sources = own | {"time": "time", "block": "block"}
    return xr.Dataset({name: shots[key].variable for name, key in sources.items() if key in shots})


def _block_count(settings: Settings, rounds: int, per_round: int) -> int:
    largest = settings.largest_block
    needed = 1 if largest is None else math.ceil(rounds / (largest // per_round))
    if settings.blocks is not None:
        return min(max(settings.blocks, needed), rounds)
    usual = min(max(settings.shots // _SMALLEST_BLOCK, 2), _USUAL_BLOCKS)
    least = max(_TIMING_BLOCKS if settings.condition == "timing" else usual, needed)
    # Blocks are equal, so take the count that overshoots the shots least.
    counts = range(min(least, rounds), 2 * least + 1)
    return min(counts, key=lambda count: -rounds % count)


def _section(
    setup: Setup[Settings], notes: dict[str, float], blocks: int, per_state: int
) -> Section:
    square_law, starts = setup.wiring.square_law, list(prefixes(setup).values())
    methods = ["pdh"] if square_law else list(_NAMES)
    scored = methods if per_state >= MIN_SHOTS else []
    own = [Column(f"fidelity_{m}", f"{_NAMES[m]} fidelity in the block") for m in scored]
    for state in "ge":
        unit = pdh_unit(setup)
        own.append(Column(f"pdh_{state}", f"Mean PDH signal in {state}", unit, complex=True))
        if not square_law:
            own.append(Column(f"carrier_{state}", f"Mean carrier in {state}", "V", complex=True))
    columns = [
        replace(column, name=p + column.name, label=(p and f"{p[:-1]}: ") + column.label)
        for column in own
        for p in starts
    ]
    columns.append(Column("digitizer_delay", "Digitizer delay", "s"))
    columns += [note for note in NOTES if note.name in notes]
    signals = ("pdh",) if square_law else ("carrier", "pdh")
    return Section(
        _SECTION,
        (Axis("block", "Block of shots", "", blocks),),
        tuple(columns),
        partial(_summarize, starts, scored),
        histograms=tuple(prefix + signal for prefix in starts for signal in signals),
    )


def _summarize(
    starts: list[str], scored: list[str], shots: xr.Dataset, *_: object
) -> dict[str, complex]:
    summary: dict[str, complex] = {}
    for prefix in starts:
        signals = readout_signals(_shots_of(prefix, shots))
        prepared = shots[prefix + "prepared"].values
        for method in scored:
            found = discriminate(signals[method], prepared, circular=method == "scissors")
            summary[f"{prefix}fidelity_{method}"] = found.fidelity
        for name, method in (("pdh", "pdh"), ("carrier", "heterodyne")):
            for number, state in enumerate("ge" if method in signals else ""):
                summary[f"{prefix}{name}_{state}"] = signals[method][prepared == number].mean()
    return summary


EXPERIMENT = Experiment("single-shot", Settings, plan, analyze, plot, description=__doc__)
