"""Streams a run's acquisitions to its trace files."""

from dataclasses import asdict

import numpy as np

from pdhqubit.engine._plan import Plan
from pdhqubit.engine._tables import expected_requests
from pdhqubit.pulses import RECORD_LEAD
from pdhqubit.rig import Acquisition, Wiring, demodulation_for
from pdhqubit.storage import StoredRun, TraceWriter

_FILE_BYTES = 40_000  # HDF5's own structures


def trace_bytes(plan: Plan, wiring: Wiring, resumed: StoredRun | None) -> int:
    """The size of the traces that are still to be taken."""
    size = 0
    for request, points in expected_requests(plan, resumed.counts if resumed else None):
        demodulation = demodulation_for(request, wiring)
        record = 2 * len(wiring.digitizer_channels) * demodulation.record_size + 3 * 8
        shot = demodulation.records_per_shot * record + 8 * (len(request.label_names) + 1)
        size += points * (request.count * shot + _FILE_BYTES)
    return size


class TraceRecorder(TraceWriter):
    """The point recorder's `TraceSink`."""

    def add(self, section: str, index: int, batch: int, acquisition: Acquisition) -> None:
        demodulation, traces = acquisition.batch.demodulation, acquisition.traces
        if batch == 0:
            recipe = asdict(demodulation)
            recipe["image"] = [demodulation.image.real, demodulation.image.imag]
            if not demodulation.weights:  # the file is then just as version 0.1.0 wrote it
                del recipe["weights"]
            attributes = {
                "sample_rate": demodulation.sample_rate,
                "volts_per_code": traces.volts_per_code,
                "pulse_arrival": RECORD_LEAD,
                "recipe": recipe,
            }
            self.begin(section, index, attributes)
        arrays: dict[str, np.ndarray] = {f"channel{k}": c for k, c in enumerate(traces.codes, 1)}
        arrays |= {name: getattr(traces, name) for name in ("first_sample", "seconds", "fraction")}
        arrays |= {f"shots/{name}": values for name, values in acquisition.labels().items()}
        self.append(section, index, arrays | {"shots/time": acquisition.time})
