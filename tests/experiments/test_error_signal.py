import numpy as np
import pytest
import xarray as xr

from lab import CONFIG, simulate
from pdhqubit.config._models import read_config
from pdhqubit.experiments._error_signal._analysis import analyze_error_signal
from pdhqubit.experiments._error_signal._model import SweepModel
from pdhqubit.experiments._shared._sweep import CarrierSweepSettings, carrier_grid
from sweep_lab import QUIET, cut_short, drawn, mean_tones

RESONANCE, WIDTH, SHIFT = 6.7725e9, 594e3, -1.189e6
QUBIT = read_config(CONFIG).qubit(None)[1]
# A window long after the ring-up, for sweeps that are written down in steady state.
STEADY = SweepModel(RESONANCE, WIDTH, SHIFT, 20e6, (1e-3, 1e-3))


def steady_sweep(random, points, noise, centre=RESONANCE, square_law=False):
    """Means by the textbook formulas, with a new common phase at each point."""
    carriers = np.array(carrier_grid(QUBIT, 20e6, points))
    offsets = carriers - centre + np.array([[-20e6], [0], [20e6]])
    dips = [0.9 * np.exp(0.2j) / (1 + 2j * (offsets - shift) / WIDTH) for shift in (0, SHIFT)]
    lines = np.exp(-2j * np.pi * (offsets * 7e-9 + 1e-17 * offsets**2)) * (1 + offsets / 2e9)
    tones = np.array([[-0.9], [1], [1.1]]) * lines * (1 - 0.98 * dips[0] - 0.02 * dips[1])
    tones *= np.exp(2j * np.pi * random.random(points))
    means = dict(zip(("lower", "carrier", "upper"), tones, strict=True))
    if square_law:
        means = {"pdh": tones[1] * tones[2].conj() + tones[0] * tones[1].conj()}
    columns = {"shots": np.full(points, 1000)}
    for name, mean in means.items():
        columns[name] = mean + noise * random.normal(size=(points, 2)) @ [1, 1j]
        columns[f"{name}_variance"] = np.full(points, 2 * noise**2)
    return xr.Dataset(
        {name: ("point", values) for name, values in columns.items()},
        {"frequency": ("point", carriers)},
    )


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return simulate("error-signal", tmp_path_factory.mktemp("sweep"), QUIET, points=41, shots=20)


def test_the_resonator_is_found_though_the_carriers_phase_jumps(run):
    phases = np.array([np.angle(mean_tones(run.shots(k))[1]) for k in range(41)])
    assert abs(np.exp(1j * phases).mean()) < 0.5
    results = run.results
    assert results["resonator_frequency_hz"] == pytest.approx(RESONANCE, abs=10e3)
    assert results["linewidth_hz"] == pytest.approx(WIDTH, rel=0.05)
    assert results["zero_crossing_hz"] == pytest.approx(RESONANCE, abs=10e3)
    assert not run.warnings
    assert "Zero crossing" in drawn(run.figure())


def test_the_slope_is_that_of_the_closed_form(run):
    lower, carrier, upper = abs(mean_tones(run.shots(0)))
    expected = carrier * (lower + upper) * 2 * 0.9 / WIDTH
    assert run.results["slope_per_hz"] == pytest.approx(expected, rel=0.08)


@pytest.mark.parametrize(("modulation", "moved"), [(5e6, 4e6), (10e6, -1.2e6), (30e6, 1.2e6)])
def test_a_changed_truth_is_recovered(tmp_path, modulation, moved):
    truth = QUIET | {
        "fridge.q1.resonator_frequency": RESONANCE + moved,
        "fridge.q1.linewidth": 1.2 * WIDTH,
        "fridge.q1.dip_depth": 0.7,
        "fridge.time_of_flight": 310e-9,
        "fridge.leakage_q": 3,
    }
    settings = {"modulation_frequency": modulation, "points": 51, "shots": 40}
    run = simulate("error-signal", tmp_path, truth, **settings)
    assert run.results["resonator_frequency_hz"] == pytest.approx(RESONANCE + moved, abs=10e3)
    assert run.results["linewidth_hz"] == pytest.approx(1.2 * WIDTH, rel=0.05)
    assert run.results["rotation_deg"] == pytest.approx(360 * modulation * 10e-9, abs=5)
    assert "Update resonator_frequency" in run.warnings[0]


def test_a_qubit_that_is_often_in_e_does_not_pull_the_fit(tmp_path):
    warm = QUIET | {"fridge.q1.thermal_population": 0.15}
    results = simulate("error-signal", tmp_path, warm, points=51, shots=400).results
    assert results["resonator_frequency_hz"] == pytest.approx(RESONANCE, abs=10e3)
    assert results["linewidth_hz"] == pytest.approx(WIDTH, rel=0.05)


@pytest.mark.parametrize("square_law", [False, True])
def test_the_errors_are_the_scatter_of_repeated_sweeps(square_law):
    random, pulls = np.random.default_rng(0), []
    for _ in range(15):
        centre = RESONANCE + random.uniform(-2, 2) * WIDTH
        sweep = steady_sweep(random, 81, 0.02, centre, square_law)
        results = analyze_error_signal(sweep, STEADY).results
        truths = {"resonator_frequency_hz": centre, "linewidth_hz": WIDTH}
        pulls += [(results[key] - truth) / results[f"{key}_err"] for key, truth in truths.items()]
    assert np.sqrt(np.mean(np.square(pulls))) == pytest.approx(1, abs=0.3)


def test_the_default_grid_has_the_precision_asked_of_it():
    # The twins' noise in a default point, as a share of a tone.
    sweep = steady_sweep(
        np.random.default_rng(0), CarrierSweepSettings().points, 0.023, RESONANCE + WIDTH
    )
    results = analyze_error_signal(sweep, STEADY).results
    assert 4 * results["resonator_frequency_hz_err"] < 10e3
    assert 4 * results["linewidth_hz_err"] < 0.05 * WIDTH


@pytest.mark.parametrize("square_law", [False, True])
@pytest.mark.parametrize(
    ("moved", "noise", "words"),
    [(1e9, 0.02, "no resonance"), (0, 1e3, "no resonance"), (10.3e6, 0.002, "near 6.78")],
)
def test_a_failed_fit_says_so(square_law, moved, noise, words):
    sweep = steady_sweep(np.random.default_rng(0), 41, noise, RESONANCE + moved, square_law)
    analysis = analyze_error_signal(sweep, STEADY)
    assert set(analysis.results.values()) == {None}
    assert "The fit failed" in analysis.warnings[0]
    assert words in analysis.warnings[0]


def test_an_interrupted_sweep_is_right_or_says_that_it_failed(run):
    found = [cut_short(run, sweep=n).results["resonator_frequency_hz"] for n in (1, 2, 13, 17, 27)]
    assert found[:4] == [None] * 4
    assert found[4] == pytest.approx(RESONANCE, abs=10e3)
    assert "the fit failed" in drawn(cut_short(run, sweep=2).figure())


@pytest.mark.parametrize("modulation", [5e6, 30e6])
def test_the_grid_spans_three_modulation_frequencies_and_gathers_at_the_features(modulation):
    offsets = np.array(carrier_grid(QUBIT, modulation, 301)) - RESONANCE
    assert offsets[[0, -1]].tolist() == [-3 * modulation, 3 * modulation]
    steps = np.diff(offsets)
    assert steps.min() > 0
    at_features = steps[np.searchsorted(offsets, [-modulation, 0, modulation])]
    assert at_features.max() < min(WIDTH / 10, steps[0] / 4)
