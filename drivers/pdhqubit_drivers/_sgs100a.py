"""Rohde & Schwarz SGS100A signal generator. Not yet tried on hardware."""

import re
from collections.abc import Callable, Sequence
from typing import Any, Unpack

from qcodes import validators as vals
from qcodes.instrument import VisaInstrumentKWArgs
from qcodes.parameters import Parameter

from pdhqubit_drivers._errors import InstrumentError
from pdhqubit_drivers._scpi import ScpiInstrument

_ERRORS = "SYST:ERR:ALL?"
# In the order of sending: the modulator goes on last.
_GATE = {
    "CONN:TRIG:OMOD": "PEMS",
    "SOUR:PULM:SOUR": "EXT",
    "SOUR:PULM:POL": "NORM",
    "SOUR:PULM:STAT": "1",
}
_SOURCE = {"internal": "INT", "external": "EXT"}
_SWITCH = {False: "0", True: "1"}
_PULSE = "pulse (K22)"
_NEEDS = {"SOUR:IQ": r"B1(06|12)V", "SOUR:PULM": r"K22"}  # subsystem: the option that brings it


class SGS100A(ScpiInstrument):
    """An SGS100A whose every setting is checked against its error queue and read back.

    Opening it changes no setting. On a unit without the IQ or the pulse option, those parameters
    read as off or zero and accept nothing else. No query for the reference's lock is known.
    """

    def __init__(self, name: str, address: str, **kwargs: Unpack[VisaInstrumentKWArgs]) -> None:
        super().__init__(name, address, **kwargs)
        self._unreported: list[str] = []
        try:
            frequencies, levels = self._identify()
        except BaseException:
            self.close()
            raise

        self.frequency = self._number(
            "frequency",
            "Frequency",
            "Hz",
            "SOUR:FREQ",
            frequencies,
            1e-3,
            "The carrier's frequency, plus `frequency_offset`.",
        )
        self.power = self._number(
            "power",
            "Power",
            "dBm",
            "SOUR:POW:POW",
            levels,
            0.01,
            "The level at the connector, whatever level offset is set on the unit.",
        )
        self.phase = self._number(
            "phase", "Phase", "deg", "SOUR:PHAS", (-360, 360), 0.1, "The carrier's phase offset."
        )
        self.output = self._choice("output", "RF output", "OUTP:STAT", _SWITCH, "RF on or off.")
        self._add_carrier_parameters()
        self._add_iq_parameters()
        self.pulse_gating: Parameter = self.add_parameter(
            "pulse_gating",
            label="Pulse gating",
            get_cmd=self._get_gating,
            set_cmd=self._set_gating,
            vals=vals.Bool() if self._has("SOUR:PULM") else _Absent(False, name, _PULSE),
            docstring="Pass RF only while the TRIG connector is high. Reads None if the pulse "
            "modulator is on but set up in another way.",
        )
        self.trigger_impedance = self._choice(
            "trigger_impedance",
            "Trigger impedance",
            "SOUR:PULM:TRIG:EXT:IMP",
            {50.0: "G50", 10e3: "G10K"},
            "Of the TRIG connector, as the gate's input.",
            unit="ohm",
        )
        self.reference_source = self._choice(
            "reference_source",
            "Reference source",
            "SOUR:ROSC:SOUR",
            _SOURCE,
            "The reference that is selected, which does not prove a lock.",
        )
        self.reference_frequency = self._choice(
            "reference_frequency",
            "External reference frequency",
            "SOUR:ROSC:EXT:FREQ",
            {10e6: "10MHZ", 100e6: "100MHZ", 1e9: "1000MHZ"},
            "The frequency expected at REF IN.",
            unit="Hz",
        )
        self.peak_power: Parameter = self.add_parameter(
            "peak_power",
            label="Peak envelope power",
            unit="dBm",
            get_cmd=lambda: self._float(*self._exchange("SOUR:POW:PEP?")),
            max_val_age=0,  # follows other settings
            docstring="The level plus the crest factor, as the unit reports it.",
        )
        self.standing_errors: Parameter = self.add_parameter(
            "standing_errors",
            label="Standing errors",
            get_cmd=lambda: self._exchange("SYST:SERR?")[0],
            max_val_age=0,
            docstring="Faults that last until they are cured, as the unit words them. Sibling "
            "models report a lost reference here as error 50; silence does not prove a lock.",
        )

    def _add_carrier_parameters(self) -> None:
        self.frequency_offset = self._number(
            "frequency_offset",
            "Frequency offset",
            "Hz",
            "SOUR:FREQ:OFFS",
            (-67e9, 67e9),
            1e-3,
            "By how much `frequency` lies above the frequency at the connector.",
        )
        self.lo_source = self._choice(
            "lo_source",
            "LO source",
            "SOUR:LOSC:SOUR",
            _SOURCE,
            "External takes the carrier from the REF/LO IN connector.",
        )
        self.operating_mode = self._choice(
            "operating_mode",
            "Operating mode",
            "SOUR:OPM",
            {"normal": "NORM", "bypass": "BBBY"},
            "Bypass sends the baseband input to the output, with no carrier.",
        )
        self.alc = self._choice(
            "alc",
            "Automatic level control",
            "SOUR:POW:ALC",
            {"off": "OFFT", "table_and_on": "ONT", "on": "ON"},
            "Off sets the level from a table. A loop that is on works against any envelope.",
        )

    def _add_iq_parameters(self) -> None:
        self.iq_enabled = self._choice(
            "iq_enabled", "IQ modulation", "SOUR:IQ:STAT", _SWITCH, "Modulate by the IQ inputs."
        )
        self.wideband = self._choice(
            "wideband", "Wideband IQ", "SOUR:IQ:WBST", _SWITCH, "Needed beyond ±50 MHz."
        )
        self.crest_factor = self._number(
            "crest_factor",
            "Crest factor",
            "dB",
            "SOUR:IQ:CRES",
            (0, 80),
            0.01,
            "How far a full-scale IQ input lies above `power`.",
        )
        self.impairments_enabled = self._choice(
            "impairments_enabled",
            "IQ impairments",
            "SOUR:IQ:IMP:STAT",
            _SWITCH,
            "Whether leakage, gain imbalance and quadrature error act.",
        )
        self.leakage_i, self.leakage_q = (
            self._number(
                f"leakage_{axis.lower()}",
                f"{axis} leakage",
                "%",
                f"SOUR:IQ:IMP:LEAK:{axis}",
                (-5, 5),
                0.01,
                f"The offset added to {axis}, in per cent of full scale.",
            )
            for axis in "IQ"
        )
        self.gain_imbalance = self._number(
            "gain_imbalance",
            "Gain imbalance",
            "dB",
            "SOUR:IQ:IMP:IQR:MAGN",
            (-1, 1),
            0.001,
            "The gain of I over that of Q.",
        )
        self.quadrature_error = self._number(
            "quadrature_error",
            "Quadrature error",
            "deg",
            "SOUR:IQ:IMP:QUAD",
            (-8, 8),
            0.01,
            "The angle between I and Q, less 90 degrees.",
        )

    def on(self) -> None:
        """Switch the RF output on."""
        self.output(True)

    def off(self) -> None:
        """Switch the RF output off."""
        self.output(False)

    def check(self) -> None:
        """Raise `InstrumentError` if the unit has queued errors since the last check."""
        self._keep(*self._exchange(_ERRORS))
        errors, self._unreported = self._unreported, []
        if errors:
            raise InstrumentError(f"{self.name}: reports {'; '.join(errors)}.")

    def reconnect(self) -> None:
        """Open the link again. Nothing is sent again, and each parameter is next read afresh."""
        self._reopen()
        self.get_idn()

    def get_idn(self) -> dict[str, str | None]:
        """Vendor, model, serial and firmware. Unlike QCoDeS's own, it raises on a silent unit."""
        fields = [field.strip() for field in self.ask_raw("*IDN?").split(",", 3)]
        keys = ("vendor", "model", "serial", "firmware")
        return dict.fromkeys(keys) | dict(zip(keys, fields, strict=False))

    def _identify(self) -> tuple[tuple[float, float], tuple[float, float]]:
        """Learn the unit's options; return its ranges of frequency and level."""
        identity = self.IDN()
        if "SGS100A" not in (identity["model"] or ""):
            raise InstrumentError(
                f"{self.name}: {self._resource} is a {identity['vendor']} {identity['model']}, "
                "not an SGS100A. Check the address."
            )
        old_errors, options, *limits = self._exchange(
            _ERRORS,
            "*OPT?",
            *(f"SOUR:{what}? {end}" for what in ("FREQ", "POW:POW") for end in ("MIN", "MAX")),
            "SOUR:POW:LIM?",
            "SOUR:FREQ:OFFS?",
        )
        if not _no_error(old_errors):
            self.log.warning("Errors queued before this connection: %s", old_errors)
        self.options = tuple(re.findall(r'[^",\s]+', options))
        lowest, highest, weakest, strongest, limit, offset = map(self._float, limits)
        # Above its level limit the unit would take the setting and give less.
        return (lowest - offset, highest - offset), (weakest, min(strongest, limit))

    def _has(self, header: str) -> bool:
        return all(
            re.search(option, ",".join(self.options))
            for subsystem, option in _NEEDS.items()
            if header.startswith(subsystem)
        )

    def _number(
        self,
        name: str,
        label: str,
        unit: str,
        header: str,
        limits: tuple[float, float],
        step: float,
        docstring: str,
    ) -> Parameter:
        if not self._has(header):
            return self._absent(name, label, unit, header, 0.0, docstring)

        def send(value: float) -> None:
            command = f"{header} {float(value):.4f}"
            if name == "frequency_offset":  # the connector's frequency stays; the shown one moves
                self.frequency.cache.invalidate()
            self._set(name, value, [command], [f"{header}?"], self._float, step)

        return self.add_parameter(
            name,
            label=label,
            unit=unit,
            get_cmd=lambda: self._float(*self._exchange(f"{header}?")),
            set_cmd=send,
            vals=vals.Numbers(*limits),
            docstring=f"{docstring} The unit rounds it to {step:g} {unit}.",
        )

    def _choice(
        self,
        name: str,
        label: str,
        header: str,
        words: dict[Any, str],
        docstring: str,
        unit: str = "",
    ) -> Parameter:
        if not self._has(header):
            return self._absent(name, label, unit, header, next(iter(words)), docstring)

        def parse(answer: str) -> Any:
            for value, word in words.items():
                if answer.upper() == word or (answer, word) == ("1", "ON"):
                    return value
            raise InstrumentError(f"{self.name}: answered {answer!r} to '{header}?'.")

        def send(value: Any) -> None:
            self._set(name, value, [f"{header} {words[value]}"], [f"{header}?"], parse)

        return self.add_parameter(
            name,
            label=label,
            unit=unit,
            get_cmd=lambda: parse(*self._exchange(f"{header}?")),
            set_cmd=send,
            vals=vals.Bool() if words is _SWITCH else vals.Enum(*words),
            docstring=docstring,
        )

    def _absent(
        self, name: str, label: str, unit: str, header: str, value: float, docstring: str
    ) -> Parameter:
        # Querying an option that is not fitted would cost a timeout in every snapshot.
        return self.add_parameter(
            name,
            label=label,
            unit=unit,
            initial_value=value,
            get_cmd=lambda: value,
            set_cmd=None,
            vals=_Absent(value, self.name, _PULSE if "PULM" in header else "IQ (B106V or B112V)"),
            docstring=docstring,
        )

    def _get_gating(self) -> bool | None:
        if not self._has("SOUR:PULM"):
            return False
        return _gating(*self._exchange(*(f"{header}?" for header in _GATE)))

    def _set_gating(self, gated: bool) -> None:
        if self._has("SOUR:PULM"):
            settings = _GATE if gated else {"SOUR:PULM:STAT": "0"}
            commands = [f"{header} {word}" for header, word in settings.items()]
            self._set("pulse_gating", gated, commands, [f"{header}?" for header in _GATE], _gating)

    def _set(
        self,
        name: str,
        wanted: Any,
        commands: Sequence[str],
        queries: Sequence[str],
        parse: Callable[..., Any],
        step: float = 0.0,
    ) -> None:
        cache = self.parameters[name].cache
        cache.invalidate()  # the setting is unknown if the link fails from here on

        def is_right(*answers: str) -> bool:
            actual = parse(*answers[:-1])
            agrees = abs(actual - wanted) <= step if step else actual == wanted
            return agrees and _no_error(answers[-1])

        # SCPI lets a unit hold a setting back until its message ends, so a second one reads it
        # back. Only a retune, which sweeps wait for, is believed if the first shows it done.
        read_back = [*queries, _ERRORS]
        early = read_back if name == "frequency" else []
        earlier, _, *first = self._exchange(_ERRORS, *commands, "*OPC?", *early)
        self._keep(earlier)
        if first and is_right(*first):
            return
        *answers, errors = self._exchange(*read_back)
        if first and not _no_error(first[-1]):
            errors = first[-1]
        if is_right(*answers, errors):
            return
        actual = parse(*answers)
        cache._update_with(value=actual, raw_value=actual)  # `cache.set` would validate it
        reason = "" if _no_error(errors) else f" It reports {errors}."
        raise InstrumentError(f"{self.name}: {name} was set to {wanted} and is {actual}.{reason}")

    def _keep(self, errors: str) -> None:
        """Hold errors that no setting of ours caused for `check`."""
        if not _no_error(errors) and errors not in self._unreported:
            self._unreported.append(errors)

    def _float(self, answer: str) -> float:
        try:
            return float(answer)
        except ValueError:
            raise InstrumentError(f"{self.name}: answered {answer!r} for a number.") from None


class _Absent(vals.Validator[Any]):
    """Accepts only the value that needs no option."""

    def __init__(self, value: float, instrument: str, option: str) -> None:
        self._valid_values = (value,)
        self._reason = f"{instrument} has no {option} option"

    def validate(self, value: Any, context: str = "") -> None:
        if value not in self._valid_values:
            raise ValueError(f"{value!r} is invalid: {self._reason}; {context}")

    def __repr__(self) -> str:
        return f"<{self._valid_values[0]} only: {self._reason}>"


def _no_error(answer: str) -> bool:
    return answer.split(",")[0].strip() in ("0", "+0")


def _gating(*answers: str) -> bool | None:
    if answers[-1] == "0":
        return False
    return True if [answer.upper() for answer in answers] == list(_GATE.values()) else None
