"""The SGS100A's twin: a SCPI state machine."""

import threading
from dataclasses import replace
from functools import lru_cache
from typing import Any

from pdhqubit_twins._faults import GENERATORS
from pdhqubit_twins._rack import Rack, find_rack
from pdhqubit_twins._scpi import Choice, Number, ScpiError, Switch, commands, matches
from pdhqubit_twins._signals import GeneratorState

_QUEUE_LENGTH = 32
_LOWEST_IQ_CARRIER = 80e6

_SWITCH = Switch()
_SOURCE = Choice("INTernal", "EXTernal")
_POLARITY = Choice("NORMal", "INVerted")
_REFERENCE = Choice("10MHZ", "100MHZ", "1000MHZ")
_LEVEL = Number(-120, 25, "DBM", 2)
_LEAKAGE = Number(-5, 5, "PCT", 2)
_POWER = "[:SOURce]:POWer"
_IMPAIRMENT = "[:SOURce]:IQ:IMPairment"
_PULSE = "[:SOURce]:PULM"

# Name: header, kind of value, value after *RST. Names of GeneratorState's fields are copied to it.
_SETTINGS: dict[str, tuple[str, Any, Any]] = {
    "frequency": ("[:SOURce]:FREQuency[:CW|:FIXed]", Number(1e6, 12.75e9, "HZ", 3), 1e9),
    "frequency_offset": ("[:SOURce]:FREQuency:OFFSet", Number(-67e9, 67e9, "HZ", 3), 0.0),
    "phase": ("[:SOURce]:PHASe", Number(-360, 360, "DEG", 2), 0.0),
    "power": (f"{_POWER}:POWer", _LEVEL, -10.0),
    "offset": (f"{_POWER}[:LEVel][:IMMediate]:OFFSet", Number(-100, 100, "DB", 2), 0.0),
    "limit": (f"{_POWER}:LIMit[:AMPLitude]", _LEVEL, 25.0),
    "alc": (f"{_POWER}:ALC[:STATe]", Choice("OFFTable", "ONTable", "ON"), "ONT"),
    "output": (":OUTPut[:STATe]", _SWITCH, False),
    "power_on": (":OUTPut[:STATe]:PON", Choice("OFF", "UNCHanged"), "UNCH"),
    "iq_enabled": ("[:SOURce]:IQ:STATe", _SWITCH, False),
    "wideband": ("[:SOURce]:IQ:WBSTate", _SWITCH, False),
    "crest_factor": ("[:SOURce]:IQ:CREStfactor", Number(0, 80, "DB", 2), 0.0),
    "impairments_enabled": (f"{_IMPAIRMENT}[:STATe]", _SWITCH, False),
    "leakage_i": (f"{_IMPAIRMENT}:LEAKage:I", _LEAKAGE, 0.0),
    "leakage_q": (f"{_IMPAIRMENT}:LEAKage:Q", _LEAKAGE, 0.0),
    "gain_imbalance": (f"{_IMPAIRMENT}:IQRatio[:MAGNitude]", Number(-1, 1, "DB", 3), 0.0),
    "quadrature_error": (f"{_IMPAIRMENT}:QUADrature[:ANGLe]", Number(-8, 8, "DEG", 2), 0.0),
    "reference": ("[:SOURce]:ROSCillator:SOURce", _SOURCE, "INT"),
    "reference_in": ("[:SOURce]:ROSCillator:EXTernal:FREQuency", _REFERENCE, "10MHZ"),
    "lock_band": ("[:SOURce]:ROSCillator:EXTernal:SBANdwidth", Choice("NARRow", "WIDE"), "WIDE"),
    "reference_out": ("[:SOURce]:ROSCillator:OUTPut:FREQuency", _REFERENCE, "10MHZ"),
    "oscillator": ("[:SOURce]:LOSCillator:SOURce", _SOURCE, "INT"),
    "mode": ("[:SOURce]:OPMode", Choice("NORMal", "BBBYpass"), "NORM"),
    "rear_output": (":CONNector:REFLo:OUTPut", Choice("REF", "LO", "OFF"), "REF"),
    "connector": (
        ":CONNector:TRIGger:OMODe",
        Choice("SVALid", "SNValid", "SNVAL", "PVOut", "PETrigger", "PEMSource"),  # QCoDeS: SNVAL
        "SVAL",
    ),
    "pulsed": (f"{_PULSE}:STATe", _SWITCH, False),
    "pulse_source": (f"{_PULSE}:SOURce", _SOURCE, "INT"),
    "polarity": (f"{_PULSE}:POLarity", _POLARITY, "NORM"),
    "pulse_mode": (f"{_PULSE}:MODE", Choice("SINGle", "DOUBle"), "SING"),
    "delay": (f"{_PULSE}:DELay", Number(0, 100, "S", 8), 1e-8),
    "width": (f"{_PULSE}:WIDTh", Number(20e-9, 100, "S", 8), 2e-6),
    "period": (f"{_PULSE}:PERiod", Number(100e-9, 100, "S", 8), 10e-6),
    "double_delay": (f"{_PULSE}:DOUBle:DELay", Number(40e-9, 100, "S", 8), 3e-6),
    "double_width": (f"{_PULSE}:DOUBle:WIDTh", Number(20e-9, 100, "S", 8), 3e-6),
    "trigger_mode": (f"{_PULSE}:TRIGger:MODE", Choice("AUTO", "EXTernal", "EGATe"), "AUTO"),
    "gate_polarity": (f"{_PULSE}:TRIGger:EXTernal:GATE:POLarity", _POLARITY, "NORM"),
    "impedance": (f"{_PULSE}:TRIGger:EXTernal:IMPedance", Choice("G50", "G10K"), "G50"),
    "slope": (f"{_PULSE}:TRIGger:EXTernal:SLOPe", Choice("NEGative", "POSitive"), "POS"),
}
_HEADERS = {name: setting[0] for name, setting in _SETTINGS.items()} | {
    "shown_power": f"{_POWER}[:LEVel][:IMMediate][:AMPLitude]",
    "peak": f"{_POWER}:PEP",
    "next_error": ":SYSTem:ERRor[:NEXT]",
    "all_errors": ":SYSTem:ERRor:ALL",
    "standing_errors": ":SYSTem:SERRor",
}
# What the unit shows and takes is the value at the connector plus an offset.
_WITH_OFFSET = {"shown_power": ("power", "offset"), "frequency": ("frequency", "frequency_offset")}
_NO_REFERENCE = '50,"Extern reference out of range or disconnected"'
_RETUNING = ("frequency", "reference", "reference_in")


@lru_cache(maxsize=256)
def _lookup(header: str) -> str:
    for name, pattern in _HEADERS.items():
        if matches(pattern, header):
            return name
    raise ScpiError(-113)


class GeneratorTwin:
    """One generator. It keeps its settings while connections come and go."""

    reports_lost_reference = True  # as its sibling models do; unverified on this one

    def __init__(
        self,
        rack: Rack,
        role: str,
        options: tuple[str, ...] = ("SGS-B106V", "SGS-B112V", "SGS-B26", "SGS-K22"),
    ) -> None:
        self.rack = rack
        self.role = role
        self._options = ",".join(options)
        self._state = rack.generators.setdefault(role, GeneratorState())
        self._values: dict[str, Any] = {}
        self._errors: list[str] = []
        self._lock = threading.Lock()  # loopback connections each have a thread
        self._kinds = {name: setting[1] for name, setting in _SETTINGS.items()}
        if "B112" not in self._options:
            self._kinds["frequency"] = replace(self._kinds["frequency"], high=6e9)
        if "B26" not in self._options:
            self._kinds["power"] = replace(_LEVEL, low=-20)
        self._reset()
        rack.twins[role] = self

    def fault(self, kind: str) -> bool:
        return self.rack.fault(kind, self.role)

    def respond(self, message: str) -> str | None:
        """Carry out one message. A query that fails is not answered."""
        answers = []
        with self._lock:
            for header, query, argument in commands(message):
                try:
                    answer = self._execute(header, query, argument)
                except ScpiError as error:
                    self._queue(error, header)
                    if error.code > -200:  # the parser gives up on the rest of the message
                        break
                else:
                    if answer is not None:
                        answers.append(answer)
        return ";".join(answers) or None

    def _queue(self, error: ScpiError, header: str) -> None:
        if len(self._errors) < _QUEUE_LENGTH:
            where = header.replace('"', "")
            self._errors.append(f'{error.code},"{error.text};{where}"')
        else:
            self._errors[-1] = '-350,"Queue overflow"'

    def _execute(self, header: str, query: bool, argument: str) -> str | None:
        if header.startswith("*"):
            return self._common(header + "?" * query, argument)
        name = _lookup(header)
        pattern = _HEADERS[name]
        has_iq = "B106V" in self._options or "B112V" in self._options
        if (":IQ:" in pattern and not has_iq) or (
            ":PULM" in pattern and "K22" not in self._options
        ):
            raise ScpiError(-241)
        if query:
            return self._query(name, argument)
        self._set(name, argument)
        return None

    def _common(self, command: str, argument: str) -> str | None:
        answers = {
            "*IDN?": "Rohde&Schwarz,SGS100A,simulated,twin",
            "*OPT?": self._options,
            "*OPC?": "1",
            "*TST?": "0",
        }
        if argument:
            raise ScpiError(-108)
        if command == "*RST":
            self._state.retunes += 1
            self._reset()
        elif command == "*CLS":
            self._errors.clear()
        elif command not in (*answers, "*WAI", "*OPC"):
            raise ScpiError(-113)
        return answers.get(command)

    def _query(self, name: str, argument: str) -> str:
        values = self._values
        if name in ("next_error", "all_errors"):
            count = 1 if name == "next_error" else _QUEUE_LENGTH
            taken, self._errors = self._errors[:count], self._errors[count:]
            return ",".join(taken) or '0,"No error"'
        if name == "standing_errors":
            return _NO_REFERENCE if self._lacks_reference() else '0,"No error"'
        if name == "peak":
            crest = values["crest_factor"] * values["iq_enabled"]
            return _LEVEL.show(values["power"] + values["offset"] + crest)
        kind = self._kind(name)
        if not argument:
            return kind.show(self._shown(name))
        if not isinstance(kind, Number) or not matches("MINimum|MAXimum", argument):
            raise ScpiError(-108)
        return kind.show(kind.parse(argument))

    def _shown(self, name: str) -> Any:
        own, offset = _WITH_OFFSET.get(name, (name, None))
        return self._values[own] + self._values[offset] if offset else self._values[own]

    def _lacks_reference(self) -> bool:
        state = self._state
        missing = state.reference_frequency != 10e6 or self.fault("unplugged_reference")
        return self.reports_lost_reference and state.external_reference and missing

    def _set(self, name: str, argument: str) -> None:
        kind = self._kind(name)
        if not argument:
            raise ScpiError(-109)
        value = kind.parse(argument)
        if name in _WITH_OFFSET:
            name, offset = _WITH_OFFSET[name]
            value = round(value - self._values[offset], kind.decimals)
        values = self._values | {name: value}
        if values["iq_enabled"] and values["frequency"] < _LOWEST_IQ_CARRIER:
            raise ScpiError(-221)
        self._values = values
        self._state.retunes += name in _RETUNING
        self._publish()

    def _kind(self, name: str) -> Any:
        if name in _WITH_OFFSET:
            own, offset = _WITH_OFFSET[name]
            kind, shift = self._kinds[own], self._values[offset]
            return replace(kind, low=kind.low + shift, high=kind.high + shift)
        if name not in self._kinds:  # a header that is only a query
            raise ScpiError(-113)
        return self._kinds[name]

    def _reset(self) -> None:
        self._values = {name: setting[2] for name, setting in _SETTINGS.items()}
        self._publish()

    def _publish(self) -> None:
        state, values = self._state, self._values
        for name in values.keys() & vars(state).keys():
            setattr(state, name, values[name])
        state.level = min(values["power"], values["limit"])
        # Nothing is cabled to LO IN, and the bypass sends out no carrier.
        state.output &= values["oscillator"] == "INT" and values["mode"] == "NORM"
        state.external_reference = values["reference"] == "EXT"
        state.reference_frequency = float(values["reference_in"].removesuffix("MHZ")) * 1e6
        state.gate = self._gate()
        state.levelling = values["alc"] == "ON"
        if self.rack.physics is not None:
            self.rack.physics.generator_changed(self.role)

    def _gate(self) -> str:
        values = self._values
        if not values["pulsed"]:
            return "open"
        if values["pulse_source"] == "INT":  # its own pulses know nothing of the shots
            return "closed"
        normal = values["polarity"] == "NORM"
        if values["connector"] != "PEMS":  # the marker never reaches the modulator
            return "closed" if normal else "open"
        return "high" if normal else "low"


def find_generator(role: str, fridge: str) -> GeneratorTwin:
    if role not in GENERATORS:
        raise ValueError(f"A generator's role is one of {', '.join(GENERATORS)}, not {role!r}.")
    rack = find_rack(fridge)
    return rack.twins.get(role) or GeneratorTwin(rack, role)
