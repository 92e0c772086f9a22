"""Preparing g or e."""

from pdhqubit.engine import Setup
from pdhqubit.pulses import PulseSequence


def prepare(setup: Setup, state: int) -> PulseSequence:
    """A pi pulse for state 1. Otherwise a wait as long, so that what follows keeps its time."""
    return PulseSequence().x180() if state == 1 else PulseSequence().wait(setup.qubit.pi_duration)
