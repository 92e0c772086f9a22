"""Synthetic traces and shots, and writers of the layouts that other software saves."""

import pathlib

import h5py
import numpy as np


def table(header, *columns):
    rows = [",".join(map(str, row)) for row in zip(*columns, strict=True)]
    return "\n".join([header] * bool(header) + rows) + "\n"


def noise(seed, shape):
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j]


def resonator(f, centre=6.2e9, width=6e5, dip=0.8, seed=1, level=1e-3):
    lines = 0.1 * np.exp(-2j * np.pi * f * 4e-8)
    return lines * (1 - dip / (1 + 2j * (f - centre) / width) + level * noise(seed, np.shape(f)))


def write_hdf5(path, arrays, attrs=None, **options):
    with h5py.File(path, "w", **options) as file:
        file.update(arrays)
        for name, own in (attrs or {}).items():
            file[name].attrs.update(own)


def write_quantify(path, settings, readings):
    """Each of the two is a list of (long name, unit, values)."""
    import xarray as xr

    def numbered(letter, columns):
        return {
            f"{letter}{k}": ("dim_0", values, {"name": "p", "long_name": name, "units": unit})
            for k, (name, unit, values) in enumerate(columns)
        }

    xr.Dataset(numbered("y", readings), numbered("x", settings)).to_netcdf(path, engine="h5netcdf")


def write_pycqed(path, settings, readings):
    attrs = {
        f"{kind}_{key}": [column[k].encode() or b" " for column in columns]
        for kind, columns in (("sweep_parameter", settings), ("value", readings))
        for k, key in enumerate(("names", "units"))
    }
    arrays = {"Experimental Data/Data": np.column_stack([c[2] for c in settings + readings])}
    write_hdf5(path, arrays | {"Instrument settings/frequency": 5e9}, {"Experimental Data": attrs})


def write_labber(path, channels, traces=None, logged=()):
    """Channels are (name, unit, values by inner and outer step); traces (values, start, step)."""
    columns = [
        (name, part)
        for name, _, values in channels
        for part in ((values.real, values.imag) if np.iscomplexobj(values) else (values,))
    ]

    def records(rows, count):
        return np.array(rows, [(f"f{k}", h5py.string_dtype()) for k in range(count)])

    arrays = {
        "Data/Data": np.stack([v for _, v in columns], 1) if columns else np.zeros((1, 0, 1)),
        "Data/Channel names": records([(name, "") for name, _ in columns], 2),
        "Channels": records([(name, "", "", unit) for name, unit, _ in channels], 4),
        "Log list": records([(name,) for name in [*logged, *(traces or {})]], 1),
    }
    attrs = {}
    for name, (values, start, step) in (traces or {}).items():
        key = f"Traces/{name}"
        arrays[key] = np.stack([values.T.real, values.T.imag], axis=1)
        arrays |= {f"{key}_N": [values.shape[1]], f"{key}_t0dt": np.column_stack([start, step])}
        attrs[key] = {"complex": True, "x, name": "Frequency", "x, unit": "Hz"}
    write_hdf5(path, arrays, attrs)


def write_matlab_73(path, arrays):
    """HDF5 after a header, with every matrix transposed and complex numbers as records."""
    stored = {name: np.atleast_2d(values).T for name, values in arrays.items()}
    for name, values in stored.items():
        if np.iscomplexobj(values):
            stored[name] = np.rec.fromarrays([values.real, values.imag], names="real,imag")
    attrs = {name: {"MATLAB_class": np.bytes_("double")} for name in stored}
    write_hdf5(path, stored, attrs, userblock_size=512)
    with pathlib.Path(path).open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
