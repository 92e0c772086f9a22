"""Acqiris SA220P digitizer. Not yet tried on hardware."""

import contextlib
import math
import os
import re
from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np
from qcodes import validators as vals
from qcodes.instrument import (
    ChannelTuple,
    Instrument,
    InstrumentBase,
    InstrumentBaseKWArgs,
    InstrumentChannel,
)
from qcodes.parameters import Parameter

from pdhqubit_drivers import _aqmd3
from pdhqubit_drivers._aqmd3 import Attribute, Session
from pdhqubit_drivers._errors import InstrumentError, InstrumentTimeout, ReferenceLost
from pdhqubit_drivers._records import RecordReader, Records
from pdhqubit_drivers._sa220p_setup import ChannelSetup, Setup

_RATES = (250e6, 500e6, 1e9, 2e9)
_MAX_RECORDS = 131072
_RECORD_OVERHEAD = 256  # samples allowed for each record's padding, whose size is not published
_IDLE = 1  # IS_IDLE gives 1 for true, 2 for false and 3 for unknown
_ON_OPENING = {
    Attribute.ACQUISITION_ERROR_ON_OVERRANGE_ENABLED: False,  # the data must come in any case
    Attribute.TIME_REFERENCE_RESET_MODE: 0,  # immediate: no trigger restarts the time stamps
    Attribute.TEMPERATURE_UNITS: 0,  # Celsius
}
_WAIT_SLICE = 100  # ms; Ctrl-C is not seen while the library waits


def _setting(
    owner: InstrumentBase, name: str, unit: str, start: Any, valid: vals.Validator, docstring: str
) -> Parameter:
    """A value that is held here until `arm` sends it."""
    return owner.add_parameter(
        name,
        label=name.replace("_", " ").capitalize(),
        unit=unit,
        initial_value=start,
        get_cmd=None,
        set_cmd=None,
        vals=valid,
        docstring=docstring,
    )


class SA220PChannel(InstrumentChannel):
    """One 50 ohm, DC-coupled input."""

    def __init__(self, parent: "SA220P", number: int) -> None:
        super().__init__(parent, f"ch{number}")
        self._selector = f"Channel{number}"
        self.enabled = _setting(self, "enabled", "", True, vals.Bool(), "Whether it is fetched.")
        self.range = _setting(
            self, "range", "V", 2.5, vals.Enum(0.5, 2.5), "Full scale, peak to peak."
        )
        self.offset = _setting(
            self,
            "offset",
            "V",
            0.0,
            vals.Numbers(-1.25, 1.25),
            "The middle of the window, within half of the range.",
        )

    def _setup(self) -> ChannelSetup:
        return ChannelSetup(
            self._selector, bool(self.enabled()), float(self.range()), float(self.offset())
        )


class SA220P(Instrument):
    """Multi-record acquisition through the AqMD3 C library.

    Settings may be given in any order: `arm` sends them, reads them back and starts the card.

    Args:
        name: The instrument's name.
        address: The resource name, such as `PXI23::0::0::INSTR`.
        library: None for the vendor's usual place, a path, or `module:attribute`, a factory whose
            result has the same C functions.
        options: The IVI option string.
        library_options: Keyword arguments of the factory.
    """

    simulated: bool  # the vendor's Simulate=true is on, so the records are canned
    options: tuple[str, ...]  # the option codes that the card reports
    _applied: Setup | None = None
    _running: Setup | None = None

    def __init__(
        self,
        name: str,
        address: str,
        library: str | os.PathLike[str] | None = None,
        options: str = "Simulate=false, DriverSetup= Model=SA220P",
        library_options: Mapping[str, Any] | None = None,
        **kwargs: Unpack[InstrumentBaseKWArgs],
    ) -> None:
        super().__init__(name, **kwargs)
        functions = _aqmd3.load_library(name, library, library_options or {})
        self._session = Session(name, functions, address, options)
        self._reader = RecordReader(self._session)
        try:
            self._open()
            self._add_parameters()
        except BaseException:
            self.close()
            raise

    def _add_parameters(self) -> None:
        rates = [rate for rate in _RATES if rate <= 1e9 or "LSR" not in self.options]
        self.sample_rate = _setting(
            self, "sample_rate", "S/s", rates[-1], vals.Enum(*rates), "Samples a second."
        )
        sizes = vals.Ints(max(1, self._session.get(Attribute.MIN_RECORD_SIZE)), self._memory)
        self.record_size = _setting(
            self, "record_size", "", min(1024, self._memory), sizes, "Samples in each record."
        )
        self.records = _setting(
            self, "records", "", 1, vals.Ints(1, _MAX_RECORDS), "Triggers in one acquisition."
        )
        self.trigger_delay = _setting(
            self,
            "trigger_delay",
            "s",
            0.0,
            vals.Numbers(-10, 1),
            "From the trigger to the first sample; negative by one record at most.",
        )
        self.trigger_source = _setting(
            self,
            "trigger_source",
            "",
            "External1",
            vals.Enum("External1", "Internal1", "Internal2", "Immediate"),
            "TRG IN, one of the two channels, or no waiting.",
        )
        self.trigger_level = _setting(
            self, "trigger_level", "V", 0.5, vals.Numbers(-5, 5), "The threshold, into 50 ohm."
        )
        self.trigger_slope = _setting(
            self,
            "trigger_slope",
            "",
            "rising",
            vals.Enum("rising", "falling"),
            "The edge that triggers.",
        )
        self.reference_source = _setting(
            self,
            "reference_source",
            "",
            "internal",
            vals.Enum("internal", "external"),
            "External is 10 MHz at REF IN. A change costs a self-calibration.",
        )
        self.temperature: Parameter = self.add_parameter(
            "temperature",
            label="Board temperature",
            unit="°C",
            get_cmd=lambda: self._session.get(Attribute.BOARD_TEMPERATURE),
            docstring="The temperature of the card.",
        )
        self.ch1: SA220PChannel = self.add_submodule("ch1", SA220PChannel(self, 1))
        self.ch2: SA220PChannel = self.add_submodule("ch2", SA220PChannel(self, 2))
        self.channels: ChannelTuple = self.add_submodule(
            "channels",
            ChannelTuple(self, "channels", SA220PChannel, (self.ch1, self.ch2), snapshotable=False),
        )

    def get_idn(self) -> dict[str, str | None]:
        return {
            "vendor": self._session.get(Attribute.INSTRUMENT_MANUFACTURER),
            "model": self._session.get(Attribute.INSTRUMENT_MODEL),
            "serial": self._session.get(Attribute.INSTRUMENT_INFO_SERIAL_NUMBER_STRING),
            "firmware": self._session.get(Attribute.INSTRUMENT_FIRMWARE_REVISION),
        }

    def max_records(self, record_size: int) -> int:
        """How many records of this size one acquisition can hold; 0 if not even one."""
        if record_size < 1:
            raise ValueError(f"{self.name}: a record needs at least 1 sample, not {record_size}.")
        return min(_MAX_RECORDS, self._memory // (int(record_size) + _RECORD_OVERHEAD))

    def arm(self) -> None:
        """Apply and verify the settings, self-calibrate if required, and wait for triggers."""
        setup = self._setup()
        if self._running is not None:
            self.abort()
        previous, self._applied = self._applied, None  # unknown if anything below fails
        if setup != previous:
            setup.send(self._session, previous)
        self._clocked_call("ApplySetup", setup)
        if setup != previous:
            setup.verify(self._session)
        self._applied = setup
        if self._session.get(Attribute.CALIBRATION_IS_REQUIRED):
            self._calibrate(setup)
        self._running = setup  # before the call, so that an interrupt leaves no unknown run
        try:
            if self._session.call("InitiateAcquisition", allow=(_aqmd3.CALIBRATION_REQUIRED,)):
                self._calibrate(setup)
                self._session.call("InitiateAcquisition")
        except BaseException:
            self._abandon()
            raise

    def fetch(self, timeout: float) -> Records:
        """Wait up to `timeout` seconds for all of the records. Any failure ends the run."""
        if not 0 <= timeout < math.inf:
            raise ValueError(f"{self.name}: the timeout must be 0 s or more, not {timeout}.")
        setup = self._running
        if setup is None:
            raise InstrumentError(f"{self.name}: nothing to fetch; call arm() first.")
        try:
            self._wait(setup, timeout)
        except BaseException:
            self._abandon()
            raise
        self._running = None
        channels = [channel.name for channel in setup.channels if channel.enabled]
        records = self._reader.read(channels, setup.records, setup.record_size)
        steps = np.diff(records.seconds) + np.diff(records.fraction)
        if not self.simulated and not (steps > 0).all():
            raise InstrumentError(
                f"{self.name}: the time stamp of record {np.argmin(steps > 0) + 1} does not "
                "follow the one before, so the card returned stale data."
            )
        return records

    def abort(self) -> None:
        """Stop the acquisition, if there is one."""
        # A run that was not waited for stays pending, even if the card has all of its records.
        if self._running is not None or self._session.get(Attribute.IS_IDLE) != _IDLE:
            self._session.call("Abort", allow=(_aqmd3.INSTRUMENT_IDLE,))
        self._running = None

    def reconnect(self) -> None:
        """Open the card again. The settings are kept; the next `arm` sends them and calibrates."""
        self._session.close()
        self._open()

    def close(self) -> None:
        if hasattr(self, "_session"):
            if self._running is not None:
                self._abandon()
            self._session.close()
        super().close()

    def _open(self) -> None:
        self._applied = self._running = None
        self._session.open()
        model = self._session.get(Attribute.INSTRUMENT_MODEL)
        if "SA220" not in model:
            raise InstrumentError(f"{self.name}: the card is a {model}, not an SA220P.")
        self.simulated = self._session.get(Attribute.SIMULATE)
        fitted = self._session.get(Attribute.INSTRUMENT_INFO_OPTIONS)
        self.options = tuple(re.findall(r"[^,\s]+", fitted))
        # It depends on the configuration, so ask now: one record, on both channels.
        self._memory: int = self._session.get(Attribute.MAX_SAMPLES_PER_CHANNEL)
        for attribute, value in _ON_OPENING.items():
            self._session.set(attribute, value, allow=_aqmd3.NOT_SUPPORTED)

    def _setup(self) -> Setup:
        setup = Setup(
            sample_rate=float(self.sample_rate()),
            record_size=int(self.record_size()),
            records=int(self.records()),
            trigger_delay=float(self.trigger_delay()),
            trigger_source=self.trigger_source(),
            trigger_level=float(self.trigger_level()),
            rising_edge=self.trigger_slope() == "rising",
            external_reference=self.reference_source() == "external",
            channels=(self.ch1._setup(), self.ch2._setup()),
        )
        if problem := setup.problem():
            raise InstrumentError(f"{self.name}: {problem}.")
        if setup.records > (most := self.max_records(setup.record_size)):
            raise InstrumentError(
                f"{self.name}: the card holds {most} records of {setup.record_size} samples, "
                f"not {setup.records}. Take them in batches."
            )
        return setup

    def _calibrate(self, setup: Setup) -> None:
        self.log.info("Self-calibrating")
        self._clocked_call("SelfCalibrate", setup)

    def _clocked_call(self, function: str, setup: Setup) -> None:
        """Make a call that needs the clocks. A missing reference has no status code of its own."""
        try:
            self._session.call(function)
        except InstrumentError as error:
            blames_clock = re.search("reference|clock|PLL", str(error), re.IGNORECASE)
            unexplained = function == "SelfCalibrate" and type(error) is InstrumentError
            if setup.external_reference and (blames_clock or unexplained):
                raise ReferenceLost(
                    f"{error} The external reference is the likely cause: check for 10 MHz at "
                    "-3 to +3 dBm on REF IN."
                ) from error
            raise

    def _wait(self, setup: Setup, timeout: float) -> None:
        # Each slice returns as soon as the run ends, so slicing adds no latency.
        left = math.ceil(timeout * 1000)
        while self._session.call(
            "WaitForAcquisitionComplete", min(left, _WAIT_SLICE), allow=(_aqmd3.MAX_TIME_EXCEEDED,)
        ):
            left -= _WAIT_SLICE
            if left <= 0:
                acquired = self._session.get(Attribute.NUM_ACQUIRED_RECORDS)
                hint = (
                    "Triggers were lost, came too close together, or need more time."
                    if acquired
                    else f"Check the cable to {setup.trigger_source} and the trigger level "
                    f"({setup.trigger_level:g} V)."
                )
                raise InstrumentTimeout(
                    f"{self.name}: {acquired} of {setup.records} triggers came in "
                    f"{timeout:g} s. {hint}"
                )

    def _abandon(self) -> None:
        """Abort without hiding the failure that called for it."""
        with contextlib.suppress(InstrumentError):
            self.abort()
