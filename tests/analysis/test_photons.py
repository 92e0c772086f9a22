"""The photon number of a pulse, against its closed forms and its equation stepped in time."""

import numpy as np
import pytest
from scipy.signal import lfilter

import pdhqubit
from lab import CONFIG
from pdhqubit.analysis import peak_photons

UNCALIBRATED = pdhqubit.load_config(CONFIG).qubits["q1"]
QUBIT = UNCALIBRATED.model_copy(update={"input_loss": 80.0})


def test_one_tone():
    assert peak_photons(QUBIT, [(6.7725e9, -42)], 20e-6) == pytest.approx(67.8, rel=2e-3)
    assert peak_photons(QUBIT, [(QUBIT.carrier, -42)], 2e-6) == pytest.approx(20.9, rel=5e-3)
    assert peak_photons(UNCALIBRATED, [(QUBIT.carrier, -42)], 2e-6) is None


@pytest.mark.parametrize("edge", [0, 100e-9, 1e-6])
@pytest.mark.parametrize("modulation", [5e6, 20e6, 25e6])
def test_the_fields_of_three_tones_add(modulation, edge):
    offsets = [(-modulation, -10, np.pi), (0, -42, 0), (modulation, -12, 0.3)]
    t = (np.arange(20000) + 0.5) * 1e-10
    flux = sum(
        10 ** ((power - 110) / 20) * np.exp(2j * np.pi * f * t + 1j * phase)
        for f, power, phase in offsets
    ) / np.sqrt(6.62607e-34 * QUBIT.carrier)
    flux *= np.sin(np.pi / 2 * np.clip(np.minimum(t, 2e-6 - t) / (edge or 1e-15), 0, 1)) ** 2
    stepped = [
        lfilter([np.sqrt(0.9 * np.pi * 594e3) * 1e-10], [1, -np.exp(pole * 1e-10)], flux)
        for pole in np.pi * (1j * np.array([1.189e6, -1.189e6]) - 594e3)
    ]
    tones = [(QUBIT.carrier + f, power, phase) for f, power, phase in offsets]
    expected = np.abs(stepped).max() ** 2
    assert peak_photons(QUBIT, tones, 2e-6, edge) == pytest.approx(expected, rel=5e-3)
