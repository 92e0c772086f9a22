"""A run as netCDF or CSV. Complex values become `_i` and `_q`, which any program can read."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5netcdf
import numpy as np
import xarray as xr

from pdhqubit._files import replacing
from pdhqubit.storage._layout import FORMAT_VERSION
from pdhqubit.storage._reader import StoredRun


def write_netcdf(run: StoredRun, path: Path, attributes: Mapping[str, Any]) -> None:
    """The first summary is the root and its shots the group `shots`; other sections are groups."""
    with replacing(path) as draft:
        for section in run.sections:
            group = "" if section == run.sections[0] else section
            summary = gridded(_real(run.summary(section)))
            if not group:
                summary.attrs = _attributes(run, attributes)
            summary.to_netcdf(draft, "a" if group else "w", group=group or None, engine="h5netcdf")
            if run.count(section):
                with h5netcdf.File(draft, "a") as file:
                    _write_shots(run, section, file.create_group(f"{group}/shots"))


def write_csv(run: StoredRun, path: Path, section: str | None, shots: bool) -> None:
    """A row for each point, or for each shot."""
    summary = run.summary(section)
    with replacing(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        if not shots:
            table = _real(summary).to_dataframe()
            axes = list(summary.coords)
            table[axes + [name for name in table if name not in axes]].to_csv(file, index=False)
            return
        for index, point in enumerate(run.each_point(section)):
            table = _real(point).to_dataframe().reset_index()
            for position, (name, axis) in enumerate(summary.coords.items()):
                table.insert(position, str(name), axis.values[index])
            table.to_csv(file, index=False, header=index == 0)


def _real(data: xr.Dataset) -> xr.Dataset:
    parts = xr.Dataset(coords=data.coords)
    for name, values in data.items():
        if np.iscomplexobj(values):
            for letter, part in (("I", values.real), ("Q", values.imag)):
                label = f"{values.long_name}, {letter}"
                parts[f"{name}_{letter.lower()}"] = part.assign_attrs(values.attrs, long_name=label)
        else:
            parts[name] = values
    return parts


def gridded(summary: xr.Dataset) -> xr.Dataset:
    """On the sweep's axes, with NaN where the run did not get to."""
    axes = list(summary.coords)
    if len(axes) == 1:
        return summary.swap_dims(index=axes[0])
    if not axes or not summary.sizes["index"]:
        return summary
    grid = summary.set_index(index=axes).unstack("index")
    return grid.assign_coords({axis: grid[axis].assign_attrs(summary[axis].attrs) for axis in axes})


def _write_shots(run: StoredRun, section: str, group: h5netcdf.Group) -> None:
    summary = run.summary(section)
    # The last, since a resumed run's first points may be in an older format.
    last = _real(run.shots(run.count(section) - 1, section))
    group.dimensions = {"index": run.count(section), "shot": last.sizes["shot"]}
    # Not under the axes' own names, which in the parent group are dimensions.
    for name, axis in summary.coords.items():
        group.create_variable(f"at_{name}", ("index",), data=axis.values).attrs.update(axis.attrs)
    for name, values in last.items():
        variable = group.create_variable(name, ("index", "shot"), values.dtype)
        variable.attrs.update(values.attrs, coordinates=" ".join(f"at_{a}" for a in summary.coords))
    for index, point in enumerate(run.each_point(section)):
        for name, values in _real(point).items():
            group[name][index] = values.values


def _attributes(run: StoredRun, more: Mapping[str, Any]) -> dict[str, Any]:
    nested = {key: run.record[key] for key in ("settings", "config", "wiring", "versions")}
    return {
        "format_version": FORMAT_VERSION,
        "experiment": run.experiment,
        "run_id": run.run_id,
        "guid": run.guid,
        "status": run.status,
        "simulated": int(run.simulated),
        "seed": run.record["seed"],
        **({} if run.continued_as is None else {"continued_as": run.continued_as}),
    } | {key: json.dumps(value) for key, value in (nested | dict(more)).items()}
