"""QCoDeS drivers for the SGS100A, the HDAWG and the SA220P. They have not met hardware."""

from pdhqubit_drivers._errors import (
    ConnectionLost,
    InstrumentError,
    InstrumentTimeout,
    ProgramError,
    ReferenceLost,
)
from pdhqubit_drivers._hdawg import HDAWG
from pdhqubit_drivers._hdawg_program import Program, TableEntry, Waveform
from pdhqubit_drivers._records import Records
from pdhqubit_drivers._sa220p import SA220P
from pdhqubit_drivers._sgs100a import SGS100A

__all__ = [
    "HDAWG",
    "SA220P",
    "SGS100A",
    "ConnectionLost",
    "InstrumentError",
    "InstrumentTimeout",
    "Program",
    "ProgramError",
    "Records",
    "ReferenceLost",
    "TableEntry",
    "Waveform",
]
