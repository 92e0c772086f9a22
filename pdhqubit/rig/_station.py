"""Opens a station file: every value is checked before the first one is set."""

import contextlib
import json
import logging
import sys
from collections.abc import Iterator, Mapping
from os import PathLike
from pathlib import Path
from typing import Any, Self

from qcodes.instrument import Instrument
from qcodes.station import Station

from pdhqubit._errors import InputError, RunError, reason, suggestion, warn
from pdhqubit.rig._adapter import is_on
from pdhqubit.rig._rack_lock import holding_instrument
from pdhqubit.rig._rig import Rig, Roles
from pdhqubit.rig._standing_power import in_safe_order, rescaled_levels, switch_off_excess
from pdhqubit.rig._station_file import checked_entry, needed, read_station, rig_name, root_name
from pdhqubit.rig._station_parameters import Change, file_changes, param_change
from pdhqubit.rig._wiring_changes import loosened

_HELD_BACK = ("parameters", "add_parameters")  # QCoDeS would set them unchecked


class OpenStation(Station):
    """A QCoDeS station that closes its instruments at the end of a `with` block.

    Attributes:
        warnings: What opening it warned of. The next run on the station stores them.
    """

    def __init__(self, path: Path, params: Mapping[str, Any]) -> None:
        super().__init__()
        self.warnings: list[str] = []
        self._file = path.resolve()
        # Kept for the record of a run, from which it can be replayed.
        self._origin: dict[str, Any] = {"path": str(path), "instruments": {}, "params": {**params}}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Close every instrument."""
        for name in reversed(list(self.components)):
            self._drop(name)
        if _open.get(self._file) is self:
            del _open[self._file]
        if Station.default is self:
            Station.default = None

    def _drop(self, name: str) -> None:
        component = self.components.pop(name, None)
        if isinstance(component, Instrument):
            # One that no longer answers must not keep the others open.
            with contextlib.suppress(Exception):
                component.close()


_open: dict[Path, OpenStation] = {}  # by their files


def open_station(
    path: str | PathLike[str], params: Mapping[str, Any] | None = None, *, rig_only: bool = False
) -> OpenStation:
    """Open a station file. Use the station in a `with` block, or call its `close()`.

    An instrument that cannot be opened is left out with a warning, unless the rig or `params`
    name it. A generator that is found on above `max_fridge_power` is switched off. A station
    that this program opened earlier from the same file is closed first.

    Args:
        path: A QCoDeS station file with a rig in it.
        params: Set after the file's own values, as in `{"fridge.q1.t1": "10 us"}`.
        rig_only: Open only the instruments that the rig or `params` name.

    Raises:
        InputError: A value is wrong, or would put too much power on the fridge. None was set.
        RunError: An instrument failed, or someone else is using the rack.
    """
    file = Path(path)
    return build_station(file, read_station(file), params or {}, rig_only=rig_only)


def build_station(
    path: Path,
    instruments: dict[str, Any],
    params: Mapping[str, Any],
    failures: dict[str, str] | None = None,
    rig_only: bool = False,
) -> OpenStation:
    """Given `failures`, a needed instrument that fails is noted there, and the others go on."""
    opener = _Opener(path, instruments, params, failures)
    try:
        with contextlib.ExitStack() as locks:
            opener.connect(locks, rig_only)
            opener.set_values()
    except BaseException:
        opener.station.close()
        raise
    return opener.station


class _Opener:
    def __init__(
        self,
        path: Path,
        instruments: dict[str, Any],
        params: Mapping[str, Any],
        failures: dict[str, str] | None,
    ) -> None:
        for key in params:
            if (name := root_name(key)) not in instruments:
                advice = suggestion(name, instruments)
                raise InputError(f"--param {key}: there is no '{name}'. {advice}")
        self._path, self._instruments, self._params = path, instruments, params
        self._failures = failures
        self._needed = needed(instruments, params)
        self.station = OpenStation(path, params)
        self._entries: dict[str, Any] = self.station._origin["instruments"]

    def connect(self, locks: contextlib.ExitStack, rig_only: bool) -> None:
        """All the locks come first: even connecting clears an instrument's buffers."""
        self.station._origin["rig_only"] = rig_only
        for name, given in self._instruments.items():
            if name in self._needed or not rig_only:
                with self._unless_unused(name):
                    entry = checked_entry(given, name, self._path)
                    what = f"the opening of {self._path.name}"
                    locks.enter_context(holding_instrument(name, entry, what))
                    self._entries[name] = entry
        # A notebook's cell may be run again. The locks show that nobody is using the old station.
        if earlier := _open.get(self.station._file):
            earlier.close()
        _open[self.station._file] = self.station
        for name, entry in list(self._entries.items()):
            if Instrument.exist(name) and not entry.get("enable_forced_reconnect"):
                with self._unless_unused(name):
                    raise InputError(
                        f"{self._path}: '{name}' is open already. Close the earlier station first."
                    )
        bare = {
            name: {key: value for key, value in entry.items() if key not in _HELD_BACK}
            for name, entry in self._entries.items()
        }
        self.station.load_config(json.dumps({"instruments": bare}, default=str, ensure_ascii=False))
        self._load_all(list(bare))

    def _load_all(self, names: list[str]) -> None:
        """An instrument that does not answer must not leave a generator on above the limit."""
        errors = []
        for name in names:
            try:
                # QCoDeS's drivers print a greeting, and standard output is for results.
                with self._recording_failure(name), contextlib.redirect_stdout(sys.stderr):
                    _load(self.station, name, self._path)
            except RunError as error:
                errors.append(error)
        if errors:
            rig: Any = self.station.components[rig_name(self._instruments)]
            with contextlib.suppress(InputError):
                self._set_rig(rig)
            switch_off_excess(self.station.components, rig._wiring)
            raise errors[0]

    def set_values(self) -> None:
        components, warnings = self.station.components, self.station.warnings
        rig: Any = components[rig_name(self._instruments)]
        try:
            notices = self._set_rig(rig)
        finally:  # before anything else can be refused
            warnings += switch_off_excess(components, rig._wiring)
        changes = []
        for name in [name for name in self._entries if name in components and name != rig.name]:
            with self._unless_unused(name):
                changes += file_changes(components, name, self._entries[name], self._path)
        changes += self._given(components.keys() - {rig.name})
        _keep_drive_impairments(rig, changes)
        if not self._failures:
            try:
                Roles(components)
            except InputError as error:
                raise InputError(f"{self._path}: {error}") from None
        changes = in_safe_order(changes, components, rig._wiring)
        for text in notices:
            warn(text, "notice")
        warnings += map(warn, [*rig._wiring.warnings(), *rescaled_levels(components, rig._wiring)])
        for change in changes:
            name = getattr(change.parameter.root_instrument, "name", "")
            # After a failure, "output on" could meet a level that was to have been lowered.
            if name in components and name not in (self._failures or ()):
                with self._recording_failure(name):
                    change.apply()
        if self._failures:
            warnings += switch_off_excess(components, rig._wiring)

    def _set_rig(self, rig: Rig) -> list[str]:
        entry = self._entries[rig.name]
        for change in file_changes(self.station.components, rig.name, entry, self._path):
            change.apply()
        in_file = rig._wiring
        for change in self._given({rig.name}):
            change.apply()
        return list(loosened(in_file, rig._wiring))

    def _given(self, names: set[str]) -> list[Change]:
        return [
            param_change(self.station.components, key, value)
            for key, value in self._params.items()
            if root_name(key) in names
        ]

    @contextlib.contextmanager
    def _unless_unused(self, name: str) -> Iterator[None]:
        """An instrument that is not needed may fail in any way, and is then left out."""
        try:
            yield
        except Exception as error:
            if name in self._needed:
                raise
            self.station._drop(name)
            self._entries.pop(name, None)
            text = f"{name} is left out, and the rig does not use it: {error}"
            self.station.warnings.append(warn(text))

    @contextlib.contextmanager
    def _recording_failure(self, name: str) -> Iterator[None]:
        try:
            with self._unless_unused(name):
                yield
        except RunError as error:
            if self._failures is None:
                raise
            self._failures.setdefault(name, str(error))


def _keep_drive_impairments(rig: Rig, changes: list[Change]) -> None:
    """A station that switches the drive's IQ corrections on means runs to leave them on."""
    if "drive_impairments" not in rig._wiring.model_fields_set:
        paths = {f"{rig._wiring.drive}.{key}" for key in ("impairments_enabled", "IQ_impairments")}
        values = [c.value for c in changes if ".".join(c.parameter.name_parts) in paths]
        if values and is_on(values[-1]):
            rig.parameters["drive_impairments"].set(True)


def _load(station: Station, name: str, path: Path) -> None:
    # QCoDeS logs a traceback for a failure, which Python prints if the log has no handler.
    log, quiet = logging.getLogger("qcodes"), logging.NullHandler()
    log.addHandler(quiet)
    try:
        station.load_instrument(name)
    except InputError as error:
        raise InputError(f"{path}: instruments.{error}") from None
    except (TypeError, ValueError, KeyError, ImportError, AttributeError) as error:
        raise InputError(f"{path}: instruments.{name}: {reason(error)}. Correct it.") from None
    except Exception as error:
        if "zhinst" in str(error) or "LabOne version" in str(error):  # it names its own cure
            raise RunError(reason(error)) from error
        raise RunError(
            f"{name} cannot be opened: {reason(error)}. Check its power, its cable and its "
            f"address in {path}."
        ) from error
    finally:
        log.removeHandler(quiet)
