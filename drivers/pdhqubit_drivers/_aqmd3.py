"""The part of Acqiris's AqMD3 C library that the SA220P driver uses, through ctypes."""

import ctypes
import os
import pkgutil
import re
import sys
from collections.abc import Mapping
from ctypes import POINTER, byref, c_char_p, c_double, c_int16, c_int32, c_int64, c_uint16, c_uint32
from enum import Enum
from pathlib import Path
from typing import Any

from pdhqubit_drivers._errors import ConnectionLost, InstrumentError, InstrumentTimeout

MAX_TIME_EXCEEDED = 0xBFFA2002
INSTRUMENT_IDLE = 0xBFFA4004
CALIBRATION_REQUIRED = 0xBFFA4009
ADC_OVERRANGE = 0xBFFA400D
# Unknown, read-only or unsupported attribute; unsupported value; not applicable.
NOT_SUPPORTED = (0xBFFA000C, 0xBFFA000D, 0xBFFA0012, 0xBFFA0013, 0xBFFA400A)
_ERRORS = {
    0xBFFA4214: ConnectionLost,  # IO_GENERAL
    0xBFFA1190: ConnectionLost,  # INVALID_SESSION_HANDLE
    0xBFFA0060: ConnectionLost,  # RESOURCE_UNKNOWN
    0xBFFA4215: InstrumentTimeout,  # IO_TIMEOUT
}

# ViSession and ViAttr are 32 bits and ViBoolean is 16, on every platform.
_SCALARS: dict[str, Any] = {
    "Int32": c_int32,
    "Int64": c_int64,
    "Real64": c_double,
    "Boolean": c_uint16,
}
_ATTRIBUTE = (c_uint32, c_char_p, c_uint32)
_PROTOTYPES: dict[str, tuple[Any, ...]] = {
    "InitWithOptions": (c_char_p, c_uint16, c_uint16, c_char_p, POINTER(c_uint32)),
    "close": (c_uint32,),
    "GetError": (c_uint32, POINTER(c_int32), c_int32, c_char_p),
    **{f"GetAttributeVi{name}": (*_ATTRIBUTE, POINTER(kind)) for name, kind in _SCALARS.items()},
    **{f"SetAttributeVi{name}": (*_ATTRIBUTE, kind) for name, kind in _SCALARS.items()},
    "GetAttributeViString": (*_ATTRIBUTE, c_int32, c_char_p),
    "SetAttributeViString": (*_ATTRIBUTE, c_char_p),
    "ConfigureChannel": (c_uint32, c_char_p, c_double, c_double, c_int32, c_uint16),
    "ConfigureAcquisition": (c_uint32, c_int64, c_int64, c_double),
    "ApplySetup": (c_uint32,),
    "SelfCalibrate": (c_uint32,),
    "InitiateAcquisition": (c_uint32,),
    "WaitForAcquisitionComplete": (c_uint32, c_int32),
    "Abort": (c_uint32,),
    "QueryMinWaveformMemory": (c_uint32, c_int32, c_int64, c_int64, c_int64, POINTER(c_int64)),
    "FetchMultiRecordWaveformInt16": (
        c_uint32,
        c_char_p,
        *[c_int64] * 5,  # first record, records, offset in record, points, buffer size
        POINTER(c_int16),
        *[POINTER(c_int64)] * 3,  # actual records, actual points[], first valid point[]
        *[POINTER(c_double)] * 6,  # x offset[], seconds[], fraction[], x increment, scale, offset
    ),
}


class Attribute(Enum):
    """Each attribute's ID and type, as in AqMD3.h."""

    SIMULATE = 1050005, "Boolean"
    INSTRUMENT_FIRMWARE_REVISION = 1050510, "String"
    INSTRUMENT_MANUFACTURER = 1050511, "String"
    INSTRUMENT_MODEL = 1050512, "String"
    INSTRUMENT_INFO_SERIAL_NUMBER_STRING = 1150008, "String"
    INSTRUMENT_INFO_OPTIONS = 1150023, "String"
    CALIBRATION_IS_REQUIRED = 1150067, "Boolean"
    ACQUISITION_ERROR_ON_OVERRANGE_ENABLED = 1150115, "Boolean"
    TIME_REFERENCE_RESET_MODE = 1150135, "Int32"
    ACTIVE_TRIGGER_SOURCE = 1250001, "String"
    CHANNEL_ENABLED = 1250002, "Boolean"
    IS_IDLE = 1250005, "Int32"
    MAX_SAMPLES_PER_CHANNEL = 1250010, "Int64"
    MIN_RECORD_SIZE = 1250011, "Int64"
    NUM_ACQUIRED_RECORDS = 1250012, "Int64"
    NUM_RECORDS_TO_ACQUIRE = 1250013, "Int64"
    RECORD_SIZE = 1250014, "Int64"
    SAMPLE_RATE = 1250015, "Real64"
    TRIGGER_DELAY = 1250017, "Real64"
    TRIGGER_LEVEL = 1250019, "Real64"
    TRIGGER_SLOPE = 1250021, "Int32"
    VERTICAL_OFFSET = 1250025, "Real64"
    VERTICAL_RANGE = 1250026, "Real64"
    BOARD_TEMPERATURE = 1250100, "Real64"
    TEMPERATURE_UNITS = 1250101, "Int32"
    REFERENCE_OSCILLATOR_EXTERNAL_FREQUENCY = 1250600, "Real64"
    REFERENCE_OSCILLATOR_SOURCE = 1250602, "Int32"


def load_library(
    name: str, library: str | os.PathLike[str] | None, options: Mapping[str, Any]
) -> Any:
    """Open the vendor's library or a stand-in, and give its functions their prototypes."""
    if isinstance(library, str) and re.fullmatch(r"[A-Za-z_][\w.]+:[A-Za-z_][\w.]*", library):
        try:
            factory = pkgutil.resolve_name(library)
        except (ImportError, AttributeError) as error:
            raise InstrumentError(f"{name}: cannot import library {library}: {error}.") from error
        loaded = factory(**options)
    elif options:
        raise ValueError(f"{name}: library_options need a library of the form module:attribute.")
    else:
        loaded = _open_shared_library(name, os.fspath(library or _default_library()))
    for function, arguments in _PROTOTYPES.items():
        pointer = getattr(loaded, f"AqMD3_{function}", None)
        if pointer is None:
            raise InstrumentError(
                f"{name}: {library or _default_library()} has no AqMD3_{function}, "
                "so it is not Acqiris's AqMD3 library."
            )
        pointer.argtypes, pointer.restype = arguments, c_int32
    return loaded


def _default_library() -> str:
    if sys.platform == "win32":
        programs = Path(os.environ.get("PROGRAMFILES", r"C:\Program Files"))
        return str(programs / "IVI Foundation" / "IVI" / "Bin" / "AqMD3_64.dll")
    return "libAqMD3.so"


def _open_shared_library(name: str, path: str) -> ctypes.CDLL:
    try:
        return ctypes.CDLL(path)
    except OSError as error:
        raise InstrumentError(
            f"{name}: cannot load {path} ({error}). Install Acqiris's MD3 software with its "
            "64-bit AqMD3 IVI-C driver (on Windows, after the IVI Shared Components), or set "
            "`library` to the path of AqMD3_64.dll or libAqMD3.so."
        ) from error


class Session:
    """One card, with status codes turned into exceptions."""

    def __init__(self, name: str, library: Any, address: str, options: str) -> None:
        self.name = name
        self._library = library
        self._address = address
        self._options = options
        self._handle = 0

    def open(self) -> None:
        handle = c_uint32()
        status = self._library.AqMD3_InitWithOptions(
            self._address.encode(), False, False, self._options.encode(), byref(handle)
        )
        if status < 0:
            raise _ERRORS.get(status & 0xFFFFFFFF, InstrumentError)(
                f"{self.name}: cannot open {self._address}: {self._describe(status)}. Check the "
                "address, and that no other program holds the card."
            )
        self._handle = handle.value

    def close(self) -> None:
        handle, self._handle = self._handle, 0
        if handle and (status := self._library.AqMD3_close(handle)) < 0:
            self._describe(status)  # a dead card may fail to close; only clear the error

    def call(
        self, function: str, *arguments: Any, allow: tuple[int, ...] = (), doing: str = ""
    ) -> int:
        """Return 0, or the error status if `allow` lists it; raise on any other error."""
        if not self._handle:
            raise ConnectionLost(f"{self.name}: {self._address} is not open.")
        status = getattr(self._library, f"AqMD3_{function}")(self._handle, *arguments)
        if status >= 0:
            return 0
        # Also for an allowed error: the library keeps the first one until it is read.
        description = self._describe(status)
        code = status & 0xFFFFFFFF
        if code in allow:
            return code
        error = _ERRORS.get(code, InstrumentError)
        raise error(f"{self.name}: {doing or function} failed: {description}.")

    def get(self, attribute: Attribute, selector: str = "") -> Any:
        number, kind = attribute.value
        target = (f"GetAttributeVi{kind}", selector.encode(), number)
        doing = f"reading {attribute.name}"
        if kind == "String":
            text = ctypes.create_string_buffer(4096)
            self.call(*target, len(text), text, doing=doing)
            return text.value.decode(errors="replace")
        value = _SCALARS[kind]()
        self.call(*target, byref(value), doing=doing)
        return bool(value.value) if kind == "Boolean" else value.value

    def set(
        self, attribute: Attribute, value: Any, selector: str = "", allow: tuple[int, ...] = ()
    ) -> int:
        number, kind = attribute.value
        return self.call(
            f"SetAttributeVi{kind}",
            selector.encode(),
            number,
            value.encode() if kind == "String" else value,
            allow=allow,
            doing=f"setting {attribute.name} to {value}",
        )

    def _describe(self, status: int) -> str:
        """Read and clear the stored error, which is the session's or else the thread's."""
        code, text = c_int32(), ctypes.create_string_buffer(1024)
        for handle in dict.fromkeys((self._handle, 0)):
            self._library.AqMD3_GetError(handle, byref(code), len(text), text)
            if code.value:
                break
        description = " ".join(text.value.decode(errors="replace").split()).rstrip(".")
        return f"{description or 'no description'} (0x{status & 0xFFFFFFFF:08X})"
