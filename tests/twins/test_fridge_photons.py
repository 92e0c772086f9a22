"""The qubit among photons, against the master equation of qubit and resonator in a Fock basis."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

import fridge_bench
from fridge_bench import MIDWAY, core, demodulate, peak_volts, tones

bench, ideal = fridge_bench.bench, fridge_bench.ideal

SHOTS = 3000
PAPER = (594e3, -1.189e6, 1.189e6 / 2)  # linewidth, shift, and g's resonance above the probe
ON_G = (594e3, -1.189e6, 0.0)
WIDE = (4e6, 1e6, 0.7e6)


def power_for(photons, resonator):
    """The dBm at the fridge's input that keep so many photons in g's resonator."""
    linewidth, _, above = resonator
    flux = photons * np.pi * linewidth * (1 + (2 * above / linewidth) ** 2) / 0.9
    return 10 * np.log10(flux * 6.62607e-34 * MIDWAY) + 30 + 80


def solved(resonator, photons, detuning, steps, size):
    """The population of e after `steps` of (seconds, Rabi frequency, whether the probe is on)."""
    linewidth, shift, above = resonator
    a = sparse.kron(sparse.eye(2), sparse.diags(np.sqrt(np.arange(1, size)), 1))
    e = sparse.kron(sparse.diags([0.0, 1.0]), sparse.eye(size))
    flip = sparse.kron([[0, 1], [1, 0]], sparse.eye(size))
    n, one = a.T @ a, sparse.eye(2 * size)
    loss = sparse.kron(a, a) - (sparse.kron(n, one) + sparse.kron(one, n)) / 2
    push = np.sqrt(photons) * np.hypot(linewidth / 2, above) * (a + a.T)
    density = np.zeros(4 * size**2, complex)
    density[0] = 1
    for seconds, rabi, probed in steps:
        hertz = detuning * e + above * n + shift * e @ n + rabi / 2 * flip + probed * push
        change = linewidth * loss - 1j * (sparse.kron(hertz, one) - sparse.kron(one, hertz))
        density = expm_multiply((2 * np.pi * seconds * change).tocsr(), density)
    return density.reshape(2 * size, -1).diagonal()[size:].sum().real


def simulated(make, resonator, photons, detuning, steps, shots=SHOTS):
    linewidth, shift, above = resonator
    qubit = {"t1": 1e-3, "t2": 2e-3, "frequency": 5.968e9 + detuning, "anharmonicity": -1e9}
    qubit |= {"linewidth": linewidth, "dispersive_shift": shift}
    b = make(qubit | {"resonator_frequency": MIDWAY + above})
    b.readout.level = -5
    seconds, rabi, probed = np.transpose(steps)
    lengths = np.round(seconds * fridge_bench.AWG_RATE).astype(int)
    total = seconds.sum()
    drive = tones(total, (-100e6, 0)) * np.repeat(rabi / 100e6, lengths)
    probe = tones(total, (0, power_for(photons, resonator))) * np.repeat(probed, lengths)
    look = b.readout_wave(tones(2e-6, (above, -45)))
    readout = core([[(0, b.readout_wave(probe, trigger=False)), (total + 3e-6, look)]], shots, 0.02)
    playback = b.playback(readout, core([[(0, b.drive_wave(drive))]], shots, 0.02))
    seen = demodulate(b.acquire(playback, shots), (above,), slice(400, 500))[:, 0]
    return np.mean(np.abs(seen) > 0.3 * peak_volts(-45))


def agree(make, *case, size, slack):
    expected = solved(*case, size)
    spread = 4 * np.sqrt(expected * (1 - expected) / SHOTS)
    assert simulated(make, *case) == pytest.approx(expected, abs=spread + slack)
    return expected


HALF = (50e-9, 5e6, 0)


@pytest.mark.parametrize(
    ("resonator", "photons", "length", "pause"),
    [
        (PAPER, 0.07, 2e-6, 3e-6),
        (ON_G, 0.3, 1e-6, 2e-6),
        (WIDE, 0.5, 1e-6, 0.5e-6),
        (PAPER, 0.3, 0.4e-6, 0.1e-6),  # the photons are still inside at the second pulse
    ],
)
def test_a_probe_turns_and_shrinks_a_ramsey_fringe(ideal, resonator, photons, length, pause):
    steps = [HALF, (length, 0, 1), (pause, 0, 0), HALF]
    quarter = 0.25 / (length + pause)
    fringe = [
        agree(ideal, resonator, photons, detuning, steps, size=8, slack=0.01)
        for detuning in (-quarter, 0, quarter)
    ]
    assert np.ptp(fringe) > 0.2


def test_photons_that_are_left_over_spoil_the_next_pulses(ideal):
    steps = [(1e-6, 0, 1), (0.4e-6, 0, 0), HALF, (0.2e-6, 0, 0), HALF]
    found = [agree(ideal, ON_G, 3, d, steps, size=14, slack=0.02) for d in (-0.5e6, 0.5e6)]
    assert found[1] > found[0] + 0.1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("resonator", "photons", "rabi", "length", "width"),
    [(PAPER, 6, 5e6, 0.1e-6, 5e6), (WIDE, 3, 0.4e6, 1e-6, 1.6e6), (ON_G, 6, 0.8e6, 1e-6, 4e6)],
)
def test_the_stark_shift_moves_the_line(ideal, resonator, photons, rabi, length, width):
    steps = [(round(2 / resonator[0], 7), 0, 1), (length, rabi, 1)]
    centre = -resonator[1] * photons
    line = [
        agree(ideal, resonator, photons, centre + side * width, steps, size=24, slack=0.04)
        for side in (-1, 0, 1)
    ]
    assert line[1] > 1.3 * max(line[0], line[2])
