"""Three-tone shots from the closed form of a hanger resonator in steady state."""

import numpy as np
import xarray as xr

LINEWIDTH, SHIFT, DEPTH, NOISE = 594e3, -1.189e6, 0.9, 0.11
# The carrier lies midway between the two resonances.
CARRIER = 1 - DEPTH / (1 + 2j * np.array([SHIFT / 2, -SHIFT / 2]) / LINEWIDTH)


def make_shots(
    seed,
    *,
    shots=5000,
    sideband_db=-3.0,
    noise=NOISE,
    wrong=(0.02, 0.2),
    time=None,
    common=0.0,
    differential=0.0,
    block=None,
):
    """g and e in turn. `common` and `differential` are phase errors: one, or one for each shot."""
    # A stream of its own, so that errors drawn from the same seed are independent of the shots.
    rng = np.random.default_rng([seed, 99])
    prepared = np.arange(2 * shots) % 2
    state = prepared ^ (rng.random(prepared.size) < np.array(wrong)[prepared])
    sideband = 10 ** (sideband_db / 20)
    tones = {
        "lower": -sideband * np.exp(-1j * differential),
        "carrier": CARRIER[state],
        "upper": sideband * np.exp(1j * differential),
    }
    data = {
        name: tone * np.exp(1j * common) + noise * ([1, 1j] @ rng.normal(size=(2, state.size)))
        for name, tone in tones.items()
    }
    data["prepared"] = prepared
    data["time"] = np.arange(state.size) * 200e-6 if time is None else time
    if block is not None:
        data["block"] = block
    return xr.Dataset({name: ("shot", values) for name, values in data.items()})


def free_running(seed, time, frequency=677.0, diffusion_deg=2.0):
    """The phase of an unlocked generator."""
    steps = np.random.default_rng([seed, 1]).normal(0, np.radians(diffusion_deg), time.size)
    return 2 * np.pi * frequency * time + np.cumsum(steps)
