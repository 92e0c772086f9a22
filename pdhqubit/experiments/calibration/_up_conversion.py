"""The readout generator's modulator: the settings that null its carrier leakage and its image."""

import math
from dataclasses import dataclass

import numpy as np

from pdhqubit.analysis import Analysis, Estimate, magnitude
from pdhqubit.engine import Experiment, Plan, Point, Section, Setup
from pdhqubit.experiments._shared._needs import require_heterodyne
from pdhqubit.experiments.calibration._fits._lines import fit_null
from pdhqubit.experiments.calibration._shared._calibration import conclude
from pdhqubit.experiments.calibration._shared._means import Sweep, mean_tones
from pdhqubit.experiments.calibration._shared._nulling import (
    TRIALS,
    NullingSettings,
    null_panel,
    trial_request,
)
from pdhqubit.experiments.calibration._shared._tuning import side_offset
from pdhqubit.plots import Panel
from pdhqubit.storage import Axis, Column, StoredRun

Settings = NullingSettings


@dataclass(frozen=True)
class _Correction:
    name: str  # in the config's `mixers`
    result: str
    label: str
    unit: str
    step: float
    spur: float  # that one unit of it makes, as a share of full scale or of the tone

    @property
    def axis(self) -> Axis:
        return Axis(self.name, self.label, self.unit, len(TRIALS))


_CORRECTIONS = {
    "leakage": (
        _Correction("leakage_i", "leakage_i_percent", "Offset of I", "%", 3.0, 0.01),
        _Correction("leakage_q", "leakage_q_percent", "Offset of Q", "%", 3.0, 0.01),
    ),
    "image": (
        _Correction("up_gain_imbalance", "gain_imbalance_db", "Gain", "dB", 0.6, math.log(10) / 40),
        _Correction(
            "up_quadrature_error", "quadrature_error_deg", "Angle", "deg", 4.0, math.pi / 360
        ),
    ),
}


def plan(setup: Setup[Settings]) -> Plan:
    require_heterodyne(setup, "up-conversion")
    offset = side_offset(setup.wiring)
    recorded = (("tone", offset), ("leakage", 0.0), ("image", -offset))
    sections, points = [], []
    for spur, (first, second) in _CORRECTIONS.items():
        columns = (Column(f"{spur}_size", spur.capitalize(), "V"), Column("tone_size", "Tone", "V"))
        sections.append(Section(spur, (first.axis, second.axis), columns, mean_tones))
        for x, y in ((x, y) for x in TRIALS for y in TRIALS):
            at = {first.name: x * first.step, second.name: y * second.step}
            points.append(Point(spur, at, trial_request(setup, offset, recorded, **at)))
    return Plan(tuple(sections), points)


def analyze(run: StoredRun, setup: Setup[Settings]) -> Analysis:
    found: dict[_Correction, Estimate] = {}
    panels, problems = [], []
    for spur in _CORRECTIONS:
        estimates, panel, problem = _null(run, spur)
        found |= estimates
        panels += [panel] if run.count(spur) else []
        problems += [f"{problem} on the {spur}"] if problem else []
    cure = "Check both cables from the AWG to the readout generator, or raise power or shots."
    leakage = Sweep.read(run, "leakage")
    tone, image = (leakage.means(name=name) for name in ("tone", "image"))
    if np.abs(image.mean).mean() > 3 * np.abs(tone.mean).mean() + 5 * image.sigma.mean():
        problems = ["the tone comes out on the wrong side of the generator"]
        cure = "Swap the I and Q cables from the AWG to the readout generator."
    return conclude(
        setup,
        {correction.result: estimate for correction, estimate in found.items()},
        {f"mixers.{correction.name}": estimate for correction, estimate in found.items()},
        panels,
        problems[0] if problems else None,
        cure,
    )


def _null(run: StoredRun, spur: str) -> tuple[dict[_Correction, Estimate], Panel, str | None]:
    corrections, sweep = _CORRECTIONS[spur], Sweep.read(run, spur)
    means = sweep.means(name=spur)
    x, y = (sweep[correction.name] * correction.spur for correction in corrections)
    trial, size = x + 1j * y, magnitude(means.mean, means.sigma)
    fit = fit_null(trial, size, means.sigma)
    found = {
        correction: Estimate(fit[part].value / correction.spur, fit[part].error / correction.spur)
        for correction, part in zip(corrections, "xy", strict=True)
    }
    values = ", ".join(f"{e.value:.2f} {correction.unit}" for correction, e in found.items())
    title = f"{spur.capitalize()} null: {'not found' if fit.problem else values}"
    return found, null_panel(title, spur.capitalize(), fit, trial, size, means.sigma), fit.problem


EXPERIMENT = Experiment(
    "up-conversion", Settings, plan, analyze, description=__doc__, calibrates=True
)
