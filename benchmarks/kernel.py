"""`demodulate` against NumPy, against merely reading the records, and against a low-pass filter.

Run it on a quiet machine: python benchmarks/kernel.py
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial

import numba
import numpy as np
from _timing import (
    best_time,
    best_times,
    duration,
    heading,
    print_machine,
    rerun_with_fair_blas,
    row,
)
from numpy.typing import NDArray
from scipy import signal

from pdhqubit.signal import demodulate
from pdhqubit.signal._jit import claim, share, thread_count
from pdhqubit.signal._tones import oscillations, projection

RATE = 250e6
THREE_TONES = [20e6, 50e6, 80e6]
MANY_TONES = np.linspace(7e6, 118e6, 24).tolist()
FULL_SCALE = 2**15
SHAPES = {"one channel": (1, 20_000, 4_000), "pair": (2, 100_000, 500)}


def kernel(channels: NDArray, tones: list[float]) -> NDArray:
    return demodulate(tuple(channels) if len(channels) == 2 else channels[0], RATE, tones)


def matrix_for(channels: NDArray, tones: list[float]) -> NDArray:
    return projection(tones, RATE, channels.shape[2], len(channels) == 2)[0].T.copy()


def numpy_product(channels: NDArray, tones: list[float]) -> Callable[[], NDArray]:
    """The same fit as a float32 cast and a matrix product, with the matrix made beforehand."""
    matrix = matrix_for(channels, tones).astype(np.complex64)
    for_i, for_q = matrix.view(np.float32), (1j * matrix).view(np.float32)

    def run() -> NDArray:
        result = channels[0].astype(np.float32) @ for_i
        if len(channels) == 2:
            result += channels[1].astype(np.float32) @ for_q
        return result.view(np.complex64)

    return run


def reader(channels: NDArray, streams: int) -> Callable[[], None]:
    """Read every byte and do next to nothing with it, each thread from several places at once.

    One stream a core leaves much of the memory's bandwidth unused.
    """

    @numba.njit(nogil=True)
    def read(words: NDArray, claimed: NDArray, seen: NDArray) -> None:
        while True:
            task = claim(claimed, 1)
            if task >= len(words):
                return
            bits = 0
            for k in range(words.shape[2]):
                for stream in range(streams):
                    bits |= words[task, stream, k]
            seen[task] = bits

    words = channels.reshape(-1).view(np.int64).reshape(50, streams, -1)
    seen = np.empty(len(words), np.int64)
    return lambda: share(read, words, np.zeros(1, np.int64), seen, threads=thread_count())


def low_pass(channels: NDArray, tones: list[float]) -> NDArray:
    """The paper's lab's method: mix, Chebyshev II low-pass (order 5, 40 dB at 1 MHz), mean."""
    field = channels[0] + 1j * channels[1] if len(channels) == 2 else 2.0 * channels[0]
    sections = signal.cheby2(5, 40, 1e6, fs=RATE, output="sos")
    mixers = oscillations(tones, RATE, field.shape[1]).conj()
    return np.stack([signal.sosfilt(sections, field * mixer).mean(axis=1) for mixer in mixers], 1)


def error(channels: NDArray, tones: list[float]) -> float:
    """The largest difference from float64, as a fraction of full scale."""
    some = channels[:, :1000]
    field = some[0] + 1j * some[1] if len(some) == 2 else some[0]
    return np.abs(kernel(some, tones) - field @ matrix_for(some, tones)).max() / FULL_SCALE


def timing(seconds: float, channels: NDArray) -> str:
    return f"{duration(seconds)} {channels.nbytes / seconds / 1e9:6.2f} GB/s"


def against_numpy(channels: NDArray, tones: list[float], ours: float, target: float) -> None:
    theirs = best_time(numpy_product(channels, tones))
    note = f"{theirs / ours:.1f} times slower (target {target:g})"
    row("NumPy float32 cast and product", timing(theirs, channels), note, theirs / ours >= target)
    worst = error(channels, tones)
    row("error of full scale", f"{worst:.1e}", "(target 1e-4)", worst < 1e-4)
    time.sleep(0.5)  # OpenBLAS's threads spin for a while after a product


def three_tones(channels: NDArray) -> None:
    readers = [reader(channels, streams) for streams in (1, 2, 4, 8)]
    ours, *reads = best_times(partial(kernel, channels, THREE_TONES), *readers, repeats=60)
    row("demodulate", timing(ours, channels))
    target = 0.7 if len(channels) == 1 else 0.6
    note = f"demodulate reaches {reads[0] / ours:.0%} (target {target:.0%})"
    row("a plain read", timing(reads[0], channels), note, reads[0] / ours >= target)
    note = f"demodulate reaches {min(reads) / ours:.0%}"
    row("reading, best of 1 to 8 streams", timing(min(reads), channels), note)
    # A twentieth of the shots, since the method needs 24 times the records' memory.
    filtered = 20 * best_time(partial(low_pass, channels[:, ::20], THREE_TONES), repeats=3)
    note = f"{filtered / ours:.0f} times slower (1/20 of the shots, scaled)"
    row("mix, Chebyshev low-pass, mean", timing(filtered, channels), note)
    against_numpy(channels, THREE_TONES, ours, 10)


def many_tones(channels: NDArray) -> None:
    ours = best_time(partial(kernel, channels, MANY_TONES), repeats=10)
    row("demodulate", timing(ours, channels))
    against_numpy(channels, MANY_TONES, ours, 1)


def small_calls(codes: NDArray) -> None:
    for shots in (1000, 10_000):
        view = codes[:, : 4 * shots : 4, 50:450]
        views = (partial(kernel, each, THREE_TONES) for each in (view, view.copy()))
        strided, compact = best_times(*views, repeats=200)
        row(f"{shots:,} x 400", timing(strided, view), f"a compact copy takes {duration(compact)}")


def first_use() -> None:
    script = "from pdhqubit.signal._compilation import compile_kernels; compile_kernels()"
    with tempfile.TemporaryDirectory() as folder:
        for name in ("compiling every kernel of a run", "loading them from disk"):
            start = time.perf_counter()
            environment = os.environ | {"NUMBA_CACHE_DIR": folder}
            subprocess.run([sys.executable, "-c", script], env=environment, check=True)
            row(name, duration(time.perf_counter() - start))


def main() -> None:
    rerun_with_fair_blas()
    print_machine()
    print(f"NumPy {np.__version__}, numba {numba.__version__}, {thread_count()} threads")
    for name, shape in SHAPES.items():
        channels = np.random.default_rng(0).integers(-FULL_SCALE, FULL_SCALE, shape, np.int16)
        heading(f"{shape[1]:,} x {shape[2]:,} int16, {name}, 3 tones")
        three_tones(channels)
        heading("The same records, 24 tones")
        many_tones(channels)
    heading("A window of every fourth record of a pair, 3 tones, in the CPU's cache")
    small_calls(channels)
    heading("A new process, with its imports")
    first_use()


if __name__ == "__main__":
    main()
