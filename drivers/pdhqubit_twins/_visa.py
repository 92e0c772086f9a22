"""A pyvisa backend whose instruments are the generators' twins. It opens no socket."""

import itertools
import re
from collections import deque
from dataclasses import dataclass, field
from typing import Any

from pyvisa.constants import ResourceAttribute, StatusCode
from pyvisa.errors import VisaIOError
from pyvisa.highlevel import VisaLibraryBase
from pyvisa.util import LibraryPath

from pdhqubit_twins._faults import GENERATORS
from pdhqubit_twins._generator import GeneratorTwin, find_generator

_ADDRESS = re.compile(rf"TCPIP\d*::({'|'.join(GENERATORS)})\.(\w+)(?:::\w+)?::INSTR")


@dataclass
class _Link:
    twin: GeneratorTwin
    attributes: dict[Any, Any]
    replies: deque[bytes] = field(default_factory=deque)
    late: bool = False  # the next read times out, and its reply comes afterwards
    dropped: bool = False


class TwinVisaLibrary(VisaLibraryBase):
    """Serves `TCPIP0::ROLE.FRIDGE::INSTR`. A read that would time out does so at once."""

    @staticmethod
    def get_library_paths() -> tuple[LibraryPath, ...]:
        return (LibraryPath("pdhqubit_twins"),)

    def _init(self) -> None:
        self._links: dict[int, _Link] = {}
        self._numbers = itertools.count(1)

    def open_default_resource_manager(self) -> tuple[Any, StatusCode]:
        return next(self._numbers), StatusCode.success

    def list_resources(self, session: Any, query: str = "?*::INSTR") -> tuple[str, ...]:
        return ()  # as on a network, a generator is found only by its address

    def open(
        self, session: Any, resource_name: str, access_mode: Any = None, open_timeout: Any = None
    ) -> tuple[Any, StatusCode]:
        match = _ADDRESS.fullmatch(resource_name)
        if match is None:
            raise ValueError(
                f"{resource_name} is no twin's address. Write TCPIP0::ROLE.FRIDGE::INSTR, "
                f"where ROLE is one of {', '.join(GENERATORS)}."
            )
        twin = find_generator(match[1], match[2])
        if twin.fault("dropped_connection"):
            raise VisaIOError(StatusCode.error_resource_not_found)
        number = next(self._numbers)
        self._links[number] = _Link(
            twin,
            {ResourceAttribute.resource_name: resource_name, ResourceAttribute.timeout_value: 2000},
        )
        return number, self.handle_return_value(number, StatusCode.success)  # type: ignore[arg-type]

    def close(self, session: Any) -> StatusCode:
        self._links.pop(session, None)
        return StatusCode.success

    def write(self, session: Any, data: bytes) -> tuple[int, StatusCode]:
        link = self._live(session)
        for message in data.decode("ascii", errors="replace").splitlines():
            if link.twin.fault("dropped_connection"):
                link.dropped = True
                raise VisaIOError(StatusCode.error_connection_lost)
            link.twin.rack.round_trip()
            slow = link.twin.fault("visa_timeout")
            reply = link.twin.respond(message)
            if reply is not None:
                link.replies.append(f"{reply}\n".encode("ascii", errors="replace"))
                link.late = slow
            elif slow:
                raise VisaIOError(StatusCode.error_timeout)
        return len(data), StatusCode.success

    def read(self, session: Any, count: int) -> tuple[bytes, StatusCode]:
        link = self._live(session)
        if link.late or not link.replies:
            link.late = False
            raise VisaIOError(StatusCode.error_timeout)
        reply = link.replies.popleft()
        if len(reply) > count:
            link.replies.appendleft(reply[count:])
            return reply[:count], StatusCode.success_max_count_read
        return reply, StatusCode.success

    def clear(self, session: Any) -> StatusCode:
        self._live(session).replies.clear()
        return StatusCode.success

    def get_attribute(self, session: Any, attribute: Any) -> tuple[Any, StatusCode]:
        if attribute not in self._links[session].attributes:
            raise VisaIOError(StatusCode.error_nonsupported_attribute)
        return self._links[session].attributes[attribute], StatusCode.success

    def set_attribute(self, session: Any, attribute: Any, attribute_state: Any) -> StatusCode:
        self._links[session].attributes[attribute] = attribute_state
        return StatusCode.success

    # pyvisa calls these two on closing. The twins have no events.
    def disable_event(self, session: Any, event_type: Any, mechanism: Any) -> StatusCode:
        return StatusCode.success

    def discard_events(self, session: Any, event_type: Any, mechanism: Any) -> StatusCode:
        return StatusCode.success

    def _live(self, session: int) -> _Link:
        link = self._links[session]
        if link.dropped:
            raise VisaIOError(StatusCode.error_connection_lost)
        return link
