"""Tune up simulated samples from their design values, and hold what is found against the truth.

python benchmarks/tune_up.py              # the six reference samples, then 30 random ones
python benchmarks/tune_up.py A C 7 100    # these samples; a number is a random one's seed
"""

import math
import sys
import tempfile
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from _lab import ROOT, STATION

import pdhqubit

SAMPLES = ROOT.parent / "shared" / "samples"
# PDH fidelity at the best of a grid of powers and lengths that was given the true values.
TARGETS = {"A": 0.974, "B": 0.985, "C": 0.943, "D": 0.903, "E": 0.975, "F": 0.964}
FIRST_SEED = 2000  # lower seeds were used to develop the searches
LONGEST = 600.0  # seconds of the station's clock
PROOF_SHOTS = 10_000


@dataclass
class Outcome:
    name: str
    truth: dict[str, float]
    seconds: float = math.nan  # on the station's clock
    cpu: float = math.nan
    fidelity: float = math.nan
    failure: str | None = None
    wrong: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def least_fidelity(self) -> float:
        """Within a point of the target. A random sample has none, so it is held to its limits."""
        if self.name in TARGETS:
            return TARGETS[self.name] - 0.01
        return expected_fidelity(self.truth) - 0.03

    @property
    def succeeded(self) -> bool:
        found = not self.failure and not self.wrong
        return found and self.seconds < LONGEST and self.fidelity > self.least_fidelity

    def __str__(self) -> str:
        line = (
            f"{self.name:>5}  {'ok' if self.succeeded else 'MISS':4}  {100 * self.fidelity:5.1f} % "
            f"(needs {100 * self.least_fidelity:4.1f})  {self.seconds:4.0f} s, CPU {self.cpu:.0f} s"
        )
        notes = [self.failure] * bool(self.failure) + self.wrong + self.warnings
        return "\n       ".join([line, *map(str, notes)])


def draw(seed: int) -> tuple[dict[str, float], dict[str, Any]]:
    """A random sample: the twins' parameters, and a config of design values."""
    random = np.random.default_rng(seed)

    def between(low: float, high: float) -> float:
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    def about(reach: float) -> float:
        return float(random.uniform(-reach, reach))

    def sign() -> int:
        return int(random.choice([-1, 1]))

    t1, resonator = between(15e-6, 200e-6), 6.75e9 + about(1.25e9)
    qubit = {
        "resonator_frequency": resonator,
        "linewidth": between(0.3e6, 8e6),
        "dispersive_shift": sign() * between(0.2e6, 8e6),
        "frequency": 4.85e9 + about(1.35e9),
        "anharmonicity": -230e6 + about(80e6),
        "t1": t1,
        "t2": t1 * between(0.3, 1.2),
        "thermal_population": 0.04 + about(0.04),
        "preparation_error": 0.002,
        "rabi_frequency": 100e6 * 10 ** (about(20) / 20),
    }
    fridge = {
        "extra_loss": about(20),
        "quantum_efficiency": 0.3,
        "jpa_frequency": resonator,
        "jpa_bandwidth": 2e9,
        "jpa_tilt": 0.0,
        "time_of_flight": between(150e-9, 1e-6),
    }
    if seed % 3 == 0:  # a JPA like the shipped station's
        fridge |= {"jpa_bandwidth": 200e6, "jpa_tilt": 2e-8}
    design = {
        "resonator_frequency": resonator + about(100e6),
        "linewidth": qubit["linewidth"] * between(1 / 2, 2),
        "dispersive_shift": sign() * qubit["dispersive_shift"] * between(1 / 2, 2),
        "frequency": qubit["frequency"] + about(300e6),
        "t1": t1 * between(1 / 3, 3),
        "pi_power": -20.0,
        "pi_duration": 100e-9,
    }
    params = {f"fridge.q1.{name}": value for name, value in qubit.items()}
    params |= {f"fridge.{name}": value for name, value in fridge.items()}
    return params, {"qubits": {"q1": design}, "readout": {"time_of_flight": 300e-9}}


def expected_fidelity(truth: dict[str, float], photons: float = 35.0) -> float:
    """Of a square pulse of the best length, midway, that settles at a safe number of photons."""
    linewidth, shift = truth["linewidth"], truth["dispersive_shift"]
    pole, time = np.pi * complex(-linewidth, shift), np.linspace(0, 10e-6, 2001)[1:]
    field = np.expm1(pole * time) / pole
    field *= math.sqrt(photons) / np.abs(field).max()
    rate = 2 * truth["quantum_efficiency"] * truth["dip_depth"] * 2 * np.pi * linewidth
    snr = np.sqrt(rate * np.cumsum((2 * field.imag) ** 2) * time[0])
    error = np.vectorize(math.erfc)(snr / math.sqrt(8)) / 2 + time / (4 * truth["t1"])
    return 0.5 + (0.5 - error.min()) * (1 - 2 * truth["thermal_population"])


def wrong_values(config: Any, truth: dict[str, float]) -> list[str]:
    qubit, linewidth = config.qubit(None)[1], truth["linewidth"]
    pi_power = 20 * math.log10(1 / qubit.pi_duration / truth["rabi_frequency"])
    found = qubit.model_dump() | {"time_of_flight": config.readout.time_of_flight}
    tolerances = {
        "resonator_frequency": 0.05 * linewidth,
        "linewidth": 0.1 * linewidth,
        "dispersive_shift": 0.1 * abs(truth["dispersive_shift"]),
        "frequency": 30e3,
        "anharmonicity": 1e6,
        "t1": 0.15 * truth["t1"],
        "pi_power": 0.2,
        "time_of_flight": 15e-9,
    }
    true = truth | {"pi_power": pi_power}
    return [
        f"{name} is {found[name]}, not {true[name]:.8g}"
        for name, tolerance in tolerances.items()
        if found[name] is None or abs(found[name] - true[name]) > tolerance
    ]


def tune(name: str, folder: Path) -> Outcome:
    config, params, station_file = folder / "config.yaml", {}, STATION
    if name in TARGETS:
        station_file = SAMPLES / f"{name}.station.yaml"
        config.write_bytes((SAMPLES / f"{name}.config.yaml").read_bytes())
    else:
        params, design = draw(int(name))
        config.write_text(yaml.safe_dump(design), encoding="utf-8")
    seed = ord(name) if name in TARGETS else int(name)
    options = {"db": folder / "tune-up.db", "seed": seed, "progress": False}
    with pdhqubit.open_station(station_file, params) as station:
        fridge, started = station.fridge, time.process_time()
        parameters = fridge.parameters | fridge.q1.parameters
        outcome = Outcome(name, {key: p.get() for key, p in parameters.items() if key != "IDN"})
        began = fridge.now()
        try:
            run = pdhqubit.run("tune-up", station, config, **options)
        except pdhqubit.RunError as error:
            outcome.failure = str(error)
            return outcome
        finally:
            outcome.seconds, outcome.cpu = fridge.now() - began, time.process_time() - started
        run.write_config(config)
        outcome.warnings = run.warnings
        outcome.wrong = wrong_values(pdhqubit.load_config(config), outcome.truth)
        settings = {"condition": "unlocked", "shots": PROOF_SHOTS}
        proof = pdhqubit.run("single-shot", station, config, **options, **settings)
        outcome.fidelity = proof.results["fidelity"]["pdh"]
    return outcome


def main(names: list[str]) -> None:
    if not names:
        names = [*TARGETS] * SAMPLES.is_dir() + [str(FIRST_SEED + k) for k in range(30)]
    outcomes = []
    for name in names:
        with tempfile.TemporaryDirectory() as folder:
            outcomes.append(tune(name, Path(folder)))
        print(outcomes[-1], flush=True)
    if random := [outcome for outcome in outcomes if outcome.name not in TARGETS]:
        seconds = [outcome.seconds for outcome in random]
        silent = sum(bool(outcome.wrong and not outcome.warnings) for outcome in random)
        print(
            f"Simulated: {sum(outcome.succeeded for outcome in random)} of {len(random)} random "
            f"samples succeed, and {silent} have a wrong value with no warning. The clock "
            f"shows {np.median(seconds):.0f} s at the median, and {max(seconds):.0f} s at most."
        )


if __name__ == "__main__":
    main(sys.argv[1:])
