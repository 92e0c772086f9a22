import itertools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pdhqubit
from lab import ROOT, STATION, command, edited, simulate
from pdhqubit.config._models import read_config
from pdhqubit.config._yaml import read_yaml
from pdhqubit.experiments._single_shot._crosstalk import crosstalk
from pdhqubit.pulses._multiplexing._collisions import Channel, Comb, third_order
from pdhqubit.pulses._multiplexing._preparation import (
    combinations,
    drive_frequency,
    drive_starts,
)
from pdhqubit.pulses._multiplexing._tone_plan import (
    RackLimits,
    Unworkable,
    lowest_crest_phases,
    plan_tones,
)
from pdhqubit.rig import Capabilities
from pdhqubit.signal import demodulate

FILES = {
    "station": ROOT / "stations" / "simulated-multiplexed.yaml",
    "config": ROOT / "config" / "multiplexed.yaml",
}
OPTIONS = ("--station", FILES["station"], "--config", FILES["config"])
NAMES = ["q1", "q2", "q3", "q4"]
BANDS = Capabilities().digitizer.bandwidths
LIMITS = RackLimits(1.6e-6, 500e6, BANDS, 250e6, paired=True, square_law=False, ceiling=-5)


def channel(number, offset, modulation):
    carrier = 6.8e9 + offset * 1e6
    resonances = (carrier + 0.6e6, carrier - 0.6e6)
    return Channel(f"q{number}", resonances, 0.6e6, carrier, modulation * 1e6, -42, -45)


def chip(*pairs):
    """Channels from (carrier's offset, modulation frequency) in MHz."""
    return [channel(number, *pair) for number, pair in enumerate(pairs, 1)]


def single_shot(folder, params=None, **options):
    return simulate("single-shot", folder, params, **FILES, **options)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("multiplexed")


@pytest.fixture(scope="module")
def together(folder):
    return single_shot(folder, condition="unlocked", blocks=2)


@pytest.mark.parametrize("name", NAMES)
def test_each_qubit_reads_as_well_as_alone(together, folder, name):
    alone = single_shot(folder, condition="unlocked", qubit=name, blocks=2, seed=1).results
    shared = together.results["qubits"][name]
    assert shared.keys() == alone.keys()
    assert shared["shots"] == alone["shots"] == {"g": 20000, "e": 20000}
    assert shared["fidelity"]["pdh"] == pytest.approx(alone["fidelity"]["pdh"], abs=0.015)
    assert shared["fidelity"]["heterodyne"] < 0.58 < 0.84 < shared["fidelity"]["pdh"]


def test_a_sound_plan_has_no_crosstalk(together):
    results = together.results
    matrix, errors = np.array(results["crosstalk"]), np.array(results["crosstalk_err"])
    fidelities = np.array([results["qubits"][name]["fidelity"]["pdh"] for name in NAMES])
    assert np.diag(matrix) == pytest.approx(2 * fidelities - 1)
    assert (np.abs(matrix) < 4 * errors)[~np.eye(4, dtype=bool)].all()
    assert together.warnings == []


def test_the_stored_run_and_its_figure(together):
    shots = together.shots(0)
    kinds = ("lower", "carrier", "upper", "prepared")
    assert set(shots) == {"time", *(f"{name}_{kind}" for name in NAMES for kind in kinds)}
    assert together.summary()["q3_fidelity_pdh"].mean() == pytest.approx(
        together.results["qubits"]["q3"]["fidelity"]["pdh"], abs=0.01
    )
    titles = [ax.get_title() for ax in together.figure().get_axes()]
    assert [title[:2] for title in titles if "PDH" in title] == NAMES
    assert any(title.startswith("Crosstalk") for title in titles)


def test_a_resonator_under_another_qubits_sideband_shows_as_crosstalk(tmp_path):
    # q2's resonance in e is really on q1's upper sideband, which the config does not know.
    truth = {"fridge.q2.resonator_frequency": 6.7719055e9 + 14e6 + 0.9e6}
    run = single_shot(tmp_path, truth, shots=2000, blocks=2)
    matrix = np.array(run.results["crosstalk"])
    assert run.results["largest_crosstalk"] == matrix[0, 1]
    assert abs(matrix[0, 1]) > 4 * run.results["crosstalk_err"][0][1]
    assert any("preparing q2 in e changes how often q1" in text for text in run.warnings)
    assert run.results["qubits"]["q3"]["fidelity"]["heterodyne"] > 0.83


def test_a_square_law_detector_reads_them_by_their_beats(tmp_path):
    station = edited(
        FILES["station"],
        tmp_path / "square-law.yaml",
        ("      lo: lo\n", "      lo: null\n      detection: square_law\n"),
        ("[1, 2]  #", "[1]  #"),
        ("      qubits:", "      detection: square_law\n      qubits:"),
    )
    words = ["run", "single-shot", "--station", station, "--config", FILES["config"], "--json"]
    words += ["--db", tmp_path / "a.db", "--set", "shots=800", "--seed", 0]
    results = command(*words, *command(*words).err.split("This works:")[1].split()).json["results"]
    for qubit in results["qubits"].values():
        assert qubit["fidelity"]["pdh"] > 0.5 + 5 * qubit["fidelity_err"]["pdh"]


def test_timing_errors_leave_every_qubit_its_scissors_phase(tmp_path):
    results = single_shot(tmp_path, condition="timing", shots=768, blocks=3).results
    assert results["crosstalk_method"] == "scissors"
    for qubit in results["qubits"].values():
        assert qubit["fidelity"]["scissors"] > 0.8 > qubit["fidelity"]["pdh"]


def test_a_resumed_run_is_whole(tmp_path):
    lasting = {"fridge.fault": "overrange", "fridge.fault_after": 1, "fridge.fault_count": -1}
    with pytest.raises(pdhqubit.RunError):
        single_shot(tmp_path, lasting, shots=800)
    words = ("--station", FILES["station"], "--db", tmp_path / "pdhqubit.db", "--json")
    for qubit in command("resume", 1, *words).json["results"]["qubits"].values():
        assert qubit["shots"] == {"g": 800, "e": 800}
        assert qubit["fidelity"]["heterodyne"] > 0.82


@pytest.mark.parametrize(
    ("asked", "problem"),
    [
        ("--set qubits.q1.modulation_frequency=43MHz", "q2's carrier"),
        ("--set sideband_power=-32 --param rig.max_fridge_power=-14", "third-order"),
        ("--set qubits.q4.resonator_frequency=7GHz", "digitizer's band"),
        ("--set qubits.q2.frequency=5.95GHz", "pi pulse would turn q2"),
        ("--set qubits.q2.frequency=7GHz", "drive generator cannot reach"),
    ],
)
def test_a_refusal_says_what_works(tmp_path, asked, problem):
    database = tmp_path / "a.db"
    words = ["run", "single-shot", *OPTIONS, "--db", database, "--set", "shots=16", *asked.split()]
    refused = command(*words)
    assert (refused.status, refused.err.count("\n"), database.exists()) == (2, 1, False)
    assert problem in refused.err
    applied = command(*words, *refused.err.split("This works:")[1].split())
    assert applied.status == 0, applied.err


def test_a_modulation_frequency_that_no_qubit_would_use_is_refused(tmp_path):
    with pytest.raises(pdhqubit.InputError, match=r"qubits\.q1\.modulation_frequency=20MHz"):
        single_shot(tmp_path, modulation_frequency="20 MHz")


def test_the_station_is_the_usual_one_but_for_its_fridge():
    usual, this = (read_yaml(path)["instruments"] for path in (STATION, FILES["station"]))
    assert {**usual, "fridge": None} == {**this, "fridge": None}


@pytest.mark.parametrize(
    ("channels", "line", "problem"),
    [
        (chip((0, 20), (40, 20.5)), LIMITS, "q1's upper sideband is 500 kHz from q2's lower"),
        (chip((0, 38), (40, 11)), LIMITS, "q1's upper sideband is 1.4 MHz from q2's resonator"),
        (chip((0, 15), (47, 15)), LIMITS, "third-order products"),
        (chip((0, 15), (247, 19)), LIMITS, "the digitizer's band 230 MHz"),
        (chip((0, 15), (970, 19)), LIMITS, "the generator 1 GHz"),
        (chip((0, 15), (47, 19)), replace(LIMITS, ceiling=-30), "add up to -28.3 dBm"),
        (chip((0, 15), (49, 19)), replace(LIMITS, square_law=True), "beat 0 Hz from q1's"),
    ],
)
def test_the_planner_names_what_collides(channels, line, problem):
    with pytest.raises(Unworkable, match=problem):
        plan_tones(channels, line)


def test_a_faster_digitizer_is_suggested_before_other_tones():
    with pytest.raises(Unworkable) as refusal:
        plan_tones(chip((0, 15), (247, 19)), LIMITS)
    assert (refusal.value.remedy.sample_rate, refusal.value.remedy.modulations) == (500e6, {})


@settings(max_examples=15)
@given(
    gaps=st.lists(st.integers(200, 900), min_size=1, max_size=7),
    modulation=st.integers(5, 60),
    paired=st.booleans(),
)
def test_any_chip_gets_a_plan_that_keeps_its_tones_clear(gaps, modulation, paired):
    channels = chip(*((offset / 10, modulation) for offset in np.cumsum([0, *gaps])))
    line = replace(LIMITS, paired=paired, ceiling=-20)
    try:
        plan = plan_tones(channels, line)
    except Unworkable as refusal:
        remedy = refusal.remedy
        line = replace(line, sample_rate=remedy.sample_rate or line.sample_rate)
        channels = [
            replace(
                one,
                modulation=remedy.modulations.get(one.name, one.modulation),
                carrier_power=one.carrier_power - remedy.weaken,
                sideband_power=one.sideband_power - remedy.weaken,
            )
            for one in channels
        ]
        plan = plan_tones(channels, line)
    tones = Comb.of(channels).frequency
    spurs = [plan.generator, plan.lo, *(2 * plan.generator - tones), *(2 * plan.lo - tones)]
    assert np.abs(np.subtract.outer(tones, spurs)).min() >= 1.25e6 - 1
    assert np.diff(np.sort(tones)).min() >= 1.25e6 - 1
    assert np.abs(tones - plan.generator).max() <= 500e6
    assert np.abs(tones - plan.lo).max() <= BANDS[line.sample_rate]


def test_third_order_products_are_sized_as_a_cubic_amplifier_makes_them():
    comb = Comb.of(chip((0, 15), (47, 15)))
    offsets, time = comb.frequency - 6.75e9, np.arange(1000) / 1e9
    random, changes = np.random.default_rng(0), []
    for _ in range(200):
        fields = comb.amplitude * np.exp(2j * np.pi * random.random(6))
        waves = fields[:, None] * np.exp(2j * np.pi * offsets[:, None] * time)
        own, other = waves[:3].sum(axis=0), waves[3:].sum(axis=0)
        # What the second qubit's tones add, beyond lowering the gain by their mean power.
        added = (own + other) * abs(own + other) ** 2 - own * abs(own) ** 2
        added -= 2 * own * np.mean(abs(other) ** 2)
        added *= (1 - 10 ** (-1 / 20)) / np.sum(comb.amplitude**2)
        changes.append(demodulate((added.real[None], added.imag[None]), 1e9, offsets[:3])[0])
    measured = np.sqrt(np.mean(np.abs(changes) ** 2, axis=0)) / comb.amplitude[:3]
    assert third_order(comb, 1e-3)[:3] == pytest.approx(measured, rel=0.1)


def test_the_phases_lower_the_crest_of_an_even_comb():
    frequencies = np.arange(8)[:, None] * 40e6 + [-10e6, 0, 10e6]
    fields = np.tile([0.7, 1, 0.7], (8, 1)).astype(complex)
    phases, crest_factor = lowest_crest_phases(frequencies, fields, 2e-6)
    time = np.linspace(0, 100e-9, 4000)
    turned = (fields * np.exp(1j * phases)[:, None]).ravel()
    peak = np.abs(np.exp(2j * np.pi * np.outer(time, frequencies)) @ turned).max()
    assert 20 * np.log10(peak / np.linalg.norm(fields)) == pytest.approx(crest_factor, abs=0.1)
    assert peak < 0.65 * np.abs(fields).sum()


@pytest.mark.parametrize("count", range(1, 9))
def test_any_three_qubits_take_every_combination_equally_often(count):
    states = combinations(count)
    for chosen in itertools.combinations(range(count), min(count, 3)):
        times = np.unique(states[:, chosen], axis=0, return_counts=True)[1]
        assert times.tolist() == [len(states) // 2 ** len(chosen)] * 2 ** len(chosen)


def test_the_drive_goes_upwards_and_its_spurs_miss_the_qubits():
    qubits = read_config(FILES["config"]).qubits
    assert list(drive_starts(qubits)) == ["q4", "q3", "q1", "q2"]
    qubits["q2"] = qubits["q2"].model_copy(update={"frequency": 6.4e9})
    generator = drive_frequency(qubits, 500e6)
    frequencies = np.array([qubit.frequency for qubit in qubits.values()])
    assert np.abs(frequencies - generator).max() <= 500e6
    spurs = [generator, *(2 * generator - frequencies)]
    assert np.abs(np.subtract.outer(frequencies, spurs)).min() > 2 / 60e-9


def test_crosstalk_is_recovered_with_its_error_from_uneven_preparations():
    random, found = np.random.default_rng(0), []
    for _ in range(200):
        first = random.random(2000) < 0.5
        second = first ^ (random.random(2000) < 0.3)
        chances = [0.05 + 0.7 * first + 0.1 * second, 0.05 + 0.8 * second]
        found.append(crosstalk(np.array([first, second]), random.random((2, 2000)) < chances))
    matrices, errors = np.transpose(found, (1, 0, 2, 3))
    assert matrices.mean(axis=0)[[0, 1], [1, 0]] == pytest.approx([0.1, 0], abs=0.005)
    assert matrices.std(axis=0) == pytest.approx(errors.mean(axis=0), rel=0.2)
