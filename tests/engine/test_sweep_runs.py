"""A user's sweep gets all that a built-in run gets."""

import math

import numpy as np
import pytest
import xarray as xr
from qcodes.parameters import DelegateParameter, Parameter
from qcodes.validators import Numbers

import pdhqubit
from lab import CONFIG, STATION, command, swept
from pdhqubit import InputError, PulseSequence

EMPTY = PulseSequence()
DELAYS = {"delay": [1e-6, 2e-6]}


def decay(delay):
    return EMPTY.x180().wait(delay).measure()


def late(sequence):
    """A sweep whose second point alone is this sequence."""
    return lambda delay: sequence() if delay > 1.5e-6 else decay(delay)


def many_pulses():
    return sum((EMPTY.drive(k * 1e-9 + 2e-6, -30).wait(1e-6) for k in range(300)), EMPTY).measure()


@pytest.mark.parametrize(
    ("sequence", "words"),
    [
        (lambda: decay(math.nan), "wait: duration: nan"),
        (lambda: decay(-1e-9), "wait: duration: -1 ns"),
        (lambda: 1 / 0, r"ZeroDivisionError.*test_sweep_runs\.py, line"),
        (lambda: None, "returned NoneType"),
        (lambda: EMPTY.x180(), "no measurement"),
        (lambda: EMPTY.measure(herald=True), "only a herald"),
        (lambda: (EMPTY.x90() | EMPTY.wait(5e-8).x90()).measure(), "overlap on q1's drive"),
        (lambda: EMPTY.measure() | EMPTY.probe(1e-6, [(6.7e9, -50)]), "overlap on the readout"),
        (lambda: EMPTY.measure("other"), "differ from the first point's"),
        (lambda: EMPTY.measure("a").wait(5e-6).measure("A"), "two are named"),
        (lambda: EMPTY.x180(qubit="q7").measure(), "no 'q7'"),
        (lambda: EMPTY.drive(1e-7, 0).measure(), "max_fridge_power"),
        (lambda: EMPTY.drive(1e-7, -30, -900e6).measure(), "IQ band"),
        (lambda: EMPTY.measure(duration=2e-7), "nothing to integrate"),
        (many_pulses, "AWG"),
    ],
)
def test_a_bad_point_is_named_before_anything_is_switched_on(tmp_path, sequence, words):
    with pdhqubit.open_station(STATION) as station:
        seen = station.fridge.watch_power()
        with pytest.raises(InputError, match=f"^at delay = 2e-06: .*{words}") as refusal:
            pdhqubit.sweep(late(sequence), station, CONFIG, over=DELAYS, db=tmp_path / "a.db")
    assert "\n" not in str(refusal.value)
    assert max(seen.values()) == -math.inf
    assert not (tmp_path / "a.db").exists()


def test_records_closer_than_the_digitizer_can_rearm_are_refused(tmp_path):
    with pytest.raises(InputError, match=r"at delay = 1e-07: .*(re-?arm|apart)"):
        swept(lambda delay: EMPTY.measure().wait(delay).measure(), tmp_path, over={"delay": [1e-7]})


@pytest.mark.parametrize(
    ("over", "words"),
    [
        ({"dealy": [0]}, "Did you mean 'delay'"),
        ({}, "missing a required argument: 'delay'"),
        ({"delay": []}, "no values"),
        ({"delay": [0, math.nan]}, r"delay\[1\]: nan"),
        ({"delay": ["x"]}, "not a number"),
        ({"delay": [0, 0], "fridge.q1.t1": [1e-5]}, "there twice"),
        (DELAYS | {"fridge.q1.t3": [1]}, "no 't3'"),
        (DELAYS | {"readout.power": [25]}, "the rig sets this itself"),
        (DELAYS | {"rig.max_fridge_power": [25]}, "the rig sets this itself"),
        (DELAYS | {Parameter("flux", set_cmd=None, vals=Numbers(-1, 1)): [0, 2]}, "flux: 2 is inv"),
        (DELAYS | {Parameter("sensor", get_cmd=lambda: 0): [0]}, "can only be read"),
        (DELAYS | {Parameter("order", set_cmd=None): [0]}, "'order' cannot name an axis"),
        (DELAYS | {Parameter("time", set_cmd=None): [0]}, "'time' names both an axis"),
        ([1, 2], "give a dictionary"),
    ],
)
def test_bad_axes_are_refused(tmp_path, over, words):
    with pytest.raises(InputError, match=words):
        swept(decay, tmp_path, over=over)
    assert not (tmp_path / "pdhqubit.db").exists()


def test_a_delegate_does_not_get_round_the_limits(tmp_path):
    with pdhqubit.open_station(STATION) as station:
        over = {DelegateParameter("level", source=station.readout.power): [20]}
        with pytest.raises(InputError, match="the rig sets this itself"):
            pdhqubit.sweep(EMPTY.measure(), station, CONFIG, over=over, db=tmp_path / "a.db")


def test_more_points_than_the_awg_holds_take_several_programs(tmp_path):
    def long_drive(duration):
        return EMPTY.drive(duration, -60).measure()

    data = swept(long_drive, tmp_path, over={"duration": np.linspace(1e-6, 3e-6, 150)}, shots=20)
    assert 2 <= np.unique(data.summary().together).size <= 4


def test_a_fault_costs_a_retry_and_shifts_no_label(tmp_path):
    fault = {"fridge.fault": "lost_trigger", "fridge.fault_after": 1, "fridge.fault_count": 1}
    run = swept(decay, tmp_path, fault, over={"delay": [0, 90e-6]}, rounds=2, interval=5)
    summary = run.summary()
    assert summary.retries.sum() == 2  # the two points of one acquisition
    assert summary.elapsed.values.tolist() == [0, 0, 5, 5]
    assert summary.population.values == pytest.approx([1, 0, 1, 0], abs=0.2)


@pytest.fixture(scope="module")
def stopped(tmp_path_factory):
    """A sweep over a station's parameter and a delay, which Ctrl-C ends at the third value."""
    database = tmp_path_factory.mktemp("stopped") / "pdhqubit.db"

    def stop_at_the_third(value):
        if value > 45e-6:
            raise KeyboardInterrupt
        return value

    with pdhqubit.open_station(STATION, {"fridge.q1.preparation_error": 0}) as station:
        station.fridge.q1.t1.set_parser = stop_at_the_third
        over = {"fridge.q1.t1": [10e-6, 20e-6, 50e-6], "delay": [0, 10e-6, 20e-6, 40e-6, 60e-6]}
        config = pdhqubit.load_config(CONFIG, {"readout.shot_period": "400 us"})
        with pytest.raises(KeyboardInterrupt):
            pdhqubit.sweep(decay, station, config, over=over, db=database, keep_traces=True, seed=0)
        assert not (station.readout.output() or station.drive.output() or station.awg.running())
    return database


def test_a_stopped_sweep_keeps_its_points_and_replays_exactly(stopped):
    run = pdhqubit.load_run(1, stopped)
    assert (run.status, len(run.results["population"])) == ("interrupted", 10)
    replayed = command("replay", 1, "--db", stopped)
    assert replayed.status == 0, replayed.out + replayed.err


def test_a_sweep_resumes_exports_and_reports_without_its_code(stopped, tmp_path):
    resumed = command("resume", 1, "--station", STATION, "--db", stopped, "--json").json
    number, database = resumed["run_id"], ("--db", stopped)
    assert command("export", number, *database, "--out", tmp_path / "a.nc").status == 0
    with xr.open_dataset(tmp_path / "a.nc") as data:
        expected = np.exp(-data.delay / data.fridge_q1_t1)
        assert (abs(data.population - expected) < 4.5 * data.population_err).all()
        assert data.population.shape == (3, 5)
    assert command("report", number, *database, "--out", tmp_path / "a.html").status == 0
    assert "operations" not in (tmp_path / "a.html").read_text(encoding="utf-8")
    assert command("replay", number, *database).status == 0
    assert (
        command("replay", number, *database, "--param", "fridge.q1.dispersive_shift=0").status == 1
    )


def test_a_sweeps_traces_give_its_populations_again(stopped):
    stored = pdhqubit.load_run(1, stopped).results
    again = pdhqubit.load_run(1, stopped, window_start=400e-9, window_length=1.6e-6).results
    shorter = pdhqubit.load_run(1, stopped, window_start=0, window_length=0.4e-6).results
    assert again["population"] == pytest.approx(stored["population"], abs=1e-5)
    assert np.mean(shorter["population_err"]) > 1.3 * np.mean(stored["population_err"])


def test_a_parameter_outside_the_station_is_left_out_of_a_replay(tmp_path):
    swept(
        EMPTY.x90().measure(), tmp_path, over={Parameter("flux", set_cmd=None): [0, 1]}, shots=100
    )
    replayed = command("replay", 1, "--db", tmp_path / "pdhqubit.db")
    assert (replayed.status, "flux" in replayed.err) == (0, True)


def test_a_fixed_sequence_has_no_arguments_to_sweep(tmp_path):
    with pytest.raises(InputError, match="no argument 'delay'"):
        swept(decay(0), tmp_path, over=DELAYS)
