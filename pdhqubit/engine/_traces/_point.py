"""One point's file of traces, read a block at a time. This is what runs on the workers."""

import json
from collections.abc import Iterator
from dataclasses import dataclass, replace

import h5py
import numpy as np
from numpy.typing import NDArray

from pdhqubit._errors import InputError
from pdhqubit.config import with_unit
from pdhqubit.pulses import RECORD_LEAD, Weights
from pdhqubit.rig import Demodulation, Traces, check_demodulation, extract_tones, window_samples
from pdhqubit.storage import TraceFile, reading_traces

Tones = dict[str, NDArray[np.complex64]]
_BLOCK_BYTES = 16_000_000


@dataclass(frozen=True)
class NewWindow:
    """In seconds, from the pulse's arrival. None leaves a value as the run had it."""

    start: float | None = None
    length: float | None = None

    @property
    def given(self) -> bool:
        return self != NewWindow()

    def applied_to(self, demodulation: Demodulation) -> Demodulation:
        rate, (first, last) = demodulation.sample_rate, demodulation.window
        samples = last - first if self.length is None else round(self.length * rate)
        if self.start is not None:
            first = window_samples(self.start, 0, rate)[0]
        if first < 0 or first + samples > demodulation.record_size:
            edges = (first, first + samples, 0, demodulation.record_size)
            a, b, c, d = (with_unit(round(k / rate - RECORD_LEAD, 12), "s") for k in edges)
            raise InputError(
                f"--window-start, --window-length: the window from {a} to {b} is outside the "
                f"records, which run from {c} to {d} after the pulse's arrival. Keep it inside."
            )
        return replace(demodulation, window=(first, first + samples))


@dataclass(frozen=True)
class Block:
    """Whole repeats of a point's pattern of shots."""

    demodulation: Demodulation
    traces: Traces
    labels: dict[str, NDArray[np.float64]]  # one value a shot
    shots: range  # their places in the point


def check_window(source: TraceFile, window: NewWindow) -> None:
    with reading_traces(source) as file:
        demodulation = window.applied_to(_stored_demodulation(file))
    try:
        check_demodulation(demodulation)
    except InputError as error:
        raise InputError(f"--window-length: {error}") from None


def blocks(source: TraceFile, window: NewWindow) -> Iterator[Block]:
    with reading_traces(source) as file:
        demodulation = window.applied_to(_stored_demodulation(file))
        channels = [file[name] for name in ("channel1", "channel2")[: 1 + demodulation.paired]]
        pattern, per_shot = len(demodulation.slots), demodulation.records_per_shot
        pattern_bytes = 2 * len(channels) * demodulation.record_size * pattern
        step = max(1, _BLOCK_BYTES // pattern_bytes) * pattern
        records = len(channels[0])
        for start in range(0, records, step):
            rows = slice(start, min(start + step, records))
            traces = Traces(
                tuple(channel[rows] for channel in channels),
                float(file.attrs["volts_per_code"]),
                *(file[name][rows] for name in ("first_sample", "seconds", "fraction")),
            )
            shots = range(rows.start // per_shot, rows.stop // per_shot)
            labels = {name: item[shots.start : shots.stop] for name, item in file["shots"].items()}
            yield Block(demodulation, traces, labels, shots)


def plain_tones(source: TraceFile, window: NewWindow) -> Tones:
    return concatenate_tones(
        [extract_tones(block.demodulation, block.traces) for block in blocks(source, window)]
    )


def concatenate_tones(parts: list[Tones]) -> Tones:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _stored_demodulation(file: h5py.File) -> Demodulation:
    fields = json.loads(file.attrs["recipe"])
    fields["window"], fields["image"] = tuple(fields["window"]), complex(*fields["image"])
    fields["slots"] = tuple(tuple(map(tuple, slot)) for slot in fields["slots"])
    fields["weights"] = tuple((*tone, Weights(**one)) for *tone, one in fields.get("weights", ()))
    return Demodulation(**fields)
