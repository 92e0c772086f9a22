import contextlib
import ctypes
import math
import signal
import sys
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qcodes.station import Station

from pdhqubit_drivers import (
    SA220P,
    ConnectionLost,
    InstrumentError,
    InstrumentTimeout,
    ReferenceLost,
)
from pdhqubit_drivers._aqmd3 import Attribute
from pdhqubit_twins._exports import export
from stand_in_fridge import stand_in_rack

TWIN = "pdhqubit_twins:AqMD3Twin"


def connect(name="card", address="PXI0::0::0::INSTR", memory=2**30, **options):
    twin = {"fridge": "bench", "memory_samples": memory}
    return contextlib.closing(SA220P(name, address, TWIN, library_options=twin, **options))


@pytest.fixture
def rack():
    with stand_in_rack("bench") as rack:
        yield rack


@pytest.fixture
def card(rack):
    with connect() as card:
        card.sample_rate(250e6)
        card.record_size(100)
        card.records(20)
        yield card


def acquire(card, timeout=1.0):
    card.arm()
    return card.fetch(timeout)


def test_records_come_back_whole_at_any_size(rack, card):
    @given(records=st.integers(1, 70), samples=st.integers(1, 130))
    def check(records, samples):
        card.records(records)
        card.record_size(np.int64(samples))
        for channel, codes in enumerate(acquire(card).codes):
            assert codes.dtype == np.int16 and codes.flags.c_contiguous
            np.testing.assert_array_equal(codes, rack.physics.codes(channel, records, samples))

    check()


def test_settings_reach_the_card_in_any_order(rack, card):
    card.trigger_source("Internal2")
    card.trigger_level(0.8)
    card.trigger_slope("falling")
    card.trigger_source("External1")
    card.trigger_delay(-40e-9)
    card.channels[1].offset(-0.1)
    card.ch2.range(0.5)
    card.reference_source("external")
    records = acquire(card)
    setup = rack.physics.setup
    assert (setup.trigger_source, setup.trigger_level) == ("External1", 0.8)
    assert (setup.rising_edge, setup.external_reference) == (False, True)
    assert (records.scale, records.offset) == ((2.5 / 65536, 0.5 / 65536), (0, -0.1))
    assert (records.sample_rate, records.overrange) == (250e6, False)
    np.testing.assert_allclose(records.first_sample, -40e-9 - np.linspace(0, 3.6e-9, 20))
    np.testing.assert_allclose(records.seconds + records.fraction, 7.999 + np.arange(20) * 200e-6)


def test_the_next_acquisition_leaves_earlier_records_alone(rack, card):
    first = acquire(card)
    rack.physics.on_collect = lambda capture: replace(capture, codes=capture.codes[::-1])
    second = acquire(card)
    np.testing.assert_array_equal(first.codes[0], rack.physics.codes(0, 20, 100))
    np.testing.assert_array_equal(first.codes, second.codes[::-1])


def test_room_is_not_used_again_while_a_view_of_it_is_held(rack, card):
    kept = acquire(card).codes[0][3:5, ::2]
    rack.physics.on_collect = lambda capture: replace(capture, codes=capture.codes[::-1])
    for _ in range(3):
        acquire(card)
    np.testing.assert_array_equal(kept, rack.physics.codes(0, 20, 100)[3:5, ::2])


@pytest.mark.parametrize("record", [0, 7, 19])
def test_records_gathered_in_parts_are_whole_and_all_scanned(rack, card, monkeypatch, record):
    monkeypatch.setattr("pdhqubit_drivers._buffers._SAMPLES_AT_ONCE", 300)
    expected = rack.physics.codes(1, 20, 100)
    expected[record, -1] = 32767
    rack.physics.on_collect = lambda c: replace(c, codes=(c.codes[0], expected))
    records = acquire(card)
    np.testing.assert_array_equal(records.codes[1], expected)
    assert records.overrange


@pytest.mark.parametrize("channel", [0, 1])
def test_one_channel_alone(rack, card, channel):
    card.channels[1 - channel].enabled(False)
    (codes,) = acquire(card).codes
    np.testing.assert_array_equal(codes, rack.physics.codes(channel, 20, 100))


def test_calibrates_only_when_required(rack, card):
    steps = [
        (card.records, 5, 1),
        (card.trigger_delay, 1e-6, 1),
        (card.sample_rate, 1e9, 2),
        (card.sample_rate, 250e6, 2),
        (card.ch1.range, 0.5, 3),
        (card.reference_source, "external", 4),
        (card.record_size, 64, 4),
        (card.reference_source, "internal", 5),
    ]
    for parameter, value, calibrations in steps:
        parameter(value)
        acquire(card)
        assert rack.twins["digitizer"].card.calibrations == calibrations


def test_a_missing_reference_is_an_error_and_no_fall_back(rack, card):
    rack.physics.faults["lost_reference", "digitizer"] = 2
    acquire(card)  # the internal reference does not mind
    card.reference_source("external")
    for _ in range(2):
        with pytest.raises(ReferenceLost, match=r"card: .*REF IN"):
            card.arm()
    acquire(card)
    assert rack.physics.setup.external_reference
    rack.physics.faults["lost_reference", "digitizer"] = 1
    with pytest.raises(ReferenceLost):
        card.arm()


def test_a_reference_lost_just_before_the_start(rack, card):
    card.reference_source("external")
    acquire(card)
    strikes = iter([False, True])
    rack.physics.fault = lambda kind, _: kind == "lost_reference" and next(strikes)
    with pytest.raises(ReferenceLost):
        card.arm()


@pytest.mark.parametrize(("triggers", "hint"), [(0, "cable to External1"), (19, "were lost")])
def test_a_timeout_counts_the_triggers_and_aborts(rack, card, triggers, hint):
    rack.physics.triggers = triggers
    with pytest.raises(InstrumentTimeout, match=f"card: {triggers} of 20 triggers .*{hint}"):
        acquire(card, 2.55)
    assert sum(rack.physics.waits) == pytest.approx(2.55)
    assert max(rack.physics.waits) <= 0.1
    assert rack.physics.setup is None
    rack.physics.triggers = 20
    assert len(acquire(card).seconds) == 20


def test_timed_out_slices_do_not_mask_a_later_error(rack, card):
    rack.physics.period = 0.02
    rack.physics.on_collect = lambda capture: 1 / 0
    with pytest.raises(InstrumentError, match="ZeroDivisionError in the simulation"):
        acquire(card)
    assert len(rack.physics.waits) == 4


def test_the_cards_overrange_flag_neither_counts_nor_withholds_the_data(rack, card):
    rack.physics.on_collect = lambda capture: replace(capture, overrange=(False, True))
    for _ in range(2):
        records = acquire(card)
        assert not records.overrange
        np.testing.assert_array_equal(records.codes[1], rack.physics.codes(1, 20, 100))


def test_a_card_that_withholds_flagged_data_says_so(rack, card):
    rack.twins["digitizer"].card.set("overrange_fails", True)
    rack.physics.on_collect = lambda capture: replace(capture, overrange=(False, True))
    with pytest.raises(InstrumentError, match="Channel2 clipped"):
        acquire(card)


def test_opening_sets_celsius_and_stamps_that_run_on(rack):
    found = {"fridge": "bench", "temperature_units": 1, "time_reset_mode": 1}
    with contextlib.closing(
        SA220P("card", "PXI0::0::0::INSTR", TWIN, library_options=found)
    ) as card:
        assert card.temperature() == 45
        assert acquire(card).seconds[0] == 7
        rack.twins["digitizer"].card.set("temperature_units", 1)
        assert card.temperature() == 113


@pytest.mark.parametrize(("status", "aborts"), [(1, 0), (2, 1), (3, 1)])
def test_abort_goes_only_to_a_card_that_may_be_running(rack, card, monkeypatch, status, aborts):
    twin = rack.twins["digitizer"].card
    get = twin.get
    monkeypatch.setattr(twin, "get", lambda n, s="": status if n == "idle" else get(n, s))
    card.abort()
    assert twin.idle_aborts == aborts


@pytest.mark.parametrize("rail", [-32768, 32764])
def test_codes_at_the_rails_are_overrange(rack, card, rail):
    def clip(capture):
        capture.codes[1][7, 3] = rail
        return capture

    rack.physics.on_collect = clip
    assert acquire(card).overrange


def test_stale_or_missing_records_are_errors(rack, card):
    def repeat(capture):
        capture.fraction[12] = capture.fraction[11]
        return capture

    rack.physics.on_collect = repeat
    with pytest.raises(InstrumentError, match="time stamp of record 12"):
        acquire(card)
    rack.physics.on_collect = lambda c: replace(c, codes=(c.codes[0][:, :90], c.codes[1]))
    with pytest.raises(InstrumentError, match="0 of 20 whole records"):
        acquire(card)


def test_a_value_that_the_library_rounds_is_caught(rack, card, monkeypatch):
    twin = rack.twins["digitizer"].card
    real = twin.set
    monkeypatch.setattr(twin, "set", lambda n, v, s="": real(n, 1e9 if v == 250e6 else v, s))
    for _ in range(2):
        with pytest.raises(InstrumentError, match=r"SAMPLE_RATE was set to 250000000\.0 and is 1"):
            card.arm()


def test_max_records_fit_and_more_are_refused(rack):
    with connect() as card:
        assert card.max_records(600) == 131072
    with connect(memory=100_000) as card:
        assert card.max_records(200_000) == 0
        card.record_size(600)
        card.records(card.max_records(600))
        assert 100 < len(acquire(card).seconds) < 100_000 / 600
        card.records(card.records() + 1)
        with pytest.raises(InstrumentError, match="in batches"):
            card.arm()


def test_misuse(card):
    card.abort()
    with pytest.raises(InstrumentError, match=r"call arm\(\) first"):
        card.fetch(1)
    card.arm()
    card.arm()
    with pytest.raises(ValueError, match="timeout"):
        card.fetch(math.nan)
    for name, value in {"sample_rate": 2e8, "records": 131073, "trigger_delay": math.nan}.items():
        with pytest.raises(ValueError):
            card.parameters[name].set(value)
    for parameter, value, message in [
        (card.trigger_delay, -1e-6, "trigger_delay -1e-06 s is outside"),
        (card.ch1.offset, 0.3, "beyond half"),
    ]:
        card.ch1.range(0.5)
        with parameter.set_to(value), pytest.raises(InstrumentError, match=message):
            card.arm()
    card.channels.enabled(False)
    with pytest.raises(InstrumentError, match="no channel"):
        card.arm()


def test_reconnect_keeps_the_settings(rack, card):
    card.arm()
    before = rack.physics.setup
    rack.physics.faults["dropped_connection", "digitizer"] = 2
    for action in (lambda: card.fetch(1), card.arm, card.reconnect, card.arm):
        with pytest.raises(ConnectionLost, match="card: "):
            action()
    card.reconnect()
    acquire(card)
    assert rack.physics.setup == before


class Terminated(Exception):
    pass


@pytest.mark.parametrize("raised", [KeyboardInterrupt, SystemExit, Terminated])
def test_a_signal_inside_the_twin_reaches_the_caller(rack, card, raised):
    def handler(*_):
        raise raised

    rack.physics.on_collect = lambda capture: signal.raise_signal(signal.SIGTERM)
    new = signal.default_int_handler if raised is KeyboardInterrupt else handler
    previous = signal.signal(signal.SIGTERM, new)
    try:
        with pytest.raises(raised):
            acquire(card)
    finally:
        signal.signal(signal.SIGTERM, previous)
    assert rack.physics.setup is None


def test_an_interrupt_before_a_callbacks_first_line_is_not_lost():
    pointer = export(lambda: 0, (), lambda error, arguments: -1)

    def interrupt(frame, event, _):
        if event == "call" and frame.f_code is pointer.code:
            raise KeyboardInterrupt

    hook = sys.unraisablehook
    with pytest.raises(KeyboardInterrupt):
        sys.setprofile(interrupt)  # unset by its own exception
        pointer()
    assert sys.unraisablehook is hook


def test_failing_to_open(rack, tmp_path):
    with pytest.raises(InstrumentError, match="Install Acqiris's MD3 software"):
        SA220P("card", "PXI0::0::0::INSTR", tmp_path / "AqMD3_64.dll")
    with pytest.raises(InstrumentError, match="cannot import"):
        SA220P("card", "PXI0::0::0::INSTR", "pdhqubit_twins:Misspelt")
    with pytest.raises(InstrumentError, match="has no AqMD3_InitWithOptions"):
        SA220P("card", "PXI0::0::0::INSTR", "builtins:object")
    with pytest.raises(ConnectionLost, match="no card at this address"):
        connect(address="PXI0::INSTR")
    with pytest.raises(InstrumentError, match="Unknown option 'simulat'"):
        connect(options="Simulat=true")
    with connect(), pytest.raises(InstrumentError, match="already open"):
        connect("second")


def test_the_vendors_simulation_is_told_apart(rack):
    with connect(options="Simulate=true, DriverSetup= Model=SA220P") as card:
        assert card.simulated
        card.records(3)
        assert acquire(card).codes[0].shape == (3, 1024)
    assert rack.physics.setup is None


def test_loads_from_a_station_file(rack, tmp_path):
    path = tmp_path / "station.yaml"
    path.write_text(
        "instruments:\n  card:\n    type: pdhqubit_drivers.SA220P\n"
        "    address: PXI0::0::0::INSTR\n"
        f"    init: {{library: '{TWIN}', library_options: {{fridge: bench}}}}\n"
        "    parameters: {ch2.range: {initial_value: 0.5}}\n",
        encoding="utf-8",
    )
    station = Station(config_file=str(path), default=False, use_monitor=False)
    with contextlib.closing(station.load_instrument("card")) as card:
        snapshot = card.snapshot(update=True)
        assert not card.simulated
    assert snapshot["submodules"]["ch2"]["parameters"]["range"]["value"] == 0.5
    assert snapshot["parameters"]["IDN"]["value"]["serial"] == "simulated"
    assert snapshot["parameters"]["temperature"]["value"] == 45


def test_the_twin_keeps_the_librarys_rules(rack, card):
    session = card._session
    assert isinstance(rack.twins["digitizer"].AqMD3_Abort, ctypes._CFuncPtr)
    buffer = np.zeros(4000, np.int16)
    counts, reals = np.zeros((3, 20), np.int64), np.zeros((6, 20))

    def fetch(size=4000):
        pointers = map(np.ctypeslib.as_ctypes, (buffer, *counts, *reals))
        session.call("FetchMultiRecordWaveformInt16", b"Channel1", 0, 20, 0, 100, size, *pointers)

    def refused(code, action, *arguments):
        with pytest.raises(InstrumentError, match=code):
            action(*arguments)

    refused("BFFA4009", session.call, "InitiateAcquisition")
    refused("BFFA4002", fetch)
    refused("BFFA0015", session.call, "SetAttributeViInt32", b"", 1250014, 100)
    refused("BFFA000D", session.set, Attribute.NUM_ACQUIRED_RECORDS, 1)
    refused("BFFA0010", session.set, Attribute.SAMPLE_RATE, 2e8)
    refused("BFFA0020", session.get, Attribute.VERTICAL_RANGE, "Channel3")
    refused("BFFA0058", session.call, "GetAttributeViInt64", b"", 1250014, None)
    card.arm()
    refused("BFFA4003", session.call, "InitiateAcquisition")
    refused("BFFA4003", fetch)
    session.call("WaitForAcquisitionComplete", 1000)
    refused("BFFA0010", fetch, 20 * 100)
    fetch()
    assert counts[2, 0] > 0 and len(set(np.diff(counts[2]))) > 5
