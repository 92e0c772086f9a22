"""The limits, judged by the power that reached the twins' fridge, on two unequal lines."""

import math

import pytest

import pdhqubit
from lab import CONFIG, STATION
from pdhqubit import Experiment, InputError, PulseSequence, RunError
from pdhqubit.analysis import Analysis
from pdhqubit.engine import ExperimentSettings, Plan, Point, Section
from pdhqubit.storage import Axis
from pdhqubit_twins._rack import find_rack

LIMIT = -15
TONES = {"carrier_power": -35, "sideband_power": -75}  # so that the crest is the carrier's


@pytest.fixture(params=[(26, 14), pytest.param((14, 26), marks=pytest.mark.slow)], ids=str)
def station(request):
    params = {"rig.max_fridge_power": LIMIT}
    for owner in ("rig", "fridge"):
        for line, loss in zip(("readout", "drive"), request.param, strict=True):
            params[f"{owner}.{line}_attenuation"] = loss
    with pdhqubit.open_station(STATION, params) as opened:
        yield opened


@pytest.fixture
def run(station, tmp_path):
    def take(experiment="single-shot", **settings):
        if experiment == "single-shot":
            settings = {"shots": 100, **TONES} | settings
        return pdhqubit.run(experiment, station, CONFIG, db=tmp_path / "a.db", **settings)

    return take


def test_each_line_delivers_what_was_asked(station, run):
    peaks = station.fridge.watch_power()
    run()
    assert peaks["drive"] == pytest.approx(-20, abs=0.7)  # the config's pi pulse
    assert peaks["readout"] == pytest.approx(-35, abs=0.7)


@pytest.mark.parametrize(
    ("line", "key"),
    [("drive", "qubits.q1.pi_power"), ("readout", "carrier_power")],
)
def test_the_strongest_run_that_is_accepted_stays_within_the_limit(station, run, line, key):
    station.rig.output_gain(0), station.fridge.output_gain(50)
    peaks = station.fridge.watch_power()
    for step in range(8):
        try:
            run(**{key: LIMIT + 0.2 - 0.2 * step})
        except InputError:
            assert max(peaks.values()) == -math.inf
        else:
            break
    assert LIMIT - 1 < peaks[line] <= LIMIT


def test_the_digitizers_limit_is_on_the_peak_voltage(station, run):
    peaks = station.fridge.watch_power()
    run()
    watts = 1e-3 * 10 ** ((peaks["readout"] + station.rig.output_gain()) / 10)
    peak_volts = math.sqrt(2 * 50 * watts)
    station.rig.max_digitizer_input(0.9 * peak_volts)  # the RMS would pass
    with pytest.raises(InputError, match="max_digitizer_input"):
        run()
    station.rig.max_digitizer_input(1.2 * peak_volts)
    assert run().status == "finished"


def test_what_was_left_on_is_switched_off_before_anything_is_set(station, run, monkeypatch):
    rack, retuned_while_on = find_rack("fridge"), []
    for line in ("readout", "drive"):
        rack.twins[line].respond(":SOUR:POW:POW -25;:OUTP:STAT 1")
    respond, state, play, meters = (
        rack.twins["readout"].respond,
        rack.generators["readout"],
        rack.physics.play,
        [],
    )

    def watched(message):
        before = state.frequency, state.level
        answer = respond(message)
        retuned_while_on.append(state.output and before != (state.frequency, state.level))
        return answer

    def metered(playback):
        meters.append(station.fridge.watch_power())
        play(playback)

    monkeypatch.setattr(rack.twins["readout"], "respond", watched)
    monkeypatch.setattr(rack.physics, "play", metered)
    run(search(-40, "stages"))
    assert meters[0]["drive"] == -math.inf  # this experiment has no use for the drive
    assert meters[0]["readout"] > -45
    assert not any(retuned_while_on)


def search(power, way):
    """An experiment that decides on `power` only once it is running."""

    def plan(setup):
        def request(power):
            sequence = PulseSequence().measure(carrier_power=power, sideband_power=-60)
            return setup.request(sequence, 50)

        def stages(_):
            yield [Point("points", {"n": 1}, request(power))]

        section = Section("points", (Axis("n", "N", "", 2),), ())
        first = Point("points", {"n": 0}, request(-40))
        if way == "stages":
            return Plan((section,), [first], stages=stages)
        later = Point("points", {"n": 1}, request(-40), adapt=lambda _: request(power))
        return Plan((section,), [first, later])

    return Experiment("search", ExperimentSettings, plan, lambda *_: Analysis({}))


@pytest.mark.parametrize("way", ["stages", "adapt"])
def test_a_point_worked_out_during_a_run_is_checked(station, run, way):
    # Generators at a level with room to spare, so that nothing but the check stands in the way.
    station.rig.min_generator_level(station.rig.readout_attenuation() - 25)
    station.rig.max_fridge_power(-35)
    peaks = station.fridge.watch_power()
    with pytest.raises(RunError, match=r"during the run was refused.*max_fridge_power"):
        run(search(-30, way))
    assert -41 < peaks["readout"] <= -35
