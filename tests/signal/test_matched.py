import numpy as np
import pytest

from pdhqubit._errors import InputError
from pdhqubit.signal import demodulate, pdh_signal, scissors_phase
from pdhqubit.signal._matched import matched_weights

RATE, SAMPLES = 250e6, 503
TONES = np.array([20e6, 50e6, 80e6])
TIME = np.arange(SAMPLES) / SAMPLES  # in windows
WAVES = np.exp(2j * np.pi * np.outer(TONES, np.arange(SAMPLES)) / RATE)
both_wirings = pytest.mark.parametrize("paired", [False, True], ids=["one channel", "pair"])


def wired(field, paired):
    return (field.real, field.imag) if paired else field.real


def fields(ring, sideband=0.7):
    """g and e, whose carriers part in quadrature as `ring` grows."""
    return [
        sideband * (WAVES[2] - WAVES[0]) + (1 + sign * 0.5j * ring) * WAVES[1] + 0.3
        for sign in (-1, 1)
    ]


def learn(states, paired, noise=0.02):
    scatter = np.random.default_rng(0).normal(0, noise, (2, 2 * SAMPLES)).view(complex)
    return matched_weights(*(wired(mean, paired) for mean in states + scatter), RATE, TONES)


def tones(field, paired, weights):
    return demodulate(wired(np.atleast_2d(field), paired), RATE, TONES, weights=weights)


def separation(states, paired, weights):
    """Distance over the noise that the filter lets through, from its impulse responses."""
    distance = np.abs(tones(states[1] - states[0], paired, weights)[0, 1])
    return distance / np.linalg.norm(tones(np.eye(SAMPLES), paired, weights)[:, 1])


@both_wirings
@pytest.mark.parametrize("x", [0.5, 2, 8])
@pytest.mark.parametrize("sideband", [0.7, 25])
def test_the_gain_on_a_ring_up_is_the_closed_form(paired, x, sideband):
    # For 1 - exp(-t / tau) over x time constants the gain is its RMS over its mean.
    mean = 1 - (1 - np.exp(-x)) / x
    square = 1 - 2 * (1 - np.exp(-x)) / x + (1 - np.exp(-2 * x)) / (2 * x)
    states = fields(1 - np.exp(-x * TIME), sideband)
    gain = separation(states, paired, learn(states, paired)) / separation(states, paired, None)
    assert gain == pytest.approx(np.sqrt(square) / mean, rel=0.005)


@both_wirings
def test_smoothing_keeps_a_late_twisting_pulse_near_the_optimum_with_noisy_means(paired):
    ring = 1 - np.exp(-(4 - 6j) * np.clip(TIME - 0.4, 0, None))
    states = fields(ring)
    best = np.linalg.norm(ring) / (1 if paired else 2)
    assert separation(states, paired, learn(states, paired, noise=0.15)) > 0.98 * best
    assert separation(states, paired, None) < 0.8 * best


@both_wirings
def test_the_self_referenced_signals_survive_the_weights(paired):
    states = fields(1 - np.exp(-2 * TIME))
    weights = learn(states, paired)
    flat, matched = (tones(states, paired, w) for w in (None, weights))
    step, matched_step = (np.diff(pdh_signal(*z.T))[0] for z in (flat, matched))
    assert abs(np.angle(matched_step / step, deg=True)) < 1
    assert abs(matched_step) > 1.05 * abs(step)

    turned = tones(np.exp(2j) * np.array(states), paired, weights)
    np.testing.assert_allclose(pdh_signal(*turned.T), pdh_signal(*matched.T), atol=0.01)
    np.testing.assert_allclose(scissors_phase(*turned.T), scissors_phase(*matched.T), atol=0.02)
    assert np.diff(scissors_phase(*matched.T))[0] > 1


@both_wirings
@pytest.mark.parametrize(("ring", "noise"), [(0, 0), (0, 0.1), (1, 0), (1, 0.1)])
def test_a_steady_difference_or_none_gives_flat_weights(paired, ring, noise):
    np.testing.assert_allclose(learn(fields(ring), paired, noise), 1, atol=1e-9)


def test_bad_means_are_refused():
    mean = np.zeros(SAMPLES)
    for excited, message in [
        (mean[:-1], "differ"),
        ((mean, mean), "differ"),
        (mean[None], "excited must be"),
        (mean + np.nan, "excited must be"),
    ]:
        with pytest.raises(InputError, match=message):
            matched_weights(mean, excited, RATE, TONES)
    with pytest.raises(InputError, match="carrier is 1"):
        matched_weights(mean, mean, RATE, [50e6])
