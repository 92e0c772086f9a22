"""The analyses of repeated readout, on measured data and on chains with a known leakage."""

import numpy as np
import pytest

from pdhqubit import InputError
from pdhqubit.analysis import analyze_two_readouts, fit_leakage


def test_the_measured_butterfly_gives_its_owners_figure(measured_data):
    table = np.loadtxt(measured_data / "other" / "delft_butterfly.csv", delimiter=",", skiprows=1)
    results = analyze_two_readouts(*table.T).results
    assert results["assignment_fidelity"] == pytest.approx(0.819, abs=5e-4)
    assert results["qnd_fidelity"] == pytest.approx(0.891, abs=5e-4)
    assert results["qnd_fidelity_err"] == pytest.approx(0.004, abs=5e-4)
    assert np.allclose(results["transition_matrix"], [[1.001, -0.001], [0.218, 0.782]], atol=1e-3)
    assert results["repeatability"] == pytest.approx(0.691, abs=5e-4)


def test_transitions_are_free_of_the_readouts_own_errors():
    random, prepared = np.random.default_rng(1), np.arange(200_000) % 2

    def changed(states, from_g, from_e):
        return states ^ (random.random(states.size) < np.where(states, from_e, from_g))

    first, second = (changed(s, 0.05, 0.2) for s in (prepared, changed(prepared, 0.03, 0.1)))
    results = analyze_two_readouts(prepared, first, second).results
    misses = np.subtract(results["transition_matrix"], [[0.97, 0.03], [0.1, 0.9]])
    assert np.all(np.abs(misses) < 4 * np.array(results["transition_matrix_err"]))
    assert results["qnd_fidelity_err"] < 0.003


@pytest.mark.parametrize("shots", [0, 4, 2000])
def test_a_readout_that_sees_nothing_has_no_qnd_fidelity(shots):
    analysis = analyze_two_readouts(*np.random.default_rng(2).integers(2, size=(3, shots)))
    assert analysis.results["qnd_fidelity"] is None
    assert "No QND fidelity" in analysis.warnings[0]


def test_outcomes_must_be_zero_or_one():
    with pytest.raises(InputError, match="0 or 1"):
        analyze_two_readouts([0, 1], [0, 2], [0, 1])


def chain(leakage, look, rounds=60_000, t1=15, snr=6):
    """A four-level qubit, whose leaked levels are read as `look`; g is 0 and e is 1."""
    random = np.random.default_rng(3)
    flipped, seen, level = random.random(rounds) < 2 / 3, [], 0
    for flip, (leak, decay) in zip(flipped, random.random((rounds, 2)).tolist(), strict=True):
        level = 1 - level if flip and level < 2 else level
        seen.append(level if level < 2 else look)
        if level < 2 and leak < leakage:
            level = 3
        elif decay < level / t1:
            level -= 1
    noise = random.normal(size=(rounds, 2)) @ [1, 1j] / snr
    return (np.array(seen) + noise) * 2e-3j * np.exp(0.4j) + 1e-3, flipped, t1


@pytest.mark.parametrize("look", [0, 1, 0.6])
def test_a_tenth_of_a_percent_is_resolved_whatever_it_looks_like(look):
    found = fit_leakage(*chain(1e-3, look))
    assert found.resolved
    assert found.rate.value == pytest.approx(1e-3, rel=0.5)
    assert found.rate.value < found.upper_bound < 2e-3


def test_plain_outcomes_are_enough():
    values, flipped, t1 = chain(2e-3, 1)
    outcomes = ((values - 1e-3) / (2e-3j * np.exp(0.4j))).real > 0.5
    assert fit_leakage(outcomes, flipped, t1).rate.value == pytest.approx(2e-3, rel=0.4)


@pytest.mark.parametrize("stated_t1", [8, 30])
def test_no_leakage_gives_a_bound_even_with_a_wrong_t1(stated_t1):
    found = fit_leakage(*chain(0, 1)[:2], stated_t1)
    assert not found.resolved
    assert found.rate.value <= found.upper_bound < 5e-4
    assert found.heralded.fidelity > 0.99


@pytest.mark.parametrize("sign", [1, -1])
def test_leakage_that_holds_half_the_shots(sign):
    values, flipped, t1 = chain(0.25, 0.7, 20_000, t1=5)
    assert fit_leakage(sign * values, flipped, t1).rate.value == pytest.approx(0.25, rel=0.25)


def test_noise_and_constants_are_not_fitted():
    values, flipped, t1 = chain(0, 1, 20_000)
    assert fit_leakage(np.random.default_rng(4).permutation(values), flipped, t1) is None
    assert fit_leakage(np.ones(flipped.size), flipped, t1) is None
