"""Turns the drivers' errors into those that tell a run what it can do about them."""

from collections.abc import Iterator
from contextlib import contextmanager

import pyvisa

from pdhqubit._errors import RunError, reason
from pdhqubit.rig._faults import Fault
from pdhqubit_drivers import InstrumentError, InstrumentTimeout, ProgramError


@contextmanager
def translated_errors(name: str = "an instrument") -> Iterator[None]:
    """Raise what may pass as `Fault`. `name` is for errors that do not name their instrument."""
    try:
        yield
    except ProgramError as error:
        raise RunError(reason(error)) from error
    except InstrumentTimeout as error:
        raise Fault(reason(error), keeps_phase=True) from error
    except InstrumentError as error:
        raise Fault(reason(error), keeps_phase=False) from error
    except (pyvisa.errors.Error, OSError) as error:  # from another lab's driver
        raise Fault(f"{name} does not answer ({reason(error)})", keeps_phase=False) from error
