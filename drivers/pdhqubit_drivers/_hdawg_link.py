"""One device on a LabOne data server, with the vendor's exceptions turned into ours."""

import pkgutil
import re
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import zhinst.core
from zhinst.core import errors

from pdhqubit_drivers._errors import ConnectionLost, InstrumentError, InstrumentTimeout
from pdhqubit_drivers._hdawg_versions import mismatch, pip_line


class Link:
    """Reads and writes nodes, named without their `/devN/`.

    The toolkit opens and vets the device. Nodes then go through its data-server connection, which
    can read several in one round trip and reaches the `raw` ones that the toolkit does not list.
    """

    def __init__(
        self,
        name: str,
        serial: str,
        host: str,
        port: int,
        interface: str,
        connection: str | None,
        options: Mapping[str, Any],
    ) -> None:
        self.name = name
        self.serial = serial.lower()
        self._host, self._port, self._interface = host, port, interface
        self._factory = None if connection is None else self._find_factory(connection)
        self._options = dict(options)
        self._server: Any = None

    def _find_factory(self, connection: str) -> Callable[..., Any]:
        try:
            return pkgutil.resolve_name(connection)
        except (ImportError, AttributeError, ValueError) as error:
            raise InstrumentError(
                f"{self.name}: connection {connection!r} must name a factory as "
                f"'module:attribute' ({error})"
            ) from error

    def open(self) -> None:
        """Connect, or connect afresh, and learn what the compiler must know of the device."""
        try:
            from zhinst.toolkit import Session
        except ImportError as error:
            core = zhinst.core.__version__
            raise InstrumentError(
                f"{self.name}: zhinst-toolkit does not load with zhinst-core {core}. "
                f"Run: {pip_line(core)}"
            ) from error

        self.close()
        connection = None if self._factory is None else self._factory(**self._options)
        if self._factory is not None and connection is None:  # the toolkit would dial the host
            raise InstrumentError(f"{self.name}: the connection factory returned None")
        try:
            session = Session(
                self._host, self._port, connection=connection, allow_version_mismatch=True
            )
            self._server = session.daq_server
            labone = self._server.getString("/zi/about/version")
            # A compiler from another LabOne release makes programs that the device refuses.
            if problem := mismatch(labone):
                raise InstrumentError(f"{self.name}: {problem}")
            device = session.connect_device(self.serial, interface=self._interface)
        except InstrumentError:
            raise
        except (RuntimeError, OSError, KeyError) as error:
            self.close()
            raise ConnectionLost(
                f"{self.name}: cannot reach {self.serial} by {self._interface} through the LabOne "
                f"data server at {self._host}:{self._port} ({error})"
            ) from error
        with self._translated("identifying the device"):
            self.model: str = device.device_type
            if not self.model.startswith("HDAWG"):
                raise InstrumentError(f"{self.name}: {self.serial} is a {self.model}, not an HDAWG")
            device.check_compatibility()  # of the firmware too
            if not device.awgs[0].synchronization.enable.is_valid():
                raise InstrumentError(
                    f"{self.name}: this firmware cannot start cores together; update LabOne"
                )
            self.options: str = device.device_options
            self.has_precompensation = "PC" in self.options.split()
            self.cores = len(device.awgs)
            self.table_version = _table_version(
                device.awgs[0].commandtable.load_validation_schema()
            )

    def close(self) -> None:
        server, self._server = self._server, None
        if server is not None:
            with suppress(RuntimeError, OSError):  # the link may be down already
                server.disconnect()

    def read(self, *nodes: str) -> list[Any]:
        """Values from the device itself, not the server's cache, in one round trip."""
        paths = [self._path(node) for node in nodes]
        with self._translated(f"reading {nodes[0]}"):
            reply = self._connected().get(",".join(paths), flat=True, settingsonly=False)
        if missing := [path for path in paths if path not in reply]:
            raise InstrumentError(f"{self.name}: the device gave no value for {missing[0]}")
        return [_value(reply[path]) for path in paths]

    def write(self, settings: Iterable[tuple[str, Any]]) -> None:
        """Set nodes in order, in one transaction."""
        pairs = [(self._path(node), value) for node, value in settings]
        if pairs:
            with self._translated(f"writing {pairs[0][0]}"):
                self._connected().set(pairs)

    def upload(self, node: str, data: bytes | str) -> None:
        with self._translated(f"writing {node}"):
            self._connected().set(self._path(node), data)

    def apply(self, node: str, value: float) -> float:
        """Set an int or a float node and return the value that the device acknowledged."""
        with self._translated(f"writing {node}"):
            server = self._connected()
            setter = server.syncSetInt if isinstance(value, int) else server.syncSetDouble
            return setter(self._path(node), value)

    def wait_until(self, done: Callable[[], bool], timeout: float, what: str) -> None:
        """Poll, quickly at first; there is no pause if `done` already holds."""
        deadline = time.monotonic() + timeout
        pause = 0.2e-3
        while not done():
            if time.monotonic() >= deadline:
                raise InstrumentTimeout(f"{self.name}: waited {timeout:g} s for {what}")
            time.sleep(pause)
            pause = min(1.5 * pause, 2e-3)

    def _path(self, node: str) -> str:
        return f"/{self.serial}/{node}"

    def _connected(self) -> Any:
        if self._server is None:
            raise ConnectionLost(f"{self.name}: not connected to the data server")
        return self._server

    @contextmanager
    def _translated(self, doing: str) -> Iterator[None]:
        try:
            yield
        except InstrumentError:
            raise
        except (RuntimeError, OSError) as error:
            raise _kind(error)(f"{self.name}: {doing} failed: {error}") from error


def _kind(error: Exception) -> type[InstrumentError]:
    # Some failures arrive as a plain CoreError, with the cause only in its text.
    if isinstance(error, TimeoutError) or re.search(r"time(d )?out", str(error), re.I):
        return InstrumentTimeout
    if isinstance(error, (OSError, errors.DeviceNotFoundError)) or re.search(
        r"connection|not connected|disconnected", str(error), re.I
    ):
        return ConnectionLost
    return InstrumentError


def _value(reply: Any) -> Any:
    return np.asarray(reply["value"]).item(0) if isinstance(reply, Mapping) else reply[0]["vector"]


def _table_version(schema: Mapping[str, Any]) -> str:
    if "version" in schema:
        return str(schema["version"])
    return str(schema["definitions"]["header"]["properties"]["version"]["enum"][0])
