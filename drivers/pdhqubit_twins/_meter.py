"""A power meter at the fridge's input, for tests of whatever guards the sample."""

import math

import numpy as np

from pdhqubit_twins._cache import Cache
from pdhqubit_twins._physics import FridgePhysics
from pdhqubit_twins._signals import CorePlayback, Playback
from pdhqubit_twins._upconversion import emit

_CORES = ("drive", "readout")


class MeteredPhysics(FridgePhysics):
    """Notes the highest power on each line, once `watch` has been called."""

    _peaks: dict[str, float] | None = None

    def watch(self) -> dict[str, float]:
        self._peaks = dict.fromkeys(_CORES, -math.inf)
        for role in _CORES:
            self.generator_changed(role)
        return self._peaks

    def generator_changed(self, role: str) -> None:
        self._note(role, None)

    def play(self, playback: Playback) -> None:
        for role, core in zip(_CORES, playback.cores, strict=True):
            self._note(role, core)
        super().play(playback)

    def _note(self, role: str, core: CorePlayback | None) -> None:
        if self._peaks is None or role not in _CORES:
            return
        truth, unplugged = self._truth()[0], self.faults.unplugged
        sent = emit(role, self._generator(role), core, truth, unplugged, Cache())
        sizes = [float(np.abs(pulse.samples + sent.idle).max()) for pulse in sent.pulses]
        if peak := sent.full_scale * max([abs(sent.idle), *sizes]):
            self._peaks[role] = max(self._peaks[role], 20 * math.log10(peak) + 30)
