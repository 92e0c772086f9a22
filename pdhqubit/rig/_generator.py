"""The generator's role: it makes the readout tones, the drive, or the LO."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol, runtime_checkable

from pdhqubit.config import Mixers, Model
from pdhqubit.rig._adapter import Adapter

if TYPE_CHECKING:
    from qcodes.parameters import ParameterBase


class GeneratorCapabilities(Model):
    """What a generator's IQ modulator can do.

    Attributes:
        iq_full_scale: The peak voltage at the I and Q inputs that gives the set power, in V.
        iq_bandwidth: How far a tone may lie from the generator's frequency, in Hz.
        leakage: The largest carrier leakage without corrections, as a share of the amplitude
            at full scale.
    """

    iq_full_scale: float
    iq_bandwidth: float
    leakage: float


@dataclass(frozen=True)
class GeneratorSetup:
    """How a generator is to be set for one acquisition.

    Attributes:
        frequency: In Hz, at the connector.
        power: In dBm, at the connector, with the I and Q inputs at full scale.
        modulated: Whether the I and Q inputs and the gate are in use. False for the LO.
        gated: Whether RF passes only while the gate's marker is high.
        corrections: Its `leakage_i`, `leakage_q`, `up_gain_imbalance` and `up_quadrature_error`
            go to the modulator. None leaves the modulator's corrections as they are.
        free_running: True selects the internal reference; False, the one that was found.
    """

    frequency: float
    power: float
    modulated: bool = True
    gated: bool = True
    corrections: Mixers | None = None
    free_running: bool = False


@runtime_checkable
class Generator(Adapter, Protocol):
    """An adapter for a signal generator, in the role `readout`, `drive` or `lo`.

    A run begins with `switch_off`. For each acquisition it calls `configure`, `switch_on` and
    `check`. It ends with `switch_off` and `restore`.
    """

    @property
    def capabilities(self) -> GeneratorCapabilities | None:
        """None without an IQ modulator and a gate. Such a generator can only be the LO."""

    @property
    def frequency(self) -> "ParameterBase":
        """The driver's parameter, in Hz. Its validator is asked before a run."""

    @property
    def power(self) -> "ParameterBase | None":
        """The driver's parameter, in dBm. None for an LO whose power is fixed."""

    @property
    def output(self) -> "ParameterBase":
        """The driver's parameter that switches the RF."""

    def configure(self, setup: GeneratorSetup) -> None:
        """Send what differs from the last setup: a retune gives the carrier a new phase."""

    def switch_on(self) -> None:
        """Switch the RF on. Quick if it is on already."""

    def switch_off(self) -> None:
        """Switch the RF off, whatever the driver believes about it."""

    def lock_problem(self) -> str | None:
        """What the instrument says of a lost reference. None does not prove a lock."""
