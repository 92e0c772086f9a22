"""The SA220P's settings: their limits, the order of sending them, and reading them back."""

from dataclasses import dataclass
from typing import Any

from pdhqubit_drivers._aqmd3 import Attribute, Session
from pdhqubit_drivers._errors import InstrumentError

_DC_COUPLING = 1
_REFERENCE_FREQUENCY = 10e6
_MAX_DELAY_SAMPLES = (2**24 - 1) * 8


@dataclass(frozen=True)
class ChannelSetup:
    name: str
    enabled: bool
    range: float
    offset: float


@dataclass(frozen=True)
class Setup:
    sample_rate: float
    record_size: int
    records: int
    trigger_delay: float
    trigger_source: str
    trigger_level: float
    rising_edge: bool
    external_reference: bool
    channels: tuple[ChannelSetup, ...]

    def problem(self) -> str | None:
        """What is wrong between settings that are each valid alone."""
        if not any(channel.enabled for channel in self.channels):
            return "no channel is enabled"
        for channel in self.channels:
            if abs(channel.offset) > channel.range / 2:
                return (
                    f"the offset of {channel.name}, {channel.offset:g} V, is beyond half of its "
                    f"{channel.range:g} V range"
                )
        earliest = -self.record_size / self.sample_rate
        latest = _MAX_DELAY_SAMPLES / self.sample_rate
        if not earliest <= self.trigger_delay <= latest:
            return f"trigger_delay {self.trigger_delay:g} s is outside {earliest:g} to {latest:g} s"
        return None

    def send(self, session: Session, previous: "Setup | None") -> None:
        # Touching the reference restarts the clocks and costs a calibration.
        if previous is None or previous.external_reference != self.external_reference:
            if self.external_reference:
                session.set(Attribute.REFERENCE_OSCILLATOR_EXTERNAL_FREQUENCY, _REFERENCE_FREQUENCY)
            session.set(Attribute.REFERENCE_OSCILLATOR_SOURCE, int(self.external_reference))
        if previous is None or previous.channels != self.channels:
            for channel in self.channels:
                vertical = (channel.range, channel.offset, _DC_COUPLING, _runs(channel))
                session.call("ConfigureChannel", channel.name.encode(), *vertical)
        session.call("ConfigureAcquisition", self.records, self.record_size, self.sample_rate)
        for attribute, selector, value, _ in self._trigger():
            session.set(attribute, value, selector)

    def verify(self, session: Session) -> None:
        """After ApplySetup: the library may have rounded a value instead of refusing it."""
        expected = [
            (Attribute.REFERENCE_OSCILLATOR_SOURCE, "", int(self.external_reference), 0.0),
            (Attribute.SAMPLE_RATE, "", self.sample_rate, 0.5),
            (Attribute.NUM_RECORDS_TO_ACQUIRE, "", self.records, 0.0),
            # Padding a record does no harm, since only `record_size` samples are fetched.
            (Attribute.RECORD_SIZE, "", self.record_size, 64),
            *self._trigger(),
        ]
        for channel in self.channels:
            expected += [
                (Attribute.CHANNEL_ENABLED, channel.name, _runs(channel), 0.0),
                (Attribute.VERTICAL_RANGE, channel.name, channel.range, 1e-6),
                (Attribute.VERTICAL_OFFSET, channel.name, channel.offset, channel.range / 1000),
            ]
        for attribute, selector, wanted, tolerance in expected:
            actual = session.get(attribute, selector)
            if not (abs(actual - wanted) <= tolerance if tolerance else actual == wanted):
                what = f"{selector} {attribute.name}".strip()
                raise InstrumentError(
                    f"{session.name}: {what} was set to {wanted} and is {actual}."
                )

    def _trigger(self) -> list[tuple[Attribute, str, Any, float]]:
        """Attribute, selector, value and the tolerance of its read-back."""
        source = self.trigger_source
        settings: list[tuple[Attribute, str, Any, float]] = [
            (Attribute.ACTIVE_TRIGGER_SOURCE, "", source, 0.0),
            (Attribute.TRIGGER_DELAY, "", self.trigger_delay, 1 / self.sample_rate),
        ]
        if source != "Immediate":
            settings += [
                (Attribute.TRIGGER_LEVEL, source, self.trigger_level, 0.05),
                (Attribute.TRIGGER_SLOPE, source, int(self.rising_edge), 0.0),
            ]
        return settings


def _runs(channel: ChannelSetup) -> bool:
    # The card is reported not to run on channel 2 alone, so channel 1 stays on, unread.
    return channel.enabled or channel.name == "Channel1"
