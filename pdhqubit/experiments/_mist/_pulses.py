"""What mist plays: a π/2 pulse, then a probe between two heterodyne measurements."""

import math

from pdhqubit.config import Config
from pdhqubit.engine import Setup
from pdhqubit.experiments._mist._settings import PROBE_EDGE, Settings, three_state_carrier
from pdhqubit.experiments._shared._powers import MARGIN, equivalent_power
from pdhqubit.pulses import PulseSequence, Request, Tone, config_window, three_tones

# The generator's level suits the strongest probe, so its leakage rivals the weakest. It sits this
# far above every tone, where neither leakage nor images reach the resonator.
_GENERATOR_OFFSET = 25e6
_SHORTEST_MEASUREMENT = 2e-6


def mist_request(setup: Setup[Settings], detuning: float, power: float) -> Request:
    settings, config, carrier = setup.settings, _for_one_tone(setup.config), _carrier(setup)
    readout = config.readout
    tone = (carrier, measurement_power(setup))
    first, second = (
        PulseSequence().probe(readout.duration, [tone], edge=readout.edge, record={name: carrier})
        for name in ("first", "second")
    )
    # The probe would clip the digitizer, and falls between the two records.
    tones, duration, edge = probe_pulse(setup, detuning, power)
    probe = (
        PulseSequence().wait(settings.wait).probe(duration, tones, edge=edge).wait(settings.wait)
    )
    sequence = PulseSequence().x90() + first + probe + second
    above = max(settings.detunings) if settings.probe == "three-tone" else -min(settings.detunings)
    offset = _GENERATOR_OFFSET + 1e6 * math.ceil(max(0.0, above) / 1e6)
    return setup.request(
        sequence,
        settings.shots,
        carrier + offset,
        intermediate_frequency=setup.wiring.intermediate_frequency + offset,
        window=config_window(config),
    )


def _for_one_tone(config: Config) -> Config:
    """A readout that needs its matched weights is too short to show three states without them."""
    readout = config.readout
    if readout.weights == "flat":
        return config
    duration = max(readout.duration, _SHORTEST_MEASUREMENT)
    window = {"window_start": 0.2 * duration, "window_length": 0.8 * duration, "weights": "flat"}
    plain = readout.model_copy(update={"duration": duration, **window})
    return config.model_copy(update={"readout": plain})


def measurement_power(setup: Setup[Settings]) -> float:
    """In dBm. The tuned readout's power would ionise the qubit at this carrier, nearer to e."""
    config, qubit, power = setup.config, setup.qubit, setup.settings.carrier_power
    if power != qubit.carrier_power:
        return power
    shape = _for_one_tone(config).readout.duration, config.readout.edge
    return round(equivalent_power(config, qubit, _carrier(setup), *shape) - MARGIN, 1)


def _carrier(setup: Setup[Settings]) -> float:
    return setup.settings.carrier_frequency or three_state_carrier(setup.qubit)


def probe_pulse(
    setup: Setup[Settings], detuning: float, power: float
) -> tuple[tuple[Tone, ...], float, float]:
    """Its tones, duration and edge. With no detuning it is always one tone."""
    settings, config = setup.settings, setup.config
    if settings.probe == "tone" or detuning == 0:
        return (Tone(_carrier(setup) - detuning, power),), settings.probe_duration, PROBE_EDGE
    carrier = Tone(setup.qubit.carrier, settings.carrier_power)
    tones = three_tones(carrier, detuning, power, config.precompensation_for(detuning, True))
    return tones, config.readout.duration, config.readout.edge
