"""Work that is shared between threads is all done, in order where it must be."""

import threading
import time

import pytest

from pdhqubit_drivers._threads import for_each
from pdhqubit_twins import _background
from pdhqubit_twins._background import Background


def test_tasks_keep_their_order_and_each_caller_gets_its_own_outcome():
    background, done = Background(), []

    def slow():
        time.sleep(0.05)
        done.append("slow")
        raise ValueError("from the first")

    first, second = background.begin(slow), background.begin(lambda: done.append("quick") or 2)
    assert (second(), done) == (2, ["slow", "quick"])
    with pytest.raises(ValueError, match="from the first"):
        first()


def test_with_no_thread_to_be_had_the_task_is_done_once_when_it_is_asked_for(monkeypatch):
    monkeypatch.setattr(_background, "start", lambda work: None)
    calls = []
    outcome = Background().begin(lambda: calls.append(1) or len(calls))
    assert (outcome(), outcome()) == (1, 1)


def test_each_item_is_taken_once():
    taken = []
    for_each(taken.append, range(1000), threads=3)
    assert sorted(taken) == list(range(1000))


@pytest.mark.parametrize("caller_fails", [True, False])
def test_an_error_is_raised_only_when_no_thread_still_writes(caller_fails):
    both, ended, caller = threading.Barrier(2, timeout=30), [], threading.current_thread()

    def work(_):
        both.wait()
        if (threading.current_thread() is caller) == caller_fails:
            raise ValueError("failed")
        time.sleep(0.05)
        ended.append(True)

    with pytest.raises(ValueError, match="failed"):
        for_each(work, range(2), threads=2)
    assert ended
