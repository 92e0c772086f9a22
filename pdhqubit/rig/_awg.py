"""The AWG's role: it plays both lines' pulses, gates the generators and triggers the digitizer."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

from pdhqubit.pulses import Request


@dataclass(frozen=True)
class AWGCapabilities:
    """What an AWG can do, as it is cabled in one rig.

    Attributes:
        sample_rate: In samples per second. A pulse's start and length are rounded to samples.
        max_pulses: How many pulses on one line always fit in a pattern of shots, if they share
            a few shapes. `AWG.validate` has the last word.
        connectors: The front panel's names, for messages. The keys are `drive_i`, `drive_q`,
            `drive_gate`, `readout_i`, `readout_q`, `readout_gate` and `trigger`.
    """

    sample_rate: float
    max_pulses: int
    connectors: Mapping[str, str]


@runtime_checkable
class AWG(Protocol):
    """An adapter for an AWG, made as `Adapter(instrument, wiring)`. Making it sends nothing.

    A run calls `validate` on every request, then `switch_off`. For each acquisition it calls
    `prepare`, `set_up`, `load`, `start` and `finish`. It ends with `stop`, `switch_off`
    and `restore`. Failures are raised as the errors of `pdhqubit_drivers`.
    """

    @property
    def name(self) -> str:
        """The instrument's name in the station."""

    @property
    def capabilities(self) -> AWGCapabilities:
        """Its rate, its size and its connectors."""

    def validate(self, request: Request) -> None:
        """Raise `InputError`, with the cure, if `request` cannot be played. Sends nothing."""

    def prepare(self, request: Request, readout_full_scale: float, drive_full_scale: float) -> Any:
        """Make the program that `load` takes. Sends nothing, as the last one may be playing.

        Args:
            request: The shots to play. Its `repeats` is left to `load`.
            readout_full_scale: The power at the fridge's input, in dBm, that a readout tone has
                when it fills the generator's I and Q inputs.
            drive_full_scale: The same for the drive.
        """

    def set_up(self) -> None:
        """Set the clock and the rig's outputs, and switch those on. Quick if nothing changed."""

    def load(self, program: Any, repeats: int) -> None:
        """Upload a `program` from `prepare`, to be played `repeats` times at the next `start`."""

    def start(self) -> None:
        """Begin to play, both lines from the same sample, and return at once."""

    def stop(self) -> None:
        """Stop playing, which shuts both gates. Harmless when nothing plays."""

    def check(self) -> None:
        """Raise if the reference was lost, or playback went wrong, since the last call."""

    def finish(self) -> None:
        """After an acquisition's last record: `stop`, and then `check`."""

    def hold_gate(self, shut: bool) -> None:
        """Keep the readout generator's gate shut, or let it follow the pulses again."""

    def switch_off(self) -> None:
        """Switch the rig's outputs off, and no others."""

    def restore(self) -> None:
        """Put back each setting that was changed. The rig's outputs stay off."""

    def recover(self, reconnect: bool) -> None:
        """After a fault: stop, and let the next `set_up` and `load` send what was lost.

        Args:
            reconnect: Whether the link may be down, or the instrument may have restarted.
        """
