"""Repeated readout with the three-tone pulse: what it does to the qubit, and how much leaks.

Two readouts in a row give the transition matrix. A long chain of readouts and pi pulses gives the
leakage out of g and e, since a leaked qubit ignores the pi pulses.
"""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Annotated, Any, Literal

import numpy as np
import xarray as xr
from pydantic import Field

from pdhqubit.analysis import (
    MIN_SHOTS,
    Analysis,
    Estimate,
    Leakage,
    analyze_two_readouts,
    discriminate,
    peak_photons,
    plain,
)
from pdhqubit.config import Config, Modulation, Power, Qubit, Shots, Whole
from pdhqubit.engine import Experiment, ExperimentSettings, Plan, Point, Section, Setup
from pdhqubit.experiments._shared._chain import (
    READOUT_KEYS,
    chain_request,
    read_chain,
    readout_defaults,
    rest_time,
    round_time,
)
from pdhqubit.experiments._shared._pdh import pdh_of, pdh_unit
from pdhqubit.experiments._shared._preparation import prepare
from pdhqubit.pulses import SETTLING, PulseSequence
from pdhqubit.storage import Axis, Column, StoredRun

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PAIRS, _CHAIN = "pairs", "chain"
_PAIRS_A_BLOCK, _ROUNDS_A_BLOCK = 2500, 50_000
_USEFUL_BOUND = 1e-3
_LONGEST_RUN = 10  # of ignored pi pulses, in the figure


class Settings(ExperimentSettings):
    condition: Literal["locked", "unlocked"] = "locked"
    shots: Annotated[Shots, Field(ge=MIN_SHOTS)] = 5000  # of each state, read twice
    rounds: Annotated[Whole, Field(ge=2000, le=5_000_000)] = 400_000  # of the chain
    carrier_power: Power = -42.0
    sideband_power: Power = -45.0
    modulation_frequency: Modulation = 30e6

    @classmethod
    def defaults_from(cls, config: Config, qubit: Qubit) -> dict[str, float]:
        return readout_defaults(config, qubit)


def plan(setup: Setup[Settings]) -> Plan:
    settings, locked = setup.settings, setup.settings.condition == "locked"
    herald = _readout(setup, "herald").wait(rest_time(setup))
    twice = _readout(setup, "first").wait(rest_time(setup)) + _readout(setup, "second")
    pairs = [(herald + prepare(setup, bool(k)) + twice).label(prepared=k) for k in (0, 1)]
    counts = {
        _PAIRS: math.ceil(settings.shots / _PAIRS_A_BLOCK),
        _CHAIN: math.ceil(settings.rounds / _ROUNDS_A_BLOCK),
    }
    rounds = math.ceil(settings.rounds / counts[_CHAIN])
    requests = {
        _PAIRS: setup.request(pairs, math.ceil(settings.shots / counts[_PAIRS]), locked=locked),
        _CHAIN: chain_request(setup, _readout(setup), rounds, locked=locked),
    }
    blocks = {name: (Axis("block", "Block of shots", "", n),) for name, n in counts.items()}
    qnd = Column("qnd_fidelity", "QND fidelity in the block")
    mean = Column("pdh", "Mean PDH signal", pdh_unit(setup), complex=True)
    sections = (
        Section(_PAIRS, blocks[_PAIRS], (qnd,), _summarize_pairs, histograms=("first_pdh",)),
        Section(_CHAIN, blocks[_CHAIN], (mean,), lambda shots, *_: {"pdh": pdh_of(shots).mean()}),
    )
    points = [Point(s, {"block": k}, requests[s]) for s, n in counts.items() for k in range(n)]
    return Plan(sections, points)


def analyze(run: StoredRun, setup: Setup[Settings]) -> Analysis:
    pairs, period = _read_pairs(run.each_point(_PAIRS)), round_time(setup)
    chain = read_chain(run.each_point(_CHAIN), setup.qubit.t1, period)
    interval = setup.config.readout.duration + rest_time(setup) + SETTLING
    results = pairs.results | _leakage(chain, period)
    results["readout_interval_s"], results["round_time_s"] = interval, period
    results["qnd_fidelity_from_t1"] = (1 + math.exp(-interval / setup.qubit.t1)) / 2
    pulse = setup.request(_readout(setup), 1).shots[0].readout[0]
    if (photons := peak_photons(setup.qubit, pulse.tones, pulse.duration, pulse.edge)) is not None:
        results["peak_photons"] = photons
    warnings = pairs.warnings + _leakage_warnings(chain, run.count(_CHAIN))
    return Analysis(plain(results), warnings, chain.ignored_flips(_LONGEST_RUN) if chain else ())


def plot(analysis: Analysis) -> "Figure":
    from pdhqubit.plots import plot_two_readouts

    return plot_two_readouts(analysis, analysis.details)


def _readout(setup: Setup[Settings], name: str | None = None) -> PulseSequence:
    return PulseSequence().measure(name, **setup.settings.model_dump(include=set(READOUT_KEYS)))


def _read_pairs(points: Iterable[xr.Dataset]) -> Analysis:
    """One boundary serves all three readouts. Shots that the herald finds in e are dropped."""
    shots = xr.concat(points, "shot")
    prepared = shots["prepared"].values
    signals = [pdh_of(shots, f"{name}_") for name in ("herald", "first", "second")]
    boundary = discriminate(signals[1], prepared).boundary
    herald, first, second = map(boundary.excited, signals)
    analysis = analyze_two_readouts(prepared[~herald], first[~herald], second[~herald])
    kept = float(np.mean(~herald))
    error = math.sqrt(kept * (1 - kept) / herald.size)
    results = analysis.results | {"heralded_share": kept, "heralded_share_err": error}
    return Analysis(results, analysis.warnings)


def _summarize_pairs(shots: xr.Dataset, *_: object) -> dict[str, float]:
    fidelity = _read_pairs([shots]).results["qnd_fidelity"]
    return {"qnd_fidelity": math.nan if fidelity is None else fidelity}


def _leakage(chain: Leakage | None, period: float) -> dict[str, Any]:
    rate = chain.rate_with_margin if chain else Estimate()
    rounds = chain.lifetime if chain and chain.resolved else Estimate()
    return {
        "leakage_per_readout": rate.value,
        "leakage_per_readout_err": rate.error,
        "leakage_upper_bound": chain and chain.upper_bound,
        "leakage_resolved": bool(chain and chain.resolved),
        "leaked_lifetime_s": rounds.value * period,
        "leaked_lifetime_s_err": rounds.error * period,
    }


def _leakage_warnings(chain: Leakage | None, blocks: int) -> list[str]:
    if chain is None and blocks:
        return [
            "No leakage rate: the pi pulses do not show in the chain of readouts. Either nearly "
            "every readout ionises the qubit, or it is too weak to read it, or the pi pulse is "
            "wrong. Compare a lower power, and run tune-up."
        ]
    if chain is None:
        return ["No leakage rate: the run stopped before its chain of readouts."]
    if not chain.resolved and chain.upper_bound > _USEFUL_BOUND:
        return [
            f"No leakage is resolved, but up to {100 * chain.upper_bound:.2g} % could be hidden. "
            "Raise the setting rounds."
        ]
    return []


EXPERIMENT = Experiment("qnd", Settings, plan, analyze, plot, description=__doc__)
