import json

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import ndtr
from scipy.stats import binomtest

from pdhqubit.experiments._mist._analysis import Example, Scan, analyze_mist
from pdhqubit.experiments._mist._clusters import find_clusters, silhouette
from pdhqubit.experiments._mist._reference import fit_reference
from pdhqubit.experiments._mist._states import conditional, joint_counts
from pdhqubit.experiments._mist._transition import Transition, find_transition

SHIFT, LINEWIDTH = -1.189e6, 594e3
# A hanger's response for g, e and the level above, with the carrier 0.8 MHz below g's resonance.
CENTRES = 1 - 0.9 / (1 + 2j * (-0.8e6 - SHIFT * np.arange(3)) / LINEWIDTH)
DECAYING = [[0.85, 0.01, 0.14], [0.25, 0.35, 0.40]]
LONG_LIVED = [[0.70, 0.0, 0.30], [0.0, 0.70, 0.30]]
POWERS = np.arange(-50.0, -9)


def reference_shots(chances=DECAYING, shots=2000, noise=0.11, centres=CENTRES, seed=0):
    """Both measurements, and the true state in each."""
    random = np.random.default_rng(seed)
    before = random.integers(2, size=shots)
    after = (random.random(shots)[:, None] > np.cumsum(chances, axis=1)[before, :2]).sum(axis=1)
    first, second = (
        centres[state] + noise * (random.normal(size=(shots, 2)) @ [1, 1j])
        for state in (before, after)
    )
    return first, second, before, after


def ionised(powers, onset, steepness=0.6):
    return 0.03 + 0.85 * (1 - np.exp(-0.03 * 10 ** (steepness * (powers - onset))))


def true_transition(onset, steepness=0.6):
    def excess(power):
        return np.diff(ionised(power + np.array([-1e-4, 1e-4]), onset, steepness))[0] / 2e-4 - 0.04

    return brentq(excess, onset - 20, onset + 1.4 / steepness)


def counted(share, shots=5000, random=None):
    """Counts in which p(o|e) is `share` and p(o|g) is flat; exact unless `random` is given."""
    half = shots // 2
    chances = np.array([np.full(len(share), 0.03), share]).T
    other = random.binomial(half, chances) if random else np.round(half * chances).astype(int)
    counts = np.zeros((len(share), 3, 3), int)
    counts[:, :2, 2] = other
    counts[:, [0, 1], [0, 1]] = half - other
    counts[:, 2, 2] = 0.02 * shots
    return counts


def test_conditional_probabilities_of_measured_repeated_readout(measured_data):
    name = "other/delft_butterfly.csv"
    _, first, second = np.loadtxt(measured_data / name, int, delimiter=",", skiprows=1).T
    table = conditional(joint_counts(first, second))
    expected = entry_of(json.loads((measured_data / "index.json").read_text("utf-8")), name)
    expected = expected["baselines"]["p_second_given_first"]
    np.testing.assert_allclose(table.probability[:2, :2], expected, atol=1e-5)
    assert np.isnan(table.probability[2]).all()


def entry_of(index, name):
    entries = (entry for part in index.values() if isinstance(part, list) for entry in part)
    return next(entry for entry in entries if isinstance(entry, dict) and entry["file"] == name)


@pytest.mark.parametrize(("hits", "total"), [(0, 40), (3, 40), (1200, 2500), (40, 40)])
def test_intervals_are_wilsons(hits, total):
    table = conditional(np.array([[hits, total - hits]]))
    expected = binomtest(hits, total).proportion_ci(method="wilson")
    assert (table.low[0, 0], table.high[0, 0]) == pytest.approx(tuple(expected), abs=1e-7)
    assert table.error[0, 0] > 0


def test_measured_shots_have_a_third_cluster_at_high_power_only(measured_data):
    def has_three(rows):
        shots = np.random.default_rng(0).permutation(rows[rows[:, 0] < 2, 1:] @ [1, 1j])
        return find_clusters(shots[::2], shots[1::2]).three

    def load(name):
        return np.loadtxt(measured_data / name, delimiter=",", skiprows=1)

    assert has_three(load("shots/chalmers_q06_highpower_gef.csv"))
    sweep = load("other/chalmers_q06_amplitude_sweep.csv")
    for amplitude in np.unique(sweep[:, 0]):
        assert has_three(sweep[sweep[:, 0] == amplitude, 1:]) == (amplitude > 0.035), amplitude


def test_silhouette_is_scikit_learns():
    from sklearn.metrics import silhouette_score

    _, shots, _, labels = reference_shots(shots=300)
    expected = silhouette_score(np.column_stack([shots.real, shots.imag]), labels)
    assert silhouette(shots, labels) == pytest.approx(expected)


def test_three_clusters_are_found_where_the_silhouette_prefers_two():
    chances = [[0.9, 0.0, 0.1], [0.2, 0.6, 0.2]]
    clusters = find_clusters(*reference_shots(chances)[:2])
    assert clusters.silhouettes[0] > clusters.silhouettes[1]
    assert clusters.three
    assert clusters.weights[1, 2] == pytest.approx(0.15, abs=0.03)


@pytest.mark.parametrize("chances", [DECAYING, LONG_LIVED])
@pytest.mark.parametrize("shift", [SHIFT, -SHIFT])
def test_states_are_labelled_rightly_at_any_phase_and_scale(chances, shift):
    for seed, factor in enumerate(np.logspace(-6, 6, 7) * np.exp(1j * np.arange(7))):
        centres = CENTRES if shift < 0 else CENTRES.conj()
        first, second, _, _ = reference_shots(chances, 1000, centres=centres, seed=seed)
        reference = fit_reference(factor * first, factor * second, shift)
        np.testing.assert_allclose(reference.classifier.centres / factor, centres, atol=0.04)
        assert not reference.against_geometry
        (g_x, g_y), (e_x, e_y), (_, o_y) = reference.classifier.means / abs(factor)
        assert (g_x + e_x, g_y, e_y) == pytest.approx((0, 0, 0), abs=1e-9)
        assert o_y > 0


def test_decay_overrules_a_shift_of_the_wrong_sign():
    reference = fit_reference(*reference_shots()[:2], -SHIFT)
    np.testing.assert_allclose(reference.classifier.centres, CENTRES, atol=0.03)
    assert reference.against_geometry


def test_shots_that_fall_from_o_into_e_do_not_pass_for_decay():
    reference = fit_reference(*reference_shots([[0.1, 0.4, 0.5]] * 2)[:2], SHIFT)
    np.testing.assert_allclose(reference.classifier.centres, CENTRES, atol=0.03)


def test_overlap_fidelities_and_assignment_match_the_closed_form():
    first, second, _, _ = reference_shots(shots=10_000)
    classifier = fit_reference(first, second, SHIFT).classifier
    distances = np.abs(CENTRES[[0, 0, 1]] - CENTRES[[1, 2, 2]])
    fidelities = [line.overlap_fidelity for line in classifier.boundaries]
    np.testing.assert_allclose(fidelities, 1 - 2 * ndtr(-distances / 0.22), atol=0.012)
    nearest = [np.abs(shots - CENTRES[:, None]).argmin(axis=0) for shots in (first, second)]
    np.testing.assert_allclose(classifier.counts(first, second), joint_counts(*nearest), atol=60)


def test_outliers_and_squeezed_noise_leave_the_clusters_in_place():
    first, second, before, after = reference_shots()
    for shots, states in ((first, before), (second, after)):
        shots.real = (CENTRES[states] + 0.4 * (shots - CENTRES[states])).real
        shots[:10] = 300 * np.exp(1j * np.arange(10))
    centres = fit_reference(first, second, SHIFT).classifier.centres
    np.testing.assert_allclose(centres, CENTRES, atol=0.03)


@pytest.mark.parametrize("degrees", [-25, -4, 0, 9, 25])
def test_drift_since_the_reference_is_taken_out(degrees):
    classifier = fit_reference(*reference_shots()[:2], SHIFT).classifier
    first, second, _, _ = reference_shots(seed=1)
    turn = np.exp(1j * np.radians(degrees))
    drift = classifier.drift(first * turn)
    assert np.degrees(drift) == pytest.approx(degrees, abs=0.7)
    counts = classifier.counts(first * turn, second * turn, drift)
    np.testing.assert_allclose(counts, classifier.counts(first, second), atol=15)


@pytest.mark.parametrize("noise", [0.11, 0.03])
def test_a_trail_of_decays_is_no_third_cluster(noise):
    first, second, before, after = reference_shots([[1, 0, 0], [0.3, 0.7, 0]], noise=noise)
    random = np.random.default_rng(1)
    for shots, states in ((first, before), (second, after)):
        lost = np.maximum(1 - random.exponential(3, states.size), 0)
        shots += (states == 1) * lost * (CENTRES[0] - CENTRES[1])
    assert "Raise reference_power" in fit_reference(first, second, SHIFT).problem


@pytest.mark.parametrize("noise", [0.0, 1.0])
def test_a_reference_without_a_signal_says_so(noise):
    first, second, _, _ = reference_shots(noise=noise, centres=np.ones(3, complex))
    assert "does not tell g from e" in fit_reference(first, second, SHIFT).problem


UNEVEN = np.array([-50, -44, -41, -39, -38.5, -38, -36.5, -35, -33, -28, -20.0])


@pytest.mark.parametrize(
    ("powers", "shots", "steepness", "worst"),
    [
        (POWERS, 5000, 0.6, 0.6),
        (POWERS, 5000, 0.2, 1.6),
        (POWERS[::2], 1000, 0.6, 1.2),
        (POWERS[::5], 1000, 0.6, 2.5),
        (np.arange(-45, -30, 0.25), 1000, 0.6, 1.2),
        (UNEVEN, 5000, 0.6, 1.2),
    ],
)
def test_transitions_are_recovered_within_their_errors(powers, shots, steepness, worst):
    random = np.random.default_rng(0)
    misses, errors = [], []
    for onset in random.uniform(-40, -36, 60):
        found = find_transition(powers, counted(ionised(powers, onset, steepness), shots, random))
        misses.append(abs(found.power - true_transition(onset, steepness)))
        errors.append(found.error)
    assert np.quantile(misses, 0.95) < worst
    assert 0.3 < np.sqrt(np.mean(np.square(np.divide(misses, errors)))) < 1.5


@pytest.mark.parametrize("shots", [200, 1000, 5000])
def test_shot_noise_is_no_transition(shots):
    random = np.random.default_rng(0)
    for _ in range(100):
        found = find_transition(POWERS, counted(np.full(POWERS.size, 0.05), shots, random))
        assert found == Transition(above=-10)


@pytest.mark.parametrize("value", [0.0, 0.15, 0.9])
def test_one_bad_point_neither_makes_nor_moves_a_transition(value):
    for index in range(POWERS.size):
        flat, rising = np.full(POWERS.size, 0.06), ionised(POWERS, -30)
        flat[index] = rising[index] = value
        found = find_transition(POWERS, counted(flat))
        assert found.power is None
        assert found.above >= -11
        moved = find_transition(POWERS, counted(rising)).power - true_transition(-30)
        assert abs(moved) < (1.5 if -33 < POWERS[index] < -27 else 0.3), index


def analysed(onsets, detunings, taken=None):
    counts = np.array([counted(ionised(POWERS, onset)) for onset in onsets])
    counts.reshape(-1, 3, 3)[taken or counts.size :] = 0
    scan = Scan(np.array(detunings), POWERS, counts, np.zeros(1), LINEWIDTH)
    return analyze_mist(scan, [], Example(np.zeros(1), np.zeros(1), None))


def test_the_papers_powers_give_the_papers_sideband_and_gain():
    results = analysed([-38, -12, 20, 30], [0, 10e6, 20e6, 40e6]).results
    assert results["tolerated_sideband_dbc"] == pytest.approx(28, abs=0.3)
    assert results["heterodyne_gain_db"] == pytest.approx(14, abs=0.15)
    assert results["tolerated_is_lower_bound"]


def test_a_lone_ionised_power_below_the_transition_is_told():
    share = ionised(POWERS, -20)
    share[np.searchsorted(POWERS, -35)] = 0.5
    scan = Scan(np.zeros(1), POWERS, counted(share)[None], np.zeros(1), LINEWIDTH)
    warnings = analyze_mist(scan, [], Example(np.zeros(1), np.zeros(1), None)).warnings
    assert "single powers below the transition: -35 dBm" in str(warnings)
    assert "single powers" not in str(analysed([-20], [0]).warnings)


def test_the_worst_large_detuning_limits_the_sideband():
    results = analysed([-38, 20, -20], [0, 20e6, 40e6]).results
    assert results["tolerated_sideband_dbc"] == pytest.approx(18, abs=0.1)
    assert results["tolerated_is_lower_bound"] is False


def test_a_detuning_just_begun_does_not_limit_the_sideband():
    results = analysed([-38, 20, 20], [0, 20e6, 40e6], 2 * POWERS.size + 3).results
    assert results["tolerated_sideband_dbc"] == pytest.approx(28, abs=0.3)


def test_transitions_outside_the_scan_are_bounds():
    analysis = analysed([-55, -11.3], [0, 20e6])
    low, high = analysis.results["transitions"]
    assert (low["power_dbm"], low["below_dbm"]) == (None, -50)
    assert (high["power_dbm"], high["above_dbm"]) == (None, -11)
    assert analysis.results["tolerated_sideband_dbc"] is None
    assert "Start the powers lower" in analysis.warnings[0]
    assert "too few powers to confirm" in analysis.warnings[1]
