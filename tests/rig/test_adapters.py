"""Our adapters, against the tests that a lab runs on its own."""

import pytest

import pdhqubit
from lab import STATION
from other_racks import with_qcodes_generators, with_synth
from pdhqubit.testing import DigitizerTests, GeneratorTests


@pytest.fixture(scope="class")
def station():
    with pdhqubit.open_station(STATION) as opened:
        yield opened


class TestSA220P(DigitizerTests):
    pass


class TestSGS100A(GeneratorTests):
    @pytest.fixture(autouse=True, params=["readout", "drive", "lo"])
    def each_role(self, request):
        self.role = request.param


@pytest.fixture(scope="class")
def qcodes_station(tmp_path_factory):
    folder = tmp_path_factory.mktemp("station")
    with with_qcodes_generators(folder) as path, pdhqubit.open_station(path) as opened:
        yield opened


class TestQcodesSGS100A(TestSGS100A):
    @pytest.fixture
    def station(self, qcodes_station):
        return qcodes_station


@pytest.fixture(scope="class")
def synth_station(tmp_path_factory):
    with pdhqubit.open_station(with_synth(tmp_path_factory.mktemp("station"))) as opened:
        yield opened


class TestAChannelAsTheLO(GeneratorTests):
    @pytest.fixture
    def station(self, synth_station):
        return synth_station
