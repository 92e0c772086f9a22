"""An experiment's plan: its points in order, and the grids in which they are stored."""

from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import numpy as np
import xarray as xr

from pdhqubit.config import Config, Model, Qubit
from pdhqubit.engine._requests import request_for
from pdhqubit.pulses import PulseSequence, Request
from pdhqubit.rig import Wiring
from pdhqubit.storage import Axis, Column, StoredRun

# The loop fills these in, where a section has an axis or a column of the name.
ELAPSED = "elapsed"  # a scheduled point's time
NUMBER = Axis("number", "Reference number", "", None)  # a point's place in its section
TOGETHER = Column("together", "Points with the same number were played together")

Summary = Mapping[str, Any]
Stages = Generator[Sequence["Point"], StoredRun, None]


def swept_axis(column: Column, values: Sequence[float], in_map: bool) -> Axis:
    """plottr opens a map as an image with even steps, which would misplace uneven ones."""
    steps = np.diff(values)
    uneven = in_map and not np.allclose(steps, steps[:1], rtol=0.01, atol=0)
    label = column.label + ", uneven: plot as mesh" * uneven
    return Axis(column.name, label, column.unit, len(values))


class ExperimentSettings(Model):
    """What users may set. Subclass it, and give each field a type and a default.

    It is a frozen pydantic model. A field such as `Annotated[float, Unit("s", 0, 1e-3)]` takes
    text with a unit, and refuses a value outside its range.

    Attributes:
        qubit: A name from the config. The default is the first.
    """

    qubit: str | None = None

    @classmethod
    def defaults_from(cls, config: Config, qubit: Qubit) -> Mapping[str, Any]:
        """Values from the `config` and its `qubit` that replace the fields' own defaults."""
        return {}


S = TypeVar("S", bound=ExperimentSettings)


@dataclass(frozen=True)
class Setup(Generic[S]):
    """All that a plan depends on. It is stored, so a resumed run makes the very same plan.

    Attributes:
        settings: The experiment's.
        config: As `load_config` gives it.
        wiring: The station's `rig`: cabling, lines and limits.
        seed: For `random`.
    """

    settings: S
    config: Config
    wiring: Wiring
    seed: int

    @property
    def qubit(self) -> Qubit:
        """The config's values for the qubit that the settings choose."""
        return self.config.qubit(self.settings.qubit)[1]

    @property
    def qubit_name(self) -> str:
        """The name of the qubit that the settings choose."""
        return self.config.qubit(self.settings.qubit)[0]

    def random(self) -> np.random.Generator:
        """Random numbers that are the same each time."""
        return np.random.default_rng(self.seed)

    def request(
        self,
        sequences: PulseSequence | Sequence[PulseSequence],
        repeats: int,
        generator: float | None = None,
        **options: Any,
    ) -> Request:
        """What a `Point` asks of the rig. Steps that name no qubit act on the settings' qubit.

        Args:
            sequences: They take turns. All must have the same measurements and labels.
            repeats: How often each is played.
            generator: The readout generator's frequency in Hz. The default is the carrier's.
            **options: `locked=False` lets the generator run free, and `jpa=False` switches the
                JPA off. `period` (s), `drive_frequency` (Hz, of the generator) and `window`
                follow from the sequences and the config, unless given.
        """
        listed = [sequences] if isinstance(sequences, PulseSequence) else sequences
        if generator is not None:
            options["readout_frequency"] = generator
        return request_for(listed, repeats, self.sample, self.wiring, **options)

    @property
    def sample(self) -> Config:
        """The config, with the settings' qubit first."""
        if self.settings.qubit is None:
            return self.config
        qubits = {self.qubit_name: self.qubit} | self.config.qubits
        return self.config.model_copy(update={"qubits": qubits})


@dataclass(frozen=True, eq=False)
class Point:
    """One row of a section's summary, and its shots.

    Attributes:
        section: The section's name.
        at: The values on the section's axes.
        request: From `Setup.request`.
        notes: Values that go into the summary's columns as they are.
        due: Seconds after the start of the run. The default is at once.
        reference: A point that is taken just before this one, unless it has been since the
            generators' phase last jumped.
        adapt: Gives the request from the finished points. `request` is then the strongest that
            it may be.
        parameters: Values of QCoDeS parameters, by their paths in the station, set beforehand.
    """

    section: str
    at: Mapping[str, float]
    request: Request
    notes: Mapping[str, float] = field(default_factory=dict)
    due: float | None = None
    reference: "Point | None" = None
    adapt: Callable[[StoredRun], Request] | None = None
    parameters: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Section:
    """A grid of points with equally many shots, taken in the order of its axes, last fastest.

    Attributes:
        name: As `Run.summary` takes it.
        axes: Outermost first.
        columns: Of the summary, the points' notes included. plottr opens on the first.
        summarize: `summarize(shots, point, run)` gives the columns' values, by name.
        histograms: Tones, or `"pdh"`, to store as IQ histograms for plottr.
        verify: Called once each point is stored. It raises `RunError` to stop the run.
        like: A request like its points', if they all come from the plan's `stages`.
    """

    name: str
    axes: tuple[Axis, ...]
    columns: tuple[Column, ...]
    summarize: Callable[[xr.Dataset, Point, StoredRun], Summary] = lambda *_: {}
    histograms: tuple[str, ...] = ()
    verify: Callable[[StoredRun], None] | None = None
    like: Request | None = None


@dataclass(frozen=True)
class Plan:
    """What to measure. `sweep_plan` makes the usual kind.

    Attributes:
        sections: The first one's summary is the dataset that users browse.
        points: In the order in which they are taken.
        interval: Seconds between points that are `due`.
        interleaved: Play neighbouring points and their references in one AWG program, as far as
            they share their tuning and fit.
        summarize_together: Given `(point, shots)` of all that were played together, gives
            further summary values for each.
        stages: For a search. After `points`, the generator `stages(run)` does
            `run = yield more_points` as often as it likes. It must decide from the stored run
            alone. Each stage is checked against the limits, and gets its own generator levels.
        open_ended: A resumed run calls `stages(run)` afresh with all that is stored, instead of
            going through the earlier stages again.
        expected: About how many points each section will have with the stages, by its name.
        notes: JSON values to store, as `run.record["notes"]`.
    """

    sections: tuple[Section, ...]
    points: Sequence[Point]
    interval: float | None = None
    interleaved: bool = False
    summarize_together: Callable[[list[tuple[Point, xr.Dataset]]], list[Summary]] | None = None
    stages: Callable[[StoredRun], Stages] | None = None
    open_ended: bool = False
    expected: Mapping[str, int] = field(default_factory=dict)
    notes: Mapping[str, Any] = field(default_factory=dict)

    def total(self, points: Sequence[Point]) -> int:
        """How many points to expect, given the `points` of the first stage."""
        return max(sum(self.expected.values()), len(points), 1)

    def every_point(self) -> list[Point]:
        """`points` and their references, each once."""
        return with_references(self.points)


def with_references(points: Sequence[Point]) -> list[Point]:
    references = {id(point.reference): point.reference for point in points if point.reference}
    return [*points, *references.values()]


def place_of(at: Mapping[str, Any]) -> str:
    """The words that begin a refusal of the point at these values."""
    values = ", ".join(f"{name} = {value:.10g}" for name, value in at.items())
    return f"at {values}: " if values else ""
