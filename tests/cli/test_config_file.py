"""Writing calibrated values into a config file."""

import os
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lab import CONFIG
from pdhqubit import InputError
from pdhqubit.config._keys import as_yaml
from pdhqubit.config._models import read_config
from pdhqubit.config._units import to_number
from pdhqubit.config._writing import check_target, write_config

QUBIT = """\
# Cooled on Monday
qubits:
    q1:   &first
        frequency:   5.968e9    # by two-tone
        t1: "21 µs"
        pi_power: -20
        pi_duration: 100ns
        resonator_frequency: 6772.5 MHz
        linewidth: 594_000
        dispersive_shift: -1.189 MHz
"""
ENTRY = {"modulation_frequency": 30e6, "lower_gain": 0.1 + 0.2, "upper_phase": -1.411}
CHANGES = {
    "qubits.q1.frequency": 5978024000.0,
    "qubits.q1.t1": 1.05e-5,
    "qubits.q1.carrier_frequency": 6775916500.0,
    "readout.time_of_flight": 2.2005e-6,
    "readout.window_start": 3e-7,
    "readout.window_length": 1.7e-6,
    "mixers.mirrored": True,
    "mixers.leakage_i": -0.094,
    "precompensation": [{"modulation_frequency": 5e6, "lower_phase": 2.0}, ENTRY],
}
LAYOUTS = {
    "headings missing": "",
    "no last newline": "sample: x # a",
    "headings empty": "readout:  # a\nmixers:\nprecompensation:   # b\n\n# c\n",
    "headings null": "readout: ~ # a\nmixers: {}  # b\nprecompensation: []  # c\n",
    "value empty": "        carrier_frequency:   # a\n\n# b\nsample: x\n",
    "flow": "readout: {duration: 2us, time_of_flight: 0}  # a\nmixers: {mirrored: false,}\n"
    "precompensation: [{modulation_frequency: 5 MHz}]\n",
    "list at the margin": "precompensation:\n- modulation_frequency: 5e6  # a\n  lower_phase: 1\n"
    "# b\nreadout:\n  duration:\n    2 us  # c\n",
    "list of flow entries": "precompensation:\n  - {modulation_frequency: 5e6}  # a\n",
    "longer list": "precompensation:  # a\n"
    + "".join(f"  - modulation_frequency: {f}e6\n" for f in (1, 2, 3))
    + "# b\n",
    "merged qubit": "    q2:\n        <<: *first  # a\n        resonator_frequency: 6.9 GHz\n",
    "only merged": "    q2:\n        <<: *first  # a\n",
    "aliased qubit": "    q2: *first  # a\n",
    "aliased value": "readout:\n  window_start: &t 400 ns  # a\n  time_of_flight: *t  # b\n",
    "document end": "...\n",
}


def comments(text):
    return [line.partition("#")[2] for line in text.splitlines() if "#" in line]


@pytest.fixture
def source(tmp_path):
    path = tmp_path / "sample é #1.yaml"
    path.write_text(QUBIT, encoding="utf-8")
    return path


def test_only_the_changed_values_are_touched(source):
    changes = {"qubits.q1.frequency": 5.978e9, "qubits.q1.linewidth": 594e3}
    write_config(source, source, changes)
    assert source.read_text(encoding="utf-8") == QUBIT.replace("5.968e9", "5.978 GHz")


@pytest.mark.parametrize("layout", LAYOUTS)
def test_any_layout_keeps_its_comments_and_loads_to_the_new_values(source, layout):
    text, target = QUBIT + LAYOUTS[layout], source.with_name("new.yaml")
    source.write_text(text, encoding="utf-8")
    write_config(source, target, CHANGES)
    assert read_config(target) == read_config(source).changed(CHANGES)
    written = target.read_text(encoding="utf-8")
    assert comments(written) == comments(text)
    assert "        pi_duration: 100ns\n" in written
    assert source.read_text(encoding="utf-8") == text


def test_the_shipped_config_gets_units_and_a_second_write_changes_nothing(tmp_path):
    target = tmp_path / "new.yaml"
    write_config(CONFIG, target, CHANGES)
    once = target.read_text(encoding="utf-8")
    for line in ("t1: 10.5 us", "leakage_i: -0.094 %", "- modulation_frequency: 30 MHz"):
        assert line in once
    assert comments(once) == comments(CONFIG.read_text(encoding="utf-8"))
    write_config(target, target, CHANGES)
    assert target.read_text(encoding="utf-8") == once


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_saved_on_windows_gives_the_same_text_and_keeps_its_line_ends(source, encoding):
    clean = source.with_name("clean.yaml")
    write_config(source, clean, CHANGES)
    source.write_bytes(QUBIT.replace("\n", "\r\n").encode(encoding))
    write_config(source, source, CHANGES)
    assert source.read_bytes().decode("utf-8-sig").encode() == clean.read_bytes().replace(
        b"\n", b"\r\n"
    )


@settings(max_examples=100, derandomize=True, deadline=None)
@given(st.floats(1e-13, 2e10), st.sampled_from([("t1", "s"), ("carrier_frequency", "Hz")]))
def test_every_number_reads_back_exactly(value, field):
    assert to_number(as_yaml(("qubits", "q1", field[0]), value), field[1]) == value


def test_a_write_that_fails_leaves_the_old_file_and_no_draft(source, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match="No space left"):
        write_config(source, source, CHANGES)
    assert source.read_text(encoding="utf-8") == QUBIT
    assert list(source.parent.iterdir()) == [source]


def test_values_for_a_qubit_that_the_file_lacks_are_refused(source):
    with pytest.raises(InputError, match=r"qubits\.q7\.t1: no such heading"):
        write_config(source, source, {"qubits.q7.t1": 1e-5})


def test_paths_that_cannot_be_written_are_refused(source):
    for target in (source.parent, source / "below.yaml", source.parent / "absent" / "new.yaml"):
        with pytest.raises(InputError):
            check_target(target)
    with pytest.raises(InputError, match="station or the database"):
        check_target(source, [Path(os.path.relpath(source))])


def test_a_null_frees_a_pinned_setting_and_keeps_its_comment(tmp_path):
    path = tmp_path / "pinned.yaml"
    pinned = "experiments:\n  single-shot:\n    carrier_power: -42 dBm  # a\n    shots: 100\n"
    path.write_text(QUBIT + pinned, encoding="utf-8")
    write_config(path, path, {"experiments.single-shot.carrier_power": None})
    assert path.read_text(encoding="utf-8") == QUBIT + pinned.replace("-42 dBm", "null")
    assert read_config(path).experiments == {"single-shot": {"shots": 100}}
