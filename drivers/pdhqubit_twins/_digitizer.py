"""The SA220P's twin: the C functions of the AqMD3 library, in front of a simulated card."""

import ctypes
import re
from ctypes import POINTER, c_char_p, c_void_p
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pdhqubit_drivers._buffers import in_parts
from pdhqubit_twins._card import CHANNELS, Card, CardError, Status, attribute_name, padded
from pdhqubit_twins._exports import export
from pdhqubit_twins._kernel import kernel
from pdhqubit_twins._rack import find_rack

# Written from the vendor's header, apart from the driver's, so that a slip in either shows.
ViSession = ViAttr = ctypes.c_uint32
ViBoolean, ViInt16, ViInt32 = ctypes.c_uint16, ctypes.c_int16, ctypes.c_int32
ViInt64, ViReal64 = ctypes.c_int64, ctypes.c_double

_OPTIONS = ("simulate", "cache", "rangecheck", "queryinstrstatus", "interchangecheck")
_PADDING = 0x5555  # between the records: far from any signal, but not at a rail
_FOREVER = 1e6  # s


class AqMD3Twin:
    """Stands in for the AqMD3 library, with one SA220P at `PXI0::0::0::INSTR` or any other slot.

    Args:
        fridge: The name of the fridge that the card is cabled to.
        memory_samples: The card's memory, in samples a channel.
        time_reset_mode: TIME_REFERENCE_RESET_MODE after opening. With 1, the time stamps restart
            at the first trigger of each acquisition.
        temperature_units: TEMPERATURE_UNITS after opening: 0 Celsius, 1 Fahrenheit, 2 kelvin.
        overrange_between_records: Whether a pulse that clips between records sets the flag too.
    """

    def __init__(
        self,
        fridge: str = "fridge",
        memory_samples: int = 2**30,
        time_reset_mode: int = 0,
        temperature_units: int = 0,
        overrange_between_records: bool = False,
    ) -> None:
        self._fridge = fridge
        self._memory = int(memory_samples)
        self._opening = {"time_reset_mode": time_reset_mode, "temperature_units": temperature_units}
        self._between_records = overrange_between_records
        self._handle = 0x1000
        self._errors: dict[int, tuple[int, str]] = {}  # by session; 0 for none
        self.card: Card | None = None
        find_rack(fridge).twins.setdefault("digitizer", self)

        opening = (c_char_p, ViBoolean, ViBoolean, c_char_p, POINTER(ViSession))
        self.AqMD3_InitWithOptions = export(self._open, opening, self._failed)
        reading = (ViSession, POINTER(ViInt32), ViInt32, c_void_p)
        self.AqMD3_GetError = export(self._get_error, reading, self._failed)
        self._export("close", self._close)
        scalars = {"Int32": ViInt32, "Int64": ViInt64, "Real64": ViReal64, "Boolean": ViBoolean}
        for kind, ctype in scalars.items():
            self._export(
                f"GetAttributeVi{kind}", partial(_get, kind), c_char_p, ViAttr, POINTER(ctype)
            )
            self._export(f"SetAttributeVi{kind}", partial(_set, kind), c_char_p, ViAttr, ctype)
        self._export("GetAttributeViString", _get_string, c_char_p, ViAttr, ViInt32, c_void_p)
        self._export("SetAttributeViString", partial(_set, "String"), c_char_p, ViAttr, c_char_p)
        self._export("ConfigureChannel", _channel, c_char_p, ViReal64, ViReal64, ViInt32, ViBoolean)
        self._export("ConfigureAcquisition", _acquisition, ViInt64, ViInt64, ViReal64)
        self._export("ApplySetup", Card.apply)
        self._export("SelfCalibrate", Card.calibrate)
        self._export("InitiateAcquisition", Card.initiate)
        self._export("WaitForAcquisitionComplete", _wait, ViInt32)
        self._export("Abort", Card.abort)
        self._export(
            "QueryMinWaveformMemory", _memory, ViInt32, ViInt64, ViInt64, ViInt64, POINTER(ViInt64)
        )
        self._export(
            "FetchMultiRecordWaveformInt16",
            _fetch,
            *(c_char_p, ViInt64, ViInt64, ViInt64, ViInt64, ViInt64, POINTER(ViInt16)),
            *(POINTER(ViInt64), POINTER(ViInt64), POINTER(ViInt64)),
            *(POINTER(ViReal64), POINTER(ViReal64), POINTER(ViReal64)),
            *(POINTER(ViReal64), POINTER(ViReal64), POINTER(ViReal64)),
        )

    def _export(self, name: str, function: Any, *signature: Any) -> None:
        """Export a function whose first argument is the session."""

        def call(handle: int, *arguments: Any) -> int | None:
            if self.card is None or handle != self._handle:
                raise CardError(Status.INVALID_SESSION_HANDLE, "The session is not open")
            if any(isinstance(each, ctypes._Pointer) and not each for each in arguments):
                raise CardError(Status.NULL_POINTER, "Null pointer")
            return function(self.card, *arguments)

        setattr(self, f"AqMD3_{name}", export(call, (ViSession, *signature), self._failed))

    def _failed(self, error: Exception, arguments: tuple[Any, ...]) -> int:
        if isinstance(error, CardError):
            status, message = error.status, str(error)
        else:
            status = Status.NOT_SUPPORTED_IN_CURRENT_STATE
            message = f"{type(error).__name__} in the simulation: {error}"
        code = ViInt32(status).value
        is_open = self.card is not None and arguments[0] == self._handle
        self._errors.setdefault(self._handle if is_open else 0, (code, message))  # first one stays
        return code

    def _get_error(self, handle: int, code: Any, size: int, buffer: int | None) -> int:
        code[0], message = self._errors.get(handle, (0, ""))
        if size:
            self._errors.pop(handle, None)
        return _copy_text(message, size, buffer)

    def _open(self, resource: bytes, _query: int, _reset: int, options: bytes, handle: Any) -> None:
        simulate = _simulates((options or b"").decode())
        rack = find_rack(self._fridge)
        holder = rack.twins.get("digitizer", self)
        if self.card is not None or holder.card is not None:
            raise CardError(Status.ALREADY_INITIALIZED, "The card is already open")
        if not simulate and not re.fullmatch(rb"PXI\d+::0::0::INSTR", resource or b""):
            raise CardError(Status.RESOURCE_UNKNOWN, "There is no card at this address")
        card = Card(rack, self._memory, simulate, **self._opening)
        card.watches_between_records = self._between_records
        card.reach()
        rack.twins["digitizer"] = self
        self.card = card
        self._handle += 1
        handle[0] = self._handle

    def _close(self, card: Card) -> None:
        self.card = None
        card.stop()


def _simulates(options: str) -> bool:
    """DriverSetup swallows the rest of the option string, a later Simulate included."""
    simulate = False
    for option in options.lower().partition("driversetup")[0].split(","):
        key, _, value = (part.strip() for part in option.partition("="))
        if key and key not in (*_OPTIONS, "recordcoercions"):
            raise CardError(Status.BAD_OPTION_NAME, f"Unknown option '{key}'")
        if key and value not in ("true", "false", "1", "0"):
            raise CardError(Status.BAD_OPTION_VALUE, f"Invalid value '{value}' for {key}")
        simulate |= key == "simulate" and value in ("true", "1")
    return simulate


def _text(value: bytes | None) -> str:
    return (value or b"").decode(errors="replace")


def _copy_text(text: str, size: int, buffer: int | None) -> int:
    """IVI's rule: a buffer that is too short is filled, and the status is the size needed."""
    data = text.encode()
    if size > 0 and buffer:
        part = data[: size - 1] + b"\0"
        ctypes.memmove(buffer, part, len(part))
    return 0 if size > len(data) else len(data) + 1


def _get(kind: str, card: Card, selector: bytes, number: int, value: Any) -> None:
    value[0] = card.get(attribute_name(number, kind), _text(selector))


def _get_string(card: Card, selector: bytes, number: int, size: int, buffer: int | None) -> int:
    return _copy_text(card.get(attribute_name(number, "String"), _text(selector)), size, buffer)


def _set(kind: str, card: Card, selector: bytes, number: int, value: Any) -> None:
    value = _text(value) if kind == "String" else value
    card.set(attribute_name(number, kind), value, _text(selector))


def _channel(card: Card, channel: bytes, *values: float) -> None:
    for name, value in zip(("range", "offset", "coupling", "enabled"), values, strict=True):
        card.set(name, value, _text(channel))


def _acquisition(card: Card, *values: float) -> None:
    for name, value in zip(("records", "record_size", "sample_rate"), values, strict=True):
        card.set(name, value)


def _wait(card: Card, milliseconds: int) -> None:
    card.wait(_FOREVER if milliseconds == -1 else milliseconds / 1000)


def _memory(card: Card, width: int, records: int, skip: int, points: int, size: Any) -> None:
    if width not in (8, 16, 32, 64) or min(records, points) < 1 or skip < 0:
        raise CardError(Status.INVALID_VALUE, "Invalid data width or size")
    size[0] = records * padded(min(points, card.applied.record_size))


def _fetch(
    card: Card,
    channel: bytes,
    first: int,
    records: int,
    skip: int,
    points: int,
    size: int,
    buffer: Any,
    actual_records: Any,
    *outputs: Any,
) -> None:
    capture, setup = card.memory()
    name = _text(channel)
    if name not in CHANNELS:
        raise CardError(Status.UNKNOWN_CHANNEL_NAME, f"Unknown channel '{name}'")
    index = CHANNELS.index(name)
    codes = capture.codes[index]
    if codes is None:
        raise CardError(Status.CHANNEL_NOT_ENABLED, f"{name} is not enabled")
    if not (0 <= first < len(codes) and 0 <= skip < codes.shape[1] and min(records, points) > 0):
        raise CardError(Status.INVALID_VALUE, "The request lies outside the acquisition")
    rows = slice(first, first + records)
    codes = codes[rows, skip : skip + points]
    records, points = codes.shape
    stride = padded(points)
    if size < records * stride:
        raise CardError(Status.INVALID_VALUE, "The waveform array is too small")
    if capture.overrange[index] and card.get("overrange_fails"):
        raise CardError(Status.ADC_OVERRANGE, f"ADC overrange on {name}")

    # Each record starts 1 to 31 samples into its block, differently on the two channels.
    number = np.arange(records)
    skipped = 1 + (7 * number**2 + 11 * number + 13 * index + 4) % 31
    blocks = np.ctypeslib.as_array(buffer, (records, stride))
    codes = np.ascontiguousarray(codes)
    in_parts(lambda part: _transfer(codes[part], skipped[part], blocks[part]), records, points)
    actual_records[0] = records
    late = skip / setup.sample_rate
    columns = (
        points,
        number * stride + skipped,
        capture.first_sample[rows] + late,
        capture.seconds[rows],
        capture.fraction[rows] + late,
    )
    for pointer, column in zip(outputs[:5], columns, strict=True):
        np.ctypeslib.as_array(pointer, (records,))[:] = column
    period, scale, offset = outputs[5:]
    period[0] = 1 / setup.sample_rate
    scale[0] = setup.ranges[index] / 65536
    offset[0] = setup.offsets[index]


@kernel
def _transfer(codes: NDArray, skipped: NDArray, blocks: NDArray) -> None:
    for record in range(len(codes)):
        samples, block = codes[record], blocks[record]
        body = block[skipped[record] :]
        block[:32] = _PADDING
        block[len(samples) :] = _PADDING
        for n in range(len(samples)):
            body[n] = samples[n]
