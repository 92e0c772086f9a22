"""Threads, other CPUs and the disk cache."""

import os
import subprocess
import sys
import textwrap

import numba
import numpy as np
import pytest
from numba.core import caching
from numba.core.registry import cpu_target

from pdhqubit.signal import _compilation, _jit, demodulate, scissors_phase


def python(script, **environment):
    done = subprocess.run(
        [sys.executable, "-W", "error", "-c", textwrap.dedent(script)],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.split()


def test_numba_is_not_imported_before_a_kernel_runs():
    script = """
        import sys
        from pdhqubit.signal import _compilation, _tones
        _tones.check_tones([50e6], 250e6, 100, paired=True)
        print("numba" in sys.modules)
    """
    assert python(script) == ["False"]


def test_results_depend_on_neither_thread_count_nor_neighbours(monkeypatch):
    records = np.random.default_rng(0).integers(-(2**15), 2**15, (70_001, 100), np.int16)
    results = []
    for threads in (1, 2, 5):
        monkeypatch.setattr(_jit, "thread_count", lambda threads=threads: threads)
        tones = demodulate(records, 250e6, [20e6, 50e6, 80e6])
        results.append(tones.tobytes() + scissors_phase(*tones.T).tobytes())
    assert results[0] == results[1] == results[2]
    assert demodulate(records[33:34], 250e6, [20e6, 50e6, 80e6]).tobytes() == tones[33].tobytes()


def test_a_new_process_finds_the_cache_and_may_call_from_many_threads_under_workqueue():
    _compilation.compile_kernels()
    script = """
        import atexit
        from concurrent.futures import ThreadPoolExecutor
        import numba, numpy as np
        from numba.core import event
        from pdhqubit.signal import _compilation, _jit, demodulate

        with event.install_recorder("numba:compile") as compilations:
            _compilation.compile_kernels()
        print(not compilations.buffer)
        numba.set_num_threads(3)
        records = np.random.default_rng(0).integers(-999, 999, (8000, 400), np.int16)
        run = lambda _: demodulate(records, 250e6, [20e6, 50e6, 80e6]).tobytes()
        with ThreadPoolExecutor(6) as pool:
            results = set(pool.map(run, range(60)))
        print(len(results), numba.threading_layer(), _jit.thread_count())
        atexit.register(lambda: print(run(0) in results))
    """
    output = python(script, NUMBA_THREADING_LAYER="workqueue", NUMBA_NUM_THREADS="4")
    assert output == ["True", "1", "workqueue", "3", "True"]


def test_a_cpu_with_no_vector_extensions_beyond_its_baseline():
    script = """
        import numpy as np
        from pdhqubit.signal import _project, _tones, demodulate

        tones, errors = [20e6, 50e6, 80e6, 95e6], []
        for samples in (9, 437, 2100):
            matrix = _tones.projection(tones, 250e6, samples, True)[0]
            i, q = (np.where(x > 0, 32767, -32768) for x in (matrix.real, -matrix.imag))
            fitted = demodulate((i.astype(np.int16), q.astype(np.int16)), 250e6, tones)
            errors.append(np.abs(fitted - (i + 1j * q) @ matrix.T).max() / 2**15)
        print(_project.VECTOR_BYTES, max(errors))
    """
    width, error = python(script, NUMBA_CPU_NAME="generic")
    assert width == "16"
    assert float(error) < 1e-4


def _mark(out):
    out[0] = 7


@pytest.fixture
def new_kernel(monkeypatch, tmp_path):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return lambda: _jit.Kernel(_mark, "mark", numba.float64[::1])


def works(kernel):
    out = np.zeros(1)
    kernel.compiled(out)
    return out[0] == 7


def is_cached(kernel):
    try:
        cache = caching.FunctionCache(kernel._function)
        return cache.load_overload(kernel._arguments, cpu_target.target_context) is not None
    except _jit._CACHE_FAULTS:
        return False


def test_a_damaged_cache_is_rebuilt(new_kernel, tmp_path):
    assert not is_cached(new_kernel())
    assert works(new_kernel())
    assert is_cached(new_kernel())
    for suffix in ("nbi", "nbc"):
        next(tmp_path.rglob(f"*.{suffix}")).write_bytes(b"")
        assert not is_cached(new_kernel())
        assert works(new_kernel())
        assert works(new_kernel())
        assert is_cached(new_kernel())


def test_kernels_run_where_no_folder_can_be_written(new_kernel, monkeypatch, tmp_path):
    def refuse(self):
        raise PermissionError

    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", refuse)
    assert not is_cached(new_kernel())
    assert works(new_kernel())
    assert not list(tmp_path.iterdir())
