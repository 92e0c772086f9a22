"""Every physical number of the simulated fridge: its default, unit, range and meaning.

Each field becomes a QCoDeS parameter, and each playback takes a frozen copy of them all.
"""

from dataclasses import dataclass, field
from typing import Any

from qcodes.validators import Bool, Numbers

PLANCK = 6.62607015e-34
LEVELS = 4  # g, e and two above them
ROOM_LOSS = 20.0  # dB from a generator to the fridge's input, by default
FRIDGE_LOSS = 60.0  # dB of attenuators inside


def _number(default: float, unit: str, low: float, high: float, meaning: str) -> Any:
    metadata = {"unit": unit, "vals": Numbers(low, high), "docstring": meaning}
    return field(default=default, metadata=metadata)


def _switch(default: bool, meaning: str) -> Any:
    return field(default=default, metadata={"vals": Bool(), "docstring": meaning})


@dataclass(frozen=True)
class QubitTruth:
    """A transmon and its hanger resonator."""

    frequency: float = _number(5.968e9, "Hz", 1e8, 2e10, "The g-e transition.")
    anharmonicity: float = _number(-156.5e6, "Hz", -1e9, 1e9, "f_ef − f_ge.")
    t1: float = _number(21e-6, "s", 1e-7, 1e3, "Lifetime of e; level k lives 1/k of it.")
    t2: float = _number(3.876e-6, "s", 1e-8, 2e3, "Ramsey decay time; at most 2 t1 takes effect.")
    rabi_frequency: float = _number(100e6, "Hz", 0, 1e11, "With 0 dBm at the fridge's input.")
    thermal_population: float = _number(0.02, "", 0, 0.5, "Share of e at rest.")
    preparation_error: float = _number(0.191, "", 0, 1, "Chance that a shot's drive does nothing.")
    resonator_frequency: float = _number(6.7725e9, "Hz", 1e8, 2e10, "With the qubit in g.")
    linewidth: float = _number(594e3, "Hz", 1e3, 1e8, "The resonator's full width.")
    dispersive_shift: float = _number(-1.189e6, "Hz", -1e8, 1e8, "Of the resonator, per level.")
    dip_depth: float = _number(0.9, "", 0, 1, "1 - S21 on resonance.")
    critical_photons: float = _number(110.0, "", 0.1, 1e12, "Photons that ionise once a µs.")
    resonator_flicker: float = _number(0.0, "", 0, 1e-6, "h₋₁ of the fractional frequency.")
    resonator_drift: float = _number(0.0, "Hz/s", -1e9, 1e9, "Counted from the last seeding.")
    fluctuator_shift: float = _number(0.0, "Hz", 0, 1e9, "Between the resonator's two places.")
    fluctuator_rate: float = _number(1.0, "Hz", 0, 1e5, "Switches a second, in each direction.")


@dataclass(frozen=True)
class Truth:
    """The lines, amplifiers, mixers and clocks."""

    readout_attenuation: float = _number(ROOM_LOSS, "dB", -60, 200, "Generator to fridge's input.")
    drive_attenuation: float = _number(ROOM_LOSS, "dB", -60, 200, "Generator to fridge's input.")
    input_loss: float = _number(
        20.0,
        "dB",
        -60,
        100,
        "Added to the readout line's fixed 60 dB; photon-number reports the total.",
    )
    extra_loss: float = _number(0.0, "dB", -60, 200, "Added to the readout's input line.")
    time_of_flight: float = _number(300e-9, "s", 0, 1e-4, "From marker to signal at the digitizer.")
    dispersion: float = _number(2e-17, "s/Hz", -1e-16, 1e-16, "Slope of the group delay.")
    wander: float = _number(20.0, "deg", 0, 360, "Furthest that the path length turns a tone.")

    leakage_i: float = _number(0.1, "%", -10, 10, "Up-conversion offset on I, of full scale.")
    leakage_q: float = _number(-0.45, "%", -10, 10, "Up-conversion offset on Q, of full scale.")
    image_gain: float = _number(0.1, "dB", -3, 3, "Up-conversion gain of I over Q.")
    image_phase: float = _number(0.8, "deg", -20, 20, "Up-conversion angle of I to Q, less 90.")
    compression: float = _number(0.005, "", 0, 0.3, "Share of the amplitude lost at full scale.")

    jpa_enabled: bool = _switch(True, "Whether the parametric amplifier is pumped.")
    jpa_gain: float = _number(20.0, "dB", 0, 40, "At its centre.")
    jpa_frequency: float = _number(6.772e9, "Hz", 1e8, 2e10, "Centre of gain and of dispersion.")
    jpa_bandwidth: float = _number(200e6, "Hz", 2e7, 1e12, "Full width at half of the gain.")
    jpa_tilt: float = _number(2e-8, "dB/Hz", -2e-7, 2e-7, "Slope of the gain at its centre.")
    jpa_compression_power: float = _number(
        0.0, "dBm", -200, 0, "At its input, where its gain is down by 1 dB; 0 dBm turns this off."
    )
    output_gain: float = _number(81.0, "dB", 0, 140, "From the chip to the digitizer, JPA off.")
    quantum_efficiency: float = _number(
        0.09, "", 1e-6, 1, "Share of the heterodyne noise, JPA on, that is vacuum noise."
    )
    jpa_off_noise: float = _number(5.0, "", 1, 1e3, "Noise amplitude at the chip, off over on.")
    noise: float = _number(1.0, "", 0, 1e3, "Scales every noise amplitude; 0 is unphysical.")

    mixer_gain: float = _number(0.2, "dB", -6, 6, "Down-conversion gain of Q over I.")
    mixer_phase: float = _number(1.5, "deg", -45, 45, "Down-conversion phase lead of Q.")
    mixer_offset_i: float = _number(3e-3, "V", -3, 3, "DC on the mixer's I output.")
    mixer_offset_q: float = _number(-2e-3, "V", -3, 3, "DC on the mixer's Q output.")
    swapped_iq: bool = _switch(False, "The mixer's I goes to channel 2, and Q to channel 1.")
    swapped_readout_iq: bool = _switch(False, "The readout generator's I and Q are swapped.")

    detector_responsivity: float = _number(4e12, "V/W", 0, 1e18, "Square law, from the chip.")
    detector_noise: float = _number(
        3.6e-19, "W/√Hz", 0, 1e-12, "Square law: its amplifier's noise-equivalent power."
    )

    lo_frequency_error: float = _number(-154e-6, "Hz", -1e6, 1e6, "Actual minus set LO frequency.")
    unlocked_frequency_error: float = _number(
        677.0, "Hz", -1e6, 1e6, "Of the readout generator on its internal reference."
    )
    unlocked_phase_diffusion: float = _number(
        2.0, "deg", 0, 1e6, "Of a generator on its internal reference, RMS in a 200 µs shot."
    )
    awg_clock_error: float = _number(2e-6, "", -1e-4, 1e-4, "On its internal reference.")
    digitizer_clock_error: float = _number(-1e-6, "", -1e-4, 1e-4, "On its internal reference.")

    @property
    def readout_loss(self) -> float:
        """From the fridge's input to the chip, in dB."""
        return FRIDGE_LOSS + self.input_loss + self.extra_loss


def amplitude_ratio(decibels: float) -> float:
    return 10 ** (decibels / 20)
