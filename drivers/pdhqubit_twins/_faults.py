"""Injected faults and unplugged cables."""

GENERATORS = ("readout", "drive", "lo")
INSTRUMENTS = (*GENERATORS, "awg", "digitizer")
DEFAULT_TARGET = {
    "visa_timeout": "readout",
    "lost_trigger": "digitizer",
    "dropped_connection": "awg",
    "lost_reference": "readout",
    "overrange": "digitizer",
}
CABLES = (
    "trigger",
    *(f"{role}_{cable}" for role in ("readout", "drive") for cable in ("gate", "i", "q", "rf")),
    "channel1",
    "channel2",
    "lo",
    *(f"{instrument}_reference" for instrument in INSTRUMENTS),
)


class Faults:
    """Counts acquisitions and strikes."""

    def __init__(self) -> None:
        self.kind = "none"
        self.instrument = "default"
        self.after = 0
        self.count = 1
        self.unplugged = "none"
        self.armed = 0
        self.struck = 0

    def strikes(self, kind: str, instrument: str) -> bool:
        if (
            kind in ("lost_reference", "unplugged_reference")
            and self.unplugged == f"{instrument}_reference"
        ):
            return True
        if kind != self.kind or self.armed < self.after or 0 <= self.count <= self.struck:
            return False
        chosen = self.instrument != "default" and kind not in ("lost_trigger", "overrange")
        if instrument != (self.instrument if chosen else DEFAULT_TARGET[kind]):
            return False
        self.struck += 1
        return True
