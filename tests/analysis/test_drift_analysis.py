import json
from dataclasses import astuple

import numpy as np
import pytest
import xarray as xr

from pdhqubit._errors import InputError
from pdhqubit.analysis import Stretch
from pdhqubit.experiments._drift._analysis import analyze_drift
from pdhqubit.experiments._drift._interval import reduce_interval
from pdhqubit.experiments._drift._plot import plot_drift
from pdhqubit.experiments._drift._wander import fit_trend
from pdhqubit.signal import TONES
from synthetic_shots import CARRIER, NOISE, free_running, make_shots

TWO_HOURS = np.arange(120) * 60.0
BURST = np.arange(400) * 500e-6
SIDEBAND = 10 ** (-3 / 20)


def burst(seed, time, phase):
    shots = make_shots(seed, shots=time.size, wrong=(0, 0), common=np.repeat(phase, 2))
    tones = (shots[name].values[::2] for name in ("lower", "carrier", "upper"))
    return reduce_interval(*tones, time)


def run(phase, starts=TWO_HOURS, *, frequencies=(30e6,), states=(0,), segment=None, wrong=0.0):
    """Points whose common phase is `phase(time)` degrees, reduced from shots."""
    rng = np.random.default_rng(5)
    rows = []
    for start in starts:
        for k, (frequency, state) in enumerate((f, s) for f in frequencies for s in states):
            time = start + 0.5 * k + BURST
            noise = NOISE * (rng.normal(size=(3, time.size, 2)) @ [1, 1j])
            carrier = CARRIER[state ^ (rng.random(time.size) < wrong)]
            tones = np.broadcast_arrays(-SIDEBAND, carrier, SIDEBAND)
            point = reduce_interval(*(tones * np.exp(1j * np.radians(phase(time))) + noise), time)
            point |= {"modulation_frequency": frequency, "prepared": state}
            rows.append(point | {"segment": segment(start) if segment else 0})
    return xr.Dataset({name: ("point", [row[name] for row in rows]) for name in rows[0]})


def turning(frequency):
    return lambda time: 360 * frequency * time


@pytest.fixture(scope="module")
def paper():
    # A cosine of whole periods has no slope, so the truth is known exactly.
    def phase(time):
        return 360 * 154e-6 * time + 15 * np.cos(2 * np.pi * (time - 3570) / 3600)

    return analyze_drift(run(phase, frequencies=(5e6, 30e6), states=(0, 1), wrong=0.02))


@pytest.fixture(scope="module")
def resumed():
    starts = np.r_[TWO_HOURS[:50], TWO_HOURS[80:] + 17]
    return run(
        lambda time: 360 * 154e-6 * time + 140 * (time > 4000),
        starts,
        segment=lambda start: int(start > 4000),
    )


def test_the_papers_run_is_recovered(paper):
    results = paper.results
    assert paper.warnings == []
    assert results["frequency_offset_hz"] == pytest.approx(154e-6, abs=0.2e-6)
    assert results["carrier_drift_deg"] == pytest.approx(360 * 154e-6 * 7140, abs=0.5)
    assert results["carrier_residual_peak_deg"] == pytest.approx(15, abs=1.5)
    for name in ("differential", "scissors"):
        excess = results[f"{name}_rms_deg"] - results[f"{name}_noise_deg"]
        assert abs(excess) < 3.5 * results[f"{name}_rms_deg_err"]
    assert [(one["modulation_frequency_hz"], one["state"]) for one in results["series"]] == [
        (5e6, "g"),
        (5e6, "e"),
        (30e6, "g"),
        (30e6, "e"),
    ]
    json.dumps(results, allow_nan=False)


def test_errors_of_a_burst_match_the_closed_form():
    time = np.arange(20_000) * 200e-6
    point = burst(0, time, np.zeros(time.size))
    carrier, sideband = NOISE / np.array([abs(CARRIER[0]), SIDEBAND]) / np.sqrt(time.size)
    assert point["carrier_err"] == pytest.approx(carrier, rel=0.02)
    assert point["differential_err"] == pytest.approx(np.hypot(carrier, sideband), rel=0.02)
    assert point["scissors_err"] == pytest.approx(
        np.hypot(2 * carrier, 2**0.5 * sideband), rel=0.02
    )


def test_common_phase_noise_is_not_counted_in_the_differential_error():
    jitter = np.random.default_rng(0).normal(0, 0.3, BURST.size)
    noisy, quiet = burst(0, BURST, jitter), burst(0, BURST, 0 * jitter)
    assert noisy["carrier_err"] > 2 * quiet["carrier_err"]
    assert noisy["differential_err"] == pytest.approx(quiet["differential_err"], rel=0.2)


def test_a_timing_drift_shows_in_the_differential_phase_but_not_the_scissors():
    means = run(turning(0))
    error = np.radians(5) * np.sqrt(2) * np.sin(2 * np.pi * TWO_HOURS / 3600)
    means["lower"] = means["lower"] * np.exp(-1j * error)
    means["upper"] = means["upper"] * np.exp(1j * error)
    results = analyze_drift(means).results
    assert results["differential_rms_deg"] == pytest.approx(5, rel=0.04)
    assert results["scissors_rms_deg"] == pytest.approx(results["scissors_noise_deg"], rel=0.2)


def test_a_differential_phase_at_the_branch_cut_is_as_quiet_as_any():
    means = run(turning(1e-4), TWO_HOURS[:40])
    before = analyze_drift(means).results
    means["carrier"] = means["carrier"] * np.exp(-1j * np.angle(CARRIER[0]))
    after = analyze_drift(means).results
    for key in ("differential_rms_deg", "scissors_rms_deg"):
        assert after[key] == pytest.approx(before[key])


def smooth_wander(rng, time):
    periods = np.exp(rng.uniform(np.log(400), np.log(3000), (4, 1)))
    return np.sum(periods / 250 * np.sin(2 * np.pi * (time / periods + rng.random((4, 1)))), axis=0)


WANDERS = {
    "none": lambda rng, time: 0 * time,
    "random walk": lambda rng, time: np.cumsum(rng.normal(0, 2, time.size)),
    "smooth": smooth_wander,
}


@pytest.mark.parametrize(
    ("wander", "points", "pieces"),
    [("none", 11, 1), ("random walk", 11, 1), ("random walk", 24, 3), ("smooth", 11, 1)],
)
def test_the_errors_of_the_line_match_its_scatter(wander, points, pieces):
    rng, time, lines = np.random.default_rng(0), TWO_HOURS[:points], []
    for _ in range(80):
        parts = np.split(np.array([time, WANDERS[wander](rng, time)]), pieces, axis=1)
        stretches = [
            Stretch(t, phase + rng.normal(0, 0.3, t.size), np.full(t.size, 0.3))
            for t, phase in 2 * parts
        ]
        lines.append(astuple(fit_trend(stretches)))
    slope, slope_err, peak, peak_err = np.array(lines).T
    assert 0.6 < slope.std() / np.median(slope_err) < 1.5
    assert 0.6 < peak.std() / np.median(peak_err) < 1.6


@pytest.mark.parametrize("faint", [("lower", "carrier", "upper"), ("lower", "upper")])
def test_tones_in_the_noise_give_no_scatter(faint):
    rng, rows = np.random.default_rng(0), []
    for start in TWO_HOURS:
        # A faint tone's mean is three standard errors from zero.
        sizes = [[3 / BURST.size**0.5 if name in faint else 5] for name in TONES]
        tones = sizes + rng.normal(size=(3, BURST.size, 2)) @ [1, 1j]
        point = reduce_interval(*tones, start + BURST)
        rows.append(point | {"modulation_frequency": 30e6, "prepared": 0, "segment": 0})
    means = xr.Dataset({name: ("point", [row[name] for row in rows]) for name in rows[0]})
    analysis = analyze_drift(means)
    assert analysis.results["differential_rms_deg"] is None
    assert analysis.results["scissors_rms_deg"] is None
    assert (analysis.results["frequency_offset_hz"] is None) == ("carrier" in faint)
    assert "lost in the noise at 120 of 120" in analysis.warnings[0]
    plot_drift(analysis)


def test_allan_deviations_follow_their_closed_forms():
    results = analyze_drift(run(turning(154e-6), frequencies=(5e6, 10e6, 20e6))).results
    raw, white = (results["allan_deviation"][name] for name in ("raw", "differential"))
    taus = np.array(raw["tau_s"])
    assert taus == pytest.approx(60 * 2.0 ** np.arange(6))
    assert raw["deviation_deg"] == pytest.approx(360 * 154e-6 * taus / np.sqrt(2), rel=0.02)
    misses = white["deviation_deg"] - results["differential_noise_deg"] / np.sqrt(taus / 60)
    assert np.all(np.abs(misses) < 4 * np.array(white["deviation_deg_err"]))


def test_nothing_is_carried_across_a_resume(resumed):
    results = analyze_drift(resumed).results
    assert results["frequency_offset_hz"] == pytest.approx(154e-6, abs=0.5e-6)
    assert results["carrier_drift_deg"] == pytest.approx(360 * 154e-6 * (49 + 39) * 60, abs=1)
    assert results["carrier_residual_peak_deg"] < 1.5
    assert results["gaps"] == [pytest.approx({"start_s": 2940, "stop_s": 4817})]

    jumped = resumed.copy(deep=True)
    for name, jump in (("lower", 0.4), ("carrier", 2.9), ("upper", -2.0)):
        jumped[name] = resumed[name] * np.exp(1j * jump * resumed["segment"])
    again = analyze_drift(jumped).results
    for key in ("frequency_offset_hz", "differential_rms_deg", "scissors_rms_deg"):
        assert again[key] == pytest.approx(results[key])
    for name, curve in results["allan_deviation"].items():
        assert again["allan_deviation"][name]["deviation_deg"] == pytest.approx(
            curve["deviation_deg"]
        )


def test_missed_intervals_cost_no_turns_and_spoil_no_allan_deviation():
    analysis = analyze_drift(run(turning(-3e-3), np.delete(TWO_HOURS[:50], np.s_[20:27])))
    assert analysis.results["frequency_offset_hz"] == pytest.approx(-3e-3, abs=1e-6)
    first = analysis.results["allan_deviation"]["raw"]["deviation_deg"][0]
    assert first == pytest.approx(360 * 3e-3 * 60 / np.sqrt(2), rel=0.01)
    assert analysis.warnings == []


@pytest.mark.parametrize(("offset", "word"), [(7e-3, "near aliasing"), (-50.1e-3, "is aliased")])
def test_aliasing_is_reported(offset, word):
    analysis = analyze_drift(run(turning(offset)))
    assert analysis.results["frequency_offset_hz"] == pytest.approx(offset, abs=1e-6)
    assert len(analysis.warnings) == 1
    assert word in analysis.warnings[0]


def test_a_hint_of_aliasing_is_reported_without_changing_the_offset():
    means = run(turning(1e-4), TWO_HOURS[:16])
    means["burst_frequency"][:] = 1 / 60
    means["burst_frequency_err"][:] = 1 / 60  # four standard errors, over 16 points
    analysis = analyze_drift(means)
    assert analysis.results["frequency_offset_hz"] == pytest.approx(1e-4, abs=5e-6)
    assert "may be aliased" in analysis.warnings[0]


def test_an_unlocked_carrier_leaves_the_referenced_phases():
    analysis = analyze_drift(run(lambda time: np.degrees(free_running(0, time)), TWO_HOURS[:60]))
    results = analysis.results
    assert results["frequency_offset_hz"] is None
    assert results["differential_rms_deg"] < 0.8
    assert results["differential_rms_deg"] == pytest.approx(
        results["differential_noise_deg"], rel=0.3
    )
    assert "keeps no phase within 60 of 60" in analysis.warnings[0]


@pytest.mark.parametrize("points", [0, 1, 2, 3])
def test_a_run_cut_short_says_what_it_lacks(points):
    analysis = analyze_drift(run(turning(1e-4), TWO_HOURS[:3]).isel(point=slice(points)))
    assert (analysis.results["frequency_offset_hz"] is None) == (points < 2)
    assert (analysis.results["frequency_offset_hz_err"] is None) == (points < 3)
    assert ("too short" in analysis.warnings[0]) == (points == 3)
    json.dumps(analysis.results, allow_nan=False)
    plot_drift(analysis)


def test_points_without_signal_are_dropped_and_missing_fields_named():
    assert np.isnan(reduce_interval(*np.zeros((3, BURST.size)), BURST)["carrier"])
    means = run(turning(1e-4), TWO_HOURS[:10])
    means["upper"][4] = np.nan
    assert analyze_drift(means).warnings == ["Dropped 1 of 10 points that have no signal."]
    with pytest.raises(InputError, match="'segment'"):
        analyze_drift(means.drop_vars("segment"))


def test_the_figure_draws_no_phase_in_a_gap(resumed):
    figure = plot_drift(analyze_drift(resumed))
    figure.draw_without_rendering()
    in_time = [ax for ax in figure.axes if ax.get_xscale() == "linear"]
    assert len(in_time) == 4
    for ax in in_time:
        assert len(ax.patches) == 1
        traces = [line.get_xdata() for line in ax.lines if len(line.get_xdata()) > 2]
        assert [(x.max() < 50, x.min() > 80) for x in traces] == [(True, False), (False, True)]
