"""Remembers work on waves for as long as they keep being played."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

T = TypeVar("T")

_KEPT_PLAYBACKS = 8  # playbacks; enough for a few interleaved sequences


class Cache:
    def __init__(self) -> None:
        self._entries: dict[Hashable, tuple[int, Any]] = {}
        self._playback = 0

    def get(self, make: Callable[..., T], *arguments: Hashable) -> T:
        """`make(*arguments)`, which must depend on nothing else."""
        key = (make, arguments)
        entry = self._entries.get(key)
        value = make(*arguments) if entry is None else entry[1]
        self._entries[key] = (self._playback, value)
        return value

    def age(self) -> None:
        self._playback += 1
        oldest = self._playback - _KEPT_PLAYBACKS
        for key in [key for key, entry in self._entries.items() if entry[0] < oldest]:
            del self._entries[key]
