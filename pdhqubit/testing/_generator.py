"""The tests that a generator's adapter must pass."""

from dataclasses import replace

import pytest

from pdhqubit.config import Mixers
from pdhqubit.rig import Generator, GeneratorSetup, Roles, is_on, switch_value, validate_plan
from pdhqubit.testing._rig import RigTests


class GeneratorTests(RigTests):
    """Subclass it under a name that starts with `Test`, and give it a `station` fixture.

    Attributes:
        role: "readout", "drive" or "lo".
        frequency: Of the test tone, in Hz. The readout line must pass it.
        power: Of the test tone, in dBm at the fridge's input.
    """

    role = "lo"

    @pytest.fixture
    def generator(self, roles: Roles) -> Generator:
        """The adapter under test, with RF off."""
        roles.awg.stop()
        adapter: Generator = getattr(roles, self.role)
        adapter.switch_off()
        return adapter

    @pytest.fixture
    def wanted(self, roles: Roles) -> GeneratorSetup:
        """A setup that is within the limits."""
        if self.role == "lo":
            return GeneratorSetup(self.frequency, roles.wiring.lo_power, False, gated=False)
        levels = validate_plan(roles, [self.tone_request()])
        return GeneratorSetup(self.frequency, getattr(levels, self.role), corrections=Mixers())

    def test_it_describes_itself(self, generator: Generator) -> None:
        assert isinstance(generator, Generator)
        assert generator.identify()
        assert generator.reference() in ("internal", "external", None)
        assert generator.lock_problem() is None
        assert isinstance(generator.warnings(), list)

    def test_a_setup_reaches_the_instrument_and_leaves_rf_off(
        self, generator: Generator, wanted: GeneratorSetup
    ) -> None:
        for setup in (replace(wanted, frequency=wanted.frequency + 1e6), wanted):
            generator.configure(setup)
            assert generator.frequency.get() == pytest.approx(setup.frequency, abs=1)
        if generator.power is not None:
            assert generator.power.get() == pytest.approx(wanted.power, abs=0.1)
        assert not is_on(generator.output.get())
        generator.check()

    def test_the_same_setup_does_not_retune(
        self, generator: Generator, wanted: GeneratorSetup, monkeypatch: pytest.MonkeyPatch
    ) -> None:
        generator.configure(wanted)
        retunes: list[float] = []
        with monkeypatch.context() as patch:
            patch.setattr(generator.frequency, "set", retunes.append)
            generator.configure(wanted)
        assert not retunes

    def test_it_switches(self, generator: Generator, wanted: GeneratorSetup) -> None:
        generator.configure(wanted)
        for _ in range(2):
            generator.switch_on()
            assert is_on(generator.output.get())
            generator.switch_off()
            assert not is_on(generator.output.get())

    def test_switching_off_trusts_no_cache(
        self, generator: Generator, wanted: GeneratorSetup
    ) -> None:
        generator.configure(wanted)
        output = generator.output
        output.set(switch_value(output, True))
        output.cache.set(switch_value(output, False))  # as if someone had used the front panel
        generator.switch_off()
        assert not is_on(output.get())

    @pytest.mark.parametrize("reconnect", [False, True])
    def test_a_lost_setting_is_sent_again_after_recovery(
        self, generator: Generator, wanted: GeneratorSetup, reconnect: bool
    ) -> None:
        generator.configure(wanted)
        generator.frequency.set(wanted.frequency + 5e6)
        generator.recover(reconnect)
        generator.configure(wanted)
        assert generator.frequency.get() == pytest.approx(wanted.frequency, abs=1)

    def test_the_reference_is_put_back(self, generator: Generator, wanted: GeneratorSetup) -> None:
        found = generator.reference()
        generator.configure(wanted)
        assert generator.reference() == found
        if self.role == "readout":
            generator.configure(replace(wanted, free_running=True))
            assert generator.reference() == "internal"
        generator.restore()
        assert generator.reference() == found
        assert not is_on(generator.output.get())
