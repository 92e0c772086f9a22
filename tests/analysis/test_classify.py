import json

import numpy as np
import pytest
from scipy.stats import norm
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis, QuadraticDiscriminantAnalysis
from sklearn.metrics import balanced_accuracy_score
from sklearn.model_selection import StratifiedKFold, cross_val_predict
from sklearn.preprocessing import scale

from pdhqubit._errors import InputError
from pdhqubit.analysis._classify import classify


def shots(centres, counts, seed=0):
    rng = np.random.default_rng(seed)
    prepared = np.repeat(np.arange(len(counts)), counts)
    noise = rng.normal(size=prepared.size) + 1j * rng.normal(size=prepared.size)
    return np.array(centres)[prepared] + noise, prepared


def classified(values, prepared):
    return classify(values, prepared, "gef"[: prepared.max() + 1])


def test_fidelity_is_the_gaussian_overlap_whatever_the_counts():
    results = classified(*shots([0, 2 + 1.5j], [8000, 800])).results
    assert results["fidelity"] == pytest.approx(norm.cdf(1.25), abs=3 * results["fidelity_err"])
    assert np.sum(results["confusion"], axis=1) == pytest.approx(1)


@pytest.mark.parametrize("factor", [1e-6, 1e15j])
def test_scale_rotation_and_offset_do_not_matter(factor):
    values, prepared = shots([0, 3, 3j], [300, 300, 300])
    moved = classified(factor * (values + 1000), prepared).results
    assert moved["confusion"] == classified(values, prepared).results["confusion"]


@pytest.mark.parametrize("direction", [1, 1j, 0.6 + 0.8j])
def test_shots_on_a_line_are_one_quadrature(direction):
    values, prepared = shots([0, 3], [1500, 1500])
    results = classified(direction * values.real + 5j, prepared).results
    assert results["quadratures"] == 1
    assert results["fidelity"] == pytest.approx(norm.cdf(1.5), abs=3 * results["fidelity_err"])


def test_outliers_cost_only_themselves_and_are_no_cloud():
    values, prepared = shots([0, 4], [1000, 1000])
    clean = classified(values, prepared).results["fidelity"]
    values[::50] *= np.geomspace(10, 1e37, 40) * np.exp(1j * np.arange(40))
    analysis = classified(values, prepared)
    assert analysis.results["fidelity"] >= clean - 0.02
    # The nine beyond 1e30 count as overflow markers.
    assert analysis.warnings == ["Left out 9 of 2000 shots that lack a value or a label."]


def test_labels_that_mean_nothing_score_as_guessing():
    scores = [classified(*shots([0, 0], [20, 20], seed)) for seed in range(20)]
    fidelities = [analysis.results["fidelity"] for analysis in scores]
    assert np.mean(fidelities) < 0.5 + 3 * np.std(fidelities) / np.sqrt(20)
    assert any("cannot be told apart" in warning for warning in scores[0].warnings)


@pytest.mark.parametrize("separation", [5, 12, 40])
def test_a_t1_tail_is_no_cloud(separation):
    values, prepared = shots([0, 0], [3000, 3000])
    survived = np.minimum(np.random.default_rng(1).exponential(2, prepared.size), 1)
    assert classified(values + separation * prepared * survived, prepared).warnings == []


@pytest.mark.parametrize("step", [1, 2.5, 50])
def test_coarse_adc_steps_are_no_clouds(step):
    values, prepared = shots([22, 28], [1000, 1000])
    analysis = classified(np.round(values / step), prepared)
    assert analysis.results["fidelity"] > 0.98
    assert analysis.warnings == []


@pytest.mark.parametrize("part", [np.asarray, np.real])
def test_an_extra_cloud_is_located(part):
    values, prepared = shots([0, 6], [2000, 2000])
    values[-160:] += 7 + 3j
    (cloud,) = classified(part(values), prepared).results["extra_clouds"]
    assert complex(cloud["i"], cloud["q"]) == pytest.approx(part(13 + 3j), abs=0.3)
    assert (cloud["fed_by"], cloud["share"]) == ("e", pytest.approx(0.08, abs=0.01))


def test_too_few_or_constant_shots_are_refused():
    with pytest.raises(InputError, match="'e' has 4 usable"):
        classified(*shots([0, 4], [100, 4]))
    with pytest.raises(InputError, match="same value"):
        classified(np.ones(40), np.arange(40) % 2)


def test_measured_sets_match_lda_and_qda_and_show_their_extra_clouds(measured_data):
    def load(name):
        return np.loadtxt(measured_data / name, delimiter=",", skiprows=1)

    index = json.loads((measured_data / "index.json").read_text(encoding="utf-8"))
    files = [entry["file"] for entry in index["files"] if entry["kind"] == "shots"]
    sets = [(name, load(name), "highpower" in name) for name in files]
    sweep = load("other/chalmers_q06_amplitude_sweep.csv")
    sets += [(a, sweep[sweep[:, 0] == a, 1:], a > 0.035) for a in np.unique(sweep[:, 0])]
    assert len(sets) == 15
    folds = StratifiedKFold(5, shuffle=True, random_state=0)
    for name, table, has_extra_cloud in sets:
        prepared, plane = table[:, 0].astype(int), table[:, 1:]
        scaled = scale(plane[:, plane.std(axis=0) > 0])
        baseline = max(
            balanced_accuracy_score(prepared, cross_val_predict(model, scaled, prepared, cv=folds))
            for model in (LinearDiscriminantAnalysis(), QuadraticDiscriminantAnalysis())
        )
        analysis = classified(plane @ [1, 1j], prepared)
        assert analysis.results["fidelity"] >= baseline - 0.005, name
        assert ["extra cloud" in w for w in analysis.warnings] == [True] * int(has_extra_cloud), (
            name
        )
