import numpy as np
import pytest

from pdhqubit.analysis._circular import about_mean
from pdhqubit.analysis._readout import analyze_readout
from pdhqubit.analysis._tracking import track
from synthetic_shots import free_running, make_shots

TIME = np.arange(10_000) * 200e-6
ONE_BLOCK = np.zeros(TIME.size)


def weak(seed, **errors):
    return make_shots(seed, sideband_db=-13, **errors)


def follow(common, time=TIME, block=ONE_BLOCK):
    """The tracking, and each shot's miss in degrees. One shot's sidebands alone miss by 21."""
    shots = weak(0, common=common)
    tracking = track(shots["lower"].values, shots["upper"].values, time, block)
    return tracking, np.degrees(about_mean(np.angle(tracking.reference) - common))


def rms(values):
    return np.sqrt(np.mean(values**2))


# The steady-state Kalman smoother for 2 degrees a shot, seen through 19.9 degrees of noise.
BEST = np.sqrt(2.0 * 19.9 / 2)


@pytest.mark.parametrize(
    ("seed", "offset"), list(enumerate([677.0, 0.0, -1250.0, 2499.0, -31_234.0]))
)
def test_an_unlocked_generator_costs_under_a_point(seed, offset):
    locked = analyze_readout(weak(seed)).results["fidelity"]
    results = analyze_readout(weak(seed, common=free_running(seed, TIME, offset))).results
    assert results["fidelity"]["tracked"] > locked["heterodyne"] - 0.01
    assert results["fidelity"]["pdh"] < locked["heterodyne"] - 0.07
    miss = results["tracking"]["frequency_offset_hz"] - offset
    assert (miss + 2500) % 5000 - 2500 == pytest.approx(0, abs=2)


@pytest.mark.parametrize("sideband_db", [-13, -3, 10])
@pytest.mark.parametrize("seed", range(2))
def test_an_independent_phase_in_every_shot_is_no_worse_than_pdh(seed, sideband_db):
    common = np.random.default_rng([seed, 2]).uniform(0, 2 * np.pi, TIME.size)
    results = analyze_readout(make_shots(seed, sideband_db=sideband_db, common=common)).results
    assert results["fidelity"]["tracked"] > results["fidelity"]["pdh"] - 0.005
    assert results["tracking"]["pooled_shots"] == 1
    assert results["tracking"]["frequency_offset_hz"] is None


def test_jitter_on_a_steady_phase_is_taken_from_each_shots_own_sidebands():
    common = np.random.default_rng(1).normal(0, np.radians(30), TIME.size)
    assert rms(follow(common)[1]) < 1.06 * (30**-2 + 19.9**-2) ** -0.5


@pytest.mark.parametrize("changes_every", [1, 200])
@pytest.mark.parametrize("spread", [0.3, 1.0, 2.0, 3.0, 2 * np.pi])
@pytest.mark.parametrize("sideband_db", [-13, -3])
def test_under_timing_errors_it_holds_or_says_so(changes_every, spread, sideband_db):
    block = np.arange(TIME.size) // changes_every
    differential = np.random.default_rng(2).uniform(0, spread, TIME.size)[block]
    analysis = analyze_readout(
        make_shots(
            2, sideband_db=sideband_db, common=free_running(2, TIME), differential=differential
        )
    )
    fidelity = analysis.results["fidelity"]
    if spread <= 0.3 or fidelity["tracked"] is not None:
        assert fidelity["tracked"] > fidelity["scissors"] - 0.005
    else:
        assert "timing errors" in analysis.results["tracking"]["reason"]
        assert "does not apply" in analysis.warnings[0]


def test_a_delay_of_half_a_period_which_the_sidebands_cannot_see_is_still_flagged():
    block = np.arange(TIME.size) // 200
    analysis = analyze_readout(make_shots(0, differential=np.pi * (block % 2), block=block))
    assert "does not apply" in analysis.warnings[0]


def test_pooling_is_as_good_as_the_best_smoother_and_grows_when_locked():
    tracking, miss = follow(free_running(0, TIME))
    assert rms(miss) < 1.1 * BEST
    locked, miss = follow(0 * TIME)
    assert rms(miss) < 1
    assert locked.pooled_shots > 10 * tracking.pooled_shots


@pytest.mark.parametrize("offset", [677.0, -2400.0, 9000.0])
def test_uneven_time_stamps_are_used(offset):
    time = np.cumsum(np.random.default_rng(3).uniform(50e-6, 350e-6, TIME.size))
    tracking, miss = follow(free_running(3, time, offset), 1.8e9 + time)
    assert rms(miss) < 1.15 * BEST
    assert tracking.frequency_offset == pytest.approx(offset, abs=2)


@pytest.mark.parametrize("mark", ["block", "gap", "restarted clock"])
@pytest.mark.parametrize("length", [50, 2500])
def test_nothing_is_pooled_across_a_break(mark, length):
    rng = np.random.default_rng(4)
    part, place = np.divmod(np.arange(TIME.size), length)
    common = free_running(4, TIME) + rng.uniform(0, 2 * np.pi, TIME.size)[part]
    time = {"block": TIME, "gap": TIME + 0.003 * part, "restarted clock": TIME[place]}[mark]
    tracking, miss = follow(common, time, part if mark == "block" else ONE_BLOCK)
    assert tracking.stretches == TIME.size // length
    assert rms(miss) < 1.2 * BEST
    assert rms(miss[(place == 0) | (place == length - 1)]) < 12


def test_a_retune_may_change_the_frequency_offset():
    block = np.arange(TIME.size) // 2500
    common = free_running(5, TIME, np.array([677.0, -300.0, 0.0, 1900.0])[block])
    assert rms(follow(common, TIME, block)[1]) < 1.1 * BEST


def test_without_time_stamps_it_assumes_even_spacing_and_says_so():
    shots = weak(6, common=free_running(6, TIME))
    shots["carrier"][::7] = np.nan
    stamped, bare = analyze_readout(shots), analyze_readout(shots.drop_vars("time"))
    assert bare.results["fidelity"] == pytest.approx(stamped.results["fidelity"], abs=1e-3)
    assert bare.results["tracking"]["frequency_offset_hz"] is None
    assert "evenly spaced" in bare.warnings[-1]


def test_sidebands_lost_in_noise_do_not_apply():
    results = analyze_readout(make_shots(7, sideband_db=-60)).results
    assert results["fidelity"]["tracked"] is None
    assert "too weak" in results["tracking"]["reason"]
