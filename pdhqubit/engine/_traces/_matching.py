"""Matched-filter weights, learned from the records of g and e.

The shots are dealt into two halves, and each half is demodulated with the weights that the other
gave, so the weights cannot fit the noise of a shot that they score.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from pdhqubit._errors import InputError
from pdhqubit.engine._traces._point import Block, NewWindow, Tones, blocks, concatenate_tones
from pdhqubit.rig import Demodulation, Slot, extract_tones, groups, window_turns
from pdhqubit.signal import matched_weights, oscillations
from pdhqubit.storage import TraceFile

_READ_TONES = ("carrier", "pdh")  # the second behind a square-law detector
_GOLDEN = (np.sqrt(5) - 1) / 2
_LEAST_SHOTS = 2  # of each state in half a block
_ROWS_AT_ONCE = 512

Key = tuple[str, int, int]  # a tone's name, the samples that are weighted, and a half
Envelopes = dict[Key, NDArray[np.complex128]]


@dataclass
class Contrast:
    """One tone's mean record in e less that in g, at baseband and summed over blocks."""

    difference: NDArray[np.complex128]
    frequencies: list[float]  # at the digitizer: the tone itself, then all else in its records
    sample_rate: float
    significance: float  # the sum of each block's squared contrast over its variance
    blocks: int = 1

    def __add__(self, other: "Contrast") -> "Contrast":
        return replace(
            self,
            difference=self.difference + other.difference,
            significance=self.significance + other.significance,
            blocks=self.blocks + other.blocks,
        )


def label_of(tone: str, columns: Iterable[str]) -> str | None:
    """The column that says in which state this tone's qubit was prepared, if it reads one."""
    prefix, _, kind = tone.rpartition("_")
    labels = (f"{prefix}_prepared", "prepared") if kind in _READ_TONES else ()
    return next((label for label in labels if label in columns), None)


def contrasts(source: TraceFile, window: NewWindow) -> dict[Key, Contrast]:
    return summed(_block_contrasts(block, window) for block in blocks(source, window))


def summed(parts: Iterable[dict[Key, Contrast]]) -> dict[Key, Contrast]:
    total: dict[Key, Contrast] = {}
    for part in parts:
        total |= {key: total[key] + one if key in total else one for key, one in part.items()}
    return total


def learn(total: dict[Key, Contrast]) -> Envelopes:
    """The envelopes, each under the half that it is to be used on."""
    envelopes = {}
    for (name, samples, half), contrast in total.items():
        # Noise alone gives about 2 a block, since the best of three references is taken.
        clear = contrast.significance > 2 * contrast.blocks + 8 * np.sqrt(contrast.blocks)
        if not clear or (name, samples, 1 - half) not in total:
            raise InputError(
                f"--matched-filter: g and e do not differ clearly in {name}, even with each shot's "
                "phase taken from its sidebands, so there is nothing to learn. Take more shots, "
                "lock the generator or raise the powers."
            )
        rate, frequencies = contrast.sample_rate, contrast.frequencies
        record = contrast.difference * oscillations(frequencies[:1], rate, samples)[0]
        nothing = (np.zeros(samples),) * 2
        weights = matched_weights(nothing, (record.real, record.imag), rate, frequencies, carrier=0)
        envelopes[name, samples, 1 - half] = weights[0]
    return envelopes


def matched_tones(source: TraceFile, window: NewWindow, envelopes: Envelopes) -> Tones:
    return concatenate_tones(
        [_block_tones(block, window, envelopes) for block in blocks(source, window)]
    )


def _block_tones(block: Block, window: NewWindow, envelopes: Envelopes) -> Tones:
    """Tones that have no envelope, such as the sidebands, keep the plain window."""
    wide = _weighted_span(block.demodulation, window)
    samples = wide.window[1] - wide.window[0]
    tones = extract_tones(block.demodulation, block.traces)
    weighted = [name for name in tones if (name, samples, 0) in envelopes]
    if not weighted:
        return tones

    def weights(half: int, slot: Slot) -> NDArray:
        return np.array(
            [envelopes.get((name, samples, half), np.ones(samples)) for name, _ in slot]
        )

    halves = [extract_tones(wide, block.traces, partial(weights, half)) for half in (0, 1)]
    return tones | {name: np.choose(_half(block), [h[name] for h in halves]) for name in weighted}


def _weighted_span(demodulation: Demodulation, window: NewWindow) -> Demodulation:
    return (
        demodulation
        if window.given
        else replace(demodulation, window=(0, demodulation.record_size))
    )


def _half(block: Block) -> NDArray[np.intp]:
    """The golden ratio deals the shots evenly, whatever the period of their pattern."""
    return (np.arange(block.shots.start, block.shots.stop) * _GOLDEN % 1 * 2).astype(np.intp)


def _block_contrasts(block: Block, window: NewWindow) -> dict[Key, Contrast]:
    tones, wide = (
        extract_tones(block.demodulation, block.traces),
        _weighted_span(block.demodulation, window),
    )
    found = {}
    for name in tones:
        if (label := label_of(name, block.labels)) is None:
            continue
        for half in (0, 1):
            g, e = ((block.labels[label] == state) & (_half(block) == half) for state in (0, 1))
            if min(g.sum(), e.sum()) < _LEAST_SHOTS:
                continue
            factors, significance = _factors(tones, name, g, e)
            if wide.square_law:  # whose stored tone is the conjugate of what the records hold
                factors = factors.conj()
            difference, frequencies = _baseband_sum(block, wide, name, factors)
            contrast = Contrast(difference, frequencies, wide.sample_rate, significance)
            found[name, difference.size, half] = contrast
    return found


def _factors(tones: Tones, name: str, g: NDArray, e: NDArray) -> tuple[NDArray, float]:
    """What to multiply each shot by, so that the sum is e less g; and that sum's significance.

    The sum comes out real and positive in the plain window, so blocks add up whatever the phase
    did between them.
    """
    signs = e / e.sum() - g / g.sum()
    turn = max(_turns(tones, name), key=lambda turn: abs(np.sum(signs * turn * tones[name])))
    values = turn * tones[name]
    contrast = np.sum(signs * values)
    variance = sum(values[state].var(ddof=1) / state.sum() for state in (g, e))
    factors = signs * turn * np.exp(-1j * np.angle(contrast)) * (g.sum() + e.sum())
    return factors, float(abs(contrast) ** 2 / max(variance, np.finfo(float).tiny ** 0.5))


def _turns(tones: Tones, name: str) -> Iterator[NDArray]:
    """Ways to undo each shot's common phase: for a locked run, an unlocked one, and timing errors.

    The sidebands' mean phase is the common one to within half a turn. A sideband settles which,
    unless timing errors turn it; the carrier then does, if g and e are under half a turn apart.
    """
    yield np.ones(tones[name].size, complex)
    lower, upper = (tones.get(name.removesuffix("carrier") + side) for side in ("lower", "upper"))
    if lower is None or upper is None:
        return
    turn = np.exp(-0.5j * np.angle(lower.astype(complex) * upper))
    for sign_reference in (turn * upper, turn * tones[name]):
        axis = np.exp(0.5j * np.angle(np.sum(sign_reference**2)))
        yield np.where((sign_reference / axis).real < 0, -turn, turn)


def _baseband_sum(
    block: Block, demodulation: Demodulation, name: str, factors: NDArray
) -> tuple[NDArray[np.complex128], list[float]]:
    """The records times `factors`, each first turned back by the tone's phase at its start."""
    codes = block.traces.codes[:: -1 if demodulation.paired and demodulation.swapped else 1]
    samples = demodulation.window[1] - demodulation.window[0]
    total, frequencies = np.zeros(samples, complex), []
    for slot, rows, shots in groups(demodulation):
        if (frequency := dict(slot).get(name)) is None:
            continue
        turns = window_turns(demodulation, block.traces, np.array([frequency]), rows)[:, 0]
        turned = factors[shots] * np.exp(-2j * np.pi * turns)
        record = sum(
            unit * _weighted_sum(turned, channel[rows, slice(*demodulation.window)])
            for unit, channel in zip((1, 1j), codes, strict=False)
        )
        total += record * oscillations([-frequency], demodulation.sample_rate, samples)[0]
        frequencies = [frequency, *(f for other, f in slot if other != name)]
    return total, frequencies + ([] if demodulation.paired else [-f for f in frequencies])


def _weighted_sum(factors: NDArray, records: NDArray) -> NDArray[np.complex128]:
    total, used = np.zeros(records.shape[1], complex), np.flatnonzero(factors)
    for start in range(0, used.size, _ROWS_AT_ONCE):
        rows = used[start : start + _ROWS_AT_ONCE]
        part = records[rows].astype(float)
        # einsum, since the last bits of a BLAS product depend on its thread count.
        total.real += np.einsum("r,rn->n", factors.real[rows], part)
        total.imag += np.einsum("r,rn->n", factors.imag[rows], part)
    return total
