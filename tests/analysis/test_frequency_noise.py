"""Noise levels and drift, from series whose spectrum is known."""

import numpy as np
import pytest

from pdhqubit.analysis import fit_noise

INTERVAL = 0.1


def series(seed, count=2000, white=2.0, flicker=0.0):
    """Made ten times finer and longer, so that it is neither periodic nor free of aliases."""
    random, size = np.random.default_rng(seed), 40 * count
    frequency = np.fft.rfftfreq(size, INTERVAL / 10).clip(1e-3 / count)
    scale = np.sqrt((white + flicker / frequency) * 10 / (2 * INTERVAL))
    fine = np.fft.irfft(np.fft.rfft(random.standard_normal(size)) * scale)
    return INTERVAL * np.arange(count), fine[: 10 * count].reshape(-1, 10).mean(axis=1)


def test_levels_and_drift_scatter_by_their_errors():
    pulls = []
    for seed in range(20):
        time, y = series(seed, flicker=1.0)
        fit = fit_noise([(time, y + 0.3 * time)], INTERVAL)
        found = zip((fit.white, fit.flicker, fit.drift), (2, 1, 0.3), strict=True)
        pulls.append([(estimate.value - truth) / estimate.error for estimate, truth in found])
    assert np.abs(np.mean(pulls, axis=0)).max() < 0.9
    assert np.std(pulls, axis=0) == pytest.approx([1, 1, 1], abs=0.55)


def test_white_noise_gives_only_a_bound_on_flicker():
    fits = [fit_noise([series(seed, 300)], INTERVAL) for seed in range(10)]
    assert all(np.isnan(fit.flicker.value) and 0 < fit.flicker_bound < 2 for fit in fits)
    assert np.mean([fit.white.value for fit in fits]) == pytest.approx(2, rel=0.1)


def test_a_jump_between_stretches_is_neither_drift_nor_noise():
    time, y = series(0)
    fit = fit_noise([(time[:900], y[:900]), (time[1000:], y[1000:] + 1e4)], INTERVAL)
    assert abs(fit.drift.value) < 4 * fit.drift.error
    assert np.isnan(fit.flicker.value)


def test_a_fluctuator_is_not_taken_for_flicker():
    time, y = series(1, 8000)
    telegraph = 4 * (-1) ** np.cumsum(np.random.default_rng(2).random(8000) < 0.3 * INTERVAL)
    fit = fit_noise([(time, y + telegraph)], INTERVAL)
    assert fit.corner == pytest.approx(0.3 / np.pi, rel=0.6)
    assert np.isnan(fit.flicker.value)
    assert fit.white.value == pytest.approx(2, rel=0.15)


@pytest.mark.parametrize("readings", [np.ones(5), np.zeros(50)])
def test_too_little_to_fit(readings):
    assert fit_noise([(np.arange(len(readings)), readings)], 1.0) is None


@pytest.mark.parametrize("count", [8, 9, 12, 20])
def test_the_shortest_series(count):
    for seed in range(5):
        assert fit_noise([series(seed, count)], INTERVAL).flicker_bound > 0
