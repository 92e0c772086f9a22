"""The check's test pulses, and their records."""

import copy
import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from pdhqubit.diagnostics._spectrum import Spectrum, periodogram
from pdhqubit.engine import Setup
from pdhqubit.pulses import PulseSequence, Request, Tone, Window
from pdhqubit.rig import (
    Acquirer,
    Acquisition,
    Changes,
    Roles,
    intermediate_frequency,
    tones_in,
    validate_plan,
)

# The shots of the pattern. THREE is a carrier with both sidebands in phase, so it is all on I,
# and it beats on a square-law detector even far from a resonator. SINGLE needs both I and Q.
DARK, THREE, SINGLE = range(3)
PERIOD = 199e-6  # not round, so that no round error of frequency makes whole turns in it
WEAKER = 6.0  # dB
LONGEST_FLIGHT = 3.5e-6
_KINDS = 3
_REPEATS = 256
_PULSE = 7.2e-6
_WINDOW = Window(start=2.5e-6, length=3.5e-6, record_end=6e-6, time_of_flight=1e-6)
_LEAST_MODULATION = 5e6  # for lines that the window resolves well
_CARRIER_OFFSETS = np.arange(-20, 21) * 1e6
_OFF = -140.0  # dBm


@dataclass(frozen=True)
class Recording:
    """One acquisition of the pattern."""

    acquisition: Acquisition

    def spectrum(self, kind: int, channel: int | None = None) -> Spectrum:
        """Of I + iQ as the station and the config have them, or of one channel, from 0."""
        demodulation, traces = self.acquisition.batch.demodulation, self.acquisition.traces

        def of(shot: int) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
            rows = slice(shot, None, _KINDS), slice(*demodulation.window)
            parts = [codes[rows].astype(np.float32) for codes in traces.codes]
            records = parts[channel or 0]
            if demodulation.paired and channel is None:
                records = parts[demodulation.swapped] + 1j * parts[not demodulation.swapped]
            return periodogram(records, demodulation.sample_rate, traces.volts_per_code)

        return Spectrum(*of(kind), of(DARK)[1], len(traces.seconds) // _KINDS)

    def line(self, frequency: float, mirrored: bool) -> NDArray[np.complex128]:
        """The single tone in each of its shots, with the generators' nominal beat taken out."""
        demodulation = self.acquisition.batch.demodulation
        demodulation = replace(demodulation, swapped=demodulation.swapped != mirrored, image=0j)
        rows = slice(SINGLE, None, _KINDS)
        return tones_in(demodulation, self.acquisition.traces, (("line", frequency),), rows)[:, 0]


class Bench:
    """Clears its pulses against the limits as it is made. Nothing is on until `record`."""

    def __init__(self, roles: Roles, setup: Setup) -> None:
        self.roles, self.setup = roles, setup
        settings = setup.settings
        self.modulation: float = max(settings.modulation_frequency, _LEAST_MODULATION)
        self.carrier = Tone(self._clear_frequency(), settings.carrier_power)
        self.pattern, self.weaker = self._pattern(0), self._pattern(-WEAKER)
        self.by_quadrature, self.as_usual = self._preparations()
        self.beat = intermediate_frequency(self.pattern, roles.wiring)
        requests = [self.pattern, self.weaker, self.by_quadrature, self.as_usual]
        self.levels = validate_plan(roles, requests)
        # The lock is judged here, more finely than in a run, and must not end an acquisition.
        lenient = copy.copy(roles)
        lenient.wiring = roles.wiring.model_copy(update={"require_lock": False})
        self.acquirer = Acquirer(lenient, self.levels, roles.clock.now())

    def take(self, wanted: Request, changes: Changes | None = None) -> Acquisition:
        batch = self.acquirer.prepare(wanted)[0]
        self.acquirer.start(batch, changes)
        return self.acquirer.fetch(batch)

    def record(self, wanted: Request | None = None, changes: Changes | None = None) -> Recording:
        return Recording(self.take(wanted or self.pattern, changes))

    def connector(self, name: str) -> str:
        """As in "AWG marker 4"."""
        return f"AWG {self.roles.awg.capabilities.connectors[name]}"

    def _clear_frequency(self) -> float:
        """Near the qubit's carrier, where no resonator dims a tone or is rung hard by one."""
        config = self.setup.config
        resonances = np.array([qubit.carrier for qubit in config.qubits.values()])
        places = round(self.setup.qubit.carrier, -6) + _CARRIER_OFFSETS
        tones = np.add.outer(places, np.array([-1, 0, 1]) * self.modulation)
        return float(places[np.abs(tones[..., None] - resonances).min(axis=(1, 2)).argmax()])

    def _pattern(self, gain: float) -> Request:
        centre, power = self.carrier.frequency, self.carrier.power + gain
        sideband = self.setup.settings.sideband_power + gain
        lower, upper = centre - self.modulation, centre + self.modulation
        three = [(lower, sideband), (centre, power), (upper, sideband)]
        crest = 20 * math.log10(sum(10 ** (each / 20) for _, each in three))
        record = {"lower": lower, "carrier": centre, "upper": upper}
        if self.roles.wiring.square_law:
            record = {"pdh": self.modulation}
        kinds = ([(centre, _OFF)], three, [(upper, crest)])
        shots = [PulseSequence().probe(_PULSE, tones, record=record) for tones in kinds]
        return self.setup.request(shots, _REPEATS, centre, period=PERIOD, window=_WINDOW)

    def _preparations(self) -> tuple[Request, Request]:
        """No pi pulse, one, and one a quarter turn on in phase, read as `single-shot` would.

        With the drive generator right on the qubit, these use its I alone and its Q alone.
        """
        settings, qubit, start = self.setup.settings, self.setup.qubit, PulseSequence()
        measure = start.measure(
            carrier_power=settings.carrier_power,
            sideband_power=settings.sideband_power,
            modulation_frequency=self.modulation,
        )
        drives = (start.wait(qubit.pi_duration), start.x180(), start.x180(math.pi / 2))
        usual = self.setup.request([drive + measure for drive in drives], _REPEATS)
        return replace(usual, drive_frequency=qubit.frequency), usual
