"""The checks that need no RF: each instrument's identity and its choice of reference."""

import re
from collections.abc import Mapping
from typing import Any

from pdhqubit.config import to_number, with_unit
from pdhqubit.diagnostics._verdict import Verdict, failed, ok, skipped
from pdhqubit.rig import QcodesAdapter, Wiring, adapter_for, find_instrument, reference_named

_REFERENCE_SOURCE = re.compile(r"ref.*source|clock_source")  # as drivers name that parameter


class InstrumentCheck:
    """One instrument, which is asked even if others could not be opened."""

    def __init__(
        self, role: str, components: Mapping[str, Any], wiring: Wiring, entry: Mapping[str, Any]
    ) -> None:
        self._role, self._wiring, self._entry = role, wiring, entry
        self._path = getattr(wiring, role)
        self._instrument = find_instrument(components, self._path, role)
        self._adapter = adapter_for(role, self._instrument, wiring)
        # The AWG's role has no queries of its own.
        self._asked = QcodesAdapter(self._instrument, wiring) if role == "awg" else self._adapter

    def identity(self) -> Verdict:
        detail, warnings = self._asked.identify(), self._asked.warnings()
        if self._role == "lo":  # any driver may serve, so it is judged by its name
            root: Any = self._instrument.root_instrument
            model, driver = str(root.get_idn().get("model")), type(root).__name__
            if _letters(model) not in _letters(driver):
                warnings.append(f"{root.name} is a {model}. Make sure that {driver} can drive it.")
        return ok(detail, " ".join(warnings) or None)

    def reference(self) -> Verdict:
        source, intended = self._asked.reference(), intended_reference(self._entry)
        if source is None:
            return skipped("its driver has no reference_source, so only the lock check can tell")
        if self._role == "awg":
            self._adapter.check()  # it may fall back to its own clock when the reference goes
        if source != intended:
            return failed(
                f"on its {source} reference, not the {intended} one. Set "
                f"{self._path}.{self._source_name()} in the station."
            )
        if source == "internal":
            return ok("internal, as the station asks")
        if self._role == "awg":
            return ok("external, and locked")
        return self._wrong_frequency() or self._drive_lock() or ok("external selected")

    def _source_name(self) -> str:
        names = filter(_REFERENCE_SOURCE.fullmatch, self._instrument.parameters)
        return next(names, "reference_source")

    def _wrong_frequency(self) -> Verdict | None:
        wanted = _initial_values(self._entry).get("reference_frequency")
        parameter = self._instrument.parameters.get("reference_frequency")
        if wanted is None or parameter is None:
            return None
        if (held := parameter.get()) == (wanted := to_number(wanted, "Hz")):
            return None
        return failed(
            f"expects {with_unit(held, 'Hz')} at REF IN, and the station asks for "
            f"{with_unit(wanted, 'Hz')}. Set {self._path}.reference_frequency."
        )

    def _drive_lock(self) -> Verdict | None:
        """The other generators' lock shows in the recorded tones."""
        if self._role != "drive":
            return None
        if (problem := self._adapter.lock_problem()) is None:
            return ok(
                "external selected; it reports no error, which is no proof: lock is not judged"
            )
        if not self._wiring.require_lock:
            return skipped(f"it reports {problem}, which this station allows")
        return failed(
            f"it reports {problem}. Check the 10 MHz cable to {self._path}, and the reference "
            "frequency that it expects."
        )


def intended_reference(entry: Mapping[str, Any]) -> str:
    """What the station file asks for; the rack's 10 MHz unless it says otherwise."""
    asked = (v for name, v in _initial_values(entry).items() if _REFERENCE_SOURCE.search(name))
    return reference_named(next(asked, None)) or "external"


def _initial_values(entry: Mapping[str, Any]) -> dict[str, Any]:
    given = entry.get("parameters", {}).items()
    return {name: options["initial_value"] for name, options in given if "initial_value" in options}


def _letters(text: str) -> str:
    return re.sub(r"[^a-z0-9]", "", text.lower())
