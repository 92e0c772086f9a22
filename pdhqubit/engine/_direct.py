"""Shots on request, outside a run: within the limits and with retries, but not stored."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import lru_cache, partial

import xarray as xr

from pdhqubit._errors import InputError
from pdhqubit.engine._interleaving import merged, parts
from pdhqubit.engine._loop import pause_after, retry_message
from pdhqubit.engine._recorder import joined
from pdhqubit.pulses import Request
from pdhqubit.rig import Acquirer, Batch, Fault, Levels, Roles, check_at_levels, validate_plan


class DirectAcquisition:
    def __init__(self, roles: Roles, warn: Callable[[str], None]) -> None:
        self._roles, self._warn = roles, warn
        self._levels = Levels(-math.inf, -math.inf)
        self._acquirer = Acquirer(roles, self._levels, roles.clock.now())
        self._needed = lru_cache(maxsize=64)(lambda request: validate_plan(roles, [request]))
        self._check = lru_cache(maxsize=64)(partial(check_at_levels, wiring=roles.wiring))
        self._prepared = lru_cache(maxsize=16)(self._acquirer.prepare)

    def elapsed(self) -> float:
        return self._acquirer.elapsed()

    def allow(self, *requests: Request) -> None:
        """Check these against the limits. Sends nothing.

        The levels only ever rise, since leakage and phase follow them.
        """
        needed = [self._levels, *map(self._needed, requests)]
        levels = Levels(max(one.readout for one in needed), max(one.drive for one in needed))
        try:
            for request in requests:
                self._check(request, levels)
        except InputError as error:
            raise InputError(
                f"{error} The generators are set for the strongest pulses so far, so a new "
                "Readout block may allow it."
            ) from None
        if levels != self._levels:
            self._levels = levels
            self._acquirer.change_levels(levels)
            self._prepared.cache_clear()

    def take(self, *requests: Request) -> list[xr.Dataset]:
        """Each request's shots. They are played in turns."""
        for retries in itertools.count(1):
            try:
                pieces = [self._take(batch, requests) for batch in self._prepared(merged(requests))]
                return [joined(own) for own in zip(*pieces, strict=True)]
            except Fault as fault:
                self._warn(retry_message(fault, retries, "A reading"))
                pause_after(fault, retries, self._acquirer)
        raise AssertionError

    def make_safe(self) -> list[str]:
        return self._acquirer.make_safe()

    def _take(self, batch: Batch, requests: Sequence[Request]) -> list[xr.Dataset]:
        self._acquirer.start(batch)
        acquisition = self._acquirer.fetch(batch)
        for notice in self._acquirer.take_notices():
            self._warn(notice)
        for generator in self._roles.generators:
            for name in getattr(generator, "overridden", ()):
                self._warn(
                    f"{name} was changed and has been put back: the rig sets it itself, within "
                    "the safety limits. Sweep an argument of the sequence instead."
                )
        return [part.shots() for part in parts(acquisition, requests)]
