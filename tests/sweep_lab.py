"""What the tests of the sweeps share."""

from dataclasses import replace

import numpy as np

from lab import ROOT
from pdhqubit.engine._run import Run

SQUARE_LAW = ROOT / "stations" / "simulated-square-law.yaml"
# A fridge in which a few shots do the work of thousands.
QUIET = {"fridge.noise": 0.02, "fridge.q1.thermal_population": 0}


def cut_short(run, **counts):
    """The run as it would be found had it been killed with so many points in each section."""
    return Run(replace(run._stored, counts=counts, status="interrupted"))


def drawn(figure):
    """Lay the figure out, and give all its titles and labels."""
    from matplotlib.text import Text

    figure.draw_without_rendering()
    return "\n".join(text.get_text() for text in figure.findobj(Text))


def epsilon(run, section=None):
    summary = run.summary(section)
    return summary["epsilon_i"].values + 1j * summary["epsilon_q"].values


def mean_tones(shots):
    return np.array([shots[tone].values.mean() for tone in ("lower", "carrier", "upper")])
