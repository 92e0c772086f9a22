import json

import numpy as np
import pytest
import xarray as xr
from scipy.special import ndtr

from pdhqubit._errors import InputError
from pdhqubit.analysis._discrimination import discriminate
from pdhqubit.analysis._readout import analyze_readout
from pdhqubit.plots._readout import draw_excited_map, plot_readout
from pdhqubit.plots._style import new_figure
from pdhqubit.signal._pdh import TONES
from synthetic_shots import CARRIER, NOISE, free_running, make_shots

TIME = np.arange(10_000) * 200e-6
SEPARATION = abs(CARRIER[1] - CARRIER[0])


def expected_fidelity(snr, wrong=0.22):
    return 0.5 + (1 - wrong) * (ndtr(snr / 2) - 0.5)


@pytest.fixture(scope="module")
def locked():
    return analyze_readout(make_shots(0))


@pytest.mark.parametrize("noise", [1e-4, 0.11, 0.25])
def test_heterodyne_figures_match_the_closed_forms_despite_wrong_states(noise):
    results = analyze_readout(make_shots(1, noise=noise)).results
    snr = SEPARATION / noise
    for key, truth in (("fidelity", expected_fidelity(snr)), ("signal", SEPARATION), ("snr", snr)):
        error = results[f"{key}_err"]["heterodyne"]
        assert results[key]["heterodyne"] == pytest.approx(truth, abs=3.5 * error)
        assert error < 0.03 * truth
    assert results["overlap_fidelity"]["heterodyne"] == pytest.approx(
        1 - 2 * ndtr(-snr / 2), abs=0.015
    )
    axis = np.degrees(np.angle(CARRIER[1] - CARRIER[0]))
    assert results["axis_deg"]["heterodyne"] == pytest.approx(axis, abs=2)


def test_each_method_has_its_own_signal(locked):
    signal = locked.results["signal"]
    assert signal["pdh"] == pytest.approx(2 * 10 ** (-3 / 20) * SEPARATION, rel=0.015)
    assert signal["scissors"] == pytest.approx(4 * abs(np.angle(CARRIER[0], deg=True)), rel=0.015)
    assert list(locked.results["fidelity"]) == ["heterodyne", "pdh", "scissors", "tracked"]
    assert locked.warnings == []
    json.dumps(locked.results, allow_nan=False)


def test_errors_match_the_scatter_between_seeds():
    found = []
    for seed in range(80):
        shots = make_shots(seed, shots=1000, noise=0.17)
        one = discriminate(shots["carrier"], shots["prepared"])
        clouds = one.clouds
        found.append(
            [
                (one.fidelity, clouds.separation, clouds.snr),
                (one.fidelity_err, clouds.separation_err, clouds.snr_err),
            ]
        )
    values, errors = np.moveaxis(found, 1, 0)
    assert values.std(axis=0) == pytest.approx(errors.mean(axis=0), rel=0.25)


@pytest.mark.parametrize("circular", [False, True])
def test_noise_scores_one_half_where_the_in_sample_figure_flatters(circular):
    rng = np.random.default_rng(2)
    found = [
        discriminate(
            rng.uniform(0, 2 * np.pi, 60) if circular else rng.normal(size=(60, 2)) @ [1, 1j],
            np.arange(60) % 2,
            circular=circular,
        )
        for _ in range(100)
    ]
    assert np.mean([one.fidelity for one in found]) == pytest.approx(0.5, abs=0.025)
    assert np.mean([one.in_sample_fidelity for one in found]) > 0.58
    assert not any(one.clouds.resolved for one in found)


def test_phase_errors_cost_the_methods_that_the_paper_says(locked):
    common = free_running(0, TIME)
    unlocked = analyze_readout(make_shots(0, common=common)).results
    timing = np.random.default_rng(0).uniform(0, 2 * np.pi, TIME.size)
    both = analyze_readout(make_shots(0, common=common, differential=timing)).results
    reference = locked.results["fidelity"]
    assert unlocked["fidelity"]["heterodyne"] < 0.53
    assert not unlocked["resolved"]["heterodyne"]
    assert unlocked["fidelity"]["pdh"] == pytest.approx(reference["pdh"], abs=0.005)
    assert both["fidelity"]["pdh"] < 0.56
    assert both["fidelity"]["scissors"] == pytest.approx(reference["scissors"], abs=0.005)


@pytest.mark.parametrize("centre", [0.0, 1.0, np.pi, 5.0])
@pytest.mark.parametrize("distance", [1.5, -3.1])
def test_a_phase_is_cut_twice_wherever_it_lies(centre, distance):
    rng = np.random.default_rng(3)
    prepared, width = np.arange(20_000) % 2, 0.7
    phase = (centre + distance * (prepared - 0.5) + rng.normal(0, width, prepared.size)) % (
        2 * np.pi
    )
    found = discriminate(phase, prepared, circular=True)
    near, far = abs(distance) / 2, np.pi - abs(distance) / 2
    truth = 1 - ndtr(-near / width) - ndtr(-far / width)
    assert found.fidelity == pytest.approx(truth, abs=3.5 * found.fidelity_err)
    assert found.clouds.separation == pytest.approx(abs(distance), abs=0.08)
    assert found.clouds.widths == pytest.approx((width, width), rel=0.05)


@pytest.mark.parametrize("scale", [1e-6, 1e15])
def test_scale_and_single_precision_change_nothing(locked, scale):
    shots = make_shots(0)
    for name in TONES:
        shots[name] = (shots[name] * scale).astype(np.complex64)
    results = analyze_readout(shots).results
    assert results["fidelity"] == pytest.approx(locked.results["fidelity"], abs=3e-4)
    assert results["snr"] == pytest.approx(locked.results["snr"], rel=2e-3)
    assert results["signal"]["pdh"] == pytest.approx(
        scale**2 * locked.results["signal"]["pdh"], rel=1e-3
    )


def test_unequal_counts_in_any_order():
    shots = make_shots(4, common=free_running(4, TIME))
    rng = np.random.default_rng(4)
    keep = np.flatnonzero((shots["prepared"].values == 0) | (rng.random(TIME.size) < 0.15))
    results = analyze_readout(shots.isel(shot=rng.permutation(keep))).results
    assert results["shots"]["g"] == 5000
    assert results["fidelity"]["tracked"] == pytest.approx(
        expected_fidelity(SEPARATION / NOISE), abs=3.5 * results["fidelity_err"]["tracked"]
    )
    assert results["tracking"]["pooled_shots"] > 3


def test_glitches_and_nan_cost_only_their_own_shots(locked):
    shots = make_shots(0)
    shots["carrier"][[11, 500]] = 1e9
    shots["upper"][[12, 700]] = 1e9
    shots["lower"][:3] = [np.nan, np.inf, complex(0, np.nan)]
    shots["prepared"][5] = 2
    analysis = analyze_readout(shots)
    assert analysis.results["fidelity"] == pytest.approx(locked.results["fidelity"], abs=0.003)
    assert analysis.results["snr"] == pytest.approx(locked.results["snr"], rel=0.02)
    assert analysis.warnings == [
        "Dropped 3 of 10000 shots that are NaN or infinite.",
        "Dropped 1 of 10000 shots not prepared in g or e.",
    ]


@pytest.mark.parametrize("kept", [slice(0), slice(12), slice(0, None, 2)])
def test_too_few_shots_are_reported(kept):
    analysis = analyze_readout(make_shots(0, shots=100).isel(shot=kept))
    assert set(analysis.results["fidelity"].values()) == {None}
    assert "10 shots of each state" in analysis.warnings[0]
    plot_readout(analysis)


def test_noiseless_and_dead_signals_give_plain_numbers():
    clean = make_shots(0, shots=100, noise=0.0, wrong=(0, 0))
    results = analyze_readout(clean).results
    assert set(results["fidelity"].values()) == {1.0}
    assert results["snr"]["heterodyne"] is None
    dead = analyze_readout(clean.assign({name: 0 * clean[name] for name in TONES}))
    assert dead.results["fidelity"] == {
        "heterodyne": 0.5,
        "pdh": 0.5,
        "scissors": 0.5,
        "tracked": None,
    }
    json.dumps([results, dead.results], allow_nan=False)
    plot_readout(dead)


def test_a_square_law_detector_gives_only_pdh(locked):
    shots = make_shots(0)
    field = sum(
        shots[name].values[:, None] * np.exp(2j * np.pi * order * np.arange(8) / 8)
        for order, name in enumerate(TONES)
    )
    beat = np.fft.fft(np.abs(field) ** 2)[:, 1].conj()
    analysis = analyze_readout(xr.Dataset({"pdh": ("shot", beat), "prepared": shots["prepared"]}))
    assert analysis.results["fidelity"] == pytest.approx({"pdh": locked.results["fidelity"]["pdh"]})
    assert [ax.get_title()[:3] for ax in plot_readout(analysis).axes] == ["PDH", ""]


@pytest.mark.parametrize("name", ["qblox_quantify_ge", "tii_qibocal_q3_ge"])
def test_measured_shots_score_as_their_references_do(measured_data, name):
    index = json.loads((measured_data / "index.json").read_text(encoding="utf-8"))
    (entry,) = (one for one in index["files"] if one["file"] == f"shots/{name}.csv")
    prepared, i, q = np.loadtxt(measured_data / entry["file"], delimiter=",", skiprows=1).T
    found, reference = discriminate(i + 1j * q, prepared), entry["baselines"]
    assert found.in_sample_fidelity == pytest.approx(
        reference["threshold_in_sample"]["F"], abs=1e-3
    )
    assert found.fidelity > reference["lda_cv5"]["F"] - 0.005


def test_a_missing_tone_is_named():
    with pytest.raises(InputError, match="'upper'"):
        analyze_readout(make_shots(0, shots=20).drop_vars("upper"))


def test_the_map_shows_the_excited_fraction_and_fades_sparse_bins():
    points = np.repeat([0, 1, 1j], [40, 40, 5])
    ax = new_figure(3, 3).subplots()
    draw_excited_map(ax, points, points != 0)
    image = np.asarray(ax.images[0].get_array())
    assert image.shape == (40, 40, 4)
    ground, excited, sparse = image[image[..., 3] > 0]
    assert (ground[3], excited[3], sparse[3]) == (1, 1, 0.5)
    assert ground[2] > ground[0]
    assert excited[0] > excited[2]


def test_the_figure_states_each_fidelity(locked):
    figure = plot_readout(locked)
    figure.draw_without_rendering()
    for ax, fidelity in zip(figure.axes, locked.results["fidelity"].values(), strict=False):
        assert f"{100 * fidelity:.1f}" in ax.get_title()


def test_no_beat_note_falls_into_step_with_the_folds():
    random, shot = np.random.default_rng(0), np.arange(2000)
    for turns_a_shot in np.linspace(0.01, 0.49, 200):
        phase = 2 * np.pi * turns_a_shot * shot + 0.9 * (shot % 2)
        carrier = np.exp(1j * phase) + random.normal(0, 0.12, (shot.size, 2)) @ [1, 1j]
        # Chance, within six binomial standard deviations
        assert discriminate(carrier, shot % 2).fidelity == pytest.approx(0.5, abs=0.067)
