import ctypes
import signal
import threading
import time
from types import SimpleNamespace

import pytest

import pdhqubit
from lab import CONFIG, STATION
from pdhqubit import InputError, RunError
from pdhqubit.engine._recorder import PointRecorder
from pdhqubit_twins._rack import find_rack


@pytest.fixture
def station():
    with pdhqubit.open_station(STATION) as opened:
        yield opened


def run(station, tmp_path, experiment="single-shot", **settings):
    settings = {"shots": 400, "db": tmp_path / "pdhqubit.db", "progress": False} | settings
    return pdhqubit.run(experiment, station, CONFIG, **settings)


def assert_safe(station, but=None):
    """Judged at the twins, since the drivers' caches could be wrong."""
    rack = find_rack("fridge")
    for role, generator in rack.generators.items():
        assert role == but or (not generator.output and generator.external_reference), role
    if but != "awg":
        assert not station.awg.running()
        assert not any(output.on() for output in station.awg.outputs)
    assert station.fridge.jpa_enabled()


@pytest.mark.parametrize(
    ("params", "settings", "limit"),
    [
        ({}, {"sideband_power": -10}, "max_fridge_power"),
        ({}, {"qubits.q1.pi_power": 0}, "max_fridge_power"),
        ({"max_fridge_power": -19.9}, {"sideband_power": -26.3}, "max_fridge_power"),  # the crest
        ({"max_iq_amplitude": 0.05}, {}, "max_iq_amplitude"),
        ({"max_digitizer_input": 0.05}, {}, "max_digitizer_input"),
        ({}, {"modulation_frequency": "80 MHz"}, "sample_rate"),
        ({}, {"modulation_frequency": "50 MHz"}, "lower"),  # on DC
        ({}, {"readout.shot_period": "2 us"}, "shot_period"),
        ({}, {"qubits.q1.frequency": "15 GHz"}, "drive_frequency"),
    ],
)
def test_a_refused_sweep_touches_nothing(station, tmp_path, params, settings, limit):
    for name, value in params.items():
        station.rig.parameters[name](value)
    before = repr(find_rack("fridge").generators)
    with pytest.raises(InputError, match=limit):
        run(station, tmp_path, **settings)
    assert repr(find_rack("fridge").generators) == before
    assert not (tmp_path / "pdhqubit.db").exists()


def test_the_last_point_of_a_sweep_counts(station, tmp_path):
    with pytest.raises(InputError, match="max_fridge_power"):
        run(station, tmp_path, "mist", powers=[-50, -45, -40, -35, 0])


def test_the_iq_amplitude_stays_within_its_limit(station, tmp_path, monkeypatch):
    station.rig.max_iq_amplitude("0.2 V")
    station.awg.outputs[2].offset(0.3)  # left from other work
    physics, peaks = find_rack("fridge").physics, []
    play = physics.play

    def watched(playback):
        waves = [wave.volts for core in playback.cores for wave in core.waves]
        peaks.append(max(abs(volts[0] + 1j * volts[1]).max() for volts in waves))
        play(playback)

    monkeypatch.setattr(physics, "play", watched)
    run(station, tmp_path)
    assert 0.19 < max(peaks) <= 0.2


def test_the_generator_really_runs_free_and_is_restored(station, tmp_path):
    finished = run(station, tmp_path, condition="unlocked")
    during = finished._stored.snapshot()["station"]["instruments"]["readout"]["parameters"]
    assert during["reference_source"]["value"] == "internal"
    assert during["output"]["value"] is True
    assert_safe(station)


def after_points(monkeypatch, count, action):
    keep, kept = PointRecorder.keep, []

    def keep_then_act(*arguments):
        kept.append(keep(*arguments))
        if len(kept) == count:
            action()
        return kept[-1]

    monkeypatch.setattr(PointRecorder, "keep", keep_then_act)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_leaves_the_rack_safe_and_the_points_stored(
    station, tmp_path, monkeypatch, number
):
    after_points(monkeypatch, 2, lambda: signal.raise_signal(number))
    handler = signal.getsignal(number)
    with pytest.raises(KeyboardInterrupt):
        run(station, tmp_path, condition="unlocked", blocks=5)
    assert_safe(station)
    assert signal.getsignal(number) == handler
    stopped = pdhqubit.load_run(1, tmp_path / "pdhqubit.db")
    assert (stopped.status, stopped.summary().sizes["index"]) == ("interrupted", 2)


def test_a_second_ctrl_c_does_not_cut_the_safe_stop_short(station, tmp_path, monkeypatch):
    stop = station.awg.stop

    def impatient():
        signal.raise_signal(signal.SIGINT)
        stop()

    def interrupt():
        monkeypatch.setattr(station.awg, "stop", impatient)
        signal.raise_signal(signal.SIGINT)

    after_points(monkeypatch, 1, interrupt)
    with pytest.raises(KeyboardInterrupt):
        run(station, tmp_path, condition="unlocked", blocks=5)
    assert_safe(station)


def test_closing_the_windows_console_stops_a_run_as_ctrl_c_does(station, tmp_path, monkeypatch):
    """Windows calls the handlers on a new thread, and ends the process once they return."""
    handlers, at_the_end = [], []

    def register(handler, add):
        (handlers.append if add else handlers.remove)(handler)

    def close_the_window():
        assert not handlers[-1](0)  # Ctrl-C is left to Python
        handlers[-1](2)
        on = [generator.output for generator in find_rack("fridge").generators.values()]
        at_the_end.append((any(on), pdhqubit.load_run(1, tmp_path / "pdhqubit.db").status))

    windows = SimpleNamespace(kernel32=SimpleNamespace(SetConsoleCtrlHandler=register))
    monkeypatch.setattr(ctypes, "windll", windows, raising=False)
    closing = threading.Thread(target=close_the_window)
    after_points(monkeypatch, 2, lambda: (closing.start(), time.sleep(0.2)))
    with pytest.raises(KeyboardInterrupt):
        run(station, tmp_path, shots=2000, blocks=40)
    closing.join()
    assert at_the_end == [(False, "interrupted")]
    assert not handlers


def test_a_bug_leaves_the_rack_safe(station, tmp_path, monkeypatch):
    after_points(monkeypatch, 1, lambda: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        run(station, tmp_path, condition="unlocked", blocks=5)
    assert_safe(station)
    assert pdhqubit.load_run(1, tmp_path / "pdhqubit.db").status == "failed"


@pytest.mark.parametrize("dead", ["readout", "drive", "lo", "awg", "digitizer"])
def test_the_rest_is_made_safe_when_one_instrument_is_gone(station, tmp_path, dead, capsys):
    fridge = station.fridge
    fridge.fault("dropped_connection")
    fridge.fault_instrument(dead), fridge.fault_after(2), fridge.fault_count(-1)
    with pytest.raises(RunError, match=dead):
        run(station, tmp_path, condition="unlocked", blocks=5)
    assert_safe(station, but=dead)
    if dead != "digitizer":
        assert f"{dead} could not be made safe" in capsys.readouterr().err


def test_a_run_works_off_the_main_thread(station, tmp_path):
    runs = []
    thread = threading.Thread(target=lambda: runs.append(run(station, tmp_path)))
    thread.start()
    thread.join()
    assert runs[0].status == "finished"
