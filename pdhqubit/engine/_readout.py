"""PDH readout as a QCoDeS parameter, for a lab's own loops."""

import contextlib
import math
from dataclasses import replace
from functools import lru_cache
from typing import Annotated, Any, Self

import numpy as np
import xarray as xr
from qcodes.parameters import Parameter
from qcodes.station import Station

from pdhqubit._errors import InputError, RunError, suggestion, warn
from pdhqubit.analysis import Scaled, Unreadable, scaled_shots
from pdhqubit.config import ConfigSource, Unit, load_config
from pdhqubit.engine._api import safe_if_refused
from pdhqubit.engine._axes import SequenceSource, sequence_at
from pdhqubit.engine._direct import DirectAcquisition
from pdhqubit.engine._interleaving import merged
from pdhqubit.engine._interrupts import Interrupts
from pdhqubit.engine._job import checked_seed, with_readout_powers
from pdhqubit.engine._plan import Setup
from pdhqubit.engine._populations import main_reading, population_rows
from pdhqubit.engine._references import Referenced, References, SweepSettings
from pdhqubit.pulses import PulseSequence
from pdhqubit.rig import Roles, holding_rack
from pdhqubit.signal import compile_kernels

# Every reading shares its references' error, so they get more shots than a reading.
_MORE_SHOTS, _ENOUGH_SHOTS = 4, 20_000
_FADED = 0.7  # of the last references' separation, below which new ones are not believed


class _Settings(SweepSettings):
    reference_age: Annotated[float, Unit("s", 0, 1e7)] = 60.0


class Readout:
    """Holds the rack for a `with` block, reads populations on request, and leaves it safe.

    It stores nothing. Give its `parameter` to `dond` or to a `Measurement`.

    Args:
        station: An open station with a `pdhqubit.rig.Rig` in it.
        config: A path, a mapping, or what `load_config` returns.
        shots: For each reading.
        readout: `"pdh"`, `"scissors"`, `"tracked"` or `"heterodyne"`.
        condition: `"unlocked"` puts the readout generator on its own internal reference.
        reference_age: Seconds after which the references of g and e are taken again. New ones
            that have lost much of their contrast, as when a flux bias has moved the qubit away
            from its pi pulse, are set aside with a warning. Heterodyne readout takes them
            with every reading.
        qubit: For the steps that name none. The default is the config's first.
        seed: For the twins.

    Attributes:
        warnings: Each warning so far, once. They are also printed.
    """

    def __init__(
        self,
        station: Station,
        config: ConfigSource,
        *,
        shots: int = 500,
        readout: str = "pdh",
        condition: str = "locked",
        reference_age: float | str = 60.0,
        qubit: str | None = None,
        seed: int | None = None,
    ) -> None:
        given = {"shots": shots, "readout": readout, "condition": condition, "qubit": qubit}
        with safe_if_refused(station):
            self._settings = _Settings.parse(
                given | {"reference_age": reference_age}, "Readout: {}".format
            )
            self._station, self._config = station, with_readout_powers(load_config(config))
            self._config.qubit(qubit)
            self._seed = checked_seed(seed)
        self._stack: contextlib.ExitStack | None = None
        self.warnings: list[str] = []

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as stack:
            self.warnings += stack.enter_context(holding_rack(self._station, "a Readout block"))
            roles = Roles(self._station.components)
            references = References(Setup(self._settings, self._config, roles.wiring, self._seed))
            self._referenced = lru_cache(maxsize=64)(references.of)
            self._references: dict[int, tuple[xr.Dataset, float]] = {}  # and when taken
            self._reference_warnings = references.warnings
            compile_kernels()
            roles.seed(self._seed)
            self._interrupts = Interrupts()
            stack.enter_context(self._interrupts.caught())
            self._rack = DirectAcquisition(roles, self._warn)
            stack.callback(self._make_safe)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *error: Any) -> None:
        stack, self._stack = self._stack, None
        if stack is not None:
            stack.__exit__(*error)

    def parameter(
        self, sequence: SequenceSource, name: str = "population", column: str = "population"
    ) -> Parameter:
        """A QCoDeS parameter that plays the sequence each time it is read.

        Args:
            sequence: A `PulseSequence`, whose references are taken now; or a function of no
                arguments that gives one, called at each reading.
            name: The parameter's, and so the dataset's column.
            column: Which of `read`'s values it gives, such as `"q2_population"`.

        Returns:
            The parameter. Its attribute `error` is another, which gives the last reading's error.
        """
        if isinstance(sequence, PulseSequence):
            self._reference(self._planned(sequence))
        last: dict[str, float] = {}

        def read() -> float:
            last.clear()
            last.update(self.read(sequence))
            if column not in last:
                raise InputError(f"column: there is no '{column}'. {suggestion(column, last)}")
            return last[column]

        label = column.replace("_", " ").capitalize() if name == "population" else name
        parameter = Parameter(name, label=label, get_cmd=read, snapshot_get=False)
        parameter.error = Parameter(  # type: ignore[attr-defined]
            f"{name}_err",
            label=f"{label}, error",
            get_cmd=lambda: last.get(f"{column}_err", math.nan),
        )
        return parameter

    def read(self, sequence: SequenceSource) -> dict[str, float]:
        """Play the `sequence`, and give `population`, `population_err` and `reference_err`.

        Several measurements or qubits have further keys, as in a sweep's summary. A value that
        could not be found is NaN, with a warning.
        """
        planned, _, scaled = self._play(sequence)
        (values,), problems = population_rows(scaled, planned.readings, 1)
        for problem in problems:
            self._warn(f"No population: {problem}.")
        return values

    def shots(self, sequence: SequenceSource) -> xr.Dataset:
        """Play the `sequence`, and give its single shots along `shot`.

        They hold the complex tones in volts, `time` in seconds, `state` (0 for g, 1 for e, NaN if
        the references cannot tell) and `kept` (whether the heralds found g).
        """
        planned, shots, scaled = self._play(sequence)
        main, size = main_reading(planned.readings), shots.sizes["shot"]
        for index, (reading, one) in enumerate(zip(planned.readings, scaled, strict=True)):
            if isinstance(one, Unreadable):
                self._warn(f"No population: {one}.")
            state = one.excited()[0] * 1.0 if isinstance(one, Scaled) else np.full(size, np.nan)
            shots[reading.prefix + "state"] = ("shot", state)
            if index == main:
                kept = one.kept[0] if isinstance(one, Scaled) else np.ones(size, bool)
                shots["state"], shots["kept"] = ("shot", state), ("shot", kept)
        return shots

    def _planned(self, sequence: SequenceSource) -> Referenced:
        if self._stack is None:
            raise InputError("Readout: the rack is not held. Read inside its `with` block.")
        self._interrupts.release()  # the caller may have caught a Ctrl-C and gone on
        planned = self._referenced(sequence_at(sequence, {}))
        self._rack.allow(planned.request, planned.reference)
        for warning in self._reference_warnings():
            self._warn(warning)
        return planned

    def _play(self, sequence: SequenceSource) -> tuple[Referenced, xr.Dataset, list[Any]]:
        planned = self._planned(sequence)
        if self._settings.readout == "heterodyne":  # its phase need not outlast an acquisition
            self._rack.allow(merged([planned.reference, planned.request]))
            reference, shots = self._rack.take(planned.reference, planned.request)
        else:
            reference, (shots,) = self._reference(planned), self._rack.take(planned.request)
        return planned, shots, self._scaled(planned, shots, reference)

    def _scaled(self, planned: Referenced, shots: xr.Dataset, reference: xr.Dataset) -> list[Any]:
        return scaled_shots([shots], [reference], planned.readings, self._settings.readout)

    def _reference(self, planned: Referenced) -> xr.Dataset:
        old, taken = self._references.get(id(planned.reference), (None, -math.inf))
        if old is not None and self._rack.elapsed() - taken < self._settings.reference_age:
            return old
        repeats = min(_MORE_SHOTS * planned.reference.repeats, _ENOUGH_SHOTS)
        (new,) = self._rack.take(
            replace(planned.reference, repeats=max(repeats, self._settings.shots))
        )
        if old is not None and np.any(
            self._contrast(planned, new) < _FADED * self._contrast(planned, old)
        ):
            self._warn(
                "New references of g and e had lost their contrast, so the earlier ones are kept. "
                "The qubit may have moved from its pi pulse, or the resonator from the carrier."
            )
            new = old
        self._references[id(planned.reference)] = (new, self._rack.elapsed())
        return new

    def _contrast(self, planned: Referenced, reference: xr.Dataset) -> np.ndarray:
        scaled = self._scaled(planned, reference, reference)
        return np.array([one.separation if isinstance(one, Scaled) else 0.0 for one in scaled])

    def _warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)
            warn(message)

    def _make_safe(self) -> None:
        self._interrupts.hold()
        if problems := self._rack.make_safe():
            for problem in problems:
                self._warn(problem)
            raise RunError(f"{problems[0]}.")
