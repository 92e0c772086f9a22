"""The Rohde & Schwarz SGS100A as readout, drive or LO."""

import re
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

from pdhqubit._errors import InputError
from pdhqubit.config import Mixers
from pdhqubit.rig._adapter import Reference, reference_named
from pdhqubit.rig._generator import GeneratorCapabilities, GeneratorSetup
from pdhqubit.rig.adapters._any_generator import AnyGeneratorAdapter

if TYPE_CHECKING:
    from qcodes.parameters import ParameterBase

    from pdhqubit.rig._wiring import Wiring

# In wideband mode. The leakage is about -45 dBc; the limits allow for -40.
CAPABILITIES = GeneratorCapabilities(iq_full_scale=0.5, iq_bandwidth=500e6, leakage=0.01)

_OPTIONS = {"IQ (B106V or B112V)": r"B1(06|12)V", "pulse (K22)": r"K22"}
_LOST_REFERENCE = "50,"  # among the standing errors of its sibling models
# With anything else, the output is not at the frequency that was set, or there is none.
_PLAIN_CARRIER = {"operating_mode": "normal", "lo_source": "internal", "frequency_offset": 0.0}
_CORRECTIONS = ("leakage_i", "leakage_q", "gain_imbalance", "quadrature_error")
_LEFTOVERS = {
    "operating_mode": "in baseband bypass",
    "lo_source": "on an external LO",
    "frequency_offset": "with a frequency offset",
}


class SGS100AAdapter(AnyGeneratorAdapter):
    """For `pdhqubit_drivers.SGS100A`. The names of the settings are that driver's."""

    needs: ClassVar[tuple[str, ...]] = (
        *("frequency", "power", "output", "iq_enabled", "wideband", "crest_factor", "alc"),
        *("pulse_gating", "trigger_impedance", "impairments_enabled", "reference_source"),
        "standing_errors",
        *_CORRECTIONS,
        *_PLAIN_CARRIER,
    )
    capabilities: GeneratorCapabilities | None = CAPABILITIES
    any_thread = True

    def __init__(self, instrument: Any, wiring: "Wiring") -> None:
        super().__init__(instrument, wiring)
        self._settings: dict[str, ParameterBase] = instrument.parameters
        self._is_lo, self._is_drive = self.name == wiring.lo, self.name == wiring.drive

    def configure(self, setup: GeneratorSetup) -> None:
        """Set all that shapes the output. What other users rely on is put back after the run."""
        settings = self._settings
        for name, value in _PLAIN_CARRIER.items():
            self.set_for_run(settings[name], value)
        source = settings["reference_source"]
        self.set_for_run(source, "internal" if setup.free_running else self.found(source))
        self.set(self.frequency, setup.frequency)
        if setup.modulated:
            self._set_modulator(setup)
        elif self._is_lo:  # left modulated or gated, with nothing at its inputs, it gives no LO
            for name in self._fitted_switches:
                self.set_for_run(settings[name], False)
        super().configure(setup)

    def send(self, parameter: "ParameterBase", value: Any) -> None:
        """The driver reads each setting back itself."""
        parameter.set(value)

    def identify(self) -> str:
        """The model, the serial number and the options."""
        identity, options = super().identify(), " ".join(self._options())
        for option, pattern in () if self._is_lo else _OPTIONS.items():
            if not re.search(pattern, options):
                raise InputError(f"{identity} has no {option} option. Use a unit that has.")
        return f"{identity}, options {options}"

    def reference(self) -> Reference | None:
        """The selection, which does not prove a lock."""
        return reference_named(self._settings["reference_source"].get())

    def lock_problem(self) -> str | None:
        """Standing error 50, if the unit reports it."""
        return next((e for e in self._standing() if e.startswith(_LOST_REFERENCE)), None)

    def warnings(self) -> list[str]:
        """Standing errors, and settings left by another user that a run overrides."""
        allowed = () if self.wiring.require_lock else (_LOST_REFERENCE,)
        errors = [error for error in self._standing() if not error.startswith(allowed)]
        found = [f"{self.name} reports the standing error {error}." for error in errors]
        for name, state in _LEFTOVERS.items():
            if self._settings[name].get() != _PLAIN_CARRIER[name]:
                found.append(
                    f"{self.name} was left {state}. A run changes that, and then puts it back."
                )
        if self._is_drive and not self.wiring.drive_impairments and self._is_corrected():
            found.append(
                f"{self.name} was left with IQ corrections, which a run sets to zero. To keep "
                "them, set rig.drive_impairments to true."
            )
        return found

    def check(self) -> None:
        """Raise if the unit has queued errors."""
        self.instrument.check()

    def reconnect(self) -> None:
        """Open the link again, unless the unit answers."""
        try:
            self.check()
        except Exception:
            self.instrument.reconnect()

    @cached_property
    def _fitted_switches(self) -> list[str]:
        """A unit without the option refuses even the question."""
        options = " ".join(self._options())
        switches = zip(("iq_enabled", "pulse_gating"), _OPTIONS.values(), strict=True)
        return [name for name, pattern in switches if re.search(pattern, options)]

    def _set_modulator(self, setup: GeneratorSetup) -> None:
        settings = self._settings
        # The level loop would undo the pulses' envelopes.
        self.set_for_run(settings["alc"], "off")
        self.set_for_run(settings["trigger_impedance"], self.wiring.gate_impedance)
        self.set(settings["iq_enabled"], True)
        self.set(settings["wideband"], True)
        self.set(settings["crest_factor"], 0.0)
        self.set(settings["pulse_gating"], setup.gated)
        if setup.corrections is not None:
            self._set_corrections(setup.corrections)

    def _set_corrections(self, mixers: Mixers) -> None:
        values = {
            "leakage_i": round(mixers.leakage_i, 2),
            "leakage_q": round(mixers.leakage_q, 2),
            "gain_imbalance": round(mixers.up_gain_imbalance, 3),
            "quadrature_error": round(mixers.up_quadrature_error, 2),
            "impairments_enabled": True,
        }
        for name, value in values.items():
            self.set_for_run(self._settings[name], value)

    def _is_corrected(self) -> bool:
        enabled = self._settings["impairments_enabled"].get()
        return enabled and any(self._settings[name].get() for name in _CORRECTIONS)

    def _options(self) -> tuple[str, ...]:
        return tuple(self.instrument.options)

    def _standing(self) -> list[str]:
        errors = re.findall(r'[-+]?\d+,"[^"]*"', self._settings["standing_errors"].get())
        return [error.lstrip("+") for error in errors if int(error.partition(",")[0])]
