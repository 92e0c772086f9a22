"""An open SA220P: its attributes, its calibration and the order that its calls must keep."""

from dataclasses import replace
from enum import IntEnum
from typing import Any

import numpy as np

from pdhqubit_twins._rack import Rack
from pdhqubit_twins._signals import Capture, CaptureSetup


class Status(IntEnum):
    """AqMD3.h's error codes. Which misuse gives which code is a guess from their names."""

    INVALID_ATTRIBUTE = 0xBFFA000C
    IVI_ATTR_NOT_WRITABLE = 0xBFFA000D
    INVALID_VALUE = 0xBFFA0010
    TYPES_DO_NOT_MATCH = 0xBFFA0015
    UNKNOWN_CHANNEL_NAME = 0xBFFA0020
    BAD_OPTION_NAME = 0xBFFA004B
    BAD_OPTION_VALUE = 0xBFFA004C
    OUT_OF_MEMORY = 0xBFFA0056
    NULL_POINTER = 0xBFFA0058
    RESOURCE_UNKNOWN = 0xBFFA0060
    ALREADY_INITIALIZED = 0xBFFA0061
    INVALID_SESSION_HANDLE = 0xBFFA1190
    CHANNEL_NOT_ENABLED = 0xBFFA2001
    MAX_TIME_EXCEEDED = 0xBFFA2002
    NO_DATA_AVAILABLE = 0xBFFA4002
    ACQUISITION_RUNNING = 0xBFFA4003
    INSTRUMENT_IDLE = 0xBFFA4004
    NOT_SUPPORTED_IN_CURRENT_STATE = 0xBFFA4007
    CALIBRATION_REQUIRED = 0xBFFA4009
    ADC_OVERRANGE = 0xBFFA400D
    IO_GENERAL = 0xBFFA4214


class CardError(Exception):
    def __init__(self, status: Status, message: str) -> None:
        super().__init__(message)
        self.status = status


CHANNELS = ("Channel1", "Channel2")
_EDGES = ("External1", "Internal1", "Internal2")
_SOURCES = (*_EDGES, "Software", "Immediate", "SelfTrigger")
_CARD = ("",)

# ID: name, type, selectors, value after opening, and the test of a new one (None: read only).
_ATTRIBUTES: dict[int, tuple[str, str, tuple[str, ...], Any, Any]] = {
    1050005: ("simulate", "Boolean", _CARD, False, None),
    1050510: ("firmware", "String", _CARD, "twin", None),
    1050511: ("manufacturer", "String", _CARD, "Acqiris", None),
    1050512: ("model", "String", _CARD, "SA220P", None),
    1150008: ("serial", "String", _CARD, "simulated", None),
    1150023: ("options", "String", _CARD, "DGT,MEA", None),
    1150067: ("needs_calibration", "Boolean", _CARD, None, None),
    1150115: ("overrange_fails", "Boolean", _CARD, True, lambda x: x in (0, 1)),
    1150135: ("time_reset_mode", "Int32", _CARD, 0, lambda x: x in (0, 1, 2)),
    1250001: ("trigger_source", "String", _CARD, "Internal1", lambda x: x in _SOURCES),
    1250002: ("enabled", "Boolean", CHANNELS, True, lambda x: x in (0, 1)),
    1250005: ("idle", "Int32", _CARD, None, None),
    1250010: ("memory", "Int64", _CARD, None, None),
    1250011: ("min_record_size", "Int64", _CARD, 1, None),
    1250012: ("acquired", "Int64", _CARD, None, None),
    1250013: ("records", "Int64", _CARD, 1, lambda x: 1 <= x <= 131072),
    1250014: ("record_size", "Int64", _CARD, 1024, lambda x: x >= 1),
    1250015: ("sample_rate", "Real64", _CARD, 2e9, lambda x: x in (250e6, 500e6, 1e9, 2e9)),
    1250017: ("trigger_delay", "Real64", _CARD, 0.0, np.isfinite),
    1250019: ("trigger_level", "Real64", _EDGES, 0.0, lambda x: abs(x) <= 5),
    1250021: ("trigger_slope", "Int32", _EDGES, 1, lambda x: x in (0, 1)),
    1250024: ("coupling", "Int32", CHANNELS, 1, lambda x: x == 1),
    1250025: ("offset", "Real64", CHANNELS, 0.0, lambda x: abs(x) <= 1.25),
    1250026: ("range", "Real64", CHANNELS, 2.5, lambda x: x in (0.5, 2.5)),
    1250100: ("temperature", "Real64", _CARD, 45.0, None),
    1250101: ("temperature_units", "Int32", _CARD, 0, lambda x: x in (0, 1, 2)),
    1250600: ("reference_frequency", "Real64", _CARD, 10e6, lambda x: x == 10e6),
    1250602: ("reference", "Int32", _CARD, 0, lambda x: x in (0, 1)),
}
_BY_NAME = {entry[0]: entry for entry in _ATTRIBUTES.values()}


def attribute_name(number: int, kind: str) -> str:
    if number not in _ATTRIBUTES:
        raise CardError(Status.INVALID_ATTRIBUTE, f"Attribute {number} is not known")
    name, actual = _ATTRIBUTES[number][:2]
    if kind != actual:
        raise CardError(Status.TYPES_DO_NOT_MATCH, f"Attribute {number} is a Vi{actual}")
    return name


def padded(samples: int) -> int:
    """The room that a record takes: whole blocks of 32 samples, and one more to start within."""
    return -(-samples // 32) * 32 + 32


class Card:
    """The state of one session. The card opens uncalibrated and forgets all of it on closing."""

    watches_between_records = False

    def __init__(self, rack: Rack, memory_samples: int, simulate: bool, **opening: int) -> None:
        self._rack = rack
        self._memory = memory_samples
        self._simulate = simulate
        self.values = {
            (name, selector): start
            for name, _, selectors, start, _ in _ATTRIBUTES.values()
            for selector in selectors
        }
        self.values["simulate", ""] = simulate
        self.values |= {(name, ""): value for name, value in opening.items()}
        self.calibrations = self.idle_aborts = 0
        self.running = False
        self._calibrated: set[Any] = set()
        self._unlocked = False
        self._dropped = False
        self._capture: Capture | None = None
        self.applied = self._acquired_with = self._setup()

    def get(self, name: str, selector: str = "") -> Any:
        if (name, selector) not in self.values:
            raise CardError(
                Status.UNKNOWN_CHANNEL_NAME, f"Unknown selector '{selector}' for {name}"
            )
        if name == "needs_calibration":
            return not _calibrations(self._setup()) <= self._calibrated
        if name == "memory":
            return self._memory * (1 if self.values["enabled", "Channel2"] else 2)
        if name == "acquired":
            if self.running and not self._simulate:
                return self._rack.fridge().acquired()
            return 0 if self._capture is None else len(self._capture.seconds)
        if name == "idle":
            self.reach()
            return 2 if self.running else 1
        if name == "temperature":
            self.reach()
            celsius = self.values[name, ""]
            return (celsius, 1.8 * celsius + 32, celsius + 273.15)[self.get("temperature_units")]
        return self.values[name, selector]

    def set(self, name: str, value: Any, selector: str = "") -> None:
        """Change the library's copy; the card follows at the next `apply`."""
        valid = _BY_NAME[name][4]
        if valid is None:
            raise CardError(Status.IVI_ATTR_NOT_WRITABLE, f"{name} is read only")
        self.get(name, selector)  # refuses an unknown selector
        if not valid(value):
            raise CardError(Status.INVALID_VALUE, f"Invalid value ({value}) for {name}")
        self.values[name, selector] = value

    def reach(self) -> None:
        """Cross the bus. Once the link has dropped, only a new session brings it back."""
        self._dropped = self._dropped or self._fault("dropped_connection")
        if self._dropped:
            raise CardError(Status.IO_GENERAL, "The card does not answer")

    def apply(self) -> None:
        self.reach()
        if self.running:
            raise CardError(Status.ACQUISITION_RUNNING, "An acquisition is running")
        setup = self._setup()
        if not setup.enabled[0]:
            raise CardError(Status.CHANNEL_NOT_ENABLED, "Channel1 must be enabled")
        if setup.records * padded(setup.record_size) > self.get("memory"):
            raise CardError(Status.OUT_OF_MEMORY, "The records do not fit in the card's memory")
        if any(abs(x) > span / 2 for x, span in zip(setup.offsets, setup.ranges, strict=True)):
            raise CardError(Status.INVALID_VALUE, "An offset is beyond half of the range")
        earliest, latest = -setup.record_size / setup.sample_rate, (2**27 - 8) / setup.sample_rate
        if not earliest <= setup.trigger_delay <= latest:
            raise CardError(Status.INVALID_VALUE, "The trigger delay is out of range")
        self._unlocked = setup.external_reference and (
            self._unlocked or self._fault("lost_reference")
        )
        if self._unlocked or setup.external_reference != self.applied.external_reference:
            self._calibrated.clear()  # the clocks restart
        self.applied = setup

    def calibrate(self) -> None:
        self.apply()
        if self._unlocked:
            self._unlocked = False  # the next attempt looks for the reference again
            raise CardError(Status.NOT_SUPPORTED_IN_CURRENT_STATE, "Self-calibration did not pass")
        self._calibrated |= _calibrations(self.applied)
        self._capture = None
        self.calibrations += 1

    def initiate(self) -> None:
        self.apply()
        if self.get("needs_calibration"):
            raise CardError(Status.CALIBRATION_REQUIRED, "A self-calibration is required")
        self._capture = None
        if not self._simulate:
            self._rack.fridge().arm(self.applied)
        self._acquired_with = self.applied
        self.running = True

    def wait(self, timeout: float) -> None:
        self.reach()
        if not self.running:
            return
        if self._simulate:
            self._capture = _canned(self.applied)
        else:
            self._capture = self._rack.fridge().collect(timeout)
        if self._capture is None:
            raise CardError(Status.MAX_TIME_EXCEEDED, "The acquisition did not complete in time")
        if self.get("time_reset_mode") == 1:  # on the first trigger
            self._capture = _from_zero(self._capture)
        self.running = False

    def abort(self) -> None:
        self.reach()
        if not self.running:
            self.idle_aborts += 1
            raise CardError(Status.INSTRUMENT_IDLE, "No acquisition is running")
        self.stop()

    def stop(self) -> None:
        if self.running and not self._simulate and self._rack.physics is not None:
            self._rack.physics.disarm()
        self.running = False

    def memory(self) -> tuple[Capture, CaptureSetup]:
        """The last acquisition and its settings. It counts as running until it was waited for."""
        self.reach()
        if self.running:
            raise CardError(Status.ACQUISITION_RUNNING, "Wait for the acquisition first")
        if self._capture is None:
            raise CardError(Status.NO_DATA_AVAILABLE, "There is no acquisition to fetch")
        return self._capture, self._acquired_with

    def _fault(self, kind: str) -> bool:
        return not self._simulate and self._rack.fault(kind, "digitizer")

    def _setup(self) -> CaptureSetup:
        values = self.values
        source = values["trigger_source", ""]
        return CaptureSetup(
            sample_rate=values["sample_rate", ""],
            record_size=values["record_size", ""],
            records=values["records", ""],
            trigger_delay=values["trigger_delay", ""],
            trigger_source=source,
            trigger_level=values.get(("trigger_level", source), 0.0),
            rising_edge=values.get(("trigger_slope", source), 1) == 1,
            enabled=(bool(values["enabled", "Channel1"]), bool(values["enabled", "Channel2"])),
            ranges=(values["range", "Channel1"], values["range", "Channel2"]),
            offsets=(values["offset", "Channel1"], values["offset", "Channel2"]),
            external_reference=values["reference", ""] == 1,
            watches_between_records=self.watches_between_records,
        )


def _calibrations(setup: CaptureSetup) -> set[Any]:
    """What must have been calibrated since the clocks last started."""
    return {(setup.sample_rate, setup.ranges), setup.trigger_source, setup.external_reference}


def _from_zero(capture: Capture) -> Capture:
    since = (capture.seconds - capture.seconds[0]) + (capture.fraction - capture.fraction[0])
    fraction, seconds = np.modf(since + capture.first_sample[0])
    return replace(capture, seconds=seconds, fraction=fraction)


def _canned(setup: CaptureSetup) -> Capture:
    """The vendor's own simulation knows no fridge; here it gives flat records."""
    codes = np.zeros((setup.records, setup.record_size), np.int16)
    zeros = np.zeros(setup.records)
    return Capture(
        (codes, codes if setup.enabled[1] else None), zeros, zeros, zeros, (False, False)
    )
