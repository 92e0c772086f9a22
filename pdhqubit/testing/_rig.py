"""What the tests of all roles share: the rig under test, and a weak pulse to record."""

from collections.abc import Iterator
from typing import Any

import pytest

from pdhqubit.pulses import Pulse, Record, Request, Shot, Tone, Window
from pdhqubit.rig import Acquirer, Acquisition, Roles, holding_rack, validate_plan


class RigTests:
    """Needs a pytest fixture `station`: an open station whose rig has the adapter under test.

    The tests switch RF on, within the station's limits. The rack is left safe after each one.

    Attributes:
        frequency: Of the test tone, in Hz. The readout line must pass it.
        power: Of the test tone, in dBm at the fridge's input.
    """

    frequency = 6.8e9
    power = -35.0

    @pytest.fixture
    def roles(self, station: Any) -> Iterator[Roles]:
        """The rig, with new adapters."""
        with holding_rack(station, "the adapter's tests"):
            roles = Roles(station.components)
            self._acquirers: list[Acquirer] = []
            self.acquirer(roles)
            try:
                yield roles
            finally:
                problems = [text for each in self._acquirers[::-1] for text in each.make_safe()]
        assert not problems

    def acquirer(self, roles: Roles) -> Acquirer:
        """One that is cleared for the test tone on the rig of `roles`."""
        levels = validate_plan(roles, [self.tone_request()])
        self._acquirers.append(Acquirer(roles, levels, roles.clock.now()))
        return self._acquirers[-1]

    def tone_request(self, starts: tuple[float, ...] = (0.0,), record_end: float = 5e-6) -> Request:
        """Forty shots of the test tone, recorded from each of `starts` until `record_end`, in s."""
        tone = Tone(self.frequency, self.power)
        pulses = tuple(Pulse(start, record_end, (tone,)) for start in starts)
        records = tuple(Record(t, ((f"tone{k}", tone.frequency),)) for k, t in enumerate(starts))
        window = Window(start=3.5e-6, length=1e-6, record_end=record_end, time_of_flight=0.0)
        return Request((Shot(pulses, records),), 40, 50e-6, window, tone.frequency - 10e6)

    @staticmethod
    def take(acquirer: Acquirer, request: Request) -> Acquisition:
        """One acquisition of `request`, as `acquirer` takes it in a run."""
        batch = acquirer.prepare(request, unforeseen=True)[0]
        acquirer.start(batch)
        return acquirer.fetch(batch)
