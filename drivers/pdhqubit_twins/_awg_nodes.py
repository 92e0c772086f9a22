"""The simulated HDAWG's nodes, named without their `/devN/`."""

import json
from typing import Any, NamedTuple

from pdhqubit_twins._awg_core import TABLE_VERSION, TABLE_VERSIONS

SOURCE = "system/clocks/referenceclock/source"
STATUS = "system/clocks/referenceclock/status"
SAMPLE_RATE = "system/clocks/sampleclock/freq"
GROUPING = "system/awg/channelgrouping"
ERROR_LOG = "raw/error/json/errors"
MODELS = {"HDAWG4": 2, "HDAWG8": 4}  # and their cores
RANGES = (0.2, 0.4, 0.6, 0.8, 1.0, 1.5, 2.0, 3.0, 4.0, 5.0)


class Node(NamedTuple):
    default: Any  # its type is the node's
    limits: tuple[float, float] | None = None  # a number is clamped to them; None is read-only
    options: tuple[str, ...] = ()
    vector: bool = False


def nodes(model: str, options: str) -> dict[str, Node]:
    cores, installed = MODELS[model], options.split()
    oscillators = 4 * cores if "MF" in installed else cores
    switch, delay = Node(0, (0, 1)), Node(0.0, (0, 26e-9))
    version = {"type": "string", "pattern": TABLE_VERSIONS}
    schema = {
        "version": TABLE_VERSION,
        "definitions": {"header": {"properties": {"version": version}}},
    }
    nodes = {
        "features/devtype": Node(model),
        "features/options": Node("\n".join(installed)),
        "system/fwrevision": Node(0),
        SOURCE: Node(0, (0, 2), ("internal", "external", "zsync")),
        STATUS: Node(0, None, ("locked", "error", "busy")),
        SAMPLE_RATE: Node(2.4e9, (100e6, 2.4e9)),
        "system/clocks/sampleclock/status": Node(0),
        GROUPING: Node(0, (0, cores // 2)),
        ERROR_LOG: Node("", vector=True),
        "raw/error/clear": switch,
        "raw/system/awg/runtimechecks/enable": switch,
    }
    for core in range(cores):
        own = {
            "enable": switch,
            "single": switch,
            "ready": Node(0),
            "time": Node(0, (0, 13)),
            "synchronization/enable": switch,
            "elf/data": Node(b"", (0, 0), vector=True),
            "commandtable/data": Node("", (0, 0), vector=True),
            "commandtable/status": Node(0),
            "commandtable/schema": Node(json.dumps(schema), vector=True),
            **{f"userregs/{n}": Node(0, (0, 2**32 - 1)) for n in range(16)},
        }
        for side in (0, 1):
            own[f"outputs/{side}/hold"] = switch
            own[f"outputs/{side}/modulation/mode"] = Node(0, (0, 6))
            own[f"outputs/{side}/amplitude"] = Node(1.0, (-1, 1))
            for other in (0, 1):
                own[f"outputs/{side}/gains/{other}"] = Node(float(side == other), (-1, 1))
        nodes |= {f"awgs/{core}/{name}": node for name, node in own.items()}
    for n in range(2 * cores):
        nodes |= {
            f"sigouts/{n}/on": switch,
            f"sigouts/{n}/direct": switch,
            f"sigouts/{n}/busy": Node(0),
            f"sigouts/{n}/range": Node(1.0, (RANGES[0], RANGES[-1])),
            f"sigouts/{n}/offset": Node(0.0, (-1.25, 1.25)),
            f"sines/{n}/enables/0": switch,
            f"sines/{n}/enables/1": switch,
            f"triggers/out/{n}/source": Node(n, (0, 18)),
            f"triggers/out/{n}/delay": delay,
            f"sigouts/{n}/delay": delay,
            f"sigouts/{n}/filter": switch,
            f"sines/{n}/harmonic": Node(1, (1, 1023)),
            f"sines/{n}/phaseshift": Node(0.0, (-360, 360)),
        }
        if "PC" in installed:
            nodes[f"sigouts/{n}/precompensation/enable"] = switch
        if "MF" in installed:
            nodes[f"sines/{n}/oscselect"] = Node(4 * (n // 2), (0, oscillators - 1))
    nodes |= {f"oscs/{n}/freq": Node(10e6, (-1.2e9, 1.2e9)) for n in range(oscillators)}
    return nodes
