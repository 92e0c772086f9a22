"""How often a point waits for an instrument's answer."""

import time

import pytest

import pdhqubit
from lab import CONFIG, STATION
from pdhqubit_twins._rack import Rack


@pytest.mark.parametrize(
    ("experiment", "settings", "retunes"),
    [
        ("single-shot", lambda n: {"shots": 20 * n, "blocks": n}, 0),
        ("single-shot", lambda n: {"shots": 20 * n, "blocks": n, "condition": "timing"}, 0),
        ("error-signal", lambda n: {"shots": 20, "points": n}, 2),
    ],
    ids=["nothing changes", "a new table", "a retune"],
)
def test_a_point_sends_one_start_and_one_check_each(
    tmp_path, monkeypatch, experiment, settings, retunes
):
    trips = []
    monkeypatch.setattr(Rack, "round_trip", lambda _: trips.append(1))

    def count(points):
        with pdhqubit.open_station(STATION) as station:
            trips.clear()
            pdhqubit.run(experiment, station, CONFIG, db=tmp_path / "a.db", **settings(points))
        return len(trips)

    assert count(21) - count(11) == 10 * (retunes + 1 + 4)  # the AWG and three generators


def test_the_twins_answer_after_their_latency():
    with pdhqubit.open_station(STATION, {"fridge.link_latency": "20 ms"}) as station:
        for read in (station.lo.frequency, station.awg.reference_status):
            began = time.perf_counter()
            read()
            assert time.perf_counter() - began >= 0.02
