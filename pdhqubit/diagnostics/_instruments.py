"""The checks that need no RF: each instrument's identity and its choice of reference."""

import re
from collections.abc import Mapping
from typing import Any

from pdhqubit.config import to_number, with_unit
from pdhqubit.diagnostics._verdict import Verdict, failed, ok, skipped

_MODULATED = ("readout", "drive")
_FEATURES = {"iq_enabled": "IQ (B106V or B112V)", "pulse_gating": "pulse (K22)"}
_BOARD_TEMPERATURES = (0, 100)  # °C; outside these the unit must be another


def identity(role: str, instrument: Any) -> Verdict:
    """Our drivers refuse a wrong model as they open; another lab's is judged by its name."""
    if role == "lo":
        instrument.frequency.get()  # QCoDeS's own `get_idn` hides a silent unit
    idn = instrument.get_idn()
    model = str(idn.get("model"))
    detail = f"{idn.get('vendor')} {model}, serial {idn.get('serial')}"
    for feature, option in _FEATURES.items() if role in _MODULATED else ():
        try:
            instrument.parameters[feature].validate(True)
        except ValueError:
            return failed(f"{detail} has no {option} option. Use a unit that has.", blocks=True)
    if options := getattr(instrument, "options", None):
        detail += f", options {' '.join(options)}"
    if role == "digitizer":
        temperature = instrument.temperature.get()
        if not _BOARD_TEMPERATURES[0] < temperature < _BOARD_TEMPERATURES[1]:
            return ok(detail, f"{instrument.name} gives its temperature as {temperature:g} °C.")
    driver = type(instrument).__name__
    if role == "lo" and _letters(model) not in _letters(driver):
        return ok(detail, f"{instrument.name} is a {model}. Make sure that {driver} can drive it.")
    return ok(detail)


def intended_reference(entry: Mapping[str, Any]) -> str:
    """What the station file asks for; the rack's 10 MHz unless it says otherwise."""
    return str(_initial(entry, "reference_source") or "external")


def reference(role: str, instrument: Any, entry: Mapping[str, Any]) -> Verdict:
    name, intended = instrument.name, intended_reference(entry)
    if "reference_source" not in instrument.parameters:
        return skipped("its driver has no reference_source, so only the lock check can tell")
    source = str(instrument.reference_source.get())
    if role == "awg":
        instrument.check()  # it falls back to its own clock when the reference goes
    if source.lower()[:3] != intended.lower()[:3]:
        return failed(
            f"on its {source} reference, not the {intended} one. Set {name}.reference_source "
            "in the station."
        )
    if not source.lower().startswith("ext"):
        return ok("internal, as the station asks")
    if role == "awg":
        return ok("external, and locked")
    if "reference_frequency" in instrument.parameters:
        held, wanted = instrument.reference_frequency.get(), _initial(entry, "reference_frequency")
        if wanted is not None and held != to_number(wanted, "Hz"):
            return failed(
                f"expects {with_unit(held, 'Hz')} at REF IN, and the station asks for "
                f"{with_unit(to_number(wanted, 'Hz'), 'Hz')}. Set {name}.reference_frequency."
            )
    if role == "drive":
        return ok("external selected; its lock is not judged, since its tone is not recorded")
    return ok("external selected")


def _initial(entry: Mapping[str, Any], parameter: str) -> Any:
    return entry.get("parameters", {}).get(parameter, {}).get("initial_value")


def _letters(text: str) -> str:
    return re.sub(r"[^a-z0-9]", "", text.lower())
