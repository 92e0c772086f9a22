"""Streams a run's acquisitions to its trace files."""

from dataclasses import asdict, replace

import numpy as np

from pdhqubit.experiments._core._plan import Plan
from pdhqubit.rig._acquirer import Acquisition
from pdhqubit.rig._recipe import recipe_for
from pdhqubit.rig._sequence import RECORD_LEAD
from pdhqubit.rig._wiring import Wiring
from pdhqubit.storage._reader import StoredRun
from pdhqubit.storage._traces import TraceWriter

_FILE_BYTES = 40_000  # HDF5's own structures


def trace_bytes(plan: Plan, wiring: Wiring, resumed: StoredRun | None) -> int:
    """The size of the traces that are still to be taken."""
    if resumed is not None:
        plan = replace(plan, points=plan.split(resumed.counts)[1])
    size = 0
    for point in plan.every_point():
        request, recipe = point.request, recipe_for(point.request, wiring)
        record = 2 * len(wiring.digitizer_channels) * recipe.record_size + 3 * 8
        shot = recipe.records_per_shot * record + 8 * (len(request.label_names) + 1)
        size += request.count * shot + _FILE_BYTES
    return size


class TraceKeeper(TraceWriter):
    """The keeper's `TraceSink`."""

    def add(self, section: str, index: int, batch: int, acquisition: Acquisition) -> None:
        request, recipe = acquisition.batch.request, acquisition.batch.recipe
        traces = acquisition.traces
        if batch == 0:
            attributes = {
                "sample_rate": recipe.sample_rate,
                "volts_per_code": traces.volts_per_code,
                "pulse_arrival": RECORD_LEAD,
                "recipe": asdict(recipe) | {"image": [recipe.image.real, recipe.image.imag]},
            }
            self.begin(section, index, attributes)
        arrays: dict[str, np.ndarray] = {f"channel{k}": c for k, c in enumerate(traces.codes, 1)}
        arrays |= {name: getattr(traces, name) for name in ("first_sample", "seconds", "fraction")}
        labels = np.array([[value for _, value in shot.labels] for shot in request.shots], float)
        for column, name in enumerate(request.label_names):
            arrays[f"shots/{name}"] = np.tile(labels[:, column], request.repeats)
        self.append(arrays | {"shots/time": acquisition.time})
