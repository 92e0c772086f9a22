"""The Acqiris SA220P as the digitizer."""

from typing import TYPE_CHECKING, Any, ClassVar

from pdhqubit.rig._adapter import QcodesAdapter
from pdhqubit.rig._digitizer import Capture, DigitizerCapabilities, DigitizerSetup

if TYPE_CHECKING:
    from pdhqubit.rig._wiring import Wiring

CAPABILITIES = DigitizerCapabilities(
    rates=((250e6, 115e6), (500e6, 232e6), (1e9, 475e6), (2e9, 1.2e9)),
    ranges=((0.5, 0.6), (2.5, 3.0)),
    rearm_time=0.5e-6,
    time_stamps=True,
)
_TEMPERATURES = (0, 100)  # °C


class SA220PAdapter(QcodesAdapter):
    """For `pdhqubit_drivers.SA220P`, which holds its settings until `arm` sends what changed."""

    needs: ClassVar[tuple[str, ...]] = (
        *("sample_rate", "record_size", "records", "channels", "temperature", "options"),
        *("trigger_source", "trigger_level", "trigger_slope", "trigger_delay"),
        *("max_records", "arm", "fetch", "abort", "reconnect"),
    )

    def __init__(self, instrument: Any, wiring: "Wiring") -> None:
        super().__init__(instrument, wiring)
        fitted = instrument.sample_rate.vals.valid_values  # the slow variant stops at 1 GS/s
        rates = tuple(pair for pair in CAPABILITIES.rates if pair[0] in fitted)
        self.capabilities = CAPABILITIES.model_copy(update={"rates": rates})

    def max_records(self, record_size: int) -> int:
        """What the card's memory holds."""
        return int(self.instrument.max_records(record_size))

    def arm(self, setup: DigitizerSetup) -> None:
        """Send the setup, let the card calibrate if it must, and wait for triggers."""
        card = self.instrument
        for number, channel in enumerate(card.channels, start=1):
            channel.enabled(number in setup.channels)
            channel.range(setup.input_range)
            channel.offset(0.0)  # one left from other work would clip a side early
        card.sample_rate(setup.sample_rate)
        card.record_size(setup.record_size)
        card.records(setup.records)
        card.trigger_source("External1")
        card.trigger_level(setup.trigger_level)
        card.trigger_slope("rising")
        card.trigger_delay(setup.trigger_delay)
        card.arm()

    def fetch(self, timeout: float) -> Capture:
        """Wait up to `timeout` seconds for the records."""
        records = self.instrument.fetch(timeout)
        stamps = (records.seconds, records.fraction)
        return Capture(
            records.codes, records.scale[0], records.overrange, records.first_sample, stamps
        )

    def abort(self) -> None:
        """Stop the acquisition, if there is one."""
        self.instrument.abort()

    def identify(self) -> str:
        """The model, the serial number and the options."""
        self.instrument.temperature.get()  # the library knows the rest without the card
        return f"{super().identify()}, options {' '.join(self.instrument.options)}"

    def warnings(self) -> list[str]:
        """A temperature that cannot be right."""
        temperature = self.instrument.temperature.get()
        if _TEMPERATURES[0] < temperature < _TEMPERATURES[1]:
            return []
        return [f"{self.name} gives its temperature as {temperature:g} °C."]

    def reconnect(self) -> None:
        """Open the card again, unless it answers."""
        try:
            self.instrument.temperature.get()
        except Exception:
            self.instrument.reconnect()
