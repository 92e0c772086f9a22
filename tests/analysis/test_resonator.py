import json

import numpy as np
import pytest

from pdhqubit._errors import InputError
from pdhqubit.analysis._resonator import fit_resonator, fit_resonators

FREQUENCY, LINEWIDTH = 6.7725e9, 594e3


def hanger(f, *, fr=FREQUENCY, kappa=LINEWIDTH, depth=0.7, phi=0.2, delay=60e-9, slope=0.0):
    middle = (f.min() + f.max()) / 2
    lines = 3e-3 * (1 + slope * (f - middle)) * np.exp(-2j * np.pi * f * delay)
    return lines * (1 - depth * np.exp(1j * phi) / (1 + 2j * (f - fr) / kappa))


def noise(rng, size, level):
    return 3e-3 * level * (rng.normal(size=size) + 1j * rng.normal(size=size))


def sweep(points=201, linewidths=12):
    return FREQUENCY + LINEWIDTH * linewidths * np.linspace(-0.5, 0.5, points)


def random_case(rng):
    points = int(np.exp(rng.uniform(np.log(50), np.log(2000))))
    span = LINEWIDTH * rng.uniform(4, min(points / 5, 100))
    u = [rng.uniform(-1, 1, points), np.sinh(np.linspace(-2, 2, points)) / np.sinh(2)]
    f = FREQUENCY + span * (u[rng.integers(2)] / 2 + rng.uniform(-0.2, 0.2))
    truth = {
        "depth": rng.uniform(0.4, 0.85),
        "phi": rng.uniform(-0.6, 0.6),
        "delay": rng.uniform(-1, 1) * points / 10 / span,
        "slope": rng.uniform(-0.3, 0.3) / span,
    }
    return f, hanger(f, **truth) + noise(rng, points, rng.uniform(0.003, 0.04)), truth


def test_a_noiseless_trace_gives_back_every_parameter():
    f = sweep()
    fit = fit_resonator(f, hanger(f, slope=2e-8))
    q = FREQUENCY / LINEWIDTH
    truth = {
        "linewidth_hz": LINEWIDTH,
        "q_loaded": q,
        "q_coupling": q / (0.7 * np.cos(0.2)),
        "q_internal": q / (1 - 0.7 * np.cos(0.2)),
        "dip_depth": 0.7,
        "asymmetry_rad": 0.2,
        "cable_delay_s": 60e-9,
        "background_amplitude": 3e-3,
        "background_slope_per_hz": 2e-8,
    }
    assert (fit.results["status"], fit.warnings) == ("ok", [])
    assert fit.results["resonator_frequency_hz"] == pytest.approx(FREQUENCY, abs=0.1)
    assert {key: fit.results[key] for key in truth} == pytest.approx(truth, rel=1e-6, abs=0)
    assert fit.details.model(f) == pytest.approx(hanger(f, slope=2e-8))


@pytest.mark.slow
def test_errors_match_the_scatter_on_noisy_uneven_traces():
    rng = np.random.default_rng(0)
    pulls = []
    for _ in range(100):
        f, s21, truth = random_case(rng)
        results = fit_resonator(f, s21).results
        expected = {
            "resonator_frequency_hz": FREQUENCY,
            "linewidth_hz": LINEWIDTH,
            "q_coupling": FREQUENCY / LINEWIDTH / (truth["depth"] * np.cos(truth["phi"])),
            "q_internal": FREQUENCY / LINEWIDTH / (1 - truth["depth"] * np.cos(truth["phi"])),
            "asymmetry_rad": truth["phi"],
            "cable_delay_s": truth["delay"],
            "background_slope_per_hz": truth["slope"],
        }
        pulls.append([(results[k] - v) / results[f"{k}_err"] for k, v in expected.items()])
    # Each limit is 3.5 standard errors of 100 unit Gaussians.
    assert np.abs(np.mean(pulls, axis=0)).max() < 0.35
    assert np.std(pulls, axis=0) == pytest.approx(1, abs=0.25)
    assert np.abs(pulls).max() < 4.5


@pytest.mark.parametrize("scale", [1e-9, 1e15])
def test_scale_order_and_missing_points_do_not_matter(scale):
    rng = np.random.default_rng(1)
    f = sweep()
    s21 = hanger(f) + noise(rng, f.size, 0.02)
    order = rng.permutation(f.size)
    fit = fit_resonator(np.append(f[order], 7e9), np.append(scale * s21[order], np.nan))
    clean = fit_resonator(f, s21).results
    assert fit.results["q_internal"] == pytest.approx(clean["q_internal"], rel=1e-6)
    assert fit.warnings == ["Left out 1 of 202 points, which are not finite."]


def test_a_long_sweep_is_searched_in_part_and_fitted_in_full():
    f = sweep(20_001)
    results = fit_resonator(f, hanger(f) + noise(np.random.default_rng(3), f.size, 0.05)).results
    assert results["linewidth_hz"] == pytest.approx(LINEWIDTH, abs=3 * results["linewidth_hz_err"])


def test_a_curved_background_does_not_bias_the_linewidth():
    f = sweep(linewidths=20)
    bend = np.exp((0.2 + 0.4j) * np.linspace(-0.5, 0.5, f.size) ** 2)
    assert fit_resonator(f, hanger(f) * bend).results["linewidth_hz"] == pytest.approx(LINEWIDTH)


def test_a_conjugated_trace_is_fitted_and_named():
    f = sweep()
    fit = fit_resonator(f, hanger(f).conj())
    assert fit.results["conjugated"]
    assert fit.results["linewidth_hz"] == pytest.approx(LINEWIDTH)
    assert fit.results["cable_delay_s"] == pytest.approx(60e-9)
    assert "conjugate" in fit.warnings[0]


@pytest.mark.parametrize("kind", ["noise", "cable", "flat", "zero", "ripple", "spike", "outside"])
def test_no_resonance_gives_no_numbers(kind):
    rng = np.random.default_rng(2)
    f = sweep()
    cable = hanger(f, depth=0, slope=2e-8)
    s21 = {
        "noise": noise(rng, f.size, 1),
        "cable": cable + noise(rng, f.size, 0.01),
        "flat": np.ones(f.size),
        "zero": np.zeros(f.size),
        "ripple": cable * (1 + 0.05 * np.sin(f / 4e5)) + noise(rng, f.size, 0.003),
        "spike": cable * np.where(np.arange(f.size) == 70, 0.2, 1) + noise(rng, f.size, 0.003),
        "outside": hanger(f, fr=f[-1] + LINEWIDTH) + noise(rng, f.size, 0.003),
    }[kind]
    fit = fit_resonator(f, s21)
    assert fit.results.pop("status") == "no_resonance"
    assert set(fit.results.values()) == {None}
    assert fit.warnings[0].startswith("No resonance")


@pytest.mark.parametrize(("depth", "key"), [(1.3, "q_internal"), (-0.5, "q_coupling")])
def test_a_negative_q_is_named_and_withheld(depth, key):
    f = sweep()
    fit = fit_resonator(f, hanger(f, depth=depth), "hanger")
    assert (fit.results["status"], fit.results[key]) == ("negative_q", None)
    assert fit.results["linewidth_hz"] == pytest.approx(LINEWIDTH)
    assert fit.warnings[0].startswith("Negative")


def test_a_second_resonance_is_warned_of():
    f = sweep(1001, linewidths=80)
    second = 1 - 0.4 / (1 + 2j * (f - FREQUENCY - 15e6) / LINEWIDTH)
    fit = fit_resonator(f, hanger(f) * second)
    assert fit.results["resonator_frequency_hz"] == pytest.approx(FREQUENCY, abs=LINEWIDTH / 10)
    assert "second resonance" in fit.warnings[0]


def test_too_few_points_are_refused():
    with pytest.raises(InputError, match="5 usable"):
        fit_resonator(sweep(5), hanger(sweep(5)))


def references(folder):
    index = json.loads((folder / "index.json").read_text(encoding="utf-8"))
    return {entry["file"]: entry for entry in index["files"]}


@pytest.mark.parametrize(
    "name", ["probst_example", "boulder_nyu_al_inp_30mk", "quantify_4p48ghz", "quantify_4p54ghz"]
)
def test_measured_traces_fit_as_well_as_their_references(measured_data, name):
    entry = references(measured_data)[f"resonators/{name}.csv"]
    f, re, im = np.loadtxt(measured_data / entry["file"], delimiter=",", skiprows=1).T
    fit = fit_resonator(f, re + 1j * im)
    assert (fit.results["status"], fit.warnings) == ("ok", [])
    crosscheck = entry["baselines"]["crosscheck_least_squares"]
    assert fit.results["rms_residual"] <= crosscheck["rms_residual"]
    if name.startswith("quantify"):
        assert fit.results["q_loaded"] == pytest.approx(entry["owner_values"]["Ql"], rel=0.03)


def test_measured_resonance_falls_with_each_qubit_level(measured_data):
    entry = references(measured_data)["other/chalmers_q06_s21_by_state.csv"]
    state, f, re, im = np.loadtxt(measured_data / entry["file"], delimiter=",", skiprows=1).T
    for level, crosscheck in enumerate(entry["baselines"]["crosscheck_least_squares"]):
        results = fit_resonator(f[state == level], (re + 1j * im)[state == level]).results
        assert results["rms_residual"] <= crosscheck["rms_residual"]
        assert results["resonator_frequency_hz"] == pytest.approx(crosscheck["fr"], abs=20e3)
        assert results["q_loaded"] == pytest.approx(crosscheck["Ql"], rel=0.03)


def survey(seed, count, level=0.01):
    """Resonators of unequal widths, on the ripple of two standing waves."""
    rng = np.random.default_rng(seed)
    f = sweep(901, linewidths=150)
    centres = FREQUENCY + LINEWIDTH * (
        np.array([-50, -8, -5, 41])[:count] + rng.uniform(size=count)
    )
    widths = LINEWIDTH * rng.uniform(0.7, 1.4, count)
    s21 = hanger(f, depth=0)
    for period in rng.uniform(15, 60, 2) * LINEWIDTH:
        s21 *= 1 + 0.1 * np.exp(2j * np.pi * f / period)
    for centre, width in zip(centres, widths, strict=True):
        s21 *= hanger(f, fr=centre, kappa=width, depth=rng.uniform(0.4, 0.9), delay=0) / 3e-3
    return f, s21 + noise(rng, f.size, level), centres, widths


@pytest.mark.parametrize(
    "seen", [np.asarray, pytest.param(np.conj, marks=pytest.mark.slow), np.abs]
)
@pytest.mark.parametrize("count", [0, pytest.param(1, marks=pytest.mark.slow), 4])
def test_every_resonator_on_a_rippled_background_is_found_in_order(count, seen):
    f, s21, centres, widths = survey(count, count)
    found = [fit.results for fit in fit_resonators(f, seen(s21))]
    assert [results["status"] for results in found] == (["ok"] * count or ["no_resonance"])
    for results, centre, width in zip(found, centres, widths, strict=False):
        for key, truth in (("resonator_frequency_hz", centre), ("linewidth_hz", width)):
            assert results[key] == pytest.approx(truth, abs=5 * results[f"{key}_err"])
            assert results[f"{key}_err"] < 0.15 * width


def test_a_lone_resonator_gives_just_what_the_single_fit_does():
    f = sweep()
    s21 = hanger(f) + noise(np.random.default_rng(4), f.size, 0.02)
    assert [fit.results for fit in fit_resonators(f, s21)] == [fit_resonator(f, s21).results]


def test_a_line_too_narrow_to_fit_is_named():
    f, s21, *_ = survey(0, 2, level=0.003)
    s21[700] *= 0.3
    fits = fit_resonators(f, s21)
    assert len(fits) == 2
    assert f"{f[700] / 1e9:.6f} GHz" in fits[0].warnings[0]


@pytest.mark.parametrize("leak", [0, 0.02, 0.1j, -0.05])
@pytest.mark.parametrize("seen", [np.asarray, np.abs])
def test_a_peak_is_transmission(leak, seen):
    f = sweep()
    s21 = hanger(f, depth=0) * (leak + 1 / (1 + 2j * (f - FREQUENCY) / LINEWIDTH))
    (fit,) = fit_resonators(f, seen(s21 + noise(np.random.default_rng(5), f.size, 0.002)))
    assert (fit.results["status"], fit.results["geometry"]) == ("ok", "transmission")
    assert fit.results["q_coupling"] is fit.results["q_internal"] is None
    assert fit.results["linewidth_hz"] == pytest.approx(LINEWIDTH, rel=0.02)


@pytest.mark.parametrize("pull", [-0.15, 0.4, -0.7, -1.3])
def test_a_kerr_shift_is_fitted_and_named(pull):
    f = sweep(301)
    # Photons n, of 1 at most, solve n (1 + 4 (y - pull n)^2) = 1. The sweep rises from few.
    y = (f - FREQUENCY) / LINEWIDTH
    roots = [np.roots([4 * pull**2, -8 * pull * v, 1 + 4 * v**2, -1]) for v in y]
    photons = np.array([r.real[np.abs(r.imag) < 1e-9].min() for r in roots])
    s21 = hanger(f, fr=FREQUENCY + pull * photons * LINEWIDTH)
    (fit,) = fit_resonators(f, s21 + noise(np.random.default_rng(6), f.size, 0.003))
    assert "nonlinear" in fit.warnings[0]
    assert fit.results["kerr_shift_hz"] == pytest.approx(pull * LINEWIDTH, abs=0.02 * LINEWIDTH)
    assert fit.results["resonator_frequency_hz"] == pytest.approx(FREQUENCY, abs=0.02 * LINEWIDTH)
    assert fit.results["linewidth_hz"] == pytest.approx(LINEWIDTH, rel=0.02)


def test_a_residual_well_above_the_noise_is_warned_of():
    f = sweep()
    drift = np.exp(0.05j * (f > FREQUENCY + LINEWIDTH))
    for fit in fit_resonators(
        f, hanger(f) * drift + noise(np.random.default_rng(7), f.size, 0.002)
    ):
        assert any("times the noise" in warning for warning in fit.warnings)
