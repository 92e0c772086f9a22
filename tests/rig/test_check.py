import math
import re
import signal

import pytest

from lab import CONFIG, STATION, command, edited
from other_racks import with_qcodes_generators, with_synth
from pdhqubit.diagnostics import _tones
from pdhqubit.rig._station import OpenStation
from pdhqubit_twins import _acquisition, _upconversion
from pdhqubit_twins._generator import GeneratorTwin

SAFE = {"rf": [False] * 3, "gated": True, "reference": "external", "playing": False}


def check(*params, station=STATION):
    words = [word for param in params for word in ("--param", param)]
    return command("check", "--station", station, "--config", CONFIG, "--json", *words)


def with_status(outcome, status):
    checks = outcome.json["results"]["checks"]
    return {one["name"]: one["detail"] for one in checks if one["status"] == status}


def assert_fails(outcome, name, words):
    failures = with_status(outcome, "failed")
    assert (outcome.status, list(failures)) == (1, [name]), failures
    assert words in failures[name]


@pytest.fixture
def left(monkeypatch):
    """The state of the rack just before the station closes."""
    state, close = {}, OpenStation.close

    def look_and_close(station):
        generators = [station.components[name] for name in ("readout", "drive", "lo")]
        state["rf"] = [generator.output() for generator in generators]
        state["gated"] = station.readout.pulse_gating()
        state["reference"] = station.readout.reference_source()
        state["playing"] = station.awg.running()
        close(station)

    monkeypatch.setattr(OpenStation, "close", look_and_close)
    return state


def test_a_healthy_rack_passes_one_line_a_check_and_stores_nothing(tmp_path, monkeypatch, left):
    monkeypatch.chdir(tmp_path)
    outcome = command("check", "--station", STATION, "--config", CONFIG)
    assert (outcome.status, outcome.err) == (0, "")
    assert [line.split()[0] for line in outcome.out.splitlines()] == ["ok"] * 23
    assert "lock is not judged" in outcome.out
    assert left == SAFE
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "params",
    [
        ("rig.digitizer_channels=[1]", "rig.intermediate_frequency=-50e6", "fridge.seed=1"),
        ("fridge.swapped_iq=true", "rig.digitizer_channels=[2,1]", "fridge.seed=2"),
    ],
)
def test_other_sound_cablings_pass(params):
    outcome = check(*params)
    assert outcome.status == 0
    assert not with_status(outcome, "skipped")


def test_a_rough_config_passes_without_the_jpa_and_leaves_the_drive_unproven():
    outcome = check(
        "rig.jpa=null",
        "fridge.jpa_enabled=false",
        "fridge.time_of_flight=3us",
        "fridge.q1.resonator_frequency=6.7765GHz",
        "fridge.q1.frequency=5.958GHz",
    )
    assert outcome.status == 0
    assert {"tones", "sides", "gate", "lock"} <= set(with_status(outcome, "ok"))
    assert "drive line" in with_status(outcome, "skipped")
    assert "Is the JPA on?" in outcome.json["warnings"][0]
    assert "RF cable from drive" in outcome.json["warnings"][1]


@pytest.mark.parametrize(
    ("cable", "name", "words"),
    [
        ("trigger", "triggers", "cable from AWG marker 4"),
        ("readout_gate", "tones", "cable from AWG marker 3"),
        ("readout_i", "tones", "AWG output 3 to the I input"),
        ("readout_q", "tones", "AWG output 4 to the Q input"),
        ("readout_rf", "tones", "RF cable from readout"),
        ("drive_gate", "drive line", "cable from AWG marker 1"),
        ("drive_i", "drive line", "AWG output 1 to the I input"),
        ("drive_q", "drive line", "AWG output 2 to the Q input"),
        ("channel1", "tones", "to digitizer channel 1"),
        ("channel2", "tones", "to digitizer channel 2"),
        ("lo", "tones", "cable from lo to the mixer"),
        ("readout_reference", "lock", "10 MHz cable to readout"),
        ("lo_reference", "lock", "10 MHz cable to lo"),
        ("drive_reference", "drive reference", '50,"Extern reference'),
        ("awg_reference", "awg reference", "10 MHz cable"),
        ("digitizer_reference", "calibration", "REF IN"),
    ],
)
def test_each_missing_cable_is_named(cable, name, words, left):
    assert_fails(check(f"fridge.unplugged={cable}"), name, words)
    assert left["rf"] == SAFE["rf"]
    assert left["reference"] == "external"


@pytest.mark.parametrize(
    ("param", "name", "words"),
    [
        ("fridge.swapped_iq=true", "sides", "digitizer_channels to [2, 1]"),
        ("fridge.swapped_readout_iq=true", "sides", "AWG outputs 3 and 4"),
        ("rig.trigger_level=2", "triggers", "rig.trigger_level"),
        ("fridge.fault=lost_trigger", "triggers", "767 of 768"),
        ("fridge.output_gain=100", "clipping", "attenuator"),
        ("fridge.output_gain=87", "gain", "rig.output_gain"),
        ("fridge.lo_frequency_error=1e6", "tones", "due at 80 MHz is at 79 MHz"),
        ("fridge.lo_frequency_error=1e5", "lock", "cable to lo"),
        ("fridge.fault=visa_timeout", "readout answers", "no answer"),
    ],
)
def test_each_wrong_setting_is_named(param, name, words):
    assert_fails(check(param), name, words)


def test_a_clock_on_its_own_reference_shows_in_the_records_too():
    failures = with_status(check("digitizer.reference_source=internal"), "failed")
    assert list(failures) == ["digitizer reference", "clocks", "lock"]
    assert "1 ppm" in failures["clocks"]
    assert "digitizer.reference_source" in failures["lock"]


def test_a_station_may_do_without_a_lock():
    outcome = check("fridge.unplugged=lo_reference", "rig.require_lock=false")
    assert outcome.status == 0
    assert "not locked" in outcome.json["warnings"][0]


def test_time_stamps_that_start_afresh_are_found(monkeypatch):
    stamped = _acquisition.Acquisition._synthesise

    def from_zero(*arguments):
        capture = stamped(*arguments)
        capture.fraction[:] += capture.seconds - capture.seconds[0] - capture.fraction[0]
        capture.seconds[:] = 0
        return capture

    monkeypatch.setattr(_acquisition.Acquisition, "_synthesise", from_zero)
    assert_fails(check(), "time stamps", "start afresh")


def test_a_generator_that_levels_its_output_and_ignores_its_gate_is_found(monkeypatch):
    def levelled(_, volts, marker):
        field = volts[0] + 1j * volts[1]
        return (field / (abs(field).max() + 1e-3)).astype("complex64")

    monkeypatch.setattr(_upconversion.Modulator, "field", levelled)
    failures = with_status(check(), "failed")
    assert "AWG marker 3 is low" in failures["gate"]
    assert "6 dB less IQ amplitude gives" in failures["linearity"]


def test_a_level_loop_that_cannot_be_opened_is_found(monkeypatch):
    publish = GeneratorTwin._publish

    def always_levelling(twin):
        publish(twin)
        twin._state.levelling = twin.role == "readout"

    monkeypatch.setattr(GeneratorTwin, "_publish", always_levelling)
    assert "6 dB less IQ amplitude gives" in with_status(check(), "failed")["linearity"]


def test_an_instrument_that_cannot_be_opened_does_not_stop_the_others(tmp_path):
    station = edited(STATION, tmp_path / "s.yaml", ("serial: dev8000", "serial: dev8001"))
    outcome = check("awg.reference_source=external", station=station)
    assert_fails(outcome, "awg answers", "awg cannot be opened")
    assert {"lo reference", "digitizer answers"} <= set(with_status(outcome, "ok"))
    assert "awg answers" in with_status(outcome, "skipped")["tones"]


def test_a_square_law_station():
    station = STATION.with_name("simulated-square-law.yaml")
    outcome = check(station=station)
    assert outcome.status == 0
    assert list(with_status(outcome, "skipped")) == ["sides", "lock"]
    assert_fails(check("fridge.unplugged=readout_q", station=station), "tones", "Q input")


@pytest.mark.parametrize(
    ("station", "param", "skew"),
    [
        ("simulated.yaml", "rig.awg_delays=[0,0,2.1e-9,0]", 360 * 30e6 * 2.1e-9),
        ("simulated.yaml", "fridge.image_phase=12", 12),
        ("simulated-square-law.yaml", "fridge.image_phase=12", 12),
    ],
)
def test_poor_image_rejection_fails_with_its_size(station, param, skew):
    outcome = check(param, station=STATION.with_name(station))
    assert_fails(outcome, "sides", "rig.awg_delays")
    found = re.search(r"rejection is (\d+) dB", with_status(outcome, "failed")["sides"])
    expected = -20 * math.log10(math.tan(math.radians(skew / 2)))
    assert int(found[1]) == pytest.approx(expected, abs=1.7)


def test_qcodes_own_driver_serves_in_every_generators_role(tmp_path):
    with with_qcodes_generators(tmp_path) as station:
        outcome = check(station=station)
    assert (outcome.status, outcome.json["warnings"]) == (0, [])
    assert not with_status(outcome, "skipped")


def test_a_channel_serves_as_the_lo(tmp_path):
    outcome = check(station=with_synth(tmp_path))
    assert (outcome.status, outcome.json["warnings"]) == (0, [])
    assert {"synth.ch2 answers", "lock"} <= set(with_status(outcome, "ok"))


def test_an_external_lo_and_a_negative_attenuation_are_named_and_no_cable_is_blamed():
    outcome = check("readout.lo_source=external", "rig.drive_attenuation=-1")
    assert outcome.status == 0
    for words in ("readout was left on an external LO", "drive_attenuation is -1 dB"):
        assert sum(words in warning for warning in outcome.json["warnings"]) == 1


def test_a_generator_that_keeps_silent_about_its_reference_proves_nothing(monkeypatch):
    monkeypatch.setattr(GeneratorTwin, "reports_lost_reference", False)
    outcome = check("fridge.unplugged=drive_reference")
    assert "not judged" in with_status(outcome, "ok")["drive reference"]
    assert_fails(check("fridge.unplugged=lo_reference"), "lock", "cable to lo and")


def test_the_limits_apply():
    outcome = check("rig.max_fridge_power=-40")
    assert outcome.status == 2
    assert "max_fridge_power" in outcome.err
    assert "triggers" not in outcome.err


def test_a_signal_leaves_the_rack_safe(monkeypatch, left):
    monkeypatch.setattr(_tones.Tones, "gate", lambda _: signal.raise_signal(signal.SIGTERM))
    assert check().status == 130
    assert left == SAFE
