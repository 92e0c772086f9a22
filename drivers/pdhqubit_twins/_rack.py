"""Where the twins of one station meet.

QCoDeS loads a station's instruments in no fixed order, so a rack is made by whichever twin asks
for it first, and the fridge plugs its physics in when its turn comes.
"""

from dataclasses import dataclass, field
from typing import Any, Protocol

from pdhqubit_twins._clock import wait
from pdhqubit_twins._signals import Capture, CaptureSetup, GeneratorState, Playback


class Physics(Protocol):
    """What the fridge offers to the instruments around it."""

    def play(self, playback: Playback) -> None:
        """The AWG has started."""

    def playing(self) -> bool:
        """Whether the last playback is still under way."""

    def stop(self) -> None:
        """The AWG was stopped."""

    def arm(self, setup: CaptureSetup) -> None:
        """The digitizer now waits for triggers; earlier ones are missed."""

    def collect(self, timeout: float) -> Capture | None:
        """Wait on the fridge's clock for all of the records; None if time ran out."""

    def acquired(self) -> int:
        """Records taken since `arm`."""

    def disarm(self) -> None:
        """The digitizer's run was aborted."""

    def generator_changed(self, role: str) -> None:
        """A command has reached this generator."""

    def fault(self, kind: str, instrument: str) -> bool:
        """Whether an injected fault strikes this operation. A passing fault is used up by it."""


@dataclass
class Rack:
    """The twins outlive their drivers' connections, as instruments do."""

    name: str
    generators: dict[str, GeneratorState] = field(default_factory=dict)  # readout, drive, lo
    twins: dict[str, Any] = field(default_factory=dict)  # the same three, awg and digitizer
    physics: Physics | None = None
    link_latency: float = 0.0

    def round_trip(self) -> None:
        """A message to an instrument on the network, and its answer."""
        wait(self.link_latency)

    def fault(self, kind: str, instrument: str) -> bool:
        return self.physics is not None and self.physics.fault(kind, instrument)

    def fridge(self) -> Physics:
        if self.physics is None:
            raise RuntimeError(
                f"The twins need a pdhqubit_twins.Fridge called '{self.name}' in the station."
            )
        return self.physics


_racks: dict[str, Rack] = {}


def find_rack(name: str) -> Rack:
    return _racks.setdefault(name, Rack(name))


def remove_rack(name: str) -> None:
    _racks.pop(name, None)
