"""Any QCoDeS generator, or one channel of one, as the LO."""

from typing import TYPE_CHECKING, Any, ClassVar

from pdhqubit._errors import InputError, suggestion
from pdhqubit.rig._adapter import QcodesAdapter, read, switch_value
from pdhqubit.rig._generator import GeneratorCapabilities, GeneratorSetup

if TYPE_CHECKING:
    from qcodes.parameters import ParameterBase

    from pdhqubit.rig._wiring import Wiring

# What QCoDeS's generator drivers call their on/off parameter.
_OUTPUT_NAMES = ("output", "status", "rf_output", "output_enabled", "output_status", "state", "on")


class AnyGeneratorAdapter(QcodesAdapter):
    """A generator with a `frequency` in Hz, an on/off parameter, and perhaps a `power` in dBm.

    It is also a base for the adapter of a generator with an IQ modulator.
    """

    needs: ClassVar[tuple[str, ...]] = ("frequency",)
    capabilities: GeneratorCapabilities | None = None

    def __init__(self, instrument: Any, wiring: "Wiring") -> None:
        super().__init__(instrument, wiring)
        self.frequency: ParameterBase = instrument.frequency
        self.power: ParameterBase | None = instrument.parameters.get("power")
        self.output: ParameterBase = self._find_output()

    def configure(self, setup: GeneratorSetup) -> None:
        """Set the frequency and the power."""
        self.set(self.frequency, setup.frequency)
        if self.power is not None:
            self.set(self.power, setup.power)

    def switch_on(self) -> None:
        """Switch the RF on."""
        self.set(self.output, switch_value(self.output, True))

    def switch_off(self) -> None:
        """Switch the RF off."""
        self._sent.pop(self.output, None)
        self.set(self.output, switch_value(self.output, False))

    def identify(self) -> str:
        """The vendor, model and serial number."""
        read(self.frequency)  # QCoDeS's own `get_idn` hides a silent unit
        return super().identify()

    def lock_problem(self) -> str | None:
        """None: there is no common query for it."""
        return None

    def _find_output(self) -> "ParameterBase":
        parameters = self.instrument.parameters
        chosen = self.wiring.lo_output if self.capabilities is None else None
        for name in [chosen] if chosen else _OUTPUT_NAMES:
            if name in parameters:
                return parameters[name]
        raise InputError(
            f"rig.lo_output: cannot tell which parameter switches '{self.name}' on. "
            f"{suggestion(chosen or '', parameters)}"
        )
