"""QCoDeS's own `RohdeSchwarzSGS100A` as readout, drive or LO.

That driver lacks some settings and never reads the error queue, so the adapter does both.
"""

import contextlib
import re
from typing import TYPE_CHECKING, Any, ClassVar

from qcodes.parameters import Parameter, ParameterBase

from pdhqubit._errors import RunError
from pdhqubit.rig._faults import Fault
from pdhqubit.rig._generator import GeneratorSetup
from pdhqubit.rig.adapters._errors import translated_errors
from pdhqubit.rig.adapters._sgs100a import SGS100AAdapter

if TYPE_CHECKING:
    from pdhqubit.rig._wiring import Wiring

_SOURCE = {"internal": "INT", "external": "EXT"}
_SWITCH = {False: "0", True: "1"}
# Our name: the header, the unit's words, and the driver's parameter if it has one.
_SETTINGS: dict[str, tuple[str, dict[Any, str] | None, str | None]] = {
    "operating_mode": ("SOUR:OPM", {"normal": "NORM", "bypass": "BBBY"}, "operation_mode"),
    "lo_source": ("SOUR:LOSC:SOUR", _SOURCE, "LO_source"),
    "reference_source": ("SOUR:ROSC:SOUR", _SOURCE, "ref_osc_source"),
    "frequency_offset": ("SOUR:FREQ:OFFS", None, None),
    "level_offset": ("SOUR:POW:OFFS", None, None),
    "level_limit": ("SOUR:POW:LIM", None, None),
    "alc": ("SOUR:POW:ALC", {"off": "OFFT", "table_and_on": "ONT", "on": "ON"}, None),
    "iq_enabled": ("SOUR:IQ:STAT", _SWITCH, "IQ_state"),
    "wideband": ("SOUR:IQ:WBST", _SWITCH, None),
    "crest_factor": ("SOUR:IQ:CRES", None, None),
    "impairments_enabled": ("SOUR:IQ:IMP:STAT", _SWITCH, "IQ_impairments"),
    "leakage_i": ("SOUR:IQ:IMP:LEAK:I", None, "I_offset"),
    "leakage_q": ("SOUR:IQ:IMP:LEAK:Q", None, "Q_offset"),
    "gain_imbalance": ("SOUR:IQ:IMP:IQR", None, "IQ_gain_imbalance"),
    "quadrature_error": ("SOUR:IQ:IMP:QUAD", None, "IQ_angle"),
    "pulse_gating": ("SOUR:PULM:STAT", _SWITCH, "pulsemod_state"),
    "trigger_impedance": (
        "SOUR:PULM:TRIG:EXT:IMP",
        {50.0: "G50", 10e3: "G10K"},
        "pulsemod_trig_ext_impedance",
    ),
}
_GATE = {"trigger_connector_mode": "PEMS", "pulsemod_source": "EXT", "pulsemod_polarity": "NORM"}


class QcodesSGS100AAdapter(SGS100AAdapter):
    """For `qcodes.instrument_drivers.rohde_schwarz.RohdeSchwarzSGS100A`."""

    needs: ClassVar[tuple[str, ...]] = (
        *("frequency", "power", "status", "ask", "write", "visa_handle", *_GATE),
        *(theirs for _, _, theirs in _SETTINGS.values() if theirs),
    )

    def __init__(self, instrument: Any, wiring: "Wiring") -> None:
        super().__init__(instrument, wiring)
        self._settings = {name: self._setting(name, *entry) for name, entry in _SETTINGS.items()}
        self._settings["standing_errors"] = Parameter(
            "standing_errors", get_cmd=lambda: instrument.ask("SYST:SERR?")
        )
        # The peak at the connector is `power`, plus the first, less the second.
        self.level_parts = self._settings["crest_factor"], self._settings["level_offset"]

    def configure(self, setup: GeneratorSetup) -> None:
        """As for our own driver. This one's `power` includes the level offset, which is zeroed."""
        self.set_for_run(self._settings["level_offset"], 0.0)
        if setup.power > (limit := self.found(self._settings["level_limit"])):
            raise RunError(
                f"{self.name}: its level limit is {limit:g} dBm, and the run needs "
                f"{setup.power:g} dBm. Raise the limit on the unit, or lower the powers."
            )
        for name, word in _GATE.items() if setup.modulated else ():
            self.set(self.instrument.parameters[name], word)
        super().configure(setup)

    def switch_off(self) -> None:
        """The command goes first, so that it reaches a unit that does not answer."""
        self.output.set(False)
        super().switch_off()

    def restore(self) -> None:
        """Putting the offsets back moves the frequency and the power that the unit shows."""
        super().restore()
        for name in ("frequency", "power"):
            self.instrument.parameters[name].cache.invalidate()

    def send(self, parameter: ParameterBase, value: Any) -> None:
        """Set it, read it back, and raise if the unit has refused it."""
        with translated_errors(self.name):
            if earlier := self._errors():
                self.instrument.log.warning("Errors queued before this setting: %s", earlier)
            parameter.set(value)
            self.instrument.ask("*OPC?")
            errors, held = self._errors(), parameter.get()
        if errors:
            raise Fault(
                f"{self.name}: {parameter.name} was set to {value} and is {held}. It reports "
                f"{errors}",
                keeps_phase=True,
            )

    def check(self) -> None:
        """Raise if the unit has queued errors."""
        with translated_errors(self.name):
            if errors := self._errors():
                raise Fault(f"{self.name}: reports {errors}", keeps_phase=False)

    def reconnect(self) -> None:
        """Take a new session: after a timeout, the old one's answers may be one behind."""
        driver = self.instrument
        handle, timeout = driver.visa_handle, driver.timeout.cache.get()
        with contextlib.suppress(Exception):
            handle.close()
        with translated_errors(self.name):
            handle.open()
            driver.set_terminator("\n")
            driver.timeout.set(timeout)

    def _options(self) -> tuple[str, ...]:
        return tuple(re.findall(r'[^",\s]+', self.instrument.ask("*OPT?")))

    def _errors(self) -> str | None:
        answer: str = self.instrument.ask("SYST:ERR:ALL?").strip()
        return None if answer.partition(",")[0] in ("0", "+0") else answer

    def _setting(
        self, name: str, header: str, words: dict[Any, str] | None, theirs: str | None
    ) -> Parameter:
        driver = self.instrument

        def get() -> Any:
            if theirs:  # through the driver, whose cache goes into the run's snapshot
                driver.parameters[theirs].get()
                answer = driver.parameters[theirs].cache.raw_value
            else:
                answer = driver.ask(f"{header}?")
            if words is None:
                return float(answer)
            return {word: value for value, word in words.items()}.get(answer.strip().upper())

        def send(value: Any) -> None:
            driver.write(f"{header} {f'{value:.4f}' if words is None else words[value]}")

        return Parameter(name, get_cmd=get, set_cmd=send)
