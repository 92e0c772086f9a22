import contextlib
import math
from dataclasses import replace

import numpy as np
import pytest
import pyvisa
from qcodes.instrument_drivers.rohde_schwarz import RohdeSchwarzSGS100A
from qcodes.station import Station

from pdhqubit_drivers import SGS100A, ConnectionLost, InstrumentError, InstrumentTimeout
from pdhqubit_twins import serve_generator
from pdhqubit_twins._generator import GeneratorTwin
from stand_in_fridge import stand_in_rack

ADDRESS = "TCPIP0::readout.bench::INSTR"
BACKEND = "@pdhqubit_twins"


@pytest.fixture
def rack():
    with stand_in_rack("bench") as rack:
        yield rack


@pytest.fixture
def twin(rack):
    return GeneratorTwin(rack, "readout")


def connect(address=ADDRESS, visalib=BACKEND, driver=SGS100A, **options):
    return contextlib.closing(driver("sgs", address, visalib=visalib, **options))


@pytest.fixture
def sgs(twin):
    with connect() as sgs:
        yield sgs


@pytest.fixture(params=["in process", "loopback"])
def wire(request, twin):
    if request.param == "in process":
        yield {}
    else:
        with serve_generator("readout", "bench") as address:
            yield {"address": address, "visalib": "@py", "device_clear": False}


@pytest.mark.parametrize(
    ("name", "value", "field", "state"),
    [
        ("frequency", np.float64(6772500000.125), "frequency", 6772500000.125),
        ("power", -42.5, "level", -42.5),
        ("phase", -30, "phase", -30),
        ("output", True, "output", True),
        ("iq_enabled", True, "iq_enabled", True),
        ("wideband", np.True_, "wideband", True),
        ("crest_factor", 6.02, "crest_factor", 6.02),
        ("alc", "on", "levelling", True),
        ("impairments_enabled", True, "impairments_enabled", True),
        ("leakage_i", 0.56, "leakage_i", 0.56),
        ("leakage_q", -4.2, "leakage_q", -4.2),
        ("gain_imbalance", 0.123, "gain_imbalance", 0.123),
        ("quadrature_error", -1.25, "quadrature_error", -1.25),
        ("pulse_gating", True, "gate", "high"),
        ("reference_source", "external", "external_reference", True),
        ("reference_frequency", 100e6, "reference_frequency", 100e6),
    ],
)
def test_a_setting_changes_its_part_of_the_state_alone(rack, sgs, name, value, field, state):
    before = replace(rack.generators["readout"])
    sgs.parameters[name].set(value)
    retunes = int("frequency" in name or "reference" in name)
    assert rack.generators["readout"] == replace(before, **{field: state}, retunes=retunes)
    assert sgs.parameters[name].get() == value


def test_opening_and_a_snapshot_change_nothing(rack, twin):
    twin.respond("FREQ 5 GHz;:OUTP ON;:IQ:STAT ON;CRES 3;:NONSENSE")
    before = replace(rack.generators["readout"])
    with connect() as sgs:
        values = {k: v["value"] for k, v in sgs.snapshot(update=True)["parameters"].items()}
        sgs.check()  # an error from before the connection is not ours
    assert rack.generators["readout"] == before
    assert (values["frequency"], values["output"], values["peak_power"]) == (5e9, True, -7)
    assert values["IDN"]["serial"] == "simulated"
    assert None not in values.values()


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("frequency", 6.7725),
        ("frequency", 13e9),
        ("frequency", math.nan),
        ("power", 26),
        ("power", "0;:OUTP ON"),
        ("leakage_i", 5.1),
        ("output", "off"),
        ("reference_source", "EXT;*RST"),
        ("reference_frequency", 5e6),
    ],
)
def test_bad_values_never_reach_the_wire(rack, sgs, name, value):
    rack.physics.faults["dropped_connection", "readout"] = 1
    with pytest.raises((ValueError, TypeError)):
        sgs.parameters[name].set(value)
    assert rack.physics.faults["dropped_connection", "readout"] == 1


def test_a_refused_setting_leaves_the_cache_truthful(sgs):
    sgs.iq_enabled(True)
    with pytest.raises(InstrumentError, match=r"sgs: frequency .* -221,.Settings conflict"):
        sgs.frequency(50e6)
    assert sgs.frequency.cache.get(get_if_invalid=False) == 1e9
    sgs.check()


def test_a_setting_that_is_silently_ignored_is_caught(sgs, twin, monkeypatch):
    monkeypatch.setattr(twin, "_set", lambda name, argument: None)
    with pytest.raises(InstrumentError, match=r"power was set to -30 and is -10"):
        sgs.power(-30)
    with pytest.raises(InstrumentError, match="pulse_gating was set to True and is False"):
        sgs.pulse_gating(True)
    with pytest.raises(InstrumentError, match=r"frequency was set to 6000000000\.0 and is 1000"):
        sgs.frequency(6e9)


@pytest.mark.parametrize(("holds_back", "messages"), [(False, 1), (True, 2)])
def test_a_retune_takes_a_second_message_only_if_the_unit_holds_it_back(
    rack, sgs, twin, monkeypatch, holds_back, messages
):
    respond, seen = twin.respond, []

    def answer(message):
        seen.append(message)
        late = [part for part in message.split(";") if holds_back and "?" not in part]
        reply = respond(";".join(part for part in message.split(";") if part not in late))
        for setting in late:
            respond(setting)
        return reply

    monkeypatch.setattr(twin, "respond", answer)
    sgs.frequency(6e9)
    assert (len(seen), rack.generators["readout"].frequency) == (messages, 6e9)


def test_someone_elses_error_is_kept_for_check(sgs):
    sgs.write("POW 99")
    sgs.off()
    with pytest.raises(InstrumentError, match="-222"):
        sgs.check()
    sgs.check()


def test_power_is_the_level_at_the_connector(rack, twin):
    twin.respond("POW:OFFS -30;LIM 5")
    with connect() as sgs:
        sgs.power(-20)
        assert rack.generators["readout"].level == -20
        assert sgs.ask("POW?") == "-50"
        with pytest.raises(ValueError, match=r"between -120\.0 and 5\.0"):
            sgs.power.validate(6)


def test_validators_follow_the_options(rack):
    GeneratorTwin(rack, "readout", options=("SGS-B106",))
    with connect() as sgs:
        for name, value in {"frequency": 7e9, "power": -30}.items():
            with pytest.raises(ValueError, match="must be between"):
                sgs.parameters[name].validate(value)
        for name in ("iq_enabled", "pulse_gating", "leakage_i"):
            with pytest.raises(ValueError, match=r"sgs has no .* option"):
                sgs.parameters[name].set(True)
            sgs.parameters[name].set(False)
        sgs.snapshot(update=True)
        sgs.check()


def test_gating_needs_the_connector(rack, sgs):
    state = rack.generators["readout"]
    sgs.write("PULM:SOUR EXT;STAT ON")
    assert (state.gate, sgs.pulse_gating()) == ("closed", None)
    sgs.write("CONN:TRIG:OMOD PEMSource;:PULM:POL INV")
    assert (state.gate, sgs.pulse_gating()) == ("low", None)
    sgs.pulse_gating(True)
    assert state.gate == "high"
    sgs.pulse_gating(False)
    assert state.gate == "open"


def test_a_late_reply_does_not_shift_later_answers(rack, wire):
    with connect(**wire) as sgs:
        sgs.power(-20)
        sgs.timeout(0.05)
        rack.physics.faults["visa_timeout", "readout"] = 1
        with pytest.raises(InstrumentTimeout, match="sgs: no answer"):
            sgs.power(-33)
        sgs.timeout(5)
        assert sgs.power.cache.get() == -33  # it did act; the cache has to ask
        assert (sgs.frequency(), sgs.timeout()) == (1e9, 5)


def test_a_unit_that_restarted_during_a_timeout_is_read_afresh(rack, sgs, twin):
    sgs.frequency(5e9)
    rack.physics.faults["visa_timeout", "readout"] = 1
    with pytest.raises(InstrumentTimeout):
        sgs.check()
    twin.respond("*RST")
    sgs.check()
    assert sgs.frequency.cache.get() == 1e9


def test_a_failed_read_does_not_shift_later_answers(sgs, monkeypatch):
    def fail():
        raise pyvisa.VisaIOError(pyvisa.constants.StatusCode.error_io)

    with monkeypatch.context() as patch, pytest.raises(ConnectionLost):
        patch.setattr(sgs.visa_handle, "read", fail)
        sgs.power()
    with pytest.raises(ConnectionLost):
        sgs.frequency()
    sgs.reconnect()
    assert sgs.frequency() == 1e9


def test_the_twins_late_reply_does_shift_a_plain_sessions_answers(rack, twin):
    with pyvisa.ResourceManager(BACKEND).open_resource(ADDRESS) as session:
        rack.physics.faults["visa_timeout", "readout"] = 1
        with pytest.raises(pyvisa.VisaIOError):
            session.query("POW?")
        assert session.query("FREQ?") == "-10\n"


def test_a_dropped_link_stays_down_until_reconnect(rack, wire):
    with connect(**wire) as sgs:
        sgs.power(-25)
        rack.physics.faults["dropped_connection", "readout"] = 2
        for action in (sgs.on, sgs.get_idn, sgs.reconnect):
            with pytest.raises(ConnectionLost, match="sgs: "):
                action()
        sgs.snapshot(update=False)
        sgs.reconnect()
        assert (sgs.power(), sgs.output()) == (-25, False)


def test_failing_to_open(rack, twin, monkeypatch):
    rack.physics.faults["dropped_connection", "readout"] = 1
    with pytest.raises(ConnectionLost, match="sgs: cannot open"):
        connect()
    with pytest.raises(ValueError, match="readout, drive, lo"):
        connect("TCPIP0::pump.bench::INSTR")
    monkeypatch.setattr(twin, "respond", lambda message: "Keysight,34465A,1,1")
    with pytest.raises(InstrumentError, match="Keysight 34465A, not an SGS100A"):
        connect()


def test_qcodes_own_driver_works_unchanged(rack, wire):
    with connect(driver=RohdeSchwarzSGS100A, **wire) as sgs:
        sgs.frequency(6.7225e9)
        sgs.power(13)
        sgs.ref_osc_source("ext")
        sgs.ref_osc_external_freq("100MHz")
        sgs.IQ_gain_imbalance(0.25)
        sgs.trigger_connector_mode("SNVAL")
        sgs.on()
        values = {k: v["value"] for k, v in sgs.snapshot(update=True)["parameters"].items()}
        assert sgs.ask("SYST:ERR?") == '0,"No error"'
    assert None not in values.values()
    assert (values["ref_osc_source"], values["ref_osc_external_freq"]) == ("EXT", "100MHZ")
    state = rack.generators["readout"]
    assert (state.frequency, state.level, state.output) == (6.7225e9, 13, True)


def test_loads_from_a_station_file(rack, tmp_path):
    path = tmp_path / "station.yaml"
    path.write_text(
        "instruments:\n  lo:\n    type: pdhqubit_drivers.SGS100A\n"
        "    address: TCPIP0::lo.bench::INSTR\n    init: {visalib: '@pdhqubit_twins'}\n"
        "    parameters: {power: {initial_value: 13}}\n",
        encoding="utf-8",
    )
    station = Station(config_file=str(path), default=False, use_monitor=False)
    with contextlib.closing(station.load_instrument("lo")):
        assert rack.generators["lo"].level == 13


@pytest.mark.parametrize(
    ("message", "reply", "error"),
    [
        ("sour:frequency:cw 2.5GHz;:FREQ?", "2500000000", "0"),
        ("FREQ 100 mhz;FREQ?;POW?", "100000000;-10", "0"),
        ("IQ:IMP:LEAK:I 1.234;*OPC?;Q -2;I?;Q?", "1;1.23;-2", "0"),
        ("POW MAX;POW?;POW? MIN", "25;-120", "0"),
        ("FREQ 2e9;*RST;FREQ?", "1000000000", "0"),
        ("FREQU 2e9;*OPC?", None, "-113"),
        ("IQ:STAT 1;FREQ?", None, "-113"),
        ("ROSC:LOCK?", None, "-113"),
        ("POW:PEP 3", None, "-113"),
        ("FREQ 2 dBm", None, "-131"),
        ("FREQ nan", None, "-104"),
        ("FREQ", None, "-109"),
        ("OUTP maybe", None, "-141"),
        ("FREQ 1e999;FREQ?", "1000000000", "-222"),
        ("IQ:IMP:LEAK:I 7;I?", "0", "-222"),
    ],
)
def test_the_twin_speaks_scpi(twin, message, reply, error):
    assert twin.respond(message) == reply
    assert twin.respond("SYST:ERR:ALL?").split(",")[0] == error


@pytest.mark.parametrize(
    ("name", "value"), [("lo_source", "external"), ("operating_mode", "bypass")]
)
def test_without_its_own_oscillator_nothing_comes_out(rack, sgs, name, value):
    sgs.on()
    sgs.parameters[name](value)
    assert sgs.parameters[name]() == value
    assert not rack.generators["readout"].output


def test_a_frequency_offset_moves_the_shown_frequency_and_not_the_carrier(rack, sgs):
    sgs.frequency(6e9)
    sgs.frequency_offset(1e9)
    assert (sgs.frequency.get_latest(), rack.generators["readout"].frequency) == (7e9, 6e9)
    sgs.frequency(6e9)
    assert rack.generators["readout"].frequency == 5e9


def test_a_standing_error_stays_until_it_is_cured(sgs):
    sgs.reference_frequency(1e9)  # the rack's is 10 MHz
    sgs.reference_source("external")
    for _ in range(2):
        assert sgs.standing_errors().startswith("50,")
        sgs.check()
    sgs.reference_frequency(10e6)
    assert sgs.standing_errors().startswith("0,")
