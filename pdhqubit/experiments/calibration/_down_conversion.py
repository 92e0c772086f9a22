"""The down-conversion mixer: which way round its I and Q are, and the image that it adds."""

import cmath
import math

import numpy as np

from pdhqubit._errors import InputError
from pdhqubit.analysis import Analysis, Estimate, caption, magnitude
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
from pdhqubit.experiments.calibration._shared._tuning import whole_megahertz
from pdhqubit.storage import Axis, Column, StoredRun

Settings = NullingSettings
_STEP = 0.1
_AXES = (
    Axis("image_real", "Image taken out, real part", "", len(TRIALS)),
    Axis("image_imaginary", "Image taken out, imaginary part", "", len(TRIALS)),
)
_COLUMNS = (Column("mirror_size", "Mirror image", "V"), Column("tone_size", "Tone", "V"))


def plan(setup: Setup[Settings]) -> Plan:
    require_heterodyne(setup, "down-conversion")
    if not setup.wiring.paired:
        raise InputError(
            "down-conversion: one digitizer channel has no I and Q to balance. Leave this step out."
        )
    recorded = (("tone", 0.0), ("mirror", -2 * whole_megahertz(setup.wiring)))
    points = []
    for image in (_STEP * complex(x, y) for x in TRIALS for y in TRIALS):
        angle = math.degrees(cmath.phase(image))
        trial = trial_request(
            setup, 0.0, recorded, down_image_ratio=abs(image), down_image_phase=angle
        )
        at = {"image_real": image.real, "image_imaginary": image.imag}
        points.append(Point("trials", at, trial))
    return Plan((Section("trials", _AXES, _COLUMNS, mean_tones),), points)


def analyze(run: StoredRun, setup: Setup[Settings]) -> Analysis:
    sweep = Sweep.read(run, "trials")
    trial = sweep["image_real"] + 1j * sweep["image_imaginary"]
    tone, mirror = (sweep.means(name=name) for name in ("tone", "mirror"))
    flipped = bool(np.abs(mirror.mean).sum() > np.abs(tone.mean).sum())
    weak = tone if flipped else mirror
    # The correction divides by this to keep the tone's size.
    size = magnitude(weak.mean, weak.sigma) * (1 - np.abs(trial) ** 2)
    fit = fit_null(trial, size, weak.sigma)
    # Swapping I and Q turns an image m into -conj(m).
    image = complex(fit["x"].value * (-1 if flipped else 1), fit["y"].value)
    error = math.hypot(fit["x"].error, fit["y"].error) / math.sqrt(2)
    ratio = Estimate(abs(image), error)
    phase = Estimate(math.degrees(cmath.phase(image)), math.degrees(error / max(abs(image), error)))
    mirrored = setup.config.mixers.mirrored != flipped
    title = caption("Down-conversion image", ratio, "%", 0.01)
    return conclude(
        setup,
        {"mirrored": mirrored, "image_ratio": ratio, "image_phase_deg": phase},
        {
            "mixers.mirrored": mirrored,
            "mixers.down_image_ratio": ratio,
            "mixers.down_image_phase": phase,
        },
        [null_panel(title, "Image", fit, trial, size, weak.sigma)],
        fit.problem,
        "Check both cables from the mixer to the card. Run time-of-flight and resonator first.",
    )


EXPERIMENT = Experiment(
    "down-conversion", Settings, plan, analyze, description=__doc__, calibrates=True
)
