"""Places the generator and the LO among the tones, or finds what would let them be placed."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from pdhqubit.pulses._multiplexing._collisions import (
    Channel,
    Comb,
    crowding,
    guard,
    hertz,
    intermodulation,
    stray_beat,
    tone_near_other_resonator,
)

_GRID = 1e6  # whole MHz, so that the generators' beat repeats from shot to shot
_AMPLE = 2.5  # guards; with that much room, nearness to the band's middle decides
_MODULATIONS = np.arange(4e6, 100.1e6, 0.5e6)
_PHASE_TRIALS = 64


@dataclass(frozen=True)
class RackLimits:
    """What the rack allows."""

    window: float  # seconds integrated
    generator_band: float  # either side of its frequency
    digitizer_bands: Mapping[float, float] = field(hash=False)  # by sample rate
    sample_rate: float
    paired: bool  # both I and Q are recorded
    square_law: bool
    ceiling: float  # dBm, for the sum of all amplitudes


@dataclass(frozen=True)
class TonePlan:
    generator: float
    lo: float | None


@dataclass(frozen=True)
class Remedy:
    modulations: dict[str, float] = field(default_factory=dict)  # of the qubits that change
    sample_rate: float | None = None
    weaken: float = 0.0  # dB, every tone


class Unworkable(Exception):
    """`remedy` is None if the qubits cannot be read together at all."""

    def __init__(self, problem: str, remedy: Remedy | None) -> None:
        super().__init__(problem)
        self.remedy = remedy


def plan_tones(channels: Sequence[Channel], limits: RackLimits) -> TonePlan:
    """Third-order products are refused only if other modulation frequencies avoid them."""
    comb = Comb.of(channels)
    peak = 20 * math.log10(comb.amplitude.sum())
    weaken = max(math.ceil(2 * (peak - limits.ceiling)) / 2, 0.0)
    placed = _place(comb, limits)
    problem, better, rate = None, list(channels), limits.sample_rate
    if isinstance(placed, str):
        problem, repaired = placed, _repair(channels, limits)
        if repaired is None:
            raise Unworkable(problem, None)
        better, rate = repaired
    products = intermodulation(Comb.of(better), limits.window, movable_only=True)
    if products and (clean := _respace(better, replace(limits, sample_rate=rate), strict=True)):
        problem, better = problem or products, clean
    if weaken and problem is None:
        problem = (
            f"they may add up to {peak:.1f} dBm, and the station allows {limits.ceiling:.1f} dBm"
        )
    if problem is None and isinstance(placed, TonePlan):
        return placed
    changed = {new.name: new.modulation for new in better if new not in channels}
    remedy = Remedy(changed, rate if rate != limits.sample_rate else None, weaken)
    raise Unworkable(str(problem), remedy)


def lowest_crest_phases(
    frequencies: NDArray[np.float64], fields: NDArray[np.complex128], duration: float
) -> tuple[NDArray[np.float64], float]:
    """A phase for each row of tones that keeps the pulse's crest low, and that crest factor in dB.

    A row turns as a whole, which neither the PDH signal nor the scissors phase notices.
    """
    offsets = frequencies - frequencies.mean()
    time = np.arange(0, duration, 1 / (8 * np.ptp(offsets)))
    rows = np.einsum("qk,qkt->qt", fields, np.exp(2j * np.pi * offsets[..., None] * time))
    # An even spread of trials that needs no random numbers. The first has all phases zero.
    steps = np.sqrt([2, 3, 5, 7, 11, 13, 17, 19][: len(rows)])
    trials = 2 * np.pi * (np.outer(np.arange(_PHASE_TRIALS), steps) % 1)
    peaks = [np.abs(np.einsum("q,qt->t", np.exp(1j * trial), rows)).max() for trial in trials]
    best = int(np.argmin(np.round(peaks / peaks[0], 6)))
    return trials[best], 20 * math.log10(peaks[best] / np.linalg.norm(fields))


def best_clearance(
    places: NDArray[np.float64], room: NDArray[np.float64], least: float, liked: float
) -> float | None:
    """The place with the most room, or among those with ample room the nearest to `liked`."""
    if not len(places) or room.max() < least:
        return None
    room = np.minimum(room, _AMPLE * least)
    best = places[room == room.max()]
    return float(best[np.abs(best - liked).argmin()])


def within_reach(frequencies: NDArray[np.float64], band: float) -> NDArray[np.float64]:
    """The places on the grid that have all of the frequencies within `band`."""
    first, last = (frequencies.max() - band) / _GRID, (frequencies.min() + band) / _GRID
    return np.arange(math.ceil(first), math.floor(last) + 1, dtype=np.float64) * _GRID


def mirror_room(
    places: NDArray[np.float64], sources: NDArray[np.float64], targets: NDArray[np.float64]
) -> NDArray[np.float64]:
    """For a mixer at each place, how near it or any source's image comes to any target."""
    images = np.abs(2 * places[:, None] - np.add.outer(sources, targets).ravel())
    return np.concatenate([images, np.abs(places[:, None] - targets)], axis=1).min(axis=1)


def _place(comb: Comb, limits: RackLimits) -> TonePlan | str:
    """The plan, or what stands in its way."""
    if problem := _obstacle(comb, limits):
        return problem
    tones, least = comb.frequency, guard(limits.window)
    middle = (tones.min() + tones.max()) / 2
    resonances = [f for channel in comb.channels for f in channel.resonances]
    places = within_reach(tones, limits.generator_band)
    generator = best_clearance(
        places, mirror_room(places, tones, np.append(tones, resonances)), least, middle
    )
    if generator is None:
        return "wherever the generator lies, its leakage or an image meets a tone or a resonator"
    if limits.square_law:
        return TonePlan(generator, None)
    # One channel folds the spectrum in full, so the generator's own spurs count there too.
    sources = (
        tones if limits.paired else np.concatenate([tones, [generator], 2 * generator - tones])
    )
    band = limits.digitizer_bands[limits.sample_rate]
    places = within_reach(tones, band)
    distances = np.abs(places[:, None] - tones)
    room = np.minimum.reduce(
        [
            mirror_room(places, sources, tones),
            distances.min(axis=1) / 2,  # noise rises towards DC
            least + (band - distances.max(axis=1)) / 4,  # the band's edge is 3 dB down
            np.abs(places - generator),  # two generators at one frequency pull at each other
        ]
    )
    if (lo := best_clearance(places, room, least, middle)) is None:
        return "wherever the LO lies in the digitizer's band, DC or the mixer's image meets a tone"
    return TonePlan(generator, lo)


def _obstacle(comb: Comb, limits: RackLimits) -> str | None:
    """What no choice of generator and LO can cure."""
    span, band = np.ptp(comb.frequency), limits.digitizer_bands[limits.sample_rate]
    if span > 2 * limits.generator_band:
        return f"they span {hertz(span)}, and the generator {hertz(2 * limits.generator_band)}"
    if problem := crowding(comb, limits.window) or tone_near_other_resonator(comb):
        return problem
    if not limits.square_law:
        too_wide = f"they span {hertz(span)}, and the digitizer's band {hertz(2 * band)}"
        return too_wide if span > 2 * band else None
    fastest = max((comb.channels[k].modulation for k in comb.owner[comb.side != 0]), default=0)
    if fastest > band:
        return f"a beat at {hertz(fastest)} is past the digitizer's band of {hertz(band)}"
    return stray_beat(comb, limits.window)


def _repair(channels: Sequence[Channel], limits: RackLimits) -> tuple[list[Channel], float] | None:
    """A faster digitizer alone if that is enough, or else other modulation frequencies."""
    rates = sorted(rate for rate in limits.digitizer_bands if rate >= limits.sample_rate)
    at_each_rate = [replace(limits, sample_rate=rate) for rate in rates]
    for faster in at_each_rate[1:]:
        if isinstance(_place(Comb.of(channels), faster), TonePlan):
            return list(channels), faster.sample_rate
    # Starting from the lowest frequencies leaves the later qubits the most room.
    packed = [replace(channel, modulation=float(_MODULATIONS[0])) for channel in channels]
    for other, start in itertools.product(at_each_rate, (channels, packed)):
        if respaced := _respace(start, other, strict=False):
            return respaced, other.sample_rate
    return None


def _respace(channels: Sequence[Channel], limits: RackLimits, strict: bool) -> list[Channel] | None:
    """Give each qubit in turn the free modulation frequency nearest to its own."""
    chosen = list(channels)

    def is_free(modulated: int) -> bool:
        comb = Comb.of(chosen, modulated)
        if _obstacle(comb, limits) or (strict and intermodulation(comb, limits.window, True)):
            return False
        return modulated < len(chosen) or isinstance(_place(comb, limits), TonePlan)

    if not is_free(0):
        return None
    for number, channel in enumerate(channels):
        # The sidebands are the phase reference, so they keep off their own resonator too.
        beyond = max(abs(channel.carrier - f) for f in channel.resonances) + 3 * channel.linewidth
        options = _MODULATIONS[beyond < _MODULATIONS]
        nearest = options[np.argsort(np.abs(options - channel.modulation), kind="stable")]
        for modulation in (channel.modulation, *nearest.tolist()):
            chosen[number] = replace(channel, modulation=modulation)
            if is_free(number + 1):
                break
        else:
            return None
    return chosen
