"""A generator's twin on a loopback socket, for any VISA library and any driver."""

import contextlib
import socket
import struct
import sys
import threading
from collections.abc import Iterator

from pdhqubit_twins._generator import GeneratorTwin, find_generator


@contextlib.contextmanager
def serve_generator(role: str, fridge: str = "fridge") -> Iterator[str]:
    """Serve the twin of `role` (readout, drive or lo) on a free port; yield its VISA address.

    As on a network, a command may not have acted until a later query has been answered.
    """
    twin = find_generator(role, fridge)
    stopping = threading.Event()
    with socket.create_server(("127.0.0.1", 0)) as listener:
        host, port = listener.getsockname()
        thread = threading.Thread(target=_accept, args=(listener, twin, stopping), daemon=True)
        thread.start()
        try:
            yield f"TCPIP0::{host}::{port}::SOCKET"
        finally:
            stopping.set()
            with socket.create_connection((host, port)):  # wakes `accept`
                thread.join()


def _accept(listener: socket.socket, twin: GeneratorTwin, stopping: threading.Event) -> None:
    clients = []
    while True:
        connection, _ = listener.accept()
        if stopping.is_set():
            connection.close()
            break
        thread = threading.Thread(target=_serve, args=(connection, twin), daemon=True)
        thread.start()
        clients.append((connection, thread))
    for connection, thread in clients:
        with contextlib.suppress(OSError):
            connection.shutdown(socket.SHUT_RDWR)
        thread.join(1)


def _serve(connection: socket.socket, twin: GeneratorTwin) -> None:
    with connection, contextlib.suppress(OSError):
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        late = b""
        for message in _messages(connection):
            if twin.fault("dropped_connection"):
                # Lingering for no time closes with a reset, which the client sees at once.
                linger = struct.pack("HH" if sys.platform == "win32" else "ii", 1, 0)
                connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)
                return
            twin.rack.round_trip()
            slow = twin.fault("visa_timeout")
            if (reply := twin.respond(message)) is not None:
                late += f"{reply}\n".encode("ascii", errors="replace")
            if late and not slow:  # a slow reply waits for the next message
                connection.sendall(late)
                late = b""


def _messages(connection: socket.socket) -> Iterator[str]:
    rest = b""
    while data := connection.recv(4096):
        if sys.platform == "linux":
            # A client with Nagle's algorithm on would wait 40 ms for this acknowledgement.
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
        *lines, rest = (rest + data).split(b"\n")
        for line in lines:
            yield line.decode("ascii", errors="replace")
