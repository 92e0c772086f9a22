"""Records to complex tones, in volts at the digitizer. No instrument is needed for this step."""

import cmath
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from pdhqubit._errors import InputError
from pdhqubit.pulses import RECORD_LEAD, Record, Request, Shot, Weights
from pdhqubit.rig._wiring import Wiring
from pdhqubit.signal import TONES, check_tones, demodulate

Slot = tuple[tuple[str, float], ...]  # a record's tones: name, and frequency at the digitizer


@dataclass(frozen=True)
class Traces:
    """One acquisition, as it left the digitizer."""

    codes: tuple[NDArray[np.int16], ...]  # (records, samples) for channel 1, and perhaps 2
    volts_per_code: float
    first_sample: NDArray[np.float64]  # seconds after the trigger
    seconds: NDArray[np.float64]  # time stamp of the first sample, in two parts
    fraction: NDArray[np.float64]


@dataclass(frozen=True)
class Demodulation:
    """Everything that demodulating a request's records depends on."""

    sample_rate: float
    record_size: int
    window: tuple[int, int]  # first sample, and one past the last
    slots: tuple[Slot, ...]  # one for each record of the repeated pattern
    records_per_shot: int
    carrier: int  # generator less LO; the one frequency that runs on between shots
    time_of_flight: float
    digitizer_delay: float
    paired: bool
    swapped: bool
    image: complex
    square_law: bool
    # The tones that are weighted: name, frequency at the digitizer, and the weights.
    weights: tuple[tuple[str, float, Weights], ...] = ()

    @property
    def trigger_delay(self) -> float:
        return self.time_of_flight + self.digitizer_delay


def intermediate_frequency(request: Request, wiring: Wiring) -> int:
    if wiring.square_law:
        return 0
    chosen = request.intermediate_frequency
    return round(wiring.intermediate_frequency if chosen is None else chosen)


def window_samples(start: float, length: float, sample_rate: float) -> tuple[int, int]:
    first = round((RECORD_LEAD + start) * sample_rate)
    return first, first + round(length * sample_rate)


def demodulation_for(request: Request, wiring: Wiring) -> Demodulation:
    if len({len(shot.records) for shot in request.shots}) > 1:
        raise InputError("shots that are played together need equally many measurements each.")
    carrier = intermediate_frequency(request, wiring)
    lo = 0 if wiring.square_law else round(request.readout_frequency) - carrier
    window = window_samples(request.window.start, request.window.length, wiring.sample_rate)
    record_size = round((RECORD_LEAD + request.window.record_end) * wiring.sample_rate)
    mixers = request.mixers
    return Demodulation(
        sample_rate=wiring.sample_rate,
        record_size=max(record_size, window[1]),
        window=window,
        # Rounded, so that a sweep with the LO following reuses one projection.
        slots=tuple(
            tuple((name, round(frequency - lo, 3)) for name, frequency in record.tones)
            for shot in request.shots
            for record in shot.records
        ),
        records_per_shot=len(request.shots[0].records),
        carrier=carrier,
        time_of_flight=request.window.time_of_flight,
        digitizer_delay=request.digitizer_delay,
        paired=wiring.paired,
        swapped=(wiring.digitizer_channels[0] == 2) != mixers.mirrored,
        image=cmath.rect(mixers.down_image_ratio, math.radians(mixers.down_image_phase)),
        square_law=wiring.square_law,
        weights=tuple(
            dict.fromkeys(
                (name, round(frequency - lo, 3), weights)
                for shot in (request.shots if request.window.weights else ())
                for record in shot.records
                for name, frequency, weights in _weighted(shot, record, request.window.weights)
            )
        ),
    )


def _weighted(
    shot: Shot, record: Record, choices: tuple[Weights, ...]
) -> Iterator[tuple[str, float, Weights]]:
    """The tones of each three-tone readout in a record, with the weights of its qubit."""
    recorded = dict(record.tones)
    for name, frequency in record.tones:
        kind = name.rpartition("_")[2]
        if kind == "carrier":
            names, carriers = [name.removesuffix(kind) + tone for tone in TONES], [frequency]
        elif kind == "pdh":  # a beat, whose carrier is the tone with one on either side
            played = {round(tone.frequency) for pulse in shot.readout for tone in pulse.tones}
            names, beat = [name], round(frequency)
            carriers = [f for f in played if _near(f - beat, played) and _near(f + beat, played)]
        else:
            continue
        if carriers and all(one in recorded for one in names):
            nearest = min(choices, key=lambda one: min(abs(one.carrier - f) for f in carriers))
            yield from ((one, recorded[one], nearest) for one in names)


def _near(frequency: int, played: set[int]) -> bool:
    return not played.isdisjoint(range(frequency - 2, frequency + 3))


def _envelopes(demodulation: Demodulation, slot: Slot) -> NDArray | None:
    """(tones, samples of the window), or None if the slot's tones all count evenly."""
    known = {(name, frequency): weights for name, frequency, weights in demodulation.weights}
    if not any(tone in known for tone in slot):
        return None
    window, rate = demodulation.window, demodulation.sample_rate
    return np.array(
        [_envelope(known.get(tone), tone[0].rpartition("_")[2], window, rate) for tone in slot]
    )


@lru_cache(maxsize=64)
def _envelope(weights: Weights | None, kind: str, window: tuple[int, int], rate: float) -> NDArray:
    time = (np.arange(*window) + 0.5) / rate - RECORD_LEAD
    if weights is None:
        return np.ones(time.size)
    return {"carrier": weights.of_carrier, "pdh": weights.of_beat}.get(kind, weights.pulse)(time)


def check_demodulation(demodulation: Demodulation) -> None:
    """Refuse tones that the window cannot tell apart, and shots that record different tones."""
    _tone_names(demodulation)
    for slot in set(demodulation.slots):
        names = [name for name, _ in slot]
        frequencies = [f if demodulation.paired else abs(f) for _, f in slot]
        samples = demodulation.window[1] - demodulation.window[0]
        check_tones(
            frequencies,
            demodulation.sample_rate,
            samples,
            paired=demodulation.paired,
            names=names,
            weights=_envelopes(demodulation, slot),
        )


def _tone_names(demodulation: Demodulation) -> list[str]:
    """Each is a column, so every shot must record it exactly once."""
    slots, step = demodulation.slots, demodulation.records_per_shot
    shots = [
        [name for slot in slots[first : first + step] for name, _ in slot]
        for first in range(0, len(slots), step)
    ]
    if twice := next((name for name in shots[0] if shots[0].count(name) > 1), None):
        raise InputError(f"a shot records the tone '{twice}' twice. Give each its own name.")
    if other := next((names for names in shots if sorted(names) != sorted(shots[0])), None):
        raise InputError(
            f"one shot records {', '.join(shots[0])}, and another {', '.join(other)}. Shots that "
            "are played together must record the same names."
        )
    return shots[0]


def extract_tones(
    demodulation: Demodulation,
    traces: Traces,
    weights: Callable[[Slot], NDArray | None] = lambda _: None,
) -> dict[str, NDArray[np.complex64]]:
    """Each named tone, one value a shot, with its phase taken at the pulse's arrival.

    `weights` gives a slot's envelopes, as (tones, samples of the window), in place of its own.
    """
    shots = len(traces.seconds) // demodulation.records_per_shot
    tones = {name: np.full(shots, np.nan, np.complex64) for name in _tone_names(demodulation)}
    for slot, rows, shot_rows in groups(demodulation):
        values = tones_in(demodulation, traces, slot, rows, weights(slot))
        for column, (name, _) in enumerate(slot):
            tones[name][shot_rows] = values[:, column]
    return tones


def groups(demodulation: Demodulation) -> Iterator[tuple[Slot, slice, slice]]:
    """Evenly spaced records with the same tones: the tones, the records, and their shots."""
    per_shot = demodulation.records_per_shot
    pattern = len(demodulation.slots) // per_shot
    for record in range(per_shot):
        slots = demodulation.slots[record::per_shot]
        stride = 1 if len(set(slots)) == 1 else pattern
        for shot in range(stride):
            rows = slice(shot * per_shot + record, None, stride * per_shot)
            yield slots[shot], rows, slice(shot, None, stride)


def tones_in(
    demodulation: Demodulation,
    traces: Traces,
    slot: Slot,
    rows: slice,
    weights: NDArray | None = None,
) -> NDArray[np.complex128]:
    """(records, tones) for the chosen records, which all hold the slot's tones."""
    frequencies = np.array([frequency for _, frequency in slot])
    if weights is None:
        weights = _envelopes(demodulation, slot)
    channels = [codes[rows, slice(*demodulation.window)] for codes in traces.codes]
    if demodulation.paired:
        pair = (channels[1], channels[0]) if demodulation.swapped else (channels[0], channels[1])
        values = _demodulate_pair(demodulation, pair, frequencies, weights)
    else:
        values = _demodulate_one(demodulation, channels[0], frequencies, weights)
    values *= np.exp(-2j * np.pi * window_turns(demodulation, traces, frequencies, rows))
    values *= traces.volts_per_code
    # The beat of |E|² at the modulation frequency is twice the conjugate of the PDH signal.
    return values.conj() / 2 if demodulation.square_law else values


def window_turns(
    demodulation: Demodulation, traces: Traces, frequencies: NDArray[np.float64], rows: slice
) -> NDArray[np.float64]:
    """The turns that each tone has made by the window's first sample, as (records, tones).

    The modulation starts afresh with each pulse, but the generators run on, and the AWG starts
    at no particular time: only the time stamps tie one acquisition's phase to the next. The
    injected delay is left out of both clocks, as a real timing error would be.
    """
    into_record = demodulation.window[0] / demodulation.sample_rate
    since_pulse = traces.first_sample[rows] - demodulation.trigger_delay + into_record - RECORD_LEAD
    # A whole number of hertz makes whole turns in the stamp's whole seconds.
    running = traces.fraction[rows] + into_record - demodulation.digitizer_delay
    carrier_turns = (demodulation.carrier * running) % 1
    return carrier_turns[:, None] + np.outer(since_pulse, frequencies - demodulation.carrier)


def _demodulate_one(
    demodulation: Demodulation, codes: NDArray, frequencies: NDArray, weights: NDArray | None
) -> NDArray[np.complex128]:
    # On one channel a tone below the LO shows at the positive frequency, conjugated.
    below = frequencies < 0
    if weights is not None:
        weights = np.where(below[:, None], weights.conj(), weights)
    values = demodulate(codes, demodulation.sample_rate, np.abs(frequencies), weights=weights)
    return np.where(below, values.conj(), values)


def _demodulate_pair(
    demodulation: Demodulation,
    pair: tuple[NDArray, NDArray],
    frequencies: NDArray,
    weights: NDArray | None,
) -> NDArray[np.complex128]:
    values = demodulate(pair, demodulation.sample_rate, frequencies, weights=weights)
    if not demodulation.image:
        return values
    # The mixer gave s + image conj(s). Swapping I and Q gives i times the conjugate of that.
    conjugate = -1j * demodulate(pair[::-1], demodulation.sample_rate, frequencies, weights=weights)
    return (values - demodulation.image * conjugate) / (1 - abs(demodulation.image) ** 2)
