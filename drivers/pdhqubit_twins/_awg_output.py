"""A core's signal path: from a wave's words, through the table's factors, to the connectors."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdhqubit_twins._seqc import Refusal
from pdhqubit_twins._sequencer import Play
from pdhqubit_twins._signals import Wave

MOST_SPILL = 160  # samples by which delays and the filter can lengthen a wave
_FIRST_MARKER, _HIGH = 4, 17  # values of triggers/out/n/source
_SILENCE = 1e-5  # V; about one step of the DAC

Mixing = tuple[tuple[float, float], tuple[float, float]]  # by output, the shares of I and of Q


class Output(NamedTuple):
    """How one output turns samples into volts. Both voltages are 0 while it is off."""

    full_scale: float  # with the gain and the amplitude
    offset: float
    marker_source: int
    hold: bool
    delay: float  # samples
    marker_delay: int
    bandwidth: float  # of the filter, in cycles a sample; 0 while it is off
    cross_gain: float  # from this side's wave to the other output
    modulated: bool
    oscillator_phase: float  # degrees, of the sine generator on this side
    sine_phase: float  # added to that, unless the table gives another


class Recipe(NamedTuple):
    """Everything that decides a `Wave`."""

    words: bytes
    length: int
    markers: int
    mixing: Mixing
    outputs: tuple[Output, Output]
    divider: int
    gap: int  # samples before the next wave, at least


def mixing(play: Play, crossed: bool, outputs: tuple[Output, Output]) -> Mixing:
    """The table's phases are the sine generators', so without modulation they do nothing."""
    i, q = (1.0 if amplitude is None else amplitude for amplitude in play.amplitudes)
    if crossed and any(output.cross_gain for output in outputs):
        raise Refusal("a gain from one side of a core to the other is not simulated")
    if not outputs[0].modulated:
        return (i, 0.0), (0.0, q)
    if not crossed:
        raise Refusal("modulating waves that do not go to both outputs is not simulated")
    first, second = (
        math.sin(math.radians(out.oscillator_phase + (out.sine_phase if phase is None else phase)))
        for out, phase in zip(outputs, play.phases, strict=True)
    )
    return (i * first, q * second), (-i * second, q * first)


def render(recipe: Recipe) -> Wave:
    words = np.frombuffer(recipe.words, np.int16).reshape(recipe.length, -1)
    volts = np.empty((2, recipe.length), np.float32)
    markers = np.zeros((2, recipe.length), bool)
    for side, (output, (i, q)) in enumerate(zip(recipe.outputs, recipe.mixing, strict=True)):
        codes = np.clip(i * words[:, 0] + q * words[:, 1], -32768, 32767)
        volts[side] = output.full_scale / 32767 * codes
        if output.hold and volts[side, -1]:
            raise Refusal("holding a last sample that is not zero is not simulated")
        # Nothing drives the sequencer triggers or the trigger inputs, so those sources are low.
        bit = output.marker_source - _FIRST_MARKER
        if output.marker_source == _HIGH:
            markers[side] = True
        elif 0 <= bit < 4 and recipe.markers >> bit & 1:
            markers[side] = words[:, 2] >> bit & 1
    if recipe.divider > 1:
        volts, markers = (np.repeat(rows, recipe.divider, axis=1) for rows in (volts, markers))
    if any(output.delay or output.marker_delay or output.bandwidth for output in recipe.outputs):
        volts, markers = _delayed(volts, markers, recipe)
    volts += np.array([[output.offset] for output in recipe.outputs], np.float32)
    volts.flags.writeable = markers.flags.writeable = False
    return Wave(volts, markers)


def _delayed(
    volts: NDArray[np.float32], markers: NDArray[np.bool_], recipe: Recipe
) -> tuple[NDArray[np.float32], NDArray[np.bool_]]:
    """The wave runs on into the pause after it."""
    from scipy import ndimage, signal

    end = volts.shape[1] + recipe.gap
    room = ((0, 0), (0, MOST_SPILL))
    volts, markers = np.pad(volts, room), np.pad(markers, room)
    for side, output in enumerate(recipe.outputs):
        volts[side] = ndimage.shift(volts[side], output.delay, mode="grid-constant")
        markers[side] = np.roll(markers[side], output.marker_delay)
        if output.bandwidth:
            kept = math.exp(-2 * math.pi * output.bandwidth)
            volts[side] = signal.lfilter([1 - kept], [1, -kept], volts[side])
    if markers[:, end:].any() or np.any(np.abs(volts[:, end:]) > _SILENCE):
        raise Refusal("a delay that moves one wave into the next is not simulated")
    return volts[:, :end], markers[:, :end]
