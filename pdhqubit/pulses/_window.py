"""The config's integration window, which serves all the qubits of a pulse."""

from pdhqubit.config import Config
from pdhqubit.pulses._request import Window
from pdhqubit.pulses._weights import Weights

RING_DOWN = 300e-9  # a record goes on at least this long after its pulse


def config_window(config: Config) -> Window:
    """The window, record length and weights that the config's `readout` gives."""
    readout = config.readout
    start, length = readout.window_start, readout.window_length
    weights = tuple(
        Weights.of(qubit, qubit.carrier, readout.duration, readout.edge)
        for qubit in config.qubits.values()
        if readout.weights == "matched"
    )
    record_end = max(readout.duration + RING_DOWN, start + length)
    return Window(start, length, record_end, readout.time_of_flight, weights)
