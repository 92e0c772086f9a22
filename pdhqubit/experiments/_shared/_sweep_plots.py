"""What the figures of carrier sweeps share: units, curves and labels."""

import math

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

_QUANTITIES = (r"$\epsilon_I$", r"$\epsilon_Q$", r"$\Sigma$")


def pdh_scale(values: np.ndarray, square_law: bool) -> tuple[float, str]:
    """What to multiply a PDH signal by, and its unit then."""
    power = 1 if square_law else 2
    # A squared prefix is a step of a million, so small numbers serve better than huge ones.
    least = 1 if square_law else 0.01
    thousands = math.floor(math.log10((np.abs(values).max() or 1.0) / least) / (3 * power))
    thousands = min(max(thousands, -3), 0)
    unit = ("", "m", "µ", "n")[-thousands] + ("V" if square_law else "V²")
    return 1e3 ** (-thousands * power), unit


def detuning_label(centre: float) -> str:
    return f"Carrier − {centre / 1e9:.6f}".rstrip("0").rstrip(".") + " GHz (MHz)"


def sweep_curves(sweep: xr.Dataset, scale: float) -> list[np.ndarray]:
    """Both quadratures of the PDH signal and, if there is one, the scissors phase."""
    pdh = scale * sweep["pdh"].values
    scissors = [np.degrees(sweep["scissors"].values)] if "scissors" in sweep else []
    return [pdh.real, pdh.imag, *scissors]


def label_sweeps(axes: np.ndarray, unit: str, centre: float) -> None:
    ax: Axes
    for ax, name, its in zip(axes[:, 0], _QUANTITIES, (unit, unit, "degrees"), strict=False):
        ax.set_ylabel(f"{name} ({its})")
    for ax in axes[-1]:
        ax.set_xlabel(detuning_label(centre))
    # One scale for both quadratures shows which of them carries the signal.
    reach = np.abs([ax.get_ylim() for ax in axes[:2, 0]]).max()
    for ax in axes[:2, 0]:
        ax.set_ylim(-reach, reach)
    if len(axes) == 3:
        axes[2, 0].set(ylim=(0, 360), yticks=range(0, 361, 90))
