"""A LabOne data server with one simulated HDAWG on it, in place of `zhinst.core.ziDAQServer`."""

import json
from fnmatch import fnmatchcase
from typing import Any

import numpy as np
import zhinst.core
from zhinst.core import errors

from pdhqubit_twins._awg_device import Device
from pdhqubit_twins._awg_nodes import SOURCE, STATUS, Node
from pdhqubit_twins._rack import find_rack


class HDAWGTwin:
    """One connection to the data server. The instrument itself stays in the rack of `fridge`.

    It plays what was uploaded to it, and refuses by name whatever it cannot simulate. The
    first connection makes the instrument, and later ones find it as it is.

    Args:
        fridge: The name of the station's `Fridge`.
        serial: The instrument's serial number.
        model: "HDAWG4" or "HDAWG8".
        options: Installed options, with spaces between: "PC" is precompensation, and "MF" is
            four oscillators to a core.
        drive_core: The core that is cabled to the drive generator.
        readout_core: The core that is cabled to the readout generator and the digitizer.
        labone: The data server's version, as "25.10.1.4". By default that of zhinst-core.
    """

    host = "simulated"
    port = 8004

    def __init__(
        self,
        fridge: str = "fridge",
        serial: str = "dev8000",
        model: str = "HDAWG4",
        options: str = "PC",
        drive_core: int = 0,
        readout_core: int = 1,
        labone: str | None = None,
    ) -> None:
        self._rack = find_rack(fridge)
        if "awg" not in self._rack.twins:
            cabled = drive_core, readout_core
            self._rack.twins["awg"] = Device(self._rack, serial.lower(), model, options, cabled)
        self._device: Device = self._rack.twins["awg"]
        self._labone = labone or zhinst.core.__version__
        self._up = True

    def connectDevice(self, serial: str, interface: str, params: str = "") -> None:
        self._transmit()
        if serial.lower() != self._device.serial:
            raise errors.DeviceNotFoundError(
                f"Device {serial} not found; the simulated HDAWG is {self._device.serial}."
            )

    def disconnect(self) -> None:
        self._up = False

    def sync(self) -> None:
        self._transmit()

    def listNodesJSON(self, path: str, *args: Any, **kwargs: Any) -> str:
        self._transmit()
        nodes = {name: Node(value) for name, value in self._server_nodes().items()}
        # As on the instrument, the raw nodes answer but are not listed.
        nodes |= {
            f"/{self._device.serial}/{name}": node
            for name, node in self._device.nodes.items()
            if not name.startswith("raw/")
        }
        matching = (name for name in nodes if fnmatchcase(name, path.lower()))
        return json.dumps({name: _describe(name, nodes[name]) for name in matching})

    def get(self, paths: str, *, flat: bool = False, settingsonly: bool = True) -> dict[str, Any]:
        if not flat:
            raise errors.InvalidArgumentError("The simulated data server needs flat=True.")
        reply: dict[str, Any] = {}
        for path, value in self._read(paths.lower().split(",")).items():
            if isinstance(value, (int, float)):
                reply[path] = {"timestamp": np.zeros(1, np.uint64), "value": np.array([value])}
            else:
                reply[path] = [{"timestamp": 0, "flags": 0, "vector": value}]
        return reply

    def getInt(self, path: str) -> int:
        return int(self._read_one(path))

    def getDouble(self, path: str) -> float:
        return float(self._read_one(path))

    def getString(self, path: str) -> str:
        return str(self._read_one(path))

    def set(self, path: str | list[tuple[str, Any]], value: Any = None) -> None:
        self._write([(path, value)] if isinstance(path, str) else path)

    def setVector(self, path: str, value: Any) -> None:
        self._write([(path, value)])

    def syncSetInt(self, path: str, value: int) -> int:
        return int(self._write([(path, value)])[0])

    def syncSetDouble(self, path: str, value: float) -> float:
        return float(self._write([(path, value)])[0])

    def _transmit(self) -> None:
        self._rack.round_trip()
        if self._up and self._rack.fault("dropped_connection", "awg"):
            self._up = False
        if not self._up:
            raise errors.ConnectionError("The connection to the data server is closed.")
        if self._rack.fault("visa_timeout", "awg"):
            raise errors.TimeoutError("The command timed out.")

    def _name(self, path: str) -> str:
        serial, _, name = path.lower().lstrip("/").partition("/")
        if serial != self._device.serial:
            raise errors.NotFoundError(f"Path {path} not found.")
        return name

    def _write(self, pairs: list[tuple[str, Any]]) -> list[Any]:
        self._transmit()
        return [self._device.write(self._name(path), value) for path, value in pairs]

    def _read_one(self, path: str) -> Any:
        return self._read([path.lower()])[path.lower()]

    def _read(self, paths: list[str]) -> dict[str, Any]:
        self._transmit()
        if any(path.endswith((SOURCE, STATUS)) for path in paths):
            self._device.watch_reference()
        return {
            path: self._server_node(path)
            if path.startswith("/zi/")
            else self._device.read(self._name(path))
            for path in paths
        }

    def _server_nodes(self) -> dict[str, str | int]:
        serial = self._device.serial
        listing = {serial.upper(): {"INTERFACE": "1GbE", "INTERFACES": "1GbE", "STATUSFLAGS": 0}}
        year, month, *_, build = self._labone.split(".")
        return {
            "/zi/about/dataserver": "Simulated Data Server",
            "/zi/about/version": f"{year}.{month}",
            "/zi/about/revision": int(f"{year}{month:0>2}{build:0>5}"),
            "/zi/about/fullversion": self._labone,
            "/zi/devices": json.dumps(listing),
            "/zi/devices/connected": serial,
        }

    def _server_node(self, path: str) -> str | int:
        if path not in (nodes := self._server_nodes()):
            raise errors.NotFoundError(f"Path {path} not found.")
        return nodes[path]


def _describe(path: str, node: Node) -> dict[str, Any]:
    kinds = {int: "Integer (64 bit)", float: "Double", str: "String"}
    description: dict[str, Any] = {
        "Node": path.upper(),
        "Description": "",
        "Properties": "Read" if node.limits is None else "Read, Write, Setting",
        "Type": "ZIVectorData" if node.vector else kinds[type(node.default)],
        "Unit": "None",
    }
    if node.options:
        description["Type"] = "Integer (enumerated)"
        description["Options"] = {
            str(code): f'"{option}": {option}' for code, option in enumerate(node.options)
        }
    return description
