"""An experiment as one object. The built-in ones and a lab's own are alike."""

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from pdhqubit._errors import InputError
from pdhqubit.analysis import Analysis
from pdhqubit.engine._plan import ExperimentSettings, Plan, Setup
from pdhqubit.storage import StoredRun

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _skip_none(_: Setup[Any]) -> Collection[str]:
    return ()


@dataclass(frozen=True)
class Experiment:
    """What to measure and what to make of it. `pdhqubit.run` takes one in place of a name.

    Args:
        name: Stored with each run. Letters, digits, `-` and `_`.
        settings: A subclass of `ExperimentSettings`, with a default for each field.
        plan: `plan(setup)` gives the `Plan`. It must give the same plan for the same `Setup`,
            since a resumed run asks again.
        analyze: `analyze(run, setup)` gives the `Analysis`, from the stored data alone and for
            any number of finished points.
        plot: `plot(analysis)` gives a matplotlib figure. Without it, the run draws
            `analysis.details` if that is a dataset along `index`, and otherwise its summary.
        description: A sentence for the report.
        calibrates: Whether `results["config"]` holds new config values, by dotted key.
        steps: Names of calibrating experiments that run first. Each improves the next one's
            config.
        skipped_steps: `skipped_steps(setup)` gives those of `steps` to pass over.
    """

    name: str
    settings: type[ExperimentSettings]
    plan: Callable[[Setup[Any]], Plan]
    analyze: Callable[[StoredRun, Setup[Any]], Analysis]
    plot: "Callable[[Analysis], Figure] | None" = None
    description: str | None = None
    calibrates: bool = False
    steps: tuple[str, ...] = ()
    skipped_steps: Callable[[Setup[Any]], Collection[str]] = _skip_none

    @property
    def summary(self) -> str:
        """The first paragraph of `description`, on one line."""
        return " ".join((self.description or "").split("\n\n")[0].split())

    def __post_init__(self) -> None:
        if not (isinstance(self.name, str) and re.fullmatch(r"[\w-]+", self.name)):
            raise InputError(f"Experiment: name: {self.name!r}. Use letters, digits, - and _.")
        if not (isinstance(self.settings, type) and issubclass(self.settings, ExperimentSettings)):
            raise InputError(
                f"{self.name}: settings: give a subclass of pdhqubit.engine.ExperimentSettings."
            )
