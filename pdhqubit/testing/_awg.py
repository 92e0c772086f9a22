"""The tests that an AWG's adapter must pass."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.typing import NDArray

from pdhqubit._errors import InputError
from pdhqubit.pulses import Pulse, Request, Shot, Tone
from pdhqubit.rig import AWG, Acquisition, Roles
from pdhqubit.testing._rig import RigTests

_REPEATS = 400  # for a tone's mean to a few per cent


class AWGTests(RigTests):
    """Subclass it under a name that starts with `Test`, and give it a `station` fixture.

    The station must be a heterodyne one, with a time of flight under 3.5 µs. The digitizer sees
    only the readout line, so try the drive's phases with the `ramsey` experiment.

    Attributes:
        frequency: Of the test tone, in Hz. The readout line must pass it.
        power: Of the test tone, in dBm at the fridge's input.
    """

    def test_it_describes_itself(self, roles: Roles) -> None:
        assert isinstance(roles.awg, AWG)
        can = roles.awg.capabilities
        assert can.sample_rate > 0
        lines = {f"{line}_{part}" for line in ("drive", "readout") for part in ("i", "q", "gate")}
        assert set(can.connectors) == lines | {"trigger"}

    def test_making_it_safe_is_harmless_at_any_time(self, roles: Roles) -> None:
        for step in 2 * (roles.awg.stop, roles.awg.switch_off, roles.awg.restore):
            step()
        roles.awg.check()

    def test_it_refuses_a_shot_longer_than_its_period(self, roles: Roles) -> None:
        usual = self.tone_request()
        with pytest.raises(InputError):
            roles.awg.validate(self._shots(usual, self._shot(start=usual.period)))

    @pytest.mark.parametrize("share", [1.0, 1.1, 4.0])
    def test_what_passes_its_check_can_be_loaded(self, roles: Roles, share: float) -> None:
        usual, count = self.tone_request(), round(share * roles.awg.capabilities.max_pulses)
        request = self._shots(usual, replace(usual.shots[0], drive=self._train(count)))
        request = replace(request, period=usual.period + count * 2e-6)
        try:
            roles.awg.validate(request)
        except InputError:
            assert share > 1, "it must hold as many pulses as its capabilities say"
            return
        roles.readout.switch_off()
        roles.drive.switch_off()
        program = roles.awg.prepare(request, self.power, self.power)
        roles.awg.set_up()
        roles.awg.load(program, 1)
        roles.awg.finish()

    def test_amplitudes_phases_and_envelopes_reach_the_line(self, roles: Roles) -> None:
        shots = (
            self._shot(),
            self._shot(gain=-6.0),
            self._shot(phase=2.0),
            self._shot(shape=(0.5j, 0.5j)),
            self._shot(start=1.2345e-6),
        )
        request = self._shots(self.tone_request(), *shots)
        tones = _mean_tones(self.take(self.acquirer(roles), request))
        wanted = [1, 10**-0.3, np.exp(2j), 0.5j, 1]
        assert tones / tones[0] == pytest.approx(wanted, abs=0.2)

    def test_every_record_is_triggered_in_its_turn(self, roles: Roles) -> None:
        early, late = (self.tone_request(starts=(0.0, second)) for second in (10e-6, 31.0007e-6))
        acquirer = self.acquirer(roles)
        for repeats in (1, 7):
            request = replace(early, shots=early.shots + late.shots, repeats=repeats)
            time = self.take(acquirer, request).time
            assert np.diff(time) == pytest.approx([request.period] * (2 * repeats - 1), abs=20e-9)

    def test_a_held_gate_lets_nothing_pass(self, roles: Roles) -> None:
        acquirer, sizes = self.acquirer(roles), []
        request = self._shots(self.tone_request(), self._shot())
        for shut in (True, False):
            roles.awg.hold_gate(shut)
            sizes.append(abs(_mean_tones(self.take(acquirer, request))[0]))
        assert sizes[0] < 0.2 * sizes[1]

    @pytest.mark.parametrize("reconnect", [False, True])
    def test_it_plays_again_after_recovery(self, roles: Roles, reconnect: bool) -> None:
        acquirer, request = self.acquirer(roles), self._shots(self.tone_request(), self._shot())
        before = abs(_mean_tones(self.take(acquirer, request))[0])
        roles.awg.recover(reconnect)
        assert abs(_mean_tones(self.take(acquirer, request))[0]) == pytest.approx(before, rel=0.2)

    def _shot(
        self,
        start: float = 0.0,
        gain: float = 0.0,
        phase: float = 0.0,
        shape: tuple[complex, ...] = (),
    ) -> Shot:
        (shot,) = self.tone_request(starts=(start,)).shots
        tone = Tone(self.frequency, self.power + gain, phase)
        return replace(shot, readout=(replace(shot.readout[0], tones=(tone,), shape=shape),))

    def _train(self, count: int) -> tuple[Pulse, ...]:
        """Drive pulses of one shape, no two of the same size."""
        tones = (Tone(self.frequency, self.power - k / count) for k in range(count))
        return tuple(Pulse(k * 1e-6, 40e-9, (tone,)) for k, tone in enumerate(tones))

    def _shots(self, usual: Request, *shots: Shot) -> Request:
        drive = self.frequency if any(shot.drive for shot in shots) else None
        return replace(usual, shots=shots, repeats=_REPEATS, drive_frequency=drive)


def _mean_tones(taken: Acquisition) -> NDArray[np.complex128]:
    """One for each shot of the pattern."""
    tones = taken.shots()["tone0"].values
    return np.asarray(tones.reshape(-1, len(taken.batch.request.shots)).mean(axis=0))
