"""Readout inside a lab's own loops."""

import math
from contextlib import closing

import numpy as np
import pytest
from qcodes.dataset import LinSweep, connect, dond, new_experiment
from qcodes.parameters import Parameter

import pdhqubit
from lab import CONFIG, STATION
from pdhqubit import InputError, PulseSequence, Readout

EMPTY = PulseSequence()
EXCITED = EMPTY.x180().measure()


@pytest.fixture
def station():
    with pdhqubit.open_station(STATION, {"fridge.q1.preparation_error": 0}) as opened:
        yield opened


def acquisitions(station):
    armed, arm = [], station.digitizer.arm
    station.digitizer.arm = lambda: armed.append(arm())
    return armed


def test_a_whole_dond_is_one_dataset(station, tmp_path):
    detuning = Parameter("detuning", set_cmd=lambda hz: station.fridge.q1.frequency(5.968e9 + hz))
    with closing(connect(tmp_path / "a.db")) as connection:
        with Readout(station, CONFIG, seed=0, condition="unlocked") as readout:
            excited = readout.parameter(EXCITED)
            sweep, experiment = (
                LinSweep(detuning, -40e6, 40e6, 3),
                new_experiment("a", "b", conn=connection),
            )
            dataset, *_ = dond(sweep, excited, excited.error, exp=experiment, do_plot=False)
        data = dataset.to_xarray_dataset()
        assert connection.execute("SELECT count(*) FROM runs").fetchone() == (1,)
    assert (abs(data.population - [0, 1, 0]) < 4 * data.population_err).all()
    assert (data.population_err < 0.04).all()


def test_a_function_is_called_at_each_reading(station):
    angles = iter([0, np.pi / 2, np.pi])
    with Readout(station, CONFIG, seed=0, readout="tracked", condition="unlocked") as readout:
        excited = readout.parameter(lambda: EMPTY.rotate(next(angles)).measure())
        assert [excited() for _ in range(3)] == pytest.approx([0, 0.5, 1], abs=0.1)


def test_references_are_taken_again_when_they_have_aged(station):
    armed = acquisitions(station)
    with Readout(station, CONFIG, seed=0, reference_age="30 s") as readout:
        excited = readout.parameter(EXCITED)
        excited(), excited()
        assert len(armed) == 3
        station.fridge.output_gain(station.fridge.output_gain() + 3)
        assert excited() > 1.3
        station.fridge.sleep(31)
        assert excited() == pytest.approx(1, abs=0.1)
        assert (len(armed), readout.warnings) == (6, [])


def test_references_that_lost_their_contrast_are_set_aside(station):
    with Readout(station, CONFIG, seed=0, reference_age=0) as readout:
        excited = readout.parameter(EXCITED)
        station.fridge.q1.frequency(5.968e9 + 10e6)  # the pi pulse now gives about 0.2
        assert excited() < 0.4
    assert "earlier ones are kept" in readout.warnings[0]


def test_heterodyne_readout_holds_across_retunes_and_says_when_it_cannot(station):
    with Readout(station, CONFIG, seed=0, readout="heterodyne") as readout:
        other = EMPTY.x180().measure(carrier_frequency=6.7721e9)
        readings = [readout.read(sequence)["population"] for sequence in (EXCITED, other) * 2]
    assert readings == pytest.approx([1] * 4, abs=0.12)
    with Readout(station, CONFIG, seed=0, readout="heterodyne", condition="unlocked") as readout:
        assert math.isnan(readout.parameter(EXCITED)())
    assert "lost its phase" in readout.warnings[-1]


def test_single_shots_are_handed_over_with_their_states(station):
    with Readout(station, CONFIG, shots=2000, seed=0) as readout:
        shots = readout.shots(EMPTY.x90().measure("first").wait(3e-6).measure("second"))
    assert shots.first_carrier.dtype.kind == "c"
    assert shots.first_state.mean() == pytest.approx(0.47, abs=0.05)
    # What the first finds in g stays there, and e lasts as T1 allows.
    assert shots.state[shots.first_state == 0].mean() < 0.04
    assert shots.state[shots.first_state == 1].mean() == pytest.approx(0.79, abs=0.06)


def test_the_rack_is_held_inside_the_block_and_safe_after_any_error(station, tmp_path):
    with (
        pytest.raises(ZeroDivisionError),
        Readout(station, CONFIG, condition="unlocked") as readout,
    ):
        excited = readout.parameter(EXCITED)
        assert station.readout.output()
        with pytest.raises(pdhqubit.RunError, match="held by a Readout block"):
            pdhqubit.run("single-shot", station, CONFIG, db=tmp_path / "a.db")
        _ = 1 / 0
    assert not (station.readout.output() or station.drive.output() or station.lo.output())
    assert station.readout.reference_source() == "external"
    with pytest.raises(InputError, match="inside its `with` block"):
        excited()


def test_a_sequence_over_the_limit_never_reaches_the_fridge(station):
    seen = station.fridge.watch_power()
    with Readout(station, CONFIG) as readout:
        readout.read(EXCITED)
        with pytest.raises(InputError, match="max_fridge_power"):
            readout.read(EMPTY.drive(1e-7, 0).measure())
        readout.read(EMPTY.drive(1e-7, -10).measure())  # stronger than before, and allowed
    assert max(seen.values()) == pytest.approx(-10, abs=0.3)


def test_a_passing_fault_is_retried_and_a_lasting_one_raises(station):
    fridge = station.fridge
    with Readout(station, CONFIG, seed=0) as readout:
        excited = readout.parameter(EXCITED)
        fridge.fault_count(1), fridge.fault("lost_trigger")
        assert excited() == pytest.approx(1, abs=0.1)
        assert "taken again" in readout.warnings[0]
        fridge.fault_count(-1)
        with pytest.raises(pdhqubit.RunError, match="failed 4 times"):
            excited()


@pytest.mark.parametrize(("name", "step"), [("power", 6), ("frequency", 5e6)])
def test_a_generator_that_the_lab_changes_is_put_back_before_it_plays(station, name, step):
    setting, seen = station.readout.parameters[name], station.fridge.watch_power()
    with Readout(station, CONFIG, seed=0) as readout:
        readout.read(EXCITED)
        usual, before = setting(), dict(seen)
        setting(usual + step)
        assert readout.read(EXCITED)["population"] == pytest.approx(1, abs=0.1)
        assert setting() == usual
    assert seen == pytest.approx(before, abs=0.1)
    (warning,) = readout.warnings
    assert f"readout_{name} was changed" in warning


def test_a_sequence_is_checked_at_the_levels_that_earlier_ones_have_raised(station):
    station.rig.max_fridge_power(-6)
    near_the_limit = EMPTY.drive(1e-7, -6.12).measure()  # 0.02 dB to spare, with the leakage
    with Readout(station, CONFIG, seed=0) as readout:
        readout.read(near_the_limit)
        readout.read(EMPTY.measure(carrier_power=-15))
        with pytest.raises(InputError, match=r"max_fridge_power.*new Readout block"):
            readout.read(near_the_limit)


def test_a_refusal_switches_off_a_generator_above_the_limit(station):
    station.readout.power(25), station.readout.output(True)
    with pytest.raises(InputError, match="shots"):
        Readout(station, CONFIG, shots=0)
    assert not station.readout.output()


def test_a_column_that_the_last_reading_lacks_is_not_taken_from_an_earlier_one(station):
    sequences = iter([EMPTY.measure("a").wait(3e-6).measure("b"), EXCITED])
    with Readout(station, CONFIG, seed=0) as readout:
        first = readout.parameter(lambda: next(sequences), column="a_population")
        first()
        with pytest.raises(InputError, match="no 'a_population'"):
            first()


def test_an_awg_setting_changed_between_readings_is_put_back(station):
    with Readout(station, CONFIG, seed=0) as readout:
        readout.read(EXCITED)
        station.awg.outputs[0].offset(0.2)  # a carrier that no limit knows of
        readout.read(EXCITED)
        assert station.awg.outputs[0].offset() == 0
