"""Single shots of g and e, read by heterodyne, PDH, the scissors phase and tracking."""

import math
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Annotated, Literal

import numpy as np
import xarray as xr
from pydantic import Field

from pdhqubit._result import Analysis
from pdhqubit._settings import Delay, Modulation, Points, Power, Shots
from pdhqubit.analysis._discrimination import MIN_SHOTS, discriminate
from pdhqubit.analysis._readout import analyze_readout, readout_signals, rejoin
from pdhqubit.experiments._core._plan import ExperimentSettings, Plan, Point, Section, Setup
from pdhqubit.experiments._shared._pulses import prepared_shot, request, three_tones
from pdhqubit.rig._sequence import Request, Shot, Tone
from pdhqubit.rig._waveforms import AWG_RATE
from pdhqubit.storage._layout import Axis, Column
from pdhqubit.storage._reader import StoredRun

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SECTION = "blocks"
_TIMING_BLOCKS = 50
_USUAL_BLOCKS = 10
_SMALLEST_BLOCK = 500  # shots a state; below this, arming the rack takes a good part of the time
_AWG_DELAYS = 16  # each is a wave of its own, and all must fit the AWG's cache
_PATTERN_PAIRS = 256  # of g and e, in the AWG's command table
_NAMES = {"pdh": "PDH", "heterodyne": "Heterodyne", "scissors": "Scissors-phase"}


class Settings(ExperimentSettings):
    condition: Literal["locked", "unlocked", "timing"] = "locked"
    shots: Annotated[Shots, Field(ge=MIN_SHOTS)] = 5000  # of each state
    carrier_power: Power = -42.0
    sideband_power: Power = -45.0
    modulation_frequency: Modulation = 30e6
    awg_delay_max: Delay = 32e-9
    digitizer_delay_max: Delay = 224e-9
    blocks: Points | None = None


def plan(setup: Setup[Settings]) -> Plan:
    settings = setup.settings
    blocks = _block_count(settings)
    pairs = math.ceil(settings.shots / blocks)
    if settings.condition == "timing":
        requests = _with_timing_errors(setup, blocks, pairs)
    else:
        requests = [_request(setup, _pair(setup, setup.config.readout.duration), pairs)] * blocks
    points = [
        Point(_SECTION, {"block": k}, one, {"digitizer_delay": one.digitizer_delay})
        for k, one in enumerate(requests)
    ]
    return Plan((_section(setup, blocks, pairs),), points)


def analyze(run: StoredRun, setup: Setup[Settings]) -> Analysis:
    shots = xr.concat(run.each_point(), "shot")
    segments = run.summary()["segment"].values
    shots["block"] = ("shot", np.repeat(segments, shots.sizes["shot"] // segments.size))
    warnings = []
    if setup.settings.condition == "locked" and "carrier" in shots and np.ptp(segments):
        shots = rejoin(shots)
        warnings.append(
            "The generators' phase jumped where the run was taken up again. For heterodyne "
            "readout, each later part was turned back by its sidebands' mean phase."
        )
    analysis = analyze_readout(shots)
    return replace(analysis, warnings=warnings + analysis.warnings)


def plot(analysis: Analysis) -> "Figure":
    from pdhqubit._figures._readout import plot_readout

    return plot_readout(analysis, unit="V")


def _block_count(settings: Settings) -> int:
    if settings.blocks is not None:
        return min(settings.blocks, settings.shots)
    usual = min(max(settings.shots // _SMALLEST_BLOCK, 2), _USUAL_BLOCKS)
    least = _TIMING_BLOCKS if settings.condition == "timing" else usual
    # Blocks are equal, so take the count that overshoots the shots least.
    counts = range(min(least, settings.shots), 2 * least + 1)
    return min(counts, key=lambda count: -settings.shots % count)


def _pair(setup: Setup[Settings], duration: float, **options: float) -> list[Shot]:
    """A shot in g and one in e."""
    settings = setup.settings
    _, qubit = setup.config.qubit(settings.qubit)
    carrier = Tone(qubit.carrier, settings.carrier_power)
    probe = three_tones(setup, carrier, settings.modulation_frequency, settings.sideband_power)
    return [prepared_shot(qubit, state, probe, duration, **options) for state in (0, 1)]


def _request(setup: Setup[Settings], shots: list[Shot], repeats: int, delay: float = 0) -> Request:
    _, qubit = setup.config.qubit(setup.settings.qubit)
    locked = setup.settings.condition == "locked"
    return request(
        setup.config, shots, repeats, qubit.carrier, locked=locked, digitizer_delay=delay
    )


def _with_timing_errors(setup: Setup[Settings], blocks: int, pairs: int) -> list[Request]:
    """A new AWG delay in each shot and a new digitizer delay in each block.

    Both are fixed sets, shuffled: g and e then see the same errors, and every block plays the
    same waves in another order.
    """
    settings, random = setup.settings, setup.random()
    # The shortest pattern that holds every delay and fills a block, since it is compiled for each.
    lengths = range(min(pairs, _AWG_DELAYS), _PATTERN_PAIRS + 1)
    pattern = min(lengths, key=lambda length: -pairs % length)
    repeats = math.ceil(pairs / pattern)
    longest = math.floor(round(settings.awg_delay_max * AWG_RATE, 6))
    delays = np.linspace(longest, 0, min(_AWG_DELAYS, pattern)).round() / AWG_RATE
    # The longer pulse keeps the latest window inside it.
    duration = setup.config.readout.duration + settings.digitizer_delay_max
    kinds = [_pair(setup, duration, delay=delay, awg_delay=delay) for delay in delays.tolist()]
    requests = []
    for delay in random.permutation(np.linspace(0, settings.digitizer_delay_max, blocks)):
        order = random.permuted(np.tile(np.arange(pattern) % len(kinds), (2, 1)), axis=1)
        shots = [kinds[kind][state] for both in order.T for state, kind in enumerate(both)]
        requests.append(_request(setup, shots, repeats, float(delay)))
    return requests


def _section(setup: Setup[Settings], blocks: int, pairs: int) -> Section:
    square_law = setup.wiring.square_law
    methods = ["pdh"] if square_law else list(_NAMES)
    scored = methods if pairs >= MIN_SHOTS else []
    columns = [Column(f"fidelity_{m}", f"{_NAMES[m]} fidelity in the block") for m in scored]
    for state in "ge":
        unit = "V" if square_law else "V²"
        columns.append(Column(f"pdh_{state}", f"Mean PDH signal in {state}", unit, complex=True))
        if not square_law:
            columns.append(
                Column(f"carrier_{state}", f"Mean carrier in {state}", "V", complex=True)
            )
    columns.append(Column("digitizer_delay", "Digitizer delay", "s"))
    return Section(
        _SECTION,
        (Axis("block", "Block of shots", "", blocks),),
        tuple(columns),
        partial(_summarize, scored),
        histograms=("pdh",) if square_law else ("carrier", "pdh"),
    )


def _summarize(scored: list[str], shots: xr.Dataset, *_: object) -> dict[str, complex]:
    signals, prepared = readout_signals(shots), shots["prepared"].values
    summary: dict[str, complex] = {
        f"fidelity_{m}": discriminate(signals[m], prepared, circular=m == "scissors").fidelity
        for m in scored
    }
    for name, method in (("pdh", "pdh"), ("carrier", "heterodyne")):
        for number, state in enumerate("ge" if method in signals else ""):
            summary[f"{name}_{state}"] = signals[method][prepared == number].mean()
    return summary
