"""QCoDeS drivers for the SGS100A, the HDAWG and the SA220P. They have not met hardware."""

from pdhqubit_drivers._errors import (
    ConnectionLost,
    InstrumentError,
    InstrumentTimeout,
    ProgramError,
    ReferenceLost,
)

__all__ = [
    "ConnectionLost",
    "InstrumentError",
    "InstrumentTimeout",
    "ProgramError",
    "ReferenceLost",
]
