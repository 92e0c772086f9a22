"""What PDH is for: T1 and T2 for hours with the generator unlocked, beside heterodyne readout."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import curve_fit

import pdhqubit
from pdhqubit import PulseSequence

LAB = Path(__file__).resolve().parents[1]
STATION = LAB / "stations" / "simulated.yaml"  # at the fridge: fridge.yaml
CONFIG = LAB / "config" / "q1.yaml"
DATABASE = LAB / "pdhqubit.db"
ROUNDS, INTERVAL = 13, 1200  # four hours
DELAYS = np.linspace(0, 1, 13) ** 2 * 60e-6
ECHO_SHARE = 0.25  # T2 is the shorter, so the echo waits only this share of each delay


def t1_or_echo(echo, delay):
    if not echo:
        return PulseSequence().x180().wait(delay).measure()
    half = ECHO_SHARE * delay / 2
    return PulseSequence().x90().wait(half).x180().wait(half).x90(phase=np.pi).measure()


def lifetime(data):
    """In µs, with its error. Both are NaN if there is no population to fit."""
    if data.population.isnull().any():
        return np.nan, np.nan
    end, share = (0.5, ECHO_SHARE) if data.echo else (0.0, 1.0)
    best, covariance = curve_fit(
        lambda t, tau, size: end + size * np.exp(-t / tau),
        share * data.delay.values * 1e6, data.population.values, (10, 1 - end),
        data.population_err.values, absolute_sigma=True,
    )  # fmt: skip
    return best[0], np.sqrt(covariance[0, 0])


t1_or_echo(1, 10e-6).plot(CONFIG).savefig(LAB / "coherence-sequence.png")
with pdhqubit.open_station(STATION) as station:
    run = pdhqubit.sweep(
        t1_or_echo, station, CONFIG, db=DATABASE, over={"echo": [0, 1], "delay": DELAYS},
        shots=1000, condition="unlocked", rounds=ROUNDS, interval=INTERVAL,
    )  # fmt: skip

figure = Figure((9, 5.2), layout="constrained")
panels = figure.subplots(2, 2, sharex="row", sharey="row")
hours, first = np.arange(ROUNDS) * INTERVAL / 3600, [run.shots(k) for k in (0, len(DELAYS) - 1)]
for (clouds, history), readout in zip(panels.T, ("pdh", "heterodyne"), strict=True):
    for shots, label in zip(first, ("after a pi pulse", "after it has decayed"), strict=True):
        pdh = pdhqubit.pdh_signal(shots.lower, shots.carrier, shots.upper)
        signal = np.asarray(pdh if readout == "pdh" else shots.carrier)
        signal = signal / np.median(np.abs(signal))
        clouds.plot(signal.real, signal.imag, ".", ms=3, alpha=0.5, label=label)
    populations = run.populations(readout)
    for echo, label, colour in ((0, "$T_1$", "C2"), (1, "Echo $T_2$", "C4")):
        rounds = [lifetime(populations.sel(echo=echo, round=k)) for k in range(ROUNDS)]
        history.errorbar(hours, *np.transpose(rounds), fmt="o", c=colour, label=label)
        print(readout, label, np.round(np.transpose(rounds)[0], 1), "µs")
    if populations.attrs["warnings"]:
        lost = int(populations.population.isnull().any(["echo", "delay"]).sum())
        words = f"No population in {lost} of {ROUNDS} rounds"
        history.text(0.5, 0.5, words, ha="center", transform=history.transAxes)
    title = "PDH readout" if readout == "pdh" else "Heterodyne readout of the same shots"
    clouds.set(
        title=title,
        xlabel="I (scaled)",
        ylabel="Q (scaled)",
        aspect="equal",
        xlim=(-5, 5),
        ylim=(-2.5, 2.5),
    )
    history.set(xlabel="Time (h)", ylabel="Lifetime (µs)", ylim=(0, 30))
panels[0, 1].legend(markerscale=3, fontsize="small", loc="upper right")
panels[1, 0].legend(ncols=2, loc="center")
figure.suptitle("Generator unlocked" + " (simulated)" * run.simulated)
figure.savefig(LAB / f"coherence-{run.run_id}.png", dpi=110)
