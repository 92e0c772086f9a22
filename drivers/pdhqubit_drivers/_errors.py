"""What the drivers raise, sorted by what a caller can do about it."""


class InstrumentError(RuntimeError):
    """The instrument refused or failed. The message starts with the instrument's name."""

    def __str__(self) -> str:
        # QCoDeS appends its own context to `args`, which would print as a tuple.
        return str(self.args[0]) if self.args else ""


class InstrumentTimeout(InstrumentError):
    """No answer, or not all of the triggers, in the time allowed."""


class ConnectionLost(InstrumentError):
    """The link is down; the driver's `reconnect` may bring it back."""


class ReferenceLost(InstrumentError):
    """The external reference clock was asked for and is not there."""


class ProgramError(InstrumentError):
    """A sequencer program or its waves cannot be played as written. Trying again will not help."""
