"""How often a point waits for an instrument's answer."""

import time

import pdhqubit
from lab import CONFIG, STATION
from pdhqubit_twins._rack import Rack


def test_a_point_that_changes_nothing_sends_one_start_and_one_check_each(tmp_path, monkeypatch):
    trips = []
    monkeypatch.setattr(Rack, "round_trip", lambda _: trips.append(1))

    def count(blocks):
        with pdhqubit.open_station(STATION) as station:
            trips.clear()
            options = {"db": tmp_path / "a.db", "shots": 20 * blocks, "blocks": blocks}
            pdhqubit.run("single-shot", station, CONFIG, **options)
        return len(trips)

    assert count(12) - count(2) == 10 * (1 + 4)  # the AWG and three generators are checked


def test_the_twins_answer_after_their_latency():
    with pdhqubit.open_station(STATION, {"fridge.link_latency": "20 ms"}) as station:
        for read in (station.lo.frequency, station.awg.reference_status):
            began = time.perf_counter()
            read()
            assert time.perf_counter() - began >= 0.02
