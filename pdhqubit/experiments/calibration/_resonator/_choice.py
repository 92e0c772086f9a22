"""The dips in a wide sweep, and which of them is the qubit's resonator."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from pdhqubit.analysis import fit_resonators
from pdhqubit.config import Qubit, with_unit

_SHALLOW = 0.25  # of the deepest dip; a warm qubit draws a second dip that is less deep
_ALIKE = 3.0  # factor between a linewidth and the config's, within which it may be that one
_SMOOTH = 45e6  # of the sweep for each degree of the baseline
_DEEP = 0.4  # the deepest dip counts as at least this, so that ripple is not taken for one


class Dip(NamedTuple):
    frequency: float
    linewidth: float


def baseline(frequency: np.ndarray, size: np.ndarray) -> np.ndarray:
    """The amplifiers' gain: a smooth curve through the points that lie in no dip."""
    degree, kept = int(np.clip(np.ptp(frequency) / _SMOOTH, 1, 12)), np.ones(size.size, bool)
    level = np.log(np.maximum(size, 1e-12))
    for _ in range(6):
        curve = np.polynomial.Legendre.fit(frequency[kept], level[kept], degree)(frequency)
        kept = level - curve >= -3 * np.median(np.abs(level - curve))
    return np.exp(curve)


def find_dips(frequency: np.ndarray, size: np.ndarray) -> tuple[Dip, ...]:
    """The search and the analysis both ask, and a fit to thousands of points takes a second."""
    return _find_dips(tuple(frequency.tolist()), tuple(size.tolist()))


@lru_cache(maxsize=4)
def _find_dips(frequency: tuple[float, ...], size: tuple[float, ...]) -> tuple[Dip, ...]:
    if len(frequency) < 20:
        return ()
    flat = np.array(size) / baseline(np.array(frequency), np.array(size))
    fits = [fit.results for fit in fit_resonators(frequency, flat, "hanger")]
    fits = [fit for fit in fits if fit["status"] != "no_resonance" and fit["dip_depth"]]
    fits = [fit for fit in fits if fit["linewidth_hz"] < np.ptp(frequency) / 4]
    deepest = max([_DEEP, *(min(fit["dip_depth"], 1) for fit in fits)])
    return tuple(
        Dip(fit["resonator_frequency_hz"], fit["linewidth_hz"])
        for fit in fits
        if fit["dip_depth"] > _SHALLOW * deepest
    )


def choose(
    dips: Sequence[Dip], name: str, qubits: Mapping[str, Qubit], searched: tuple[float, float]
) -> tuple[Dip, str | None]:
    """The dip of the qubit with this name; and if there are several, a sentence that says why."""
    own = qubits[name]
    rivals = [n for n, q in qubits.items() if searched[0] < q.resonator_frequency < searched[1]]
    if len(dips) == 1:
        return dips[0], None if len(rivals) < 2 else (
            f"The config has {len(rivals)} resonators in this range, and only the one at "
            f"{_hertz(dips[0].frequency, 5)} was seen. It was taken for {name}: check that it is."
        )
    alike = [d for d in dips if 1 / _ALIKE < d.linewidth / own.linewidth < _ALIKE] or list(dips)
    if 1 < len(rivals) <= len(dips):
        expected = np.array([qubits[n].resonator_frequency for n in rivals])
        found = np.array([dip.frequency for dip in dips])
        taken = dips[_matched(expected, found)[rivals.index(name)]]
        reason = f"that gives the config's {len(rivals)} resonators their order and spacing"
    else:
        taken = min(alike, key=lambda dip: abs(dip.frequency - own.resonator_frequency))
        reason = f"it is the nearest to the config's {_hertz(own.resonator_frequency, 6)}"
        if len(alike) < len(dips):
            reason += f" with a linewidth near the config's {_hertz(own.linewidth, 2)}"
    listed = ", ".join(f"{_hertz(d.frequency, 5)} ({_hertz(d.linewidth, 2)} wide)" for d in dips)
    return taken, (
        f"There are {len(dips)} resonators: {listed}. The one at {_hertz(taken.frequency, 5)} was "
        f"taken for {name}, because {reason}. For another, put its frequency in the config's "
        "resonator_frequency."
    )


def _matched(expected: np.ndarray, found: np.ndarray) -> np.ndarray:
    """Each expected frequency's index in `found`. A chip's resonators tend to move together."""
    best = []
    for offset in np.subtract.outer(found, expected).ravel():
        misses = np.subtract.outer(expected + offset, found) ** 2
        rows, columns = linear_sum_assignment(misses)
        best.append((misses[rows, columns].sum() + (0.1 * offset) ** 2, columns.tolist()))
    return np.array(min(best)[1])


def _hertz(value: float, digits: int) -> str:
    return with_unit(value, "Hz", digits)
