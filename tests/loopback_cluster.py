"""A Dask scheduler and its workers as real processes, which can reach nothing but 127.0.0.1.

Run as a script, this is one of those processes.
"""

import asyncio
import contextlib
import subprocess
import sys

HOST = "127.0.0.1"
# Dask always serves /health and the like; without this it would do so on every interface.
_LOCAL = {"host": HOST, "port": 0, "dashboard": False, "dashboard_address": f"{HOST}:0"}


@contextlib.contextmanager
def cluster(workers, folder):
    """Yields the scheduler's address."""
    with contextlib.ExitStack() as stack:

        def start(*words):
            process = subprocess.Popen(
                [sys.executable, __file__, *words],
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                text=True,
                cwd=folder,
            )
            stack.enter_context(process)
            stack.callback(process.kill)
            return process

        address = start().stdout.readline().strip()
        assert address.startswith(f"tcp://{HOST}:")
        for worker in [start(address) for _ in range(workers)]:
            assert worker.stdout.readline().startswith(f"tcp://{HOST}:")
        yield address


def _stay_local(event, arguments):
    if event in ("socket.connect", "socket.bind", "socket.sendto") and arguments[1][0] != HOST:
        raise PermissionError(f"{event} {arguments[1]} is not on the loopback interface")


async def _serve(address=None):
    from distributed import Scheduler, Worker

    if address is None:
        node = Scheduler(**_LOCAL)
    else:
        node = Worker(address, nthreads=1, local_directory=".", **_LOCAL)
    async with node:
        print(node.address, flush=True)
        await node.finished()


if __name__ == "__main__":
    sys.addaudithook(_stay_local)
    asyncio.run(_serve(*sys.argv[1:]))
