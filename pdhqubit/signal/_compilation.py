"""First-time compilation, for a command line that wants to announce it."""

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from pdhqubit.signal._jit import Kernel


def is_compiled() -> bool:
    """Whether the kernels of a measurement are in memory or on disk. Compiles nothing."""
    return all(kernel.is_compiled() for kernel in _kernels())


def compile_kernels() -> None:
    """Compile or load them now, rather than in the middle of a run."""
    for kernel in _kernels():
        kernel.compiled  # noqa: B018


def _kernels() -> list["Kernel"]:
    from pdhqubit.signal import _packing, _products, _project

    kernels = [_project.KERNELS[np.int16, np.float32], _products.PDH, _products.SCISSORS]
    if _packing.INTEGERS_ARE_FASTER:
        kernels += [_project.KERNELS[np.int16, np.int16], _packing.ROUNDING]
    return kernels
