"""What `validate_plan` refuses before anything is switched on."""

import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pdhqubit
from lab import CONFIG, STATION
from pdhqubit import InputError, RunError
from pdhqubit.config import Mixers
from pdhqubit.pulses import Pulse, Record, Request, Shot, Tone, Window
from pdhqubit.rig import Acquirer, Levels, RequestError, Roles, validate_plan
from pdhqubit.rig._limits import check_limits
from pdhqubit_twins._rack import find_rack

TONE = Tone(6.8e9, -30.0)
PULSE = Pulse(1e-6, 2e-6, (TONE,))
RECORD = Record(1e-6, (("a", 6.8e9),))
SHOT = Shot((PULSE,), (RECORD,))
REQUEST = Request((SHOT,), 10, 100e-6, Window(0.4e-6, 1.6e-6, 2.3e-6, 300e-9), 6.79e9)


@pytest.fixture(scope="module")
def station():
    with pdhqubit.open_station(STATION) as opened:
        yield opened


@pytest.fixture
def roles(station):
    return Roles(station.components)


def with_shot(**changes):
    return replace(REQUEST, shots=(replace(SHOT, **changes),))


def with_pulse(**changes):
    return with_shot(readout=(replace(PULSE, **changes),))


def at_power(power, line="readout", **changes):
    if line == "readout":
        request = with_pulse(tones=(replace(TONE, power=power),))
    else:
        request = with_shot(
            readout=(replace(PULSE, tones=(replace(TONE, power=-140),)),),
            drive=(Pulse(0, 1e-7, (Tone(6e9, power),)),),
        )
    return replace(request, drive_frequency=6.1e9, **changes)


def spoiled(bad):
    """One request for each number that a request holds."""
    for name in ("frequency", "power", "phase"):
        yield with_pulse(tones=(replace(TONE, **{name: bad}), TONE))
    for name in ("start", "duration", "edge", "delay"):
        yield with_pulse(**{name: bad})
    yield with_pulse(shape=(0.5, complex(0, bad)))
    yield with_shot(drive=(Pulse(0, 1e-7, (Tone(6e9, bad),)),))
    yield with_shot(records=(replace(RECORD, start=bad),))
    yield with_shot(records=(Record(1e-6, (("a", bad),)),))
    yield with_shot(labels=(("x", bad),))
    for name in ("start", "length", "record_end", "time_of_flight"):
        yield replace(REQUEST, window=replace(REQUEST.window, **{name: bad}))
    for line in ("readout", "drive", "intermediate"):
        yield replace(REQUEST, **{f"{line}_frequency": bad})
    yield replace(REQUEST, period=bad)
    yield replace(REQUEST, digitizer_delay=np.float32(bad))
    yield replace(REQUEST, mixers=Mixers().model_copy(update={"leakage_i": bad}))


@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf])
def test_a_number_that_is_not_finite_is_refused_and_its_request_named(roles, bad):
    for request in spoiled(bad):
        with pytest.raises(RequestError, match="Give a finite number") as refusal:
            validate_plan(roles, [REQUEST, request, REQUEST])
        assert refusal.value.index == 1


OTHER_TONE = replace(SHOT, records=(Record(1e-6, (("b", 6.8e9),)),))


@pytest.mark.parametrize(
    ("wrong", "words"),
    [
        (with_pulse(tones=(replace(TONE, power=1e300),)), "max_fridge_power"),
        (with_pulse(shape=(1, 300)), "envelope reaches 300"),
        (with_pulse(start=-1e-6), "negative"),
        (with_shot(records=()), "no measurement"),
        (with_shot(labels=(("a", 1),)), "'a' names two"),
        (replace(REQUEST, repeats=0), "there are none"),
        (replace(REQUEST, shots=(SHOT, OTHER_TONE)), "different measurements"),
        (replace(REQUEST, shots=(SHOT, replace(SHOT, labels=(("x", 1),)))), "different labels"),
        (with_shot(records=(RECORD, Record(0, (("b", 6.8e9),)))), "two measurements begin"),
    ],
)
def test_a_malformed_request_is_refused(roles, wrong, words):
    with pytest.raises(RequestError, match=words):
        validate_plan(roles, [wrong])


def test_labels_are_matched_by_name(roles):
    labels = [(("x", 1), ("y", 2)), (("y", 4), ("x", 3))]
    request = replace(REQUEST, shots=tuple(replace(SHOT, labels=each) for each in labels))
    acquirer = Acquirer(roles, validate_plan(roles, [request]), 0)
    (batch,) = acquirer.prepare(request)
    acquirer.start(batch)
    shots = acquirer.fetch(batch).shots()
    acquirer.make_safe()
    assert (shots.x.values.tolist(), shots.y.values.tolist()) == ([1, 3] * 10, [2, 4] * 10)


def test_records_closer_than_the_card_can_rearm_are_refused_with_rf_off(station, tmp_path):
    settings = {"wait": "1us", "probe_duration": "200ns", "readout.time_of_flight": "1.9us"}
    before = repr(find_rack("fridge").generators)
    with pytest.raises(InputError, match=r"4\.2\d* us apart, and the digitizer needs 4\.9 us"):
        pdhqubit.run("mist", station, CONFIG, db=tmp_path / "a.db", progress=False, **settings)
    assert repr(find_rack("fridge").generators) == before


def test_the_next_shots_record_must_find_the_card_ready_too(roles):
    late = Shot((replace(PULSE, start=5e-6),), (replace(RECORD, start=5e-6),))
    validate_plan(roles, [replace(REQUEST, shots=(late, late), period=8e-6)])
    window = replace(REQUEST.window, time_of_flight=1.5e-6)
    with pytest.raises(RequestError, match=r"shot_period: a shot takes 8\.5 us"):
        validate_plan(roles, [replace(REQUEST, shots=(SHOT, late), period=8e-6, window=window)])


def test_leakage_counts_towards_the_limit(roles):
    wiring = roles.wiring.model_copy(update={"max_fridge_power": -10})
    check_limits([at_power(-10.4)], wiring)
    for request in (at_power(-10), at_power(-10.4, mixers=Mixers(leakage_i=4, leakage_q=4))):
        with pytest.raises(RequestError, match="with the generators' leakage"):
            check_limits([request], wiring)
    # Weak pulses from a generator that is kept at a high level.
    wiring = roles.wiring.model_copy(update={"min_generator_level": 10, "max_fridge_power": -52})
    with pytest.raises(RequestError, match="Lower min_generator_level"):
        check_limits([at_power(-80)], wiring)


def test_a_later_point_is_judged_with_the_leakage_of_the_runs_levels(roles):
    acquirer = Acquirer(roles, Levels(15.0, 15.0), 0)
    request = at_power(-5.95, mixers=Mixers(leakage_i=5, leakage_q=5, up_gain_imbalance=0.4))
    validate_plan(roles, [request])
    with pytest.raises(RunError, match="max_fridge_power"):
        acquirer.prepare(request, unforeseen=True)


def test_the_strongest_power_passes_and_a_little_more_does_not(roles):
    @given(
        line=st.sampled_from(["readout", "drive"]),
        limits=st.fixed_dictionaries(
            {
                "readout_attenuation": st.floats(0, 60),
                "drive_attenuation": st.floats(0, 60),
                "max_fridge_power": st.floats(-40, 10),
                "max_iq_amplitude": st.floats(0.2, 0.5),
                "max_digitizer_input": st.floats(0.1, 3),
            }
        ),
        leakage=st.floats(-2, 2),
    )
    def check(line, limits, leakage):
        wiring, mixers = roles.wiring.model_copy(update=limits), Mixers(leakage_q=leakage)
        power = wiring.strongest_power(line, mixers)
        check_limits([at_power(power, line, mixers=mixers)], wiring)
        with pytest.raises(RequestError):
            check_limits([at_power(power + 1.0, line, mixers=mixers)], wiring)

    check()


def test_the_strongest_recorded_power_fills_the_digitizers_range(roles):
    # 1.25 V peak is 11.94 dBm into 50 ohm, and the station's gain is 23 dB.
    assert roles.wiring.strongest_recorded_power(Mixers()) == pytest.approx(-11.06 - 0.1, abs=0.02)


@pytest.mark.parametrize("key", ["readout_attenuation", "drive_attenuation", "output_gain"])
def test_a_negative_attenuation_or_gain_draws_a_warning(roles, key):
    assert roles.wiring.warnings() == []
    (warning,) = roles.wiring.model_copy(update={key: -20}).warnings()
    assert f"rig.{key} is -20 dB" in warning
