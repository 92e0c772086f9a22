"""What the generators' and the digitizer's adapters have in common."""

import contextlib
import math
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Protocol

if TYPE_CHECKING:  # analysing a stored run need not wait for QCoDeS
    from qcodes.parameters import ParameterBase

    from pdhqubit.rig._wiring import Wiring

Reference = Literal["internal", "external"]


class Adapter(Protocol):
    """One instrument in one role, made as `Adapter(instrument, wiring)`. Making it sends nothing.

    A failure that may pass is raised as `Fault`, as an error of `pdhqubit_drivers` or of PyVISA,
    or as `OSError`. The point is then taken again. Any other error ends the run.
    """

    @property
    def name(self) -> str:
        """The instrument's name, for messages."""

    def identify(self) -> str:
        """Ask for the model and its options. Raise `InputError` if it cannot fill the role."""

    def reference(self) -> Reference | None:
        """Ask which reference clock is selected. None if the driver cannot tell."""

    def warnings(self) -> list[str]:
        """Ask what the user should know before a run, such as a setting that it overrides."""

    def check(self) -> None:
        """Raise if the instrument has reported an error since the last call."""

    def recover(self, reconnect: bool) -> None:
        """After a fault: see to it that whatever the instrument has lost is sent again.

        Args:
            reconnect: Whether the link may be down, or the instrument may have restarted.
        """

    def restore(self) -> None:
        """At the end of a run: put back the settings that are other users' concern."""


class QcodesAdapter:
    """A base for adapters. It sends only what has changed, and remembers what to put back.

    Args:
        instrument: A QCoDeS instrument, or one of its channels.
        wiring: The rig's settings.

    Attributes:
        needs: The attributes that the driver must have. A refusal lists those that it lacks.
        any_thread: Whether it may be called from a second thread, while other instruments are
            being talked to. That saves their round trips.
        overridden: The names of the parameters that someone else set, and `set` then put right.
    """

    needs: ClassVar[tuple[str, ...]] = ()
    any_thread: ClassVar[bool] = False

    def __init__(self, instrument: Any, wiring: "Wiring") -> None:
        self.instrument, self.wiring = instrument, wiring
        self.name: str = instrument.full_name
        self._sent: dict[ParameterBase, Any] = {}
        self._seen: dict[ParameterBase, Any] = {}  # each one's cache, as this adapter left it
        self._found: dict[ParameterBase, Any] = {}
        self.overridden: list[str] = []

    def set(self, parameter: "ParameterBase", value: Any) -> None:
        """Set `parameter`, unless this run has set it to `value` and nobody has changed it."""
        if parameter in self._sent and not _same(_cached(parameter), self._seen[parameter]):
            del self._sent[parameter]  # as by a lab's own loop, which knows nothing of the limits
            if parameter.full_name not in self.overridden:
                self.overridden.append(parameter.full_name)
        if parameter not in self._sent or not _same(self._sent[parameter], value):
            self._sent.pop(parameter, None)
            self.send(parameter, value)
            self._sent[parameter], self._seen[parameter] = value, _cached(parameter)

    def set_for_run(self, parameter: "ParameterBase", value: Any) -> None:
        """Like `set`, but `restore` puts back the value that `parameter` had."""
        self.found(parameter)
        self.set(parameter, value)

    def found(self, parameter: "ParameterBase") -> Any:
        """The value that `parameter` had before this run. The instrument is asked, once."""
        if parameter not in self._found:
            self._found[parameter] = self._sent[parameter] = read(parameter)
            self._seen[parameter] = _cached(parameter)
        return self._found[parameter]

    def send(self, parameter: "ParameterBase", value: Any) -> None:
        """Set `parameter` to `value`, and return only when the instrument has acted."""
        parameter.set(value)
        read(parameter)  # most drivers return as soon as the command has left

    def identify(self) -> str:
        """The vendor, model and serial number."""
        idn = self.instrument.root_instrument.get_idn()
        return f"{idn.get('vendor')} {idn.get('model')}, serial {idn.get('serial')}"

    def reference(self) -> Reference | None:
        """From `reference_source`, if the channel or its instrument has that parameter."""
        for owner in (self.instrument, self.instrument.root_instrument):
            if "reference_source" in owner.parameters:
                return reference_named(read(owner.parameters["reference_source"]))
        return None

    def warnings(self) -> list[str]:
        """None, unless a subclass knows of some."""
        return []

    def check(self) -> None:
        """Nothing, unless a subclass can ask for errors."""

    def reconnect(self) -> None:
        """Open the link again if it is down. Nothing, unless a subclass knows how."""

    def recover(self, reconnect: bool) -> None:
        """Forget each setting that the instrument no longer holds, after `reconnect` if true."""
        if reconnect:
            self.reconnect()
        for parameter, value in list(self._sent.items()):
            if not _same(read(parameter), value):
                del self._sent[parameter]
            self._seen[parameter] = _cached(parameter)

    def restore(self) -> None:
        """Undo `set_for_run`. One failure does not stop the rest, and a second call tries again."""
        self._sent.clear()
        with contextlib.ExitStack() as steps:
            for parameter in self._found:
                steps.callback(self._put_back, parameter)

    def _put_back(self, parameter: "ParameterBase") -> None:
        value = self._found[parameter]
        if value is not None and not _same(read(parameter), value):
            self.send(parameter, value)
        del self._found[parameter]


def read(parameter: "ParameterBase") -> Any:
    """Ask the instrument. Only a parameter that cannot be read gives its last setting."""
    return parameter.get() if parameter.gettable else _cached(parameter)


def _cached(parameter: "ParameterBase") -> Any:
    return parameter.cache.get(get_if_invalid=False)


def reference_named(word: object) -> Reference | None:
    """Drivers spell the two references in many ways."""
    text = str(word).lower()
    return "external" if "ext" in text else "internal" if "int" in text else None


def switch_value(parameter: "ParameterBase", on: bool) -> Any:
    """On or off, in whichever form `parameter` takes."""
    for value in (True, "on", "ON", "On", 1) if on else (False, "off", "OFF", "Off", 0):
        with contextlib.suppress(TypeError, ValueError):
            parameter.validate(value)
            return value
    return on


def is_on(value: object) -> bool:
    """Whether a switch's reading means on."""
    return str(value).strip().lower() not in ("false", "off", "0", "0.0")


def _same(held: Any, sent: Any) -> bool:
    if isinstance(held, float) and isinstance(sent, float | int):
        return math.isclose(held, sent, rel_tol=1e-13, abs_tol=1e-12)
    return bool(held == sent)
