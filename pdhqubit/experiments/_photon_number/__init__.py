"""Photons for a dBm, and the quantum efficiency, from what a weak probe does to a Ramsey fringe."""

import math
from collections.abc import Generator, Sequence
from functools import partial
from typing import Annotated

import numpy as np
import xarray as xr
from pydantic import Field

from pdhqubit.config import Shots, Unit, Whole
from pdhqubit.engine import (
    NUMBER,
    Experiment,
    ExperimentSettings,
    Plan,
    Point,
    Section,
    Setup,
    Stages,
)
from pdhqubit.experiments._photon_number._analysis import analyze
from pdhqubit.experiments._photon_number._fit import Calibration, Model, fit_everything, fit_spectra
from pdhqubit.experiments._photon_number._pulses import (
    clearest_carrier,
    ramsey_point,
    readout_point,
    spectrum_point,
)
from pdhqubit.experiments._shared._needs import require_heterodyne
from pdhqubit.pulses import Tone
from pdhqubit.storage import Axis, Column, StoredRun

_FIRST_POWER = -85.0  # dBm; gentle even with 30 dB less loss than the paper's line
_SEPARATION = 3.0  # of g and e, in standard deviations. More would add photons, and little else
_BRIGHT = 30.0  # a tone so far above the noise that shows no qubit will show none when stronger
# Dephasing exponents of the probes. The first are for η = 1, and so reach down to η = 0.001.
_FIRST_SWEEP = 1.5 / 2.0 ** np.arange(12)[::-1]
_LATER_SWEEPS = np.geomspace(0.4, 2.0, 8)


class Settings(ExperimentSettings):
    shots: Annotated[Shots, Field(ge=50, le=20_000)] = 1000  # of each sequence in a point
    precision: Annotated[float, Unit("", 0.005, 0.5)] = 0.025  # of the efficiency, relative
    rounds: Annotated[Whole, Field(ge=0, le=100)] = 12  # the most, after the first sweep


def plan(setup: Setup[Settings]) -> Plan:
    require_heterodyne(setup, "photon-number")
    low, qubit = _FIRST_POWER, setup.qubit
    power = Column("power", "Readout power", "dBm")
    ramsey = Section(
        "ramsey",
        (Axis("power", "Probe power", "dBm", None),),
        (
            Column("contrast", "Ramsey contrast, over that without a probe"),
            Column("phase", "Ramsey phase, less that without a probe", "rad"),
            Column("fringe", "Fringe with the probe", "", True),
            Column("dark", "Fringe without the probe", "", True),
            Column("fringe_err", "Standard error of each quadrature"),
            Column("probe_frequency", "Probe frequency", "Hz"),
            Column("readout_power", power.label, power.unit),
        ),
        _fringes,
        like=ramsey_point(setup, Tone(qubit.carrier, low), Tone(qubit.carrier, low)).request,
    )
    readout = Section(
        "readout",
        (Axis("power", power.label, power.unit, None),),
        (Column("separation", "Separation of g and e, in σ"), Column("size", "Tone, in σ")),
        _separation,
    )
    like = spectrum_point(setup, qubit, low).request
    return Plan(
        (ramsey, readout, Section("spectrum", (NUMBER,), (power,), like=like)),
        [readout_point(setup, low)],
        stages=partial(_stages, setup),
        expected={"readout": 5, "spectrum": 4, "ramsey": 12 + 8 * min(setup.settings.rounds, 5)},
    )


def _stages(setup: Setup[Settings], run: StoredRun) -> Stages:
    run, power = yield from _find_power(setup, run)
    run = yield [spectrum_point(setup, setup.qubit, power - 2)]
    found = fit_spectra(Model.of(run, setup.qubit))
    if found.problem:
        return
    readout, probe = _readout_tone(setup, found), _probe_frequency(found)
    for done in range(setup.settings.rounds + 1):
        # A phase of many turns would be as hard to follow as a contrast that has gone.
        unit = found.model.exponent(found.best, probe)
        exponents = (_LATER_SWEEPS if done else _FIRST_SWEEP) / max(-unit.real, abs(unit.imag) / 10)
        powers = np.round(10 * np.log10(exponents)).clip(-150, _ceiling(setup)).tolist()
        points = [ramsey_point(setup, Tone(probe, power), readout) for power in powers]
        if done % 2 == 0:
            points.append(spectrum_point(setup, found.model.qubit(found.best), readout.power - 2))
        run = yield points
        found = fit_everything(Model.of(run, setup.qubit))
        if found.problem:
            return
        efficiency = found.efficiency()
        if efficiency.error < setup.settings.precision * efficiency.value:
            return


def _find_power(
    setup: Setup, run: StoredRun
) -> Generator[Sequence[Point], StoredRun, tuple[StoredRun, float]]:
    """Raise the power, by no more than the noise could hide, until g and e part."""
    while True:
        last = run.summary("readout").isel(index=-1)
        power, most = (
            float(last["power"]),
            float(last["separation"]) + 3 / setup.settings.shots**0.5,
        )
        step = min(20 * math.log10(_SEPARATION / most), 12, _ceiling(setup) - power)
        if not step > 3 or last["size"] > _BRIGHT:
            return run, round(power + min(step, 0), 1)
        run = yield [readout_point(setup, round(power + step, 1))]


def _probe_frequency(found: Calibration) -> float:
    """Midway, unless the phase is too small there to check the dephasing; then towards g and on."""
    qubit = found.model.qubit(found.best)
    step = math.copysign(max(abs(qubit.dispersive_shift), qubit.linewidth), qubit.dispersive_shift)
    for place in np.arange(0, 1.5, 0.125):
        frequency = round(qubit.resonator_frequency + qubit.dispersive_shift / 2 - place * step, -2)
        exponent = found.model.exponent(found.best, frequency)
        if abs(exponent.imag) > 0.5 * abs(exponent.real):
            break
    return float(frequency)


def _readout_tone(setup: Setup, found: Calibration) -> Tone:
    carrier = clearest_carrier(found.model.qubit(found.best))
    model, detuning = found.model, np.array(carrier - setup.qubit.resonator_frequency)
    g, e = (model.transmission(found.best, detuning, share) for share in (0, found.best.flipped))
    power = 20 * math.log10(_SEPARATION / (abs(e - g) * model.signal_to_noise(found.best)))
    return Tone(carrier, round(float(np.clip(power, -130, _ceiling(setup))), 1))


def _ceiling(setup: Setup) -> float:
    return math.floor(setup.wiring.strongest_recorded_power(setup.config.mixers)) - 1


def _separation(shots: xr.Dataset, *_: object) -> dict[str, float]:
    g, e = shots["carrier"].values.reshape(-1, 2).T
    sigma = g.std() / math.sqrt(2) + 1e-12
    return {"separation": abs(e.mean() - g.mean()) / sigma, "size": abs(g.mean()) / sigma}


def _fringes(shots: xr.Dataset, *_: object) -> dict[str, complex]:
    tones = shots["carrier"].values.reshape(-1, 10).astype(complex)
    g, e = tones[:, :2].mean(axis=0)
    populations = ((tones[:, 2:] - g) / (e - g + 1e-30)).real
    fringe, dark = populations.mean(axis=0).reshape(2, 4) @ 1j ** np.arange(4)
    error = math.sqrt(2 * populations.var(axis=0, ddof=1).mean() / len(tones))
    ratio = {"contrast": abs(fringe / dark), "phase": np.angle(fringe / dark)}
    return ratio | {"fringe": fringe, "dark": dark, "fringe_err": error}


EXPERIMENT = Experiment(
    "photon-number", Settings, plan, analyze, description=__doc__, calibrates=True
)
