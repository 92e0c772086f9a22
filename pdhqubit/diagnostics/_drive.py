"""The drive never reaches the digitizer, so only a qubit that responds can vouch for it."""

import numpy as np

from pdhqubit.analysis import readout_signals
from pdhqubit.diagnostics._bench import Bench
from pdhqubit.diagnostics._verdict import Verdict, failed, ok, skipped
from pdhqubit.pulses import Request
from pdhqubit.rig import Changes

_RESPONDS = 5.0  # standard errors


def drive_line(bench: Bench) -> Verdict:
    name = bench.setup.qubit_name
    generator = bench.roles.drive
    i, q = _responses(bench, bench.by_quadrature)
    if max(i, q) > _RESPONDS and abs(i - q) < _RESPONDS + 0.25 * max(i, q):
        return ok(f"{name} responds to the config's pi pulse, through I and through Q")
    if max(i, q) > _RESPONDS:
        dead = "I" if i < q else "Q"
        output = bench.connector(f"drive_{dead.lower()}")
        return failed(
            f"{name} does not respond through {dead}. Check the cable from {output} to "
            f"the {dead} input of {generator.name}."
        )
    ungated = min(_responses(bench, bench.as_usual, {"drive": {"gated": False}}))
    # Twice the threshold: a faint response may well pass it at the second try alone.
    if ungated > 2 * _RESPONDS:
        return failed(
            f"{name} responds only with the gate held open. Check the cable from "
            f"{bench.connector('drive_gate')} to the TRIG input of {generator.name}."
        )
    return skipped(
        f"{name} does not respond to the config's pi pulse, as is usual before tune-up",
        f"The drive line is unproven. If tune-up finds no qubit, check the RF cable from "
        f"{generator.name} to the fridge, then its cables from the AWG.",
    )


def _responses(bench: Bench, request: Request, changes: Changes | None = None) -> list[float]:
    """How far each of the two pulses moves the PDH signal, in standard errors."""
    shots = bench.take(request, changes).shots()
    idle, *driven = readout_signals(shots)["pdh"].reshape(-1, 3).T
    errors = [np.sqrt((idle.var() + shots.var()) / (2 * len(idle))) for shots in driven]
    return [
        abs(shots.mean() - idle.mean()) / error if error else 0.0
        for shots, error in zip(driven, errors, strict=True)
    ]
