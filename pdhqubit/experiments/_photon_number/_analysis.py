"""The results and the figure."""

import math
from dataclasses import replace

import numpy as np

from pdhqubit.analysis import Analysis, Estimate, caption, peak_photons, written
from pdhqubit.engine import Setup
from pdhqubit.experiments._photon_number._fit import (
    Calibration,
    Model,
    fit_everything,
    loss_from,
)
from pdhqubit.experiments.calibration._shared._calibration import (
    conclude,
    frequency_axis,
    qubit_key,
)
from pdhqubit.plots import Panel, Series
from pdhqubit.pulses import PulseSequence
from pdhqubit.storage import StoredRun

_KEYS = (
    "input_loss_db",
    "quantum_efficiency",
    "bultink_efficiency",
    "readout_photons",
    "dephasing_loss_db",
    "phase_loss_db",
    "dip_depth",
    "resonator_frequency_hz",
    "linewidth_hz",
    "dispersive_shift_hz",
)


def analyze(run: StoredRun, setup: Setup) -> Analysis:
    nothing = dict.fromkeys(_KEYS, Estimate())
    if not run.count("spectrum"):
        return conclude(setup, nothing, {}, [], "there are too few points", "Resume the run.")
    found = fit_everything(Model.of(run, setup.qubit))
    if found.problem:
        problem, _, cure = found.problem.partition(". ")
        cure = f"{cure}." if run.status == "finished" else "Resume the run."
        return conclude(setup, nothing, {}, [_spectrum(found)], problem, cure)
    model, pulse = found.model, setup.request(PulseSequence().measure(), 1).shots[0].readout[0]
    shape = (pulse.tones, pulse.duration, pulse.edge)
    estimates = (
        loss := found.estimate(lambda v: v.loss),
        efficiency := found.efficiency(),
        found.efficiency(lambda v: abs(v.depth)),
        found.estimate(lambda v: peak_photons(model.qubit(v), *shape) or math.nan),
        loss_from(found, 1),
        loss_from(found, 1j),
        depth := found.estimate(lambda v: abs(v.depth)),
        found.estimate(lambda v: model.qubit(v).resonator_frequency),
        found.estimate(lambda v: abs(v.linewidth)),
        found.estimate(lambda v: v.shift),
    )
    quantities = dict(zip(_KEYS, estimates, strict=True))
    changes = {
        qubit_key(setup, "input_loss"): loss,
        qubit_key(setup, "quantum_efficiency"): _at_most_one(efficiency),
        qubit_key(setup, "dip_depth"): _at_most_one(depth),
    }
    panels = [_spectrum(found), *_fringes(found, quantities)]
    analysis = conclude(setup, quantities, changes, panels, None, "Run tune-up, then this again.")
    return replace(analysis, warnings=analysis.warnings + _doubts(setup, quantities))


def _at_most_one(share: Estimate) -> Estimate:
    """Noise may carry a share past 1. One that is far past it is left for the config to refuse."""
    return Estimate(1.0, share.error) if 1 < share.value < 1 + 4 * share.error else share


def _doubts(setup: Setup, quantities: dict[str, Estimate]) -> list[str]:
    doubts, qubit = [], setup.qubit
    one, other = quantities["dephasing_loss_db"], quantities["phase_loss_db"]
    if math.isnan(one.value + other.value):
        doubts.append("The probe's dephasing or its phase is too small to check the other.")
    elif abs(one.value - other.value) > max(0.5, 4 * math.hypot(one.error, other.error)):
        doubts.append(
            f"The dephasing gives a loss of {written(*one)} dB, and the phase {written(*other)} "
            "dB. The dispersive model does not hold well here, so trust the result no further."
        )
    for key, size in (
        ("resonator_frequency", qubit.linewidth),
        ("linewidth", qubit.linewidth),
        ("dispersive_shift", abs(qubit.dispersive_shift)),
    ):
        measured = quantities[f"{key}_hz"]
        if abs(measured.value - getattr(qubit, key)) > max(0.1 * size, 4 * measured.error):
            doubts.append(
                f"The config's {key} is not the measured {written(*measured)} Hz. These results "
                "use the measured one, but other experiments will use the config's. Run tune-up."
            )
    efficiency = quantities["quantum_efficiency"]
    if efficiency.error > 2 * setup.settings.precision * efficiency.value:
        doubts.append("The results are less precise than was asked. Raise shots or rounds.")
    return doubts


def _spectrum(found: Calibration) -> Panel:
    model, v, spectrum = found.model, found.best, found.model.spectra[-1]
    origin = model.configured.resonator_frequency
    size = np.abs(spectrum.mean).max() if found.problem else abs(model.scaled(v, spectrum)[0])

    def series(state: int) -> Series:
        def curve(frequency: np.ndarray) -> np.ndarray:
            return np.abs(model.transmission(v, frequency - origin, v.warm + state * v.flipped))

        rows = spectrum.prepared == state
        y, error = np.abs(spectrum.mean[rows]) / size, spectrum.sigma[rows] / size
        label = ("no pulse", "π pulse")[state]
        x = origin + spectrum.detuning[rows]
        return Series(x, y, error, None if found.problem else curve, label)

    depth = Estimate() if found.problem else found.estimate(lambda v: abs(v.depth))
    axes = frequency_axis("Frequency", origin), ("|S21|", 1.0)
    return Panel(caption("Dip depth", depth, ""), *axes, (series(0), series(1)), origin=origin)


def _fringes(found: Calibration, quantities: dict[str, Estimate]) -> list[Panel]:
    """Points of one power are pooled. Those with no contrast left have no phase to show."""
    ramsey = found.model.ramsey
    carrier = float(ramsey["probe_frequency"][-1])
    ramsey = ramsey.isel(index=np.abs(ramsey["probe_frequency"].values - carrier) < 1)
    powers, kind, counts = np.unique(ramsey["power"], return_inverse=True, return_counts=True)
    dark = ramsey["dark"].values.mean()
    ratio = np.array([ramsey["fringe"].values[kind == k].mean() for k in range(len(powers))]) / dark
    error = float(ramsey["fringe_err"].mean()) / abs(dark) / np.sqrt(counts)
    unit = found.model.exponent(found.best, carrier)

    def exponent(power: np.ndarray) -> np.ndarray:
        return unit * 10 ** (power / 10)

    near = np.abs(exponent(powers).real + 4) < 3.99
    clear = near & (np.exp(exponent(powers).real) > 3 * error)
    expected = exponent(powers[clear]).imag
    turned = ratio[clear] if found.handedness == 1 else ratio[clear].conj()
    phase = expected + np.angle(turned * np.exp(-1j * expected))
    x_axis = ("Probe's power (dBm)", 1.0)
    contrast = Series(
        powers[near], abs(ratio[near]), error[near], lambda p: np.exp(exponent(p).real)
    )
    phases = Series(powers[clear], phase, (error / abs(ratio))[clear], lambda p: exponent(p).imag)
    by_dephasing = caption("Loss, from dephasing", quantities["dephasing_loss_db"], "dB")
    by_phase = caption("Loss, from phase", quantities["phase_loss_db"], "dB")
    panels = [
        Panel(by_dephasing, x_axis, ("Relative Ramsey contrast", 1.0), (contrast,)),
        Panel(by_phase, x_axis, ("Qubit's phase (rad)", 1.0), (phases,)),
    ]
    return [panel for panel in panels if panel.series[0].x.size]
