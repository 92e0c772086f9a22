"""The simulated fridge as a QCoDeS instrument."""

import difflib
import math
from collections.abc import Mapping
from dataclasses import fields
from functools import partial
from typing import Any, TypeVar

from qcodes.instrument import Instrument, InstrumentBase, InstrumentModule
from qcodes.validators import Bool, Enum, Numbers, PermissiveInts, Validator

from pdhqubit_twins._faults import CABLES, DEFAULT_TARGET, INSTRUMENTS
from pdhqubit_twins._meter import MeteredPhysics
from pdhqubit_twins._rack import find_rack, remove_rack
from pdhqubit_twins._truth import QubitTruth, Truth

_DETECTIONS = ("heterodyne", "square_law")
_MOST_QUBITS = 8

T = TypeVar("T", Truth, QubitTruth)


class Fridge(Instrument):
    """The physical truth and the clock that the twins of one station share.

    `qubits` maps each qubit's name to the parameters in which it differs from the paper's.
    `detection` is "heterodyne" or "square_law".
    """

    simulated = True

    def __init__(
        self,
        name: str,
        qubits: Mapping[str, Mapping[str, float] | None] | None = None,
        detection: str = "heterodyne",
        **kwargs: Any,
    ) -> None:
        qubits = {"q1": None} if qubits is None else qubits
        if detection not in _DETECTIONS:
            raise ValueError(f"{name}: detection is {' or '.join(_DETECTIONS)}, not {detection!r}.")
        if not isinstance(qubits, Mapping) or not 1 <= len(qubits) <= _MOST_QUBITS:
            raise ValueError(f"{name}: qubits must map 1 to {_MOST_QUBITS} names to parameters.")
        super().__init__(name, **kwargs)
        self.detection = self.metadata["detection"] = detection
        self._qubits: list[InstrumentModule] = []
        self._rack = find_rack(name)
        self._physics = MeteredPhysics(self._rack, detection == "square_law", self._read_truth)
        _add_truth(self, Truth)
        self._add_controls()
        for qubit, overrides in qubits.items():
            self._add_qubit(qubit, overrides or {})
        self._rack.physics = self._physics

    def now(self) -> float:
        """Seconds since the epoch: the wall's time at creation, plus what has passed here."""
        return self._physics.clock.now()

    def sleep(self, seconds: float) -> None:
        """Let time pass; at once, unless `real_time` is set."""
        if not math.isfinite(seconds):
            raise ValueError(f"{self.name}: cannot sleep for {seconds} s.")
        self._physics.sleep(max(seconds, 0.0))

    def watch_power(self) -> dict[str, float]:
        """Start a power meter at the fridge's input, in place of any earlier one.

        Returns:
            The highest power so far on "readout" and "drive", in dBm; it is kept up to date.
            This is the envelope's peak, so tones add as fields, with leakage and clipping. A
            generator that is on between playbacks counts too. Nothing at all is minus infinity.
        """
        return self._physics.watch()

    def get_idn(self) -> dict[str, str | None]:
        return {"vendor": "pdhqubit", "model": "Simulated fridge", "serial": None, "firmware": None}

    def close(self) -> None:
        rack = vars(self).get("_rack")
        if rack is not None and rack.physics is self._physics:
            rack.physics = None
            remove_rack(rack.name)
        super().close()

    def _add_qubit(self, name: str, overrides: Mapping[str, float]) -> None:
        if not isinstance(name, str) or not name.isidentifier() or hasattr(self, name):
            raise ValueError(f"{self.name}: {name!r} cannot name a qubit; use a name such as q1.")
        if not isinstance(overrides, Mapping):
            raise ValueError(f"{self.name}: qubit {name} must map parameters to values.")
        qubit = InstrumentModule(self, name)
        _add_truth(qubit, QubitTruth)
        for key, value in overrides.items():
            if key not in qubit.parameters:
                like = difflib.get_close_matches(str(key), qubit.parameters, 1, cutoff=0)[0]
                raise ValueError(f"{self.name}: {name} has no {key!r}; did you mean {like!r}?")
            qubit.parameters[key].set(value)
        self.add_submodule(name, qubit)
        self._qubits.append(qubit)

    def _add_controls(self) -> None:
        def add(name: str, value: Any, vals: Validator, setter: Any, docstring: str) -> None:
            self.add_parameter(
                name,
                label=_label(name),
                vals=vals,
                set_cmd=setter,
                initial_cache_value=value,
                docstring=docstring,
            )

        physics, faults = self._physics, self._physics.faults

        def choose(kind: str) -> None:
            faults.kind, faults.struck = kind, 0

        add(
            "seed",
            0,
            PermissiveInts(0),
            lambda seed: physics.reseed(round(seed)),
            "Setting it starts every random stream, counter and phase afresh.",
        )
        add(
            "real_time", False, Bool(), physics.clock.pace, "Whether playbacks and waits take time."
        )
        add(
            "link_latency",
            0.0,
            Numbers(0, 1),
            partial(setattr, self._rack, "link_latency"),
            "Wall time of each message to a generator or the AWG.",
        )
        self.link_latency.unit = "s"
        add("fault", faults.kind, Enum("none", *DEFAULT_TARGET), choose, "The fault to inject.")
        for name, field, vals, docstring in (
            ("fault_instrument", "instrument", Enum("default", *INSTRUMENTS), "What it strikes."),
            ("fault_after", "after", PermissiveInts(0), "Acquisitions armed before it begins."),
            ("fault_count", "count", PermissiveInts(-1), "Times it strikes; -1 for lasting."),
            ("unplugged", "unplugged", Enum("none", *CABLES), "The cable that is missing."),
        ):
            add(name, getattr(faults, field), vals, partial(setattr, faults, field), docstring)

    def _read_truth(self) -> tuple[Truth, tuple[QubitTruth, ...]]:
        return _read(self, Truth), tuple(_read(qubit, QubitTruth) for qubit in self._qubits)


def _label(name: str) -> str:
    words = [w.upper() if w in ("jpa", "lo", "awg", "iq", "i", "q") else w for w in name.split("_")]
    label = " ".join(words)
    return label[0].upper() + label[1:]


def _add_truth(owner: InstrumentBase, kind: type[T]) -> None:
    for field in fields(kind):
        owner.add_parameter(
            field.name,
            label=_label(field.name),
            set_cmd=None,
            initial_value=field.default,
            **field.metadata,
        )


def _read(owner: InstrumentBase, kind: type[T]) -> T:
    # Plain floats, so that a parameter set to an integer compiles no second kernel.
    values: dict[str, Any] = {}
    for field in fields(kind):
        value = owner.parameters[field.name].cache.get()
        values[field.name] = bool(value) if field.type is bool else float(value)
    return kind(**values)
