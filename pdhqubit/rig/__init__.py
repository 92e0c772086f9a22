"""Pulses to waveforms to instruments to complex tones, within the safety limits."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pdhqubit.rig._rig import Rig

__all__ = ["Rig"]


def __getattr__(name: str) -> Any:
    # Lazy, so that analysing a stored run does not wait for QCoDeS.
    if name == "Rig":
        from pdhqubit.rig._rig import Rig

        return Rig
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
