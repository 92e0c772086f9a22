"""A lab's own sequences, against closed forms with the twin's truth changed."""

import math

import numpy as np
import pytest
from qcodes.parameters import Parameter

import pdhqubit
from lab import CONFIG, ROOT, STATION, simulate, swept
from pdhqubit import PulseSequence

EMPTY = PulseSequence()
QUBIT = 5.968e9
CLEAN = {"fridge.q1.preparation_error": 0, "fridge.q1.thermal_population": 0}
SEVERAL = {
    "station": ROOT / "stations" / "simulated-multiplexed.yaml",
    "config": ROOT / "config" / "multiplexed.yaml",
}


def ramsey(delay):
    return EMPTY.x90().wait(delay).x90(phase=2 * np.pi * 1e6 * delay).measure()


def misfit(data, expected, name="population"):
    """The RMS departure, in the stated errors."""
    return float(np.sqrt((((data[name] - expected) / data[f"{name}_err"]) ** 2).mean()))


@pytest.fixture(scope="module")
def unlocked(tmp_path_factory):
    """81 delays off every grid, with the qubit 150 kHz above the config's frequency."""
    database = tmp_path_factory.mktemp("ramsey") / "pdhqubit.db"
    truth = {"fridge.q1.frequency": QUBIT + 150e3, "fridge.q1.t2": 6e-6}
    with pdhqubit.open_station(STATION, truth) as station:
        card, armed = station.digitizer, []
        arm = card.arm
        card.arm = lambda: armed.append(arm())
        over = {"delay": np.linspace(0, 8.00317e-6, 81)}
        options = {"shots": 400, "condition": "unlocked", "seed": 0, "progress": False}
        run = pdhqubit.sweep(ramsey, station, CONFIG, db=database, over=over, **options)
    return run, len(armed)


@pytest.mark.parametrize("readout", ["pdh", "scissors", "tracked"])
def test_fringes_follow_the_closed_form_with_the_generator_unlocked(unlocked, readout):
    data = unlocked[0].populations(readout)
    free = data.delay + 73e-9  # the phase also runs for about this long in the two pulses
    fringe = np.cos(2 * np.pi * (1e6 * data.delay - 150e3 * free))
    assert 0.7 < misfit(data, 0.5 + 0.5 * np.exp(-free / 6e-6) * fringe) < 1.35


def test_heterodyne_readout_says_that_it_has_lost_its_phase(unlocked):
    data = unlocked[0].populations("heterodyne")
    assert data.population.isnull().all()
    assert "heterodyne readout has lost its phase" in data.attrs["warnings"][0]


def test_the_delays_take_few_acquisitions_and_are_stored_a_row_each(unlocked):
    run, acquisitions = unlocked
    summary = run.summary()
    assert acquisitions <= 12
    assert (run.warnings, summary.delay.units, summary.sizes["index"]) == ([], "s", 81)
    assert summary.population.values == pytest.approx(run.results["population"])
    assert run.shots(80).sizes["shot"] == 400
    # Interleaved: the first and the last delay span the same stretch of time.
    assert abs(summary.time[80] - summary.time[0]) < 0.01 * np.ptp(run.shots(0).time.values)


def test_the_errors_match_the_scatter(tmp_path):
    def half(k):
        return EMPTY.x90().measure()

    data = swept(half, tmp_path, over={"k": range(160)}, shots=100, readout="heterodyne").summary()
    own = np.sqrt(data.population_err**2 - data.reference_err**2).mean()
    assert data.population.std() / own == pytest.approx(1, abs=0.2)
    assert 0 < data.reference_err.mean() < 0.3 * own


def test_points_with_references_of_their_own_scatter_by_both_errors(tmp_path):
    knob = Parameter("knob", set_cmd=None)
    data = swept(EMPTY.x180().measure(), tmp_path, over={knob: range(60)}, shots=150).summary()
    assert misfit(data, 1) == pytest.approx(1, abs=0.3)
    assert data.reference_err.mean() > 0.6 * data.population_err.mean()


def test_a_chevron_has_the_generalised_rabi_frequency(tmp_path):
    truth = CLEAN | {"fridge.q1.frequency": QUBIT - 1e6, "fridge.q1.t2": 40e-6}
    over = {"detuning": [-5e6, -1e6, 2e6, 4e6, 7e6], "duration": np.linspace(0, 500e-9, 12)}
    run = swept(
        lambda detuning, duration: EMPTY.drive(duration, -28, detuning).measure(),
        *(tmp_path, truth),
        over=over,
        shots=200,
    )
    data, rabi = run.populations(), 100e6 * 10 ** (-28 / 20)
    general = np.hypot(rabi, data.detuning + 1e6)
    assert misfit(data, (rabi / general * np.sin(np.pi * general * data.duration)) ** 2) < 1.4
    assert run.figure().axes[0].get_ylabel() == "Detuning (MHz)"


def test_every_envelope_turns_the_qubit_by_its_area_about_its_axis(tmp_path):
    x = np.linspace(-2, 2, 1001)
    bell = np.mean((np.exp(-(x**2) / 2) - math.exp(-2)) / (1 - math.exp(-2)))
    shapes = [("flat", 1), ("sin2", 0.5), ("gaussian", bell), ("drag", bell), ([0.5j, 0.5j], 0.5)]

    def second_pulse(shape):
        envelope, area = shapes[shape]
        power = -20 + 20 * math.log10(0.25 / area)  # a quarter of a turn in 100 ns
        phase = -math.pi / 2 * (shape == 4)  # which takes out the samples' own
        return EMPTY.x90().wait(13.37e-9).drive(100e-9, power, 0, phase, envelope).measure()

    truth = CLEAN | {"fridge.q1.t2": 40e-6}
    data = swept(second_pulse, tmp_path, truth, over={"shape": range(5)}, shots=1000).summary()
    assert data.population.values == pytest.approx(1, abs=0.06)


def test_a_wait_of_a_millisecond_lengthens_the_shot(tmp_path):
    truth = CLEAN | {"fridge.q1.t1": 400e-6}
    config = pdhqubit.load_config(CONFIG, {"qubits.q1.t1": 400e-6, "readout.shot_period": 3e-3})
    run = swept(
        lambda delay: EMPTY.x180().wait(delay).measure(),
        *(tmp_path, truth, STATION, config),
        over={"delay": ["0 us", "200 us", "500 us", "1 ms"]},
    )
    data = run.summary()
    assert misfit(data, np.exp(-data.delay / 400e-6)) < 2.2
    assert np.diff(run.shots(0).time)[0] == pytest.approx(6 * 4e-3, rel=1e-3)  # with g and e


def test_a_short_shot_period_draws_a_warning(tmp_path):
    config = pdhqubit.load_config(CONFIG, {"readout.shot_period": "50 us"})
    run = swept(EMPTY.x90().measure(), tmp_path, config=config, shots=200)
    assert "shot_period is only 2.4 times" in run.warnings[0]


@pytest.mark.parametrize("readout", ["pdh", "tracked"])
def test_several_measurements_have_references_of_their_own(tmp_path, readout):
    def twice(delay):
        first = EMPTY.x180().measure("early").wait(delay)
        return first.measure("late", carrier_power=-45, sideband_power=-42)

    options = {"readout": readout, "condition": "unlocked", "shots": 1500}
    data = swept(twice, tmp_path, CLEAN, over={"delay": [4e-6, 15e-6, 40e-6]}, **options).summary()
    assert misfit(data, 1, "early_population") < 2.5
    assert misfit(data, np.exp(-(data.delay + 2.02e-6) / 21e-6), "late_population") < 2.5
    assert data.population.equals(data.late_population)


def test_a_herald_keeps_the_shots_that_it_finds_in_g(tmp_path):
    def heralded(angle):
        return EMPTY.rotate(angle).measure(herald=True).measure()

    data = swept(heralded, tmp_path, CLEAN, over={"angle": [0, np.pi / 2]}, shots=2000).summary()
    assert data.kept.values == pytest.approx([1, 0.53], abs=0.05)  # some of e decays
    assert data.herald_population.values == pytest.approx([0, 0.5], abs=0.05)
    assert data.population.values == pytest.approx(0, abs=0.04)


def test_several_qubits_are_driven_and_read_at_once(tmp_path):
    def both(angle):
        drives = EMPTY.rotate(angle, qubit="q1") | EMPTY.rotate(np.pi - angle, qubit="q2")
        return drives.measure(qubit=["q1", "q2", "q4"])

    over = {"angle": np.linspace(0, np.pi, 4)}
    run = swept(both, tmp_path, **SEVERAL, over=over, condition="unlocked")
    data = run.summary()
    turned = np.sin(data.angle / 2) ** 2
    for name, expected in (("q1", turned), ("q2", 1 - turned), ("q4", 0)):
        assert misfit(data, expected, f"{name}_population") < 2.2, name
    assert len(run.figure().axes) == 3


def test_steps_without_a_qubit_act_on_the_one_chosen(tmp_path):
    sequence = EMPTY.x180().measure(qubit=["q1", "q3"])
    results = swept(sequence, tmp_path, **SEVERAL, qubit="q3").results
    assert results["q1_population"] + results["q3_population"] == pytest.approx([0, 1], abs=0.2)


def test_a_probe_beside_a_drive_dephases_the_qubit(tmp_path):
    def disturbed(power):
        pair = EMPTY.x90().wait(1e-6).x90()
        return (pair | EMPTY.wait(0.1e-6).probe(0.5e-6, [(6.7719e9, power)])).wait(3e-6).measure()

    truth = CLEAN | {"fridge.q1.t2": 40e-6}
    weak, strong = swept(disturbed, tmp_path, truth, over={"power": [-120, -45]}).results[
        "population"
    ]
    assert (weak, strong) == pytest.approx((0.85, 0.43), abs=0.1)  # 3 µs of T1 take 13 %


def test_a_square_law_detector_gives_populations_too(tmp_path):
    station = ROOT / "stations" / "simulated-square-law.yaml"
    sequence = EMPTY.x90().measure(sideband_power=-30)
    assert misfit(swept(sequence, tmp_path, station=station).summary(), 0.5) < 4
    with pytest.raises(pdhqubit.InputError, match="Use pdh"):
        swept(sequence, tmp_path, station=station, readout="scissors")


@pytest.mark.parametrize("truth", [{"fridge.q1.dispersive_shift": 0}, {"fridge.extra_loss": 80}])
@pytest.mark.parametrize("readout", ["pdh", "scissors", "tracked", "heterodyne"])
def test_references_that_do_not_differ_give_no_population(tmp_path, truth, readout):
    run = swept(EMPTY.x90().measure(), tmp_path, truth, readout=readout, shots=200)
    assert run.results["population"] == [None]
    assert "No population at 1 of 1 points" in run.warnings[-1]


def test_a_parameter_is_set_between_acquisitions_and_stored_exactly(tmp_path):
    frequencies = [QUBIT + 100, QUBIT + 250e3]
    with pdhqubit.open_station(STATION, CLEAN | {"fridge.q1.t2": 40e-6}) as station:
        over = {station.fridge.q1.frequency: frequencies, "delay": [0, 1.93e-6]}
        sequence = lambda delay: EMPTY.x90().wait(delay).x90().measure().label(f=6.7725001e9)  # noqa: E731
        run = pdhqubit.sweep(sequence, station, CONFIG, over=over, db=tmp_path / "a.db", seed=0)
    data = run.populations()
    assert data.fridge_q1_frequency.values.tolist() == frequencies
    assert data.population.values.ravel() == pytest.approx([1, 1, 1, 0], abs=0.12)
    assert run.shots(0).f.values[0] == 6.7725001e9


def test_the_configs_single_shot_powers_are_the_default(tmp_path):
    config = pdhqubit.load_config(CONFIG).model_dump()
    config["experiments"] = {"single-shot": {"carrier_power": "-48 dBm"}}
    usual, weak = (
        abs(swept(EMPTY.measure(), tmp_path, config=given, shots=200).summary().carrier.item())
        for given in (CONFIG, config)
    )
    assert weak / usual == pytest.approx(0.5, abs=0.05)


def test_an_axis_in_degrees_reaches_the_function_in_radians(tmp_path):
    over = {"phase": ["0 deg", "90°", "180 degrees"]}
    data = swept(
        lambda phase: EMPTY.x90().x90(phase=phase).measure(), tmp_path, over=over
    ).summary()
    assert data.phase.values == pytest.approx([0, np.pi / 2, np.pi])
    assert data.population.values == pytest.approx([1, 0.5, 0], abs=0.12)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"over": {"delay": ["50 %"]}}, "Give a plain number"),
        ({"over": {"delay": [0, 0]}, "rounds": 2}, "there twice"),
        ({"over": {"delay": [0, 1e-6]}}, "'delay' names both an axis and a column"),
    ],
)
def test_an_ambiguous_axis_is_refused(tmp_path, options, words):
    with pytest.raises(pdhqubit.InputError, match=words):
        swept(lambda delay: EMPTY.wait(delay).measure().label(delay=delay), tmp_path, **options)


def test_the_shot_period_must_suit_the_longest_lived_qubit_that_is_measured(tmp_path):
    config = pdhqubit.load_config(SEVERAL["config"], {"qubits.q2.t1": "1 ms"})
    both, one = (
        swept(EMPTY.measure(qubit=qubits), tmp_path, None, SEVERAL["station"], config, shots=200)
        for qubits in (["q1", "q2"], ["q1"])
    )
    assert "the T1 of q2" in both.warnings[0]
    assert not any("shot_period" in warning for warning in one.warnings)


def test_t1_with_three_tones_takes_the_configs_single_shot_powers(tmp_path):
    config = pdhqubit.load_config(CONFIG).model_dump()
    config["experiments"] = {"single-shot": {"carrier_power": "-48 dBm"}}
    usual, weak = (
        simulate("t1", tmp_path, config=given, readout="pdh", points=5, shots=200).summary()
        for given in (CONFIG, config)
    )
    assert abs(weak.carrier[-1] / usual.carrier[-1]).item() == pytest.approx(0.5, abs=0.05)
