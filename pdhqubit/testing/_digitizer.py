"""The tests that a digitizer's adapter must pass."""

from dataclasses import replace

import numpy as np
import pytest

from pdhqubit.rig import (
    Digitizer,
    DigitizerSetup,
    Fault,
    RequestError,
    Roles,
    translated_errors,
    validate_plan,
)
from pdhqubit.testing._rig import RigTests


class DigitizerTests(RigTests):
    """Subclass it under a name that starts with `Test`, and give it a `station` fixture.

    The station must be a heterodyne one, with a time of flight under 3.5 µs.

    Attributes:
        frequency: Of the test tone, in Hz. The readout line must pass it.
        power: Of the test tone, in dBm at the fridge's input.
    """

    def test_it_describes_itself(self, roles: Roles) -> None:
        card = roles.digitizer
        assert isinstance(card, Digitizer)
        assert card.identify()
        assert card.reference() in ("internal", "external", None)
        assert isinstance(card.warnings(), list)
        assert card.max_records(1000) >= card.max_records(100_000) >= 1

    def test_stopping_an_idle_card_is_harmless(self, roles: Roles) -> None:
        roles.digitizer.abort()
        roles.digitizer.abort()
        roles.digitizer.check()

    @pytest.mark.parametrize("record_end", [5e-6, 5.436e-6])
    def test_records_have_the_size_and_the_scale_asked_for(
        self, roles: Roles, record_end: float
    ) -> None:
        taken = self.take(self.acquirer(roles), self.tone_request(record_end=record_end))
        traces, demodulation = taken.traces, taken.batch.demodulation
        assert len(traces.codes) == len(roles.wiring.digitizer_channels)
        for codes in traces.codes:
            assert codes.dtype == np.int16
            assert codes.shape == (taken.batch.records, demodulation.record_size)
            assert abs(codes.mean()) < 2**13, "zero volts must be the code 0"
        assert 2**16 * traces.volts_per_code == pytest.approx(roles.wiring.digitizer_range, 0.01)
        late = (traces.first_sample - demodulation.trigger_delay) * demodulation.sample_rate
        assert np.abs(late).max() < 2

    def test_the_tone_comes_back_at_its_frequency_with_one_phase(self, roles: Roles) -> None:
        tone = self.take(self.acquirer(roles), self.tone_request()).shots()["tone0"].values
        assert abs(tone.mean()) > 8 * tone.std() / np.sqrt(len(tone))

    def test_later_acquisitions_leave_earlier_records_alone(self, roles: Roles) -> None:
        acquirer = self.acquirer(roles)
        first = self.take(acquirer, self.tone_request()).traces.codes
        kept = [codes.copy() for codes in first]
        for _ in range(3):
            later = self.take(acquirer, self.tone_request()).traces.codes
        np.testing.assert_array_equal(first, kept)
        assert not np.array_equal(later, kept)

    def test_time_stamps_run_on_if_it_has_them(self, roles: Roles) -> None:
        acquirer = self.acquirer(roles)
        times = [self.take(acquirer, self.tone_request()).time for _ in range(2)]
        assert np.all(np.diff(np.concatenate(times)) > 0)
        assert (acquirer.phase_jumps == 0) == roles.digitizer.capabilities.time_stamps

    def test_it_takes_the_closest_triggers_that_its_capabilities_allow(self, roles: Roles) -> None:
        for gap in np.arange(5e-6, 25e-6, 20e-9).tolist():
            request = self.tone_request(starts=(0.0, gap))
            try:
                validate_plan(roles, [request])
            except RequestError:
                continue
            break
        assert len(self.take(self.acquirer(roles), request).time) == request.repeats

    def test_missing_triggers_are_a_fault_that_passes(self, roles: Roles) -> None:
        wiring, card = roles.wiring, roles.digitizer
        channels = tuple(sorted(wiring.digitizer_channels))
        roles.awg.stop()
        card.arm(
            DigitizerSetup(
                wiring.sample_rate,
                1000,
                10,
                0.0,
                wiring.trigger_level,
                channels,
                wiring.digitizer_range,
            )
        )
        with pytest.raises(Fault, match="trigger"), translated_errors():
            card.fetch(0.2)
        card.recover(reconnect=True)
        request = replace(self.tone_request(), repeats=7)
        assert len(self.take(self.acquirer(roles), request).time) == 7
