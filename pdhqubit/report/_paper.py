"""The paper's results, to set beside those of a run."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from pdhqubit.analysis import leaves, written
from pdhqubit.engine import Run

FITTED, FOLLOWS, RECOVERED = "fitted", "follows", "input, recovered"
_PREPARATION = f"{FITTED}, by a preparation error"
_SHOT_NOISE = f"{FOLLOWS}, and is shot noise"
_CEILING = f"{FITTED}: the scan's ceiling less a fitted threshold"
Result = tuple[Any, Any]  # a value, and its uncertainty


@dataclass(frozen=True)
class Claim:
    label: str
    here: str
    paper: str
    expected: str  # of the simulated station as it is shipped
    met: bool
    kind: str
    run_id: int

    @property
    def verdict(self) -> str:
        return self.expected if self.met else f"MISSED: {self.expected}"


class _Claims:
    """Writes the claims about one run."""

    def __init__(self, run: Run) -> None:
        self.run = run
        self._results = {name: (value, error) for name, value, error in leaves(run.results)}
        # The paper's sweeps have it off.
        sweep = run.experiment != "precompensation" and run.settings.get("jpa")
        self._sweeps_with_the_jpa = sweep or run.settings.get("sweep_jpa")

    def __getitem__(self, name: str) -> Result:
        return self._results.get(name, (None, None))

    def __call__(
        self,
        label: str,
        result: Result,
        unit: str,
        paper: str,
        within: tuple[float | None, float | None] | None,
        kind: str = FOLLOWS,
        scale: float = 1.0,
        may_be_none: bool = False,
    ) -> Claim:
        """`within` is in the shown unit; None expects no value at all."""
        label += " (JPA on)" if self._sweeps_with_the_jpa else ""
        value, error = (None if x is None else float(x) * scale for x in result)
        here = "none" if value is None else f"{written(value, error)} {unit}".strip()
        if within is None:
            return Claim(label, here, paper, "none", value is None, kind, self.run.run_id)
        low, high = within
        if low is None or high is None:
            expected = f"under {high:.4g}" if low is None else f"over {low:.4g}"
        else:
            expected = f"{low:.7g} to {high:.7g}"
        met = may_be_none
        if value is not None:
            met = (low is None or low <= value) and (high is None or value <= high)
        expected = f"{'none, or ' * may_be_none}{expected} {unit}".strip()
        return Claim(label, here, paper, expected, met, kind, self.run.run_id)


def beside_the_paper(runs: Sequence[Run]) -> list[Claim]:
    """For the finished runs that repeat one of the paper's measurements."""
    return [
        claim
        for run in runs
        if run.status == "finished" and run.experiment in _WRITERS and _as_in_the_paper(run)
        for claim in _WRITERS[run.experiment](_Claims(run))
    ]


def _as_in_the_paper(run: Run) -> bool:
    if run._stored._square_law or "qubits" in run.results:
        return False
    powers = (run.settings.get("carrier_power"), run.settings.get("sideband_power"))
    return run.experiment != "single-shot" or powers == (-42, -45)


def _single_shot(claim: _Claims) -> Iterator[Claim]:
    def fidelity(title: str, method: str, paper: str, *within: Any, kind: str = FOLLOWS) -> Claim:
        name = "PDH" if method == "pdh" else method
        result = claim[f"fidelity.{method}"]
        return claim(f"{title}: {name} fidelity", result, "%", paper, within, kind, scale=100)

    condition = claim.run.settings["condition"]
    if condition == "locked":
        heterodyne = round(100 * (claim["fidelity.heterodyne"][0] or math.nan), 1)
        yield fidelity("Locked", "heterodyne", "86.84 %", 85.3, 88.3, kind=_PREPARATION)
        yield fidelity("Locked", "pdh", "86.44 %", heterodyne - 1.5, heterodyne + 1.5)
    elif condition == "unlocked":
        yield fidelity("Unlocked", "heterodyne", "lost", None, 58)
        yield fidelity("Unlocked", "pdh", "holds", 84, None)
        yield fidelity("Unlocked", "scissors", "holds", 84, None)
    else:
        yield fidelity("Timing errors", "pdh", "lost", None, 70)
        yield fidelity("Timing errors", "scissors", "holds", 83, None)


def _drift(claim: _Claims) -> Iterator[Claim]:
    offset, rms = claim["frequency_offset_hz"], claim["differential_rms_deg"]
    yield claim("Drift: frequency offset", offset, "µHz", "154 µHz", (134, 174), RECOVERED, 1e6)
    yield claim("Drift: differential phase, RMS", rms, "deg", "0.73 deg", (0.2, 0.73), _SHOT_NOISE)


def _error_signal(claim: _Claims) -> Iterator[Claim]:
    title = f"Error signal at {claim.run.settings['modulation_frequency'] / 1e6:g} MHz"
    centre, width = claim["resonator_frequency_hz"], claim["linewidth_hz"]
    around = (6772.49, 6772.51)
    yield claim(f"{title}: resonator", centre, "MHz", "6772.5 MHz", around, RECOVERED, 1e-6)
    yield claim(f"{title}: linewidth", width, "kHz", "594 kHz", (564.3, 623.7), RECOVERED, 1e-3)


def _precompensation(claim: _Claims) -> Iterator[Claim]:
    phase, imbalance = claim["residual_phase_deg"], claim["residual_imbalance"]
    yield claim("Precompensated: phase left", phase, "deg", "opposite", (-1, 1))
    yield claim("Precompensated: imbalance left", imbalance, "%", "equal", (-1, 1), scale=100)


def _timing_sweep(claim: _Claims) -> Iterator[Claim]:
    scissors, noise = claim["scissors_distortion_deg"], claim["scissors_noise_deg"][0] or 0.0
    yield claim("Timing sweep: PDH change", claim["pdh_distortion"], "", "distorted", (0.5, None))
    yield claim("Timing sweep: scissors change", scissors, "deg", "unchanged", (None, 1.5 * noise))


def _sideband_gain(claim: _Claims) -> Iterator[Claim]:
    exponent = claim["amplitude_exponent"]
    yield claim("Sideband gain: exponent", exponent, "", "signal grows", (0.95, 1.05))


def _mist(claim: _Claims) -> Iterator[Claim]:
    three_tones = claim.run.settings.get("probe") == "three-tone"
    return _mist_of_three_tones(claim) if three_tones else _mist_of_one_tone(claim)


def _mist_of_three_tones(claim: _Claims) -> Iterator[Claim]:
    for index, transition in enumerate(claim.run.results["transitions"]):
        if transition["detuning_hz"] == 20e6:
            power = claim[f"transitions[{index}].power_dbm"]
            yield claim("MIST, three tones at 20 MHz", power, "dBm", "not measured", (-18.5, -13.5))
    if (
        claim.run.results["tolerated_from_detuning_hz"] == 20e6
        and 0 in claim.run.settings["detunings"]
    ):
        tolerated = claim["tolerated_sideband_dbc"]
        yield claim(
            "MIST, three tones: sideband tolerated", tolerated, "dBc", "not measured", (19, 26)
        )


def _mist_of_one_tone(claim: _Claims) -> Iterator[Claim]:
    before = None
    for index, transition in enumerate(claim.run.results["transitions"]):
        megahertz = abs(transition["detuning_hz"]) / 1e6
        label, power = f"MIST at {megahertz:g} MHz", claim[f"transitions[{index}].power_dbm"]
        if megahertz == 0:
            yield claim(label, power, "dBm", "-38 dBm", (-40, -36), FITTED)
        elif megahertz == 5:
            yield claim(label, power, "dBm", "rising", (-24, -12))
        elif megahertz < 5 and before is not None:
            yield claim(label, power, "dBm", "rising", (before, None))
        elif megahertz == 10:
            yield claim(label, power, "dBm", "signs at -10 dBm", (-17, None), may_be_none=True)
        elif megahertz >= 20:
            yield claim(label, power, "dBm", "none", None, FITTED)
        before = power[0]
    tolerated, gain = claim["tolerated_sideband_dbc"], claim["heterodyne_gain_db"]
    yield claim(
        "MIST, one tone: sideband tolerated", tolerated, "dBc", "28 dBc", (26, 30), _CEILING
    )
    yield claim("MIST, one tone: heterodyne gain", gain, "dB", "14 dB", (13, 15), FITTED)


_WRITERS: dict[str, Callable[[_Claims], Iterator[Claim]]] = {
    "single-shot": _single_shot,
    "drift": _drift,
    "error-signal": _error_signal,
    "precompensation": _precompensation,
    "timing-sweep": _timing_sweep,
    "sideband-gain": _sideband_gain,
    "mist": _mist,
}
