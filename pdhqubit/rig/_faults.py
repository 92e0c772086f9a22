"""How the rig refuses a request, and how an acquisition fails."""

from pdhqubit._errors import InputError, RunError


class RequestError(InputError):
    """One request of a sweep is refused. `index` is its place in the list that was checked."""

    def __init__(self, message: str, index: int = 0) -> None:
        super().__init__(message)
        self.index = index


class Fault(RunError):
    """Something went wrong that may pass, so the point is worth another try.

    Args:
        message: What happened, starting with the instrument's name.
        keeps_phase: False if a link may be down, or an instrument may have restarted.
    """

    def __init__(self, message: str, *, keeps_phase: bool) -> None:
        super().__init__(message)
        self.keeps_phase = keeps_phase


class Overrange(Fault):
    """The digitizer's input clipped."""
