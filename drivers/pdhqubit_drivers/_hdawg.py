"""QCoDeS driver for the Zurich Instruments HDAWG. It has not met hardware."""

import json
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from qcodes import validators
from qcodes.instrument import ChannelTuple, Instrument
from qcodes.parameters import Parameter

from pdhqubit_drivers._errors import (
    InstrumentError,
    InstrumentTimeout,
    ProgramError,
    ReferenceLost,
)
from pdhqubit_drivers._hdawg_link import Link
from pdhqubit_drivers._hdawg_output import RANGES, HDAWGOutput
from pdhqubit_drivers._hdawg_program import (
    TABLE_ENTRIES,
    Prepared,
    Program,
    Target,
    Waveform,
    cache_used,
    prepare,
)
from pdhqubit_drivers._hdawg_settings import (
    GAP_CHECKS,
    GROUPING,
    REGISTERS,
    SAMPLE_RATE,
    changed_by_playing,
    playback,
)

__all__ = ["HDAWG", "Program", "Waveform"]

SOURCE = "system/clocks/referenceclock/source"
STATUS = "system/clocks/referenceclock/status"
SAMPLE_STATUS = "system/clocks/sampleclock/status"
ERROR_LOG = "raw/error/json/errors"
SOURCES = ("internal", "external", "zsync")
STATUSES = ("locked", "error", "busy")
EXTERNAL, LOCKED, BUSY = 1, 0, 2
TABLE_LOADED = 1
LOCK_TIMEOUT = 30.0  # s
READY_TIMEOUT = 10.0


class HDAWG(Instrument):
    """An HDAWG whose cores each play their own program on two outputs.

    Opening it changes nothing on the instrument, and playing changes only the cores that play.

    Args:
        name: Its name in the station.
        serial: As on the back panel, such as "dev8000".
        host: The computer on which LabOne's data server runs.
        port: The data server's port.
        interface: How that computer reaches the instrument: "1GbE" or "USB".
        connection: Replaces the link to the data server. It names a factory as
            "module:attribute".
        connection_options: The factory's keyword arguments.

    Attributes:
        RANGES: The outputs' ranges, in V peak to peak.
        TABLE_ENTRIES: The size of a core's command table.
        SHARED_NODES: The sample rate's and the grouping's. Changing one interrupts every core.
    """

    RANGES = RANGES
    TABLE_ENTRIES = TABLE_ENTRIES
    SHARED_NODES = (SAMPLE_RATE, GROUPING)
    cache_used = staticmethod(cache_used)

    def __init__(
        self,
        name: str,
        serial: str,
        host: str = "localhost",
        port: int = 8004,
        interface: str = "1GbE",
        connection: str | None = None,
        connection_options: Mapping[str, Any] | None = None,
        **kwargs: Any,
    ) -> None:
        link = Link(name, serial, host, port, interface, connection, connection_options or {})
        try:
            link.open()
            rate, source, log = link.read(SAMPLE_RATE, SOURCE, ERROR_LOG)
        except BaseException:
            link.close()
            raise
        super().__init__(name, **kwargs)
        self._link = link
        self._rate = float(rate)  # kept so that `prepare` need not ask
        self._needs_external = source == EXTERNAL
        self._old_log = json.loads(log)["messages"]  # left by whoever came before
        self._idle: set[int] = set()  # the cores that are known not to play
        self.forget()

        self.sample_rate: Parameter = self.add_parameter(
            "sample_rate",
            label="Sample rate",
            unit="Sa/s",
            get_cmd=self._get_sample_rate,
            set_cmd=self._set_sample_rate,
            vals=validators.Numbers(100e6, 2.4e9),
            docstring="The outputs are off while it changes; programs must be prepared again.",
        )
        self.reference_source: Parameter = self.add_parameter(
            "reference_source",
            label="Reference source",
            get_cmd=lambda: SOURCES[link.read(SOURCE)[0]],
            set_cmd=self._set_reference_source,
            vals=validators.Enum("internal", "external"),
            docstring="Setting 'external' (10 or 100 MHz) waits for lock or raises ReferenceLost.",
        )
        self.reference_status: Parameter = self.add_parameter(
            "reference_status",
            label="Reference status",
            get_cmd=lambda: STATUSES[link.read(STATUS)[0]],
            set_cmd=False,
            vals=validators.Enum(*STATUSES),
            docstring="'locked', 'busy', or 'error' once the device has fallen back to internal.",
        )
        outputs = [HDAWGOutput(self, f"ch{n + 1}", link, n) for n in range(2 * link.cores)]
        for output in outputs:
            self.add_submodule(output.short_name, output)
        # Not a submodule, so that a snapshot holds each output once.
        self.outputs = ChannelTuple(self, "outputs", HDAWGOutput, outputs)

    def get_idn(self) -> dict[str, str | None]:
        return {
            "vendor": "Zurich Instruments",
            "model": self._link.model,
            "serial": self._link.serial,
            "firmware": str(self._link.read("system/fwrevision")[0]),
        }

    @property
    def expects_reference(self) -> bool:
        """Whether the external reference was last chosen here, or was in use on opening."""
        return self._needs_external

    def prepare(self, core: int, program: Program, sample_rate: float | None = None) -> Prepared:
        """Compile, check and convert a program. This never touches the instrument.

        `sample_rate`, in Sa/s, is the one that it will be played at: by default the present one.
        """
        target = self._target(core)._replace(sample_rate=float(sample_rate or self._rate))
        return prepare(self.name, target, program)

    def load(self, core: int, prepared: Prepared, quick: bool = False) -> None:
        """Upload whatever differs from the last program loaded on this core.

        If `quick`, changes to a program that has run before wait for `start`, and share its
        transaction. A refused table is then left for `check` to report.
        """
        if prepared.target != self._target(core):
            raise ProgramError(
                f"{self.name}: the program was prepared for core {prepared.target.core} at "
                f"{prepared.target.sample_rate:g} Sa/s, not core {core} at {self._rate:g} Sa/s"
            )
        self._make_ready({core: prepared.modulated})
        # Taken out first: after an upload that fails half-way, nothing is known of the core.
        held = self._loaded.pop(core, None)
        if held is None or held.elf != prepared.elf or core in self._unchecked_tables:
            held = None
            self._load_elf(core, prepared.elf)
        changes = self._changes(core, held, prepared)
        new_table = prepared.table and (held is None or prepared.table != held.table)
        if quick and core in self._started:
            self._queued += changes
            if new_table:
                self._queued.append((f"awgs/{core}/commandtable/data", prepared.table))
                self._unchecked_tables.add(core)
        else:
            self._send(changes)
            if new_table:
                self._load_table(core, prepared.table)
        self._loaded[core] = prepared

    def forget(self) -> None:
        """Assume nothing of the instrument, so that the next load and start send everything."""
        self._loaded: dict[int, Prepared] = {}
        self._queued: list[tuple[str, Any]] = []  # what quick loads have left for the start
        self._unchecked_tables: set[int] = set()  # by core
        self._synchronised: list[int] | None = None
        self._started: list[int] = []  # the cores that have run their present programs
        self._modulated: dict[int, bool] = {}  # of the cores that are set up for playback

    def set_register(self, core: int, index: int, value: int) -> None:
        """Set what `getUserReg(index)` returns on this core."""
        self._send([self._register(core, index, value)])

    def start(self, cores: Iterable[int], quick: bool = False) -> None:
        """Run the programs of `cores` once, from the same sample.

        If `quick`, programs that have run before are started in one transaction. A failure to
        start is then left for `check` to report.
        """
        used = self._cores(cores)
        if not used:
            raise ProgramError(f"{self.name}: start needs at least one core")
        self._make_ready({core: self._modulated.get(core, False) for core in used})
        if used != self._synchronised:
            # A core that is flagged but never enabled would hold the others back.
            self._synchronised = None
            self._link.write(
                (f"awgs/{core}/synchronization/enable", int(core in used))
                for core in range(self._link.cores)
            )
            self._synchronised = used
        self._idle -= set(used)
        if quick and used == self._started:
            self._send((f"awgs/{core}/enable", 1) for core in used)
            return
        self._send()
        for core in used:
            if not self._link.apply(f"awgs/{core}/enable", 1):
                self.stop(used)
                reason = self._take_errors(*self._link.read(ERROR_LOG)) or "is a program loaded?"
                raise ProgramError(f"{self.name}: core {core} did not start: {reason}")
        self._started = list(used)

    def running(self, cores: Iterable[int] | None = None) -> bool:
        """Whether any of `cores` (by default, any at all) is still playing, or waiting to."""
        asked = self._cores(cores)
        enabled = self._link.read(*(f"awgs/{core}/enable" for core in asked)) if asked else []
        self._idle -= set(asked)
        self._idle |= {core for core, playing in zip(asked, enabled, strict=True) if not playing}
        return any(enabled)

    def wait(self, timeout: float, cores: Iterable[int] | None = None) -> None:
        """Wait for `cores` to end. After `timeout` seconds, raise and leave them playing."""
        asked = self._cores(cores)
        self._link.wait_until(lambda: not self.running(asked), timeout, "the sequence to end")

    def stop(self, cores: Iterable[int] | None = None) -> None:
        """Stop `cores`, by default every one. Harmless when none is playing."""
        asked = self._cores(cores)
        self._link.write((f"awgs/{core}/enable", 0) for core in asked)
        self.wait(READY_TIMEOUT, asked)

    def save_settings(self, cores: Iterable[int]) -> dict[str, float]:
        """Read, by node, all that this driver may change to play on `cores`.

        That leaves out the outputs' switches, the reference, and the programs.
        """
        nodes = list(changed_by_playing(self._link, self._cores(cores)))
        return dict(zip(nodes, self._link.read(*nodes), strict=True))

    def restore_settings(self, saved: Mapping[str, float]) -> None:
        """Put back, of what `save_settings` gave, whatever has changed since."""
        now = dict(zip(saved, self._link.read(*saved), strict=True))
        changed = {node: value for node, value in saved.items() if now[node] != value}
        self.forget()
        self.invalidate_cache()
        if SAMPLE_RATE in changed:
            self.sample_rate(changed.pop(SAMPLE_RATE))
        self._link.write(changed.items())
        self._link.read(SAMPLE_RATE)  # returns once the device has taken the writes

    def check(self, stopping: Iterable[int] = ()) -> None:
        """Raise if the reference has gone or the device has logged an error since the last call.

        The cores in `stopping` are stopped too. That costs nothing more if they have ended.
        """
        cores = self._cores(stopping)
        tables = [] if self._queued else sorted(self._unchecked_tables)
        nodes = [f"awgs/{core}/commandtable/status" for core in tables]
        nodes += [f"awgs/{core}/enable" for core in cores]
        source, status, log, *values = self._link.read(SOURCE, STATUS, ERROR_LOG, *nodes)
        if any(values[len(tables) :]):
            self.stop(cores)
        self._idle |= set(cores)
        errors = self._take_errors(log)
        for core, table_status in zip(tables, values, strict=False):
            if table_status != TABLE_LOADED:
                raise self._table_refused(core, table_status, errors)
            self._unchecked_tables.remove(core)
        if self._needs_external and (source, status) != (EXTERNAL, LOCKED):
            raise self._reference_lost("lost the external reference", errors)
        if errors:
            raise InstrumentError(f"{self.name}: the device reports: {errors}")

    def reconnect(self) -> None:
        """Open a new link. Programs must be loaded again, as the device may have restarted."""
        self.forget()
        self.invalidate_cache()
        self._idle.clear()
        self._link.open()
        self.sample_rate.get()

    def close(self) -> None:
        """Close the link and leave the instrument as it is."""
        if link := getattr(self, "_link", None):
            link.close()
        super().close()

    def _check_core(self, core: int) -> int:
        if not _within(core, self._link.cores):
            raise ProgramError(f"{self.name}: cores are 0 to {self._link.cores - 1}, not {core!r}")
        return int(core)

    def _target(self, core: int) -> Target:
        link = self._link
        return Target(
            link.model, link.options, self._check_core(core), self._rate, link.table_version
        )

    def _cores(self, cores: Iterable[int] | None) -> list[int]:
        return sorted(
            set(range(self._link.cores) if cores is None else map(self._check_core, cores))
        )

    def _register(self, core: int, index: int, value: int) -> tuple[str, int]:
        if not (_within(index, REGISTERS) and _within(value, 2**32)):
            raise ProgramError(
                f"{self.name}: user registers 0 to {REGISTERS - 1} hold whole numbers from 0 to "
                f"2**32 - 1, so register {index} cannot be {value}"
            )
        return f"awgs/{self._check_core(core)}/userregs/{int(index)}", int(value)

    def _make_ready(self, modulated: dict[int, bool]) -> None:
        # An upload would change a run under way, and a second start would be ignored.
        if not self._idle.issuperset(modulated) and self.running(modulated):
            raise InstrumentError(f"{self.name}: still playing; call wait() or stop() first")
        if not self._modulated:
            self._link.write([(GROUPING, 0), (GAP_CHECKS, 1)])
        for core, wanted in modulated.items():
            if self._modulated.get(core) != wanted:
                self._modulated.pop(core, None)
                self._link.write(playback(self._link, core, wanted))
                self._modulated[core] = wanted

    def _send(self, settings: Iterable[tuple[str, Any]] = ()) -> None:
        """One transaction, which begins with whatever is queued."""
        queued, self._queued = self._queued, []
        try:
            self._link.write([*queued, *settings])
        except BaseException:
            if queued:  # it may have arrived in part
                self._loaded.clear()
            raise

    def _changes(
        self, core: int, held: Prepared | None, prepared: Prepared
    ) -> list[tuple[str, Any]]:
        waves = [
            (f"awgs/{core}/waveform/waves/{index}", np.frombuffer(wave, np.uint16).copy())
            for index, wave in enumerate(prepared.waves)
            if held is None or wave != held.waves[index]
        ]
        changed = prepared.registers if held is None or prepared.registers != held.registers else ()
        return [*waves, *(self._register(core, *register) for register in changed)]

    def _load_elf(self, core: int, elf: bytes) -> None:
        self._queued = [pair for pair in self._queued if not pair[0].startswith(f"awgs/{core}/")]
        self._unchecked_tables.discard(core)
        self._started.clear()
        self._link.upload(f"awgs/{core}/elf/data", elf)
        self._link.wait_until(lambda: self._ready(core), READY_TIMEOUT, f"core {core} to load")

    def _ready(self, core: int) -> bool:
        ready, log = self._link.read(f"awgs/{core}/ready", ERROR_LOG)
        if not ready and (errors := self._take_errors(log)):
            raise ProgramError(f"{self.name}: core {core} refused the program: {errors}")
        return bool(ready)

    def _load_table(self, core: int, table: str) -> None:
        self._link.upload(f"awgs/{core}/commandtable/data", table)
        status, log = self._link.read(f"awgs/{core}/commandtable/status", ERROR_LOG)
        if status != TABLE_LOADED:
            raise self._table_refused(core, status, self._take_errors(log))

    def _table_refused(self, core: int, status: int, errors: str) -> ProgramError:
        reason = errors or f"status {status}"
        return ProgramError(f"{self.name}: core {core} refused the command table: {reason}")

    def _take_errors(self, log: str) -> str:
        """The errors among the log's new entries, which are then cleared from the device."""
        entries = [entry for entry in json.loads(log)["messages"] if entry not in self._old_log]
        errors = []
        for entry in entries:
            text = f"{entry['message']} ({entry['code']})"
            # A gap in playback shifts every later pulse, whatever severity it is given.
            if entry["severity"] >= 2 or entry["code"] == "AWGRUNTIMEERROR":
                errors.append(text)
            elif entry["severity"] >= 1:
                self.log.warning("%s", text)
        if entries:
            self._link.apply("raw/error/clear", 1)
            self._old_log = []
        return "; ".join(errors)

    def _get_sample_rate(self) -> float:
        self._rate = float(self._link.read(SAMPLE_RATE)[0])
        return self._rate

    def _set_sample_rate(self, rate: float) -> None:
        if rate == self._get_sample_rate():
            return
        self.forget()
        live = [output for output in self.outputs if output.on()]
        for output in live:
            output.on(False)
        self._link.apply(SAMPLE_RATE, float(rate))
        status = self._wait_for_clock(SAMPLE_STATUS, "the sample clock")
        if abs(self.sample_rate.get() - rate) > 1e-9 * rate or status != LOCKED:
            raise InstrumentError(
                f"{self.name}: the sample clock did not settle at {rate:g} Sa/s (it reads "
                f"{self._rate:g}, status '{STATUSES[status]}'); the outputs are off"
            )
        for output in live:
            output.on(True)

    def _set_reference_source(self, name: str) -> None:
        wanted = SOURCES.index(name)
        self._needs_external = wanted == EXTERNAL
        if self._link.read(SOURCE, STATUS) == [wanted, LOCKED]:
            return  # locking again would only disturb the clock
        self.forget()
        self._link.apply(SOURCE, wanted)
        try:
            self._wait_for_clock(STATUS, "the reference to lock")
        except InstrumentTimeout:
            if self._link.read(STATUS)[0] != BUSY:
                raise
        if self._link.read(SOURCE, STATUS) != [wanted, LOCKED]:
            errors = self._take_errors(*self._link.read(ERROR_LOG))
            raise self._reference_lost(f"cannot lock to the {name} reference", errors)
        for output in self.outputs:
            output.wait_settled()

    def _wait_for_clock(self, node: str, what: str) -> int:
        self._link.wait_until(lambda: self._link.read(node)[0] != BUSY, LOCK_TIMEOUT, what)
        return int(self._link.read(node)[0])

    def _reference_lost(self, what: str, errors: str) -> ReferenceLost:
        self.reference_source.cache.invalidate()
        self.reference_status.cache.invalidate()
        return ReferenceLost(
            f"{self.name}: {what}; check the 10 MHz cable to Reference Clock In"
            + (f". The device reports: {errors}" if errors else "")
        )


def _within(number: Any, limit: int) -> bool:
    return isinstance(number, (int, np.integer)) and 0 <= int(number) < limit
