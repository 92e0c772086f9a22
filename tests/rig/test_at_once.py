"""Calls to several instruments that overlap."""

import time
from types import SimpleNamespace

import pytest

from pdhqubit import RunError
from pdhqubit.rig import _at_once
from pdhqubit.rig._faults import Fault

ADAPTER = SimpleNamespace(name="generator", any_thread=True)


def raising(error):
    def step():
        raise error

    return ADAPTER, step


@pytest.mark.parametrize("worse", [Fault("lost", keeps_phase=False), RunError("refused")])
def test_the_worst_error_is_raised(worse):
    with pytest.raises(RunError) as caught:
        _at_once.at_once([raising(Fault("slow", keeps_phase=True)), raising(worse)])
    assert caught.value is worse


def test_ctrl_c_waits_for_a_command_that_is_under_way(monkeypatch):
    ended, wait = [], _at_once.wait

    def interrupted(futures):
        monkeypatch.setattr(_at_once, "wait", wait)
        raise KeyboardInterrupt

    monkeypatch.setattr(_at_once, "wait", interrupted)
    slow = (ADAPTER, lambda: ended.append(time.sleep(0.3)))
    with pytest.raises(KeyboardInterrupt):
        _at_once.at_once([(ADAPTER, lambda: None), slow])
    assert ended


def test_the_steps_are_taken_when_no_thread_can_start(monkeypatch):
    pool, taken = _at_once.ThreadPoolExecutor(1), []
    pool.shutdown()
    monkeypatch.setattr(_at_once, "_pool", lambda process: pool)
    _at_once.at_once([(ADAPTER, lambda k=k: taken.append(k)) for k in range(3)])
    assert taken == [0, 1, 2]
