"""One self-contained HTML page for any runs."""

import re
from collections.abc import Callable, Sequence
from datetime import datetime
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from pdhqubit._files import replacing
from pdhqubit.analysis import leaves, written
from pdhqubit.config import unit_in, unit_of, with_unit
from pdhqubit.engine import Run
from pdhqubit.report._paper import beside_the_paper
from pdhqubit.report._pictures import picture, picture_of
from pdhqubit.rig import Wiring


def write_report(
    runs: Sequence[Run], path: Path, *, pictures: Sequence[str] = (), demo: bool = False
) -> None:
    """`pictures` are the runs', if they are drawn already. Only the `demo` is of the paper's
    sample, so only it is set beside the paper."""
    environment = Environment(
        loader=PackageLoader("pdhqubit.report", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    tune_up = _tune_up(runs)
    page = environment.get_template("_page.html").render(
        runs=[
            _section(run, image, with_changes=not (tune_up and run is tune_up["run"]))
            for run, image in zip(runs, pictures or map(picture_of, runs), strict=True)
        ],
        tune_up=tune_up,
        claims=beside_the_paper(runs) if demo else [],
        simulated={run.run_id: run.simulated for run in runs},
        detectors=_detectors(runs),
        database=runs[0]._stored.database.name,
        written=f"{datetime.now():%Y-%m-%d %H:%M}",
        version=version("pdhqubit"),
    )
    with replacing(path) as draft:
        draft.write_text(page, encoding="utf-8")


def _section(run: Run, image: str, with_changes: bool) -> dict[str, Any]:
    record, definition = run._stored.record, run._definition
    wiring = {key: value for key, value in record["wiring"].items() if key != "capabilities"}
    wiring["param"] = (record["station"] or {}).get("params")
    return {
        "run": run,
        "subtitle": _subtitle(run),
        "about": definition.summary if definition else "",
        "sample": record["config"]["sample"],
        "taken": f"{datetime.fromtimestamp(record['created']):%Y-%m-%d %H:%M}",
        "seed": record["seed"],
        "image": image,
        "results": run._rows(with_changes),
        "settings": _with_units(
            run.settings, partial(unit_in, definition.settings if definition else None)
        ),
        "config": _with_units(record["config"], _config_unit),
        "wiring": _with_units(wiring, partial(unit_in, Wiring)),
    }


def _tune_up(runs: Sequence[Run]) -> dict[str, Any] | None:
    """What the latest tune-up found, on which the page opens."""
    found = [run for run in runs if run.experiment == "tune-up" and "config" in run.results]
    if not found:
        return None
    run = max(found, key=lambda run: run.run_id)
    results = run.results

    def percent(key: str, method: str | None = None) -> str | None:
        pair = [results.get(name) for name in (key, f"{key}_err")]
        value, error = (part.get(method) if method and part else part for part in pair)
        return None if value is None else f"{written(100 * value, error and 100 * error)} %"

    headlines = {
        "PDH fidelity": percent("fidelity", "pdh"),
        "Heralded PDH fidelity": percent("heralded_fidelity", "pdh"),
        "Leakage in one readout": percent("leakage_per_readout"),
    }
    shown = {run.run_id for run in runs}
    return {
        "run": run,
        "headlines": [(name, text) for name, text in headlines.items() if text],
        "changes": run._change_table()[1:],
        "steps": [(name, number, number in shown) for name, number in results["steps"].items()],
    }


def _subtitle(run: Run) -> str:
    """What tells this run from others of its experiment."""
    settings, words = run.settings, []
    if "condition" in settings and (run.experiment != "t1" or settings["condition"] != "locked"):
        words.append({"timing": "timing errors"}.get(settings["condition"], settings["condition"]))
    if (
        run.experiment == "single-shot"
        and settings["sideband_power"] < settings["carrier_power"] - 10
    ):
        words.append("weak sidebands")
    if settings.get("probe") == "three-tone":
        words.append("three tones")
    if run.experiment == "error-signal":
        words.append(f"{settings['modulation_frequency'] / 1e6:g} MHz")
    if "qubits" in run.results:
        words.append(f"{len(run.results['qubits'])} qubits")
    if run._stored._square_law:
        words.append("square-law detector")
    elif settings.get("jpa") or settings.get("sweep_jpa"):
        words.append("JPA on")
    return ", ".join(words)


def _with_units(values: dict[str, Any], unit: Callable[[str], str]) -> list[tuple[str, str]]:
    def text(value: Any, name: str) -> str:
        if isinstance(value, list):
            return "[" + ", ".join(text(item, name) for item in value) + "]"
        return with_unit(value, unit(name), 12) if isinstance(value, float) else str(value)

    return [(name, text(value, name)) for name, value, _ in leaves(values) if value is not None]


def _config_unit(name: str) -> str:
    return unit_of(tuple(re.split(r"[.\[]", name)))


def _detectors(runs: Sequence[Run]) -> dict[str, Any] | None:
    """The detectors compared, if there is a finished sideband-gain run behind each."""
    gains = [run for run in runs if run.experiment == "sideband-gain" and run.status == "finished"]
    latest = {run._stored._square_law: run for run in gains}
    if len(latest) < 2:
        return None
    from pdhqubit.experiments import compare_detectors

    figure = compare_detectors(latest[False]._analysis, latest[True]._analysis)
    if any(run.simulated for run in latest.values()):
        figure.suptitle("Detectors compared (simulated)")
    return {"image": picture(figure), "runs": [latest[False], latest[True]]}
