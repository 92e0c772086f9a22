"""The two self-referenced signals of three tones."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pdhqubit._errors import InputError
from pdhqubit.signal._tones import as_numbers

TONES = ("lower", "carrier", "upper")


def pdh_signal(lower: ArrayLike, carrier: ArrayLike, upper: ArrayLike) -> Any:
    """The PDH signal `eps_I + i eps_Q = carrier conj(upper) + lower conj(carrier)`.

    A phase common to the three complex tones leaves it unchanged. The tones broadcast
    against each other, and xarray objects keep their labels.
    """
    from pdhqubit.signal._products import pdh_signals

    return _broadcast(pdh_signals, complex, lower, carrier, upper)


def scissors_phase(lower: ArrayLike, carrier: ArrayLike, upper: ArrayLike) -> Any:
    """The scissors phase `2 arg(carrier) - arg(lower) - arg(upper)`, in radians in [0, 2 pi).

    Neither a common phase nor a delay changes it. The tones broadcast against each other, and
    xarray objects keep their labels.
    """
    from pdhqubit.signal._products import scissors_phases

    return _broadcast(scissors_phases, float, lower, carrier, upper)


def _broadcast(kernel: Callable[..., None], result: type, *tones: Any) -> Any:
    xarray = sys.modules.get("xarray")  # if it is not loaded, no tone can be labelled
    if xarray and any(type(tone).__module__.startswith("xarray.") for tone in tones):
        return xarray.apply_ufunc(
            lambda *arrays: _broadcast(kernel, result, *arrays),
            *tones,
            join="exact",
            keep_attrs=False,
            dask="parallelized",
            output_dtypes=[result],
        )
    names = ("lower", "carrier", "upper")
    arrays = [as_numbers(tone, name) for tone, name in zip(tones, names, strict=True)]
    try:
        shape = np.broadcast_shapes(*(array.shape for array in arrays))
    except ValueError:
        shapes = ", ".join(str(array.shape) for array in arrays)
        raise InputError(
            f"lower, carrier and upper have shapes {shapes}; give shapes that broadcast."
        ) from None
    flat = [np.broadcast_to(a.astype(complex, copy=False), shape).reshape(-1) for a in arrays]
    out: np.ndarray = np.empty(shape, result)
    kernel(*flat, out.reshape(-1))
    return out[()]
