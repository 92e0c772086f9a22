"""Single shots of g and e, read by heterodyne, PDH, the scissors phase and tracking.

If the config lists several qubits and none is chosen, one pulse reads them all. Each one's columns
then begin with its name.
"""

import math
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Annotated, Literal

import numpy as np
import xarray as xr
from pydantic import Field

from pdhqubit.analysis import (
    MIN_SHOTS,
    Analysis,
    analyze_readout,
    discriminate,
    readout_signals,
    rejoin,
)
from pdhqubit.config import Config, Delay, Modulation, Points, Power, Qubit, Shots
from pdhqubit.engine import Experiment, ExperimentSettings, Plan, Point, Section, Setup
from pdhqubit.experiments._shared._powers import tuned
from pdhqubit.experiments._shared._pulses import request
from pdhqubit.experiments._shared._settled import require_separate_tones
from pdhqubit.experiments._single_shot._multiplexed import NOTES, Together, joined
from pdhqubit.experiments._single_shot._register import Register, reads_several, register_of
from pdhqubit.pulses import Request, Shot
from pdhqubit.rig import AWG_RATE, TABLE_ENTRIES
from pdhqubit.signal import TONES
from pdhqubit.storage import Axis, Column, StoredRun

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SECTION = "blocks"
_TIMING_BLOCKS = 50
_USUAL_BLOCKS = 10
_SMALLEST_BLOCK = 500  # shots a state; below this, arming the rack takes a good part of the time
_LARGEST_BLOCK = 10_000  # bounds the memory in use, and what a crash loses
_AWG_DELAYS = 16  # each is a wave of its own, and all must fit the AWG's cache
_PATTERN_SHOTS = 512  # in the AWG's command table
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
    blocks: Points | None = None
    # Of each state. None is no limit: runs stored by 0.1.0 had none, and must resume as they began.
    largest_block: Annotated[Shots, Field(ge=100)] | None = None

    @classmethod
    def defaults_from(cls, config: Config, qubit: Qubit) -> dict[str, float]:
        # Among several qubits, one's modulation frequency is no default for another.
        alone = len(config.qubits) == 1 or qubit.carrier_power is not None
        names = ("carrier_power", "sideband_power", *["modulation_frequency"] * alone)
        return tuned(qubit, *names) | {"largest_block": _LARGEST_BLOCK}


def plan(setup: Setup[Settings]) -> Plan:
    settings, register = setup.settings, register_of(setup)
    one_round = register.shots(setup.config.readout.duration)
    per_state = len(one_round) // 2
    total = math.ceil(settings.shots / per_state)
    blocks = _block_count(settings, total, per_state)
    rounds = math.ceil(total / blocks)
    if settings.condition == "timing":
        require_separate_tones(setup, "readout under timing errors")
        requests = _with_timing_errors(setup, register, blocks, rounds)
    else:
        requests = [_request(setup, register, one_round, rounds)] * blocks
    points = [
        Point(
            _SECTION, {"block": k}, one, {"digitizer_delay": one.digitizer_delay} | register.notes
        )
        for k, one in enumerate(requests)
    ]
    return Plan((_section(setup, register, blocks, rounds * per_state),), points)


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
    return replace(analysis, warnings=[_REJOINED] * jumped + analysis.warnings)


def plot(analysis: Analysis) -> "Figure":
    from pdhqubit.experiments._single_shot._multiplexed_plot import plot_multiplexed
    from pdhqubit.plots import plot_readout

    if isinstance(together := analysis.details, Together):
        return plot_multiplexed(analysis.results, *together)
    return plot_readout(analysis, unit="V")


def _shots_of(prefix: str, shots: xr.Dataset) -> xr.Dataset:
    """One qubit's columns, as they would be named had it been read alone."""
    own = {name: prefix + name for name in (*TONES, "pdh", "prepared")}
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


def _request(
    setup: Setup[Settings], register: Register, shots: list[Shot], repeats: int, delay: float = 0
) -> Request:
    changes = {"locked": setup.settings.condition == "locked", "digitizer_delay": delay}
    return request(setup.config, shots, repeats, register.generator, **changes, **register.tuning)


def _with_timing_errors(
    setup: Setup[Settings], register: Register, blocks: int, rounds: int
) -> list[Request]:
    """A new AWG delay in each shot and a new digitizer delay in each block.

    Both are fixed sets, shuffled: g and e then see the same errors, and every block plays the
    same waves in another order.
    """
    settings, random = setup.settings, setup.random()
    # The longer pulse keeps the latest window inside it.
    duration = setup.config.readout.duration + settings.digitizer_delay_max
    one_round = register.shots(duration)
    entries = sum(max(len(shot.drive), 1) for shot in one_round)
    most = min(_PATTERN_SHOTS // len(one_round), TABLE_ENTRIES // entries)
    # The shortest pattern that holds every delay and fills a block, since it is compiled for each.
    lengths = range(min(rounds, _AWG_DELAYS, most), most + 1)
    pattern = min(lengths, key=lambda length: -rounds % length)
    repeats = math.ceil(rounds / pattern)
    longest = math.floor(round(settings.awg_delay_max * AWG_RATE, 6))
    delays = np.linspace(longest, 0, min(_AWG_DELAYS, pattern)).round() / AWG_RATE
    kinds = [register.shots(duration, delay=delay, awg_delay=delay) for delay in delays.tolist()]
    in_order = np.tile(np.arange(pattern) % len(kinds), (len(one_round), 1))
    requests = []
    for delay in random.permutation(np.linspace(0, settings.digitizer_delay_max, blocks)):
        order = random.permuted(in_order, axis=1)
        shots = [kinds[kind][place] for each in order.T for place, kind in enumerate(each)]
        requests.append(_request(setup, register, shots, repeats, float(delay)))
    return requests


def _section(setup: Setup[Settings], register: Register, blocks: int, per_state: int) -> Section:
    square_law, prefixes = setup.wiring.square_law, list(register.qubits)
    methods = ["pdh"] if square_law else list(_NAMES)
    scored = methods if per_state >= MIN_SHOTS else []
    own = [Column(f"fidelity_{m}", f"{_NAMES[m]} fidelity in the block") for m in scored]
    for state in "ge":
        unit = "V" if square_law else "V²"
        own.append(Column(f"pdh_{state}", f"Mean PDH signal in {state}", unit, complex=True))
        if not square_law:
            own.append(Column(f"carrier_{state}", f"Mean carrier in {state}", "V", complex=True))
    columns = [
        replace(column, name=p + column.name, label=(p and f"{p[:-1]}: ") + column.label)
        for column in own
        for p in prefixes
    ]
    columns.append(Column("digitizer_delay", "Digitizer delay", "s"))
    columns += [note for note in NOTES if note.name in register.notes]
    signals = ("pdh",) if square_law else ("carrier", "pdh")
    return Section(
        _SECTION,
        (Axis("block", "Block of shots", "", blocks),),
        tuple(columns),
        partial(_summarize, prefixes, scored),
        histograms=tuple(prefix + signal for prefix in prefixes for signal in signals),
    )


def _summarize(
    prefixes: list[str], scored: list[str], shots: xr.Dataset, *_: object
) -> dict[str, complex]:
    summary: dict[str, complex] = {}
    for prefix in prefixes:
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
