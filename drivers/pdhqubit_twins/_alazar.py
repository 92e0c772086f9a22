"""A simulated AlazarTech ATS9360: QCoDeS's own driver and mock library, fed by the fridge."""

import ctypes
import itertools
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray
from qcodes.instrument.mockers.simulated_ats_api import SimulatedATS9360API
from qcodes.instrument_drivers.AlazarTech import AlazarTechATS9360
from qcodes.instrument_drivers.AlazarTech.constants import API_SUCCESS, ERROR_CODES, ReturnCode
from qcodes.parameters import ParameterBase

from pdhqubit_twins._rack import find_rack
from pdhqubit_twins._signals import Capture, CaptureSetup

_FAILED, _UNSUPPORTED, _NOT_READY, _INVALID_DATA = 513, 533, 573, 574
_TIMEOUT, _INVALID_BUFFER, _INVALID_RECORDS = 579, 583, 584
_UNLOCKED, _INVALID_CLOCK = 590, 594
_INTERNAL_CLOCK, _LOCKED_CLOCK = 1, 7
# The internal clock's rates in MS/s, by their numbers. The fridge does not model slower ones.
_RATES = {36: 100, 40: 200, 48: 500, 50: 800, 53: 1000, 55: 1200, 58: 1500, 61: 1800}
_RECORDS, _STARTED_BY_CALL, _STREAMED, _INTERLEAVED = 0x200, 0x1, 0x800, 0x1000
_SOURCES = {0: "Internal1", 1: "Internal2", 2: "External1", 3: "Software"}
_SPAN = 0.8  # V, peak to peak
_libraries = itertools.count()


class ATS9360Twin(AlazarTechATS9360):
    """QCoDeS's driver, unchanged, with the simulated card in place of AlazarTech's library.

    Args:
        name: Its name in the station.
        fridge: The name of the station's `Fridge`.
    """

    def __init__(self, name: str, fridge: str = "fridge", **kwargs: Any) -> None:
        # QCoDeS keeps one library object for each path, and each card needs its own.
        super().__init__(name, api=_Library(f"simulated {next(_libraries)}", fridge), **kwargs)


class _Library(SimulatedATS9360API):
    """Learns what to do from the calls alone. Which misuse gives which error is a guess."""

    def __init__(self, dll_path: str, fridge: str) -> None:
        super().__init__(dll_path)
        self._rack = find_rack(fridge)
        self._calls: dict[str, tuple[int, ...]] = {}  # each function's last arguments
        self._rate = 0.0
        self._posted: list[int] = []  # the buffers' addresses, in the order of filling
        self._running = False
        self._capture: Capture | None = None
        self._delivered = 0  # records

    def _sync_dll_call(self, c_name: str, *args: Any) -> None:
        if self._rack.fault("dropped_connection", "digitizer"):
            _fail(_FAILED, c_name)
        values = tuple(a.raw_value if isinstance(a, ParameterBase) else a for a in args[1:])
        match c_name.removeprefix("Alazar"):
            case "SetCaptureClock":
                self._set_clock(*values)
            case "BeforeAsyncRead":
                self._before_read(*values)
            case "StartCapture":
                self._start()
            case "AbortAsyncRead":
                self._abort()
        self._calls[c_name.removeprefix("Alazar")] = values
        super()._sync_dll_call(c_name, *args)

    def post_async_buffer(
        self, handle: int, buffer: ctypes.c_void_p, buffer_length: int
    ) -> ReturnCode:
        if "BeforeAsyncRead" not in self._calls or buffer.value is None:
            _fail(_INVALID_BUFFER, "AlazarPostAsyncBuffer")
        channels, _, samples, records, _, _ = self._calls["BeforeAsyncRead"]
        if buffer_length != 2 * channels.bit_count() * samples * records:
            _fail(_INVALID_BUFFER, "AlazarPostAsyncBuffer")
        super().post_async_buffer(handle, buffer, buffer_length)
        self._posted.append(buffer.value)
        return API_SUCCESS

    def wait_async_buffer_complete(
        self, handle: int, buffer: ctypes.c_void_p, timeout_in_ms: int
    ) -> ReturnCode:
        name = "AlazarWaitAsyncBufferComplete"
        self._sync_dll_call(name, handle, buffer, timeout_in_ms)
        if not self._running or self._posted[:1] != [buffer.value]:
            _fail(_NOT_READY, name)
        self._capture = self._capture or self._rack.fridge().collect(timeout_in_ms / 1e3)
        if self._capture is None:
            _fail(_TIMEOUT, name)
        self._fill(self.buffers[self._posted.pop(0)], self._capture)
        return API_SUCCESS

    def _fill(self, buffer: NDArray[np.uint16], capture: Capture) -> None:
        """Unsigned, with the 12 bits at the top of each word, and the channels in turn."""
        channels = [codes for codes in capture.codes if codes is not None]
        words = buffer.reshape(-1, channels[0].shape[1], len(channels))
        rows = slice(self._delivered, self._delivered + len(words))
        if rows.stop > len(channels[0]):
            _fail(_TIMEOUT, "AlazarWaitAsyncBufferComplete")
        for number, codes in enumerate(channels):
            words[:, :, number] = codes[rows].view(np.uint16)
        buffer &= 0xFFF0
        buffer ^= 0x8000
        self._delivered = rows.stop

    def _set_clock(self, source: int, rate: int, edge: int, decimation: int) -> None:
        if source == _INTERNAL_CLOCK and rate in _RATES:
            self._rate = _RATES[rate] * 1e6
        elif source != _LOCKED_CLOCK or decimation > 1:
            _fail(_UNSUPPORTED, "AlazarSetCaptureClock")
        elif rate % 1_000_000 or not 300e6 <= rate <= 1800e6:
            _fail(_INVALID_CLOCK, "AlazarSetCaptureClock")
        elif self._rack.fault("lost_reference", "digitizer"):
            _fail(_UNLOCKED, "AlazarSetCaptureClock")
        else:
            self._rate = float(rate)

    def _before_read(
        self, channels: int, offset: int, samples: int, records: int, total: int, flags: int
    ) -> None:
        name = "AlazarBeforeAsyncRead"
        if self._running:
            _fail(_FAILED, name)
        if offset or flags & ~(_STREAMED | _INTERLEAVED) != _RECORDS | _STARTED_BY_CALL:
            _fail(_UNSUPPORTED, name)
        if channels not in (1, 2, 3) or samples < 256 or samples % 128:
            _fail(_INVALID_DATA, name)
        if self._calls.get("SetRecordSize") != (0, samples):
            _fail(_INVALID_DATA, name)
        if records < 1 or total % records:
            _fail(_INVALID_RECORDS, name)

    def _start(self) -> None:
        calls, name = self._calls, "AlazarStartCapture"
        if not (self._rate and self._posted and "SetTriggerTimeOut" in calls) or self._running:
            _fail(_FAILED, name)
        channels, _, samples, _, total, _ = calls["BeforeAsyncRead"]
        operation, engine, source, slope, level = calls["SetTriggerOperation"][:5]
        (delay,) = calls["SetTriggerDelay"]
        if delay % (16 // channels.bit_count()):
            _fail(_INVALID_DATA, name)
        waits_for_enable = calls["ConfigureAuxIO"][0] == 1
        if operation or engine or calls["SetTriggerTimeOut"][0] or waits_for_enable:
            _fail(_UNSUPPORTED, name)
        volts = (level - 128) / 127 * (2.5 if _SOURCES[source] == "External1" else _SPAN / 2)
        locked = calls["SetCaptureClock"][0] == _LOCKED_CLOCK
        setup = CaptureSetup(
            sample_rate=self._rate,
            record_size=samples,
            records=total,
            trigger_delay=(delay + 1) / self._rate,  # counted from the sample after the trigger
            trigger_source=_SOURCES[source],
            trigger_level=volts,
            rising_edge=slope == 1,
            enabled=(bool(channels & 1), bool(channels & 2)),
            ranges=(_SPAN, _SPAN),
            offsets=(0.0, 0.0),
            external_reference=locked and not self._rack.fault("lost_reference", "digitizer"),
        )
        self._rack.fridge().arm(setup)
        self._running, self._delivered = True, 0

    def _abort(self) -> None:
        if self._running and self._capture is None and self._rack.physics is not None:
            self._rack.physics.disarm()
        self._running, self._capture, self._posted = False, None, []
        self._calls.pop("BeforeAsyncRead", None)
        self.buffers.clear()


def _fail(code: int, function: str) -> NoReturn:
    """As QCoDeS reports an error of the real library."""
    raise RuntimeError(f"error {code}: {ERROR_CODES[ReturnCode(code)]} from function {function}")
