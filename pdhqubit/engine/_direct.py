"""Shots on request, outside a run: within the limits and with retries, but not stored."""

import itertools
import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import xarray as xr

from pdhqubit.engine._loop import pause_after, retry_message
from pdhqubit.engine._recorder import joined
from pdhqubit.pulses import Request
from pdhqubit.rig import Acquirer, Fault, Levels, Roles, validate_plan


class DirectAcquisition:
    def __init__(self, roles: Roles, warn: Callable[[str], None]) -> None:
        self._roles, self._warn = roles, warn
        self._levels = Levels(-math.inf, -math.inf)
        self._acquirer = Acquirer(roles, self._levels, roles.clock.now())
        self._needed = lru_cache(maxsize=64)(lambda request: validate_plan(roles, [request]))
        self._prepared = lru_cache(maxsize=16)(self._acquirer.prepare)
        self._tuning: tuple[Any, ...] = ()
        self._retunes = 0
        self._used = False

    @property
    def phase(self) -> int:
        """A count that changes whenever the carrier's phase may have jumped."""
        return self._acquirer.phase_jumps + self._retunes

    def elapsed(self) -> float:
        return self._acquirer.elapsed()

    def allow(self, *requests: Request) -> None:
        """Check these against the limits, and make them the next to be taken. Sends nothing.

        The levels only ever rise, since leakage and phase follow them.
        """
        needed = [self._levels, *map(self._needed, requests)]
        levels = Levels(max(one.readout for one in needed), max(one.drive for one in needed))
        if levels != self._levels:
            self._levels = levels
            self._acquirer.change_levels(levels)
            self._prepared.cache_clear()
        tuning = (requests[0].readout_frequency, requests[0].intermediate_frequency)
        self._retunes += tuning != self._tuning
        self._tuning = tuning

    def take(self, request: Request) -> xr.Dataset:
        self._used = True
        for retries in itertools.count(1):
            try:
                return joined([self._take(batch) for batch in self._prepared(request)])
            except Fault as fault:
                self._warn(retry_message(fault, retries, "A reading"))
                pause_after(fault, retries, self._acquirer)
        raise AssertionError

    def make_safe(self) -> list[str]:
        return self._acquirer.make_safe()

    def _take(self, batch: Any) -> xr.Dataset:
        self._acquirer.start(batch)
        return self._acquirer.fetch(batch).shots()
