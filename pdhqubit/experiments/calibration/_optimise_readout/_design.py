"""Pulses of a given peak photon number that keep within the station's limits."""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from pdhqubit.engine import Setup
from pdhqubit.experiments.calibration._optimise_readout._candidate import Candidate
from pdhqubit.experiments.calibration._optimise_readout._model import (
    Response,
    peak_photons_db,
    response,
)
from pdhqubit.pulses import Weights

_SHORTEST, _LONGEST = 200e-9, 20e-6
_LENGTHS = np.geomspace(_SHORTEST, _LONGEST, 21)
_EDGES = (0.05, 0.2, 0.4)  # of the length
_DETUNINGS = (0.0, -0.3, 0.3, -0.5, 0.5)  # from midway, in dispersive shifts
_OFF_MIDWAY = 1.1  # must cut the error by this factor, since the scissors phase suffers there
_RING_DOWN = 2  # decay times of the field, which hold 98 % of its signal
_CLEARANCE = 8e6  # at the digitizer, between a tone and DC or a mirror image
_HEADROOM = 0.7  # dB, for the precompensation that is measured afterwards
_USABLE_RANGE, _NOISE_PEAKS = 0.9, 6.0


def _on_grid(time: float) -> float:
    return round(time, 8)


def _crest(carrier_power: float, ratio: float) -> float:
    return carrier_power + 20 * math.log10(1 + 2 * 10 ** (ratio / 20))


class Designer:
    """`level` is the power, in dBm, of a long resonant tone with the same peak photon number."""

    def __init__(self, setup: Setup) -> None:
        self.setup, wiring, config = setup, setup.wiring, setup.config
        boosts = [max(fix.lower_gain, fix.upper_gain) for fix in config.precompensation]
        self._headroom = max([_HEADROOM, *boosts]) + 20 * math.log10(len(config.qubits))
        strongest = wiring.strongest_power("readout", config.mixers)
        if self.shared:  # a multiplexed pulse must not clip at the station's stated gain
            strongest = wiring.strongest_recorded_power(config.mixers)
        self.ceiling = strongest - self._headroom  # dBm at the crest

    @property
    def shared(self) -> bool:
        """Whether other qubits depend on the pulse's timing and on where its tones are."""
        return len(self.setup.config.qubits) > 1

    def may_last(self, duration: float) -> bool:
        """Past half of T1 a pulse gains little, and a leaked qubit is back before it is seen."""
        free = not (self.shared or self.setup.settings.duration)
        return free and _SHORTEST <= round(duration, 12) <= min(_LONGEST, self.setup.qubit.t1 / 2)

    def avoid_clipping(self, row: Mapping[str, float]) -> None:
        """Lower the ceiling to what this measurement shows that the digitizer can take."""
        pulse, wiring = Candidate.of(row), self.setup.wiring
        gain = max(
            row["sideband_volts"] / 10 ** (pulse.sideband_power / 20),
            row["carrier_volts"] / 10 ** (pulse.carrier_power / 20) / self.response(pulse).carrier,
        )
        if row["sideband_volts"] < 3 * row["noise_volts"]:  # the sizes are then mostly noise
            return
        noise = row["noise_volts"] * math.sqrt(pulse.duration * wiring.sample_rate)
        full = wiring.digitizer_range / 2
        room = max(_USABLE_RANGE * full - _NOISE_PEAKS * noise, full / 5)
        self.ceiling = min(self.ceiling, 20 * math.log10(room / gain) - self._headroom)

    def level(self, pulse: Candidate) -> float:
        model = self._weights(pulse)
        return pulse.carrier_power + peak_photons_db(model, pulse.modulation_frequency, pulse.ratio)

    def at(self, level: float, pulse: Candidate, **changes: float) -> Candidate:
        """The pulse with its `changes`, at this level or else at the ceiling."""
        pulse = replace(pulse, **changes)
        wanted = pulse.carrier_power + level - self.level(pulse)
        power = math.floor(10 * min(wanted, self.ceiling - _crest(0, pulse.ratio)) + 1e-6) / 10
        narrowest = min(qubit.linewidth for qubit in self.setup.config.qubits.values())
        duration = _on_grid(pulse.duration)
        return replace(
            pulse,
            carrier_frequency=round(pulse.carrier_frequency, -2),
            carrier_power=power,
            sideband_power=round(power + pulse.ratio, 1),
            duration=duration,
            edge=min(_on_grid(pulse.edge), duration / 2),
            window_length=min(_on_grid(duration + _RING_DOWN / (math.pi * narrowest)), 50e-6),
        )

    def stronger(self, last: Candidate, snr: float, step: float) -> Candidate | None:
        """The timing and the carrier that promise most, up to `step` dB above the `last` pulse,
        whose `snr` was measured. None if the ceiling allows no more photons."""
        scale, level = snr / self._snr(last), self.level(last)

        def promise(pulse: Candidate) -> float:
            moved = abs(pulse.carrier_frequency - self._midway) > 1e3
            return self.error(pulse, scale * self._snr(pulse)) * (_OFF_MIDWAY if moved else 1)

        pulses = (self.at(level + step, last, **shape) for shape in self._shapes(last))
        return min(
            (p for p in pulses if self.level(p) > level + step / 3), key=promise, default=None
        )

    def error(self, pulse: Candidate, snr: float) -> float:
        """What noise and T1 alone would give."""
        return self.response(pulse).error(snr, self.setup.qubit.t1)

    def response(self, pulse: Candidate) -> Response:
        return response(self._weights(pulse), pulse.window_length)

    def can_modulate(self, frequency: float) -> bool:
        wiring = self.setup.wiring
        tones = abs(wiring.intermediate_frequency) + frequency * np.array([-1, 0, 1])
        clear = np.abs(np.r_[tones, np.add.outer(tones, tones).ravel(), frequency]).min()
        return bool(clear >= _CLEARANCE and tones[2] <= wiring.digitizer_bandwidth)

    @property
    def _midway(self) -> float:
        return self.setup.qubit.resonator_frequency + self.setup.qubit.dispersive_shift / 2

    def _shapes(self, last: Candidate) -> Iterator[dict[str, float]]:
        if self.shared:
            yield {}
            return
        # The noise is known only near the last length, since an amplifier may compress.
        near = [t for t in _LENGTHS.tolist() if 1 / 4 < t / last.duration < 4 and self.may_last(t)]
        for length, edge, detuning in itertools.product(
            near or [last.duration], _EDGES, _DETUNINGS
        ):
            carrier = self._midway + detuning * self.setup.qubit.dispersive_shift
            yield {"duration": length, "edge": edge * length, "carrier_frequency": carrier}

    def _snr(self, pulse: Candidate) -> float:
        return float(10 ** (pulse.carrier_power / 20) * self.response(pulse).snr(pulse.ratio))

    def _weights(self, pulse: Candidate) -> Weights:
        return Weights.of(self.setup.qubit, pulse.carrier_frequency, pulse.duration, pulse.edge)
