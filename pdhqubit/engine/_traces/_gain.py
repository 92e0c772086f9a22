"""What matched-filter weights gain over the plain window, on the same shots."""

import math
from collections.abc import Mapping
from typing import Any

_DB = 20 / math.log(10)  # per neper of an amplitude ratio
_COMPARED = ("fidelity", "fidelity_err", "snr", "snr_err", "resolved")


def has_fidelities(results: Mapping[str, Any]) -> bool:
    """Whether these results give each method's fidelity and signal-to-noise ratio."""
    if isinstance(qubits := results.get("qubits"), dict):
        return all(map(has_fidelities, qubits.values()))
    return all(
        isinstance(table, dict) and not any(isinstance(item, list) for item in table.values())
        for table in map(results.get, _COMPARED)
    )


def gains(plain: Mapping[str, Any], matched: Mapping[str, Any]) -> dict[str, Any]:
    """The errors treat the two as independent, so they are upper bounds."""
    if "qubits" in matched:
        return {"qubits": {q: gains(plain["qubits"][q], r) for q, r in matched["qubits"].items()}}
    report: dict[str, dict[str, float | None]] = {}
    for method in matched["fidelity"]:
        before, after = ({k: r[k][method] for k in _COMPARED} for r in (plain, matched))
        for key, value in _gain(before, after).items():
            report.setdefault(key, {})[method] = value
    return report


def _gain(plain: dict[str, Any], matched: dict[str, Any]) -> dict[str, float | None]:
    gain = dict.fromkeys(("snr_gain_db", "snr_gain_db_err", "fidelity_gain", "fidelity_gain_err"))
    both = plain, matched
    # A ratio from resolved clouds and one from the preparations' spreads are not comparable.
    seen = all(results["snr"] and results["snr"] > 3 * results["snr_err"] for results in both)
    if seen and plain["resolved"] == matched["resolved"]:
        gain["snr_gain_db"] = _DB * math.log(matched["snr"] / plain["snr"])
        gain["snr_gain_db_err"] = _DB * math.hypot(
            *(results["snr_err"] / results["snr"] for results in both)
        )
    if plain["fidelity"] is not None and matched["fidelity"] is not None:
        gain["fidelity_gain"] = matched["fidelity"] - plain["fidelity"]
        gain["fidelity_gain_err"] = math.hypot(plain["fidelity_err"], matched["fidelity_err"])
    return gain | {f"plain_{key}": plain[key] for key in _COMPARED if key != "resolved"}
