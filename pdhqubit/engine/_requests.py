"""Pulse sequences to one request to the rig."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from pdhqubit._errors import InputError
from pdhqubit.config import Config, with_unit
from pdhqubit.engine._placement import drive_generator, readout_tuning
from pdhqubit.pulses import (
    SETTLING,
    PulseSequence,
    Request,
    Shot,
    Timeline,
    Window,
    channels_of,
    config_window,
    shot_of,
    timeline,
)
from pdhqubit.rig import Wiring

_SHORTEST_WINDOW = 10e-9
TUNING = ("readout_frequency", "intermediate_frequency", "drive_frequency", "window")


def request_for(
    sequences: Sequence[PulseSequence], repeats: int, config: Config, wiring: Wiring, **given: Any
) -> Request:
    """The fields that are not `given` follow from the sequences and the config."""
    timelines = [timeline(sequence, config) for sequence in sequences]
    options = {"square_law": wiring.square_law, "jpa": given.get("jpa", True)}
    shots = tuple(
        replace(shot_of(line, config, **options), labels=tuple(sorted(sequence.labels)))
        for line, sequence in zip(timelines, sequences, strict=True)
    )
    _check_alike(shots)
    fields = {"mixers": config.mixers, "period": _period(timelines, config)}
    if "readout_frequency" not in given:
        fields |= _readout(timelines, shots, config, wiring)
    if "drive_frequency" not in given:
        fields["drive_frequency"] = _drive(timelines, shots, config, wiring)
    if "window" not in given:
        fields["window"] = _window(shots, config)
    return Request(shots=shots, repeats=repeats, **(fields | given))  # type: ignore[arg-type]


def columns_of(shot: Shot) -> tuple[tuple[str, ...], ...]:
    """The names of each record's tones."""
    return tuple(tuple(name for name, _ in record.tones) for record in shot.records)


def _check_alike(shots: Sequence[Shot]) -> None:
    if not shots or not all(shot.records for shot in shots):
        raise InputError("the sequence has no measurement. End it with .measure().")
    if len({(columns_of(shot), tuple(dict(shot.labels))) for shot in shots}) > 1:
        raise InputError(
            "the sequences differ in their measurements or labels, which become the run's "
            "columns. Give each the same names."
        )
    names = [name.lower() for record in columns_of(shots[0]) for name in record]
    names += [*(name.lower() for name, _ in shots[0].labels), "time", "shot"]
    if twice := next((name for name in names if names.count(name) > 1), None):
        raise InputError(f"two of the shots' columns would be named '{twice}'. Rename one.")


def _period(timelines: Sequence[Timeline], config: Config) -> float:
    """The config's is for a π pulse and a readout. Longer sequences leave the same rest."""
    usual = max(q.pi_duration for q in config.qubits.values()) + SETTLING + config.readout.duration
    return config.readout.shot_period + max(max(line.end for line in timelines) - usual - 1e-12, 0)


def _readout(
    timelines: Sequence[Timeline], shots: Sequence[Shot], config: Config, wiring: Wiring
) -> dict[str, Any]:
    steps = [step for line in timelines for pulse in line.measurements for step in pulse]
    first = list({step.qubit: step for step in reversed(steps)}.values())
    order = list(config.qubits)
    channels = channels_of(sorted(first, key=lambda step: order.index(step.qubit)), config)
    if len(channels) > 1:
        return readout_tuning(channels, config, wiring)
    if channels:
        return {"readout_frequency": channels[0].carrier}
    tones = [tone.frequency for shot in shots for pulse in shot.readout for tone in pulse.tones]
    return {"readout_frequency": round((min(tones) + max(tones)) / 2)}


def _drive(
    timelines: Sequence[Timeline], shots: Sequence[Shot], config: Config, wiring: Wiring
) -> float | None:
    tones = [tone.frequency for shot in shots for pulse in shot.drive for tone in pulse.tones]
    if not tones:
        return None
    driven = {step.qubit for line in timelines for step in line.steps if step.drives}
    return drive_generator(
        [name for name in config.qubits if name in driven], max(tones), config, wiring
    )


def _window(shots: Sequence[Shot], config: Config) -> Window:
    durations = {
        pulse.duration
        for shot in shots
        for pulse in shot.readout
        if any(record.start == pulse.start for record in shot.records)
    }
    if len(durations) > 1:
        raise InputError(
            "measure: the measurements differ in duration, and the digitizer has one record "
            "length. Give them the same."
        )
    readout, duration = config.readout, durations.pop()
    if duration == readout.duration:
        return config_window(config)
    length = readout.window_length + duration - readout.duration
    if length < _SHORTEST_WINDOW or duration <= readout.window_start:
        raise InputError(
            f"duration: a pulse of {with_unit(duration, 's')} leaves nothing to integrate. "
            "Lengthen it, or lower readout.window_start in the config."
        )
    changed = readout.model_copy(update={"duration": duration, "window_length": length})
    return config_window(config.model_copy(update={"readout": changed}))
