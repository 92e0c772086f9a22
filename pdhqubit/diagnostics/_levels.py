"""The laws of level on which the powers and the safety limits rest."""

import math
from typing import Any

from pdhqubit.diagnostics._bench import THREE, WEAKER, Bench, Recording
from pdhqubit.diagnostics._tones import Tones
from pdhqubit.diagnostics._verdict import Verdict, failed, ok, skipped
from pdhqubit.rig import digitizer_volts

_LEVEL_STEP = 3.0  # dB
_TOLERANCE = 1.0  # dB, beyond what noise explains
_FAINT = 20.0  # dB under the station's gain


def linearity(bench: Bench, weaker: Recording, tones: Tones) -> Verdict:
    """Output should follow the level plus 20 log10 of the IQ amplitude."""
    generator = bench.roles.readout
    steps = {"IQ amplitude": (WEAKER, weaker)}
    level = bench.levels.readout - _LEVEL_STEP  # downwards, so that no limit can be passed
    if _can_set(generator.power, level):
        steps["level"] = (_LEVEL_STEP, bench.record(changes={"readout": {"power": level}}))
    order = 2 if bench.roles.wiring.square_law else 1
    seen = []
    for name, (step, recording) in steps.items():
        usual, lowered = (
            _decibels(*tones.carrier()),
            _decibels(*tones.carrier(recording.spectrum(THREE))),
        )
        fall, error = (usual[0] - lowered[0]) / order, math.hypot(usual[1], lowered[1]) / order
        if _TOLERANCE + 4 * error > step:
            return skipped("the tones are too weak to judge. Raise their powers in the config")
        seen.append(f"{step:g} dB less {name} gives {fall:.1f} dB less")
        if abs(fall - step) > _TOLERANCE + 4 * error:
            return failed(
                f"{seen[-1]}. Look for a compressed amplifier or mixer, and check the power of "
                f"{generator.name} with a meter."
            )
    return ok("; ".join(seen))


def gain(bench: Bench, tones: Tones) -> Verdict:
    """The limit on the digitizer's input is only as good as the station's `output_gain`."""
    wiring, power = bench.roles.wiring, bench.carrier.power
    expected = digitizer_volts(power, wiring)
    if wiring.square_law:  # two sidebands beat with the carrier, each as twice their product
        expected = 4 * digitizer_volts((power + bench.setup.settings.sideband_power) / 2, wiring)
    measured, error = _decibels(*tones.carrier())
    excess = measured - 20 * math.log10(expected)
    detail = f"{wiring.output_gain + excess:.1f} dB from the fridge's input to the digitizer"
    if excess > _TOLERANCE + 4 * error:
        return failed(
            f"{detail}, and the limits count on {wiring.output_gain:g} dB at most. Correct "
            "rig.output_gain or rig.readout_attenuation."
        )
    faint = f"The gain is {-excess:.0f} dB under rig.output_gain. Is the JPA on?"
    return ok(detail, faint if excess < -_FAINT else None)


def _can_set(power: Any, level: float) -> bool:
    try:
        power.validate(level)
    except ValueError:
        return False
    return True


def _decibels(power: float, error: float) -> tuple[float, float]:
    power = max(power, error)
    return 10 * math.log10(power), 10 / math.log(10) * error / power
