"""PulseSequence as data: it needs no station."""

import math

import numpy as np
import pydantic
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pdhqubit
from lab import CONFIG
from pdhqubit import InputError, PulseSequence
from pdhqubit.pulses._envelopes import gaussian

EMPTY = PulseSequence()
TIMES, ANGLES = st.floats(0, 1e-4), st.floats(-10, 10)
STEPS = st.one_of(
    st.builds(EMPTY.rotate, ANGLES, ANGLES),
    st.builds(EMPTY.wait, TIMES),
    st.builds(EMPTY.drive, TIMES, st.floats(-80, 0), st.floats(-1e8, 1e8), ANGLES),
    st.just(EMPTY.drive(4e-8, -20, envelope=[0, 0.5j, 1, 0], qubit=["q1", "q2"])),
    st.just(EMPTY.probe("1 us", [("6.7 GHz", -50), (6.8e9, -40, 1.0)], edge=1e-7)),
    st.just(EMPTY.measure("first", herald=True, carrier_power=-50).label(prepared=1)),
)
SEQUENCES = st.recursive(
    STEPS,
    lambda part: st.builds(lambda a, b, both: a | b if both else a + b, part, part, st.booleans()),
)


@given(SEQUENCES)
def test_a_sequence_comes_back_from_json_unchanged(sequence):
    again = PulseSequence.from_json(sequence.to_json())
    assert (again, hash(again)) == (sequence, hash(sequence))


def test_each_method_leaves_the_sequence_as_it_was():
    start = EMPTY.x90()
    longer = start.wait(1e-6).measure()
    assert start == EMPTY.rotate(math.pi / 2)
    assert longer == start + EMPTY.wait("1 µs") + EMPTY.measure()
    with pytest.raises(pydantic.ValidationError):
        start.operations = ()


def test_text_with_units_means_the_same_as_numbers():
    typed = EMPTY.drive("40 ns", "-20 dBm", "1.5 MHz", "90 deg")
    assert typed == EMPTY.drive(40e-9, -20, 1.5e6, math.pi / 2)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: EMPTY.wait(math.nan), "wait: duration: nan is not a finite number"),
        (lambda: EMPTY.wait(-1e-6), "wait: duration: -1 us is outside"),
        (lambda: EMPTY.wait(2), "Did you mean '2 us'"),
        (lambda: EMPTY.x90(phase=math.inf), "rotate: phase: inf"),
        (lambda: EMPTY.drive(1e-7, -20, envelope="square"), "'flat', 'sin2'"),
        (lambda: EMPTY.drive(1e-7, -20, envelope=[0, 1.5]), "above 1"),
        (lambda: EMPTY.drive(1e-7, -20, envelope=[0, math.nan]), "finite numbers"),
        (lambda: EMPTY.drive(1e-7, -20, edge=6e-8), "edges are longer"),
        (lambda: EMPTY.probe(1e-6, [6.7e9]), "each .frequency, power."),
        (lambda: EMPTY.probe(1e-6, [(6.7e9, math.nan), (6.8e9, 20)]), "nan"),
        (lambda: EMPTY.measure("a b"), "letters, digits"),
        (lambda: EMPTY.label(prepared="e"), "label"),
        (lambda: PulseSequence.from_json("{"), "not JSON"),
        (lambda: PulseSequence.from_json('{"operations": [{"kind": "jump"}]}'), "jump"),
    ],
)
def test_a_bad_step_is_refused_at_once(make, words):
    with pytest.raises(InputError, match=words):
        make()


def test_drag_takes_the_e_f_transition_out_of_the_spectrum():
    duration, anharmonicity = 6e-9, -150e6
    time = (np.arange(256) + 0.5) / 256 * duration

    def at_e_f(drag):
        shape = np.array(gaussian(duration, drag, anharmonicity)[0])
        return abs(np.sum(shape * np.exp(-2j * np.pi * anharmonicity * time)) / shape.sum())

    assert at_e_f(0) > 0.3
    assert at_e_f(1) < 1e-3


def test_the_timing_diagram_shows_each_step_at_its_time():
    figure = EMPTY.x90().wait(3e-6).x180().measure().plot(CONFIG)
    texts = {text.get_text(): text.get_position()[0] for axes in figure.axes for text in axes.texts}
    assert texts == pytest.approx({"90°": 0.05, "180°": 3.15, "measure": 4.22})


def test_a_config_is_a_path_a_mapping_or_a_loaded_one():
    config = pdhqubit.load_config(CONFIG)
    assert config.qubits["q1"].frequency == 5.968e9
    assert pdhqubit.load_config(config) is config
    assert pdhqubit.load_config(config.model_dump()) == config
    assert pdhqubit.load_config(config, {"qubits.q1.t1": "30 us"}).qubits["q1"].t1 == 30e-6
    with pytest.raises(InputError, match=r"config: qubits\.q1\.frequency: this is missing"):
        pdhqubit.load_config({"qubits": {"q1": {}}})
    with pytest.raises(InputError, match="Give a path"):
        pdhqubit.load_config(3)
