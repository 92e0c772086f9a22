"""Getting the kernels ready before they are needed."""

import numpy as np


def compile_kernels() -> None:
    """Compile or load those of a measurement now, rather than in the middle of a run."""
    from pdhqubit.signal import _packing, _products, _project

    kernels = [_project.KERNELS[np.int16, np.float32], _products.PDH, _products.SCISSORS]
    if _packing.INTEGERS_ARE_FASTER:
        kernels += [_project.KERNELS[np.int16, np.int16], _packing.ROUNDING]
    for kernel in kernels:
        kernel.compiled  # noqa: B018
