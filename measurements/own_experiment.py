"""A whole experiment of a lab's own: the error of the pi pulse, amplified by repeating it.

Run it as a script, or with `pdhqubit run measurements/own_experiment.py --station F --config F`.
"""

from pathlib import Path
from typing import Annotated

import numpy as np
from matplotlib.figure import Figure
from pydantic import Field
from scipy.optimize import curve_fit

import pdhqubit
from pdhqubit import PulseSequence
from pdhqubit.analysis import Analysis
from pdhqubit.engine import SweepSettings, read_populations, sweep_plan


class Settings(SweepSettings):  # which has shots, readout, condition and qubit
    most_pairs: Annotated[int, Field(ge=4, le=100)] = 10


def train(pairs):
    """From the equator, each pair of perfect pi pulses would change nothing."""
    sequence = PulseSequence().x90()
    for _ in range(2 * pairs):
        sequence = sequence.x180()
    return sequence.measure()


def plan(setup):
    return sweep_plan(setup, train, {"pairs": range(setup.settings.most_pairs + 1)})


def model(pairs, excess, rate):
    return 0.5 + 0.5 * np.exp(-rate * pairs) * np.sin(np.pi * excess * (2 * pairs + 0.5))


def analyze(run, setup):
    data = read_populations(run).dropna("index")
    results, warnings = {"excess": None, "excess_err": None}, data.attrs["warnings"]
    if data.sizes["index"] < 4:
        return Analysis(results, [*warnings, "There are too few points to fit."])
    pairs, population = data.pairs.values, data.population.values
    # The qubit's decay is left free, within what any usable qubit does.
    best, covariance = curve_fit(
        model, pairs, population, (0.001, 0.05), data.population_err.values, absolute_sigma=True,
        bounds=((-0.2, 0), (0.2, 0.3)),
    )  # fmt: skip
    misfit = np.mean(((model(pairs, *best) - population) / data.population_err.values) ** 2)
    if misfit > 4:
        return Analysis(results, [*warnings, "The fit failed. Run tune-up first."], (data, best))
    results = {"excess": best[0], "excess_err": np.sqrt(covariance[0, 0])}
    return Analysis(results, warnings, details=(data, best))


def plot(analysis):
    data, best = analysis.details
    figure = Figure(layout="constrained")
    axes = figure.subplots()
    axes.errorbar(data.pairs, data.population, data.population_err, fmt="o")
    axes.plot(data.pairs, model(data.pairs, *best), "k")
    axes.set(xlabel="Pairs of pi pulses", ylabel="Population of e")
    return figure


EXPERIMENT = pdhqubit.Experiment("pi-train", Settings, plan, analyze, plot)

if __name__ == "__main__":
    LAB = Path(__file__).resolve().parents[1]
    STATION = LAB / "stations" / "simulated.yaml"  # at the fridge: fridge.yaml
    CONFIG = LAB / "config" / "q1.yaml"
    train(2).plot(CONFIG).savefig(LAB / "pi-train-sequence.png")
    with pdhqubit.open_station(STATION) as station:
        run = pdhqubit.run(EXPERIMENT, station, CONFIG, db=LAB / "pdhqubit.db", shots=1000)
    print(run)
    run.figure().savefig(LAB / f"pi-train-{run.run_id}.png")
