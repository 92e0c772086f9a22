"""Draws the manual's pictures into docs/images. Run it from the root of a checkout."""

import runpy
import shutil
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import pdhqubit
from pdhqubit import PulseSequence
from pdhqubit.cli import main

IMAGES = Path(__file__).parent / "images"
G, E, GREY = "#0072B2", "#E69F00", "#444444"
LINEWIDTH, SHIFT, DEPTH = 0.6, -1.2, 0.9  # MHz, MHz, and the dip's depth
MODULATION = 5.0  # MHz; much less than is usual, so that the dips can be seen


def transmission(offset: np.ndarray, state: int) -> np.ndarray:
    """Of a hanger resonator, at MHz from the carrier, which lies midway between g's and e's."""
    return 1 - DEPTH / (1 + 2j * (offset - (state - 0.5) * SHIFT) / LINEWIDTH)


def three_tones() -> Figure:
    figure = Figure((8, 4.2), layout="constrained")
    size, phase = figure.subplots(2, sharex=True)
    offset, tones = np.linspace(-6.5, 6.5, 1001), MODULATION * np.array([-1, 0, 1])
    for state, colour in enumerate((G, E)):
        for axes, part in ((size, np.abs), (phase, lambda z: np.angle(z, deg=True))):
            axes.plot(offset, part(transmission(offset, state)), c=colour, label="ge"[state])
            axes.plot(tones, part(transmission(tones, state)), "o", c=colour)
    for tone, name in zip(tones, ("lower sideband", "carrier", "upper sideband"), strict=True):
        size.text(tone, 1.1, name, ha="center")
        for axes in (size, phase):
            axes.axvline(tone, c=GREY, lw=0.8, ls=":", ymax=0.85 if axes is size else 1)
    size.set(ylabel="Transmission", ylim=(0, 1.25))
    size.legend(title="Qubit in", frameon=False, loc=(0.68, 0.05))
    phase.set(xlabel="Frequency minus the carrier's (MHz)", ylabel="Phase (degrees)")
    return figure


def phase_errors() -> Figure:
    figure = Figure((8, 7.2), layout="constrained")
    random, sides = np.random.default_rng(0), np.array([[-1], [0], [1]])
    rows = {"No error": (0, 0), "Common error": (1, 0), "Common and\ntiming errors": (1, 1)}
    for panels, (name, (common, timing)) in zip(figure.subplots(3, 3), rows.items(), strict=True):
        for state, colour in enumerate((G, E)):
            alpha, beta = random.uniform(-np.pi, np.pi, (2, 400))
            tones = np.array([[-1], [1], [1]]) * transmission(30.0 * sides, state)
            tones = tones * np.exp(1j * (common * alpha + timing * beta * sides))
            tones += 0.05 * (random.normal(size=tones.shape) + 1j * random.normal(size=tones.shape))
            scissors = np.exp(1j * pdhqubit.scissors_phase(*tones))
            signals = (
                tones[1],
                pdhqubit.pdh_signal(*tones),
                scissors * random.normal(1, 0.03, 400),
            )
            for axes, signal in zip(panels, signals, strict=True):
                axes.plot(signal.real, signal.imag, ".", ms=2, c=colour, label="ge"[state])
                axes.set(xlim=(-1.3, 1.3), ylim=(-1.3, 1.3), aspect="equal", xticks=[], yticks=[])
        panels[0].set_ylabel(name)
    titles = ("Heterodyne: the carrier", "PDH signal", "Scissors phase")
    for axes, title in zip(figure.axes, titles, strict=False):
        axes.set_title(title, fontsize="medium")
    figure.axes[0].legend(title="Qubit in", frameon=False, markerscale=5, loc="center left")
    figure.suptitle("Single shots in the complex plane (calculated)")
    return figure


def wiring() -> Figure:
    figure = Figure((9, 4), layout="constrained")
    axes = figure.add_subplot(xlim=(0, 18), ylim=(0, 8))
    axes.axis("off")
    boxes = {
        "AWG": (1.3, 5.5, 3.6), "Drive\ngenerator": (6.6, 6.6, 1.4), "Combiner": (10.6, 5.5, 3.6),
        "Readout\ngenerator": (6.6, 4.4, 1.4),
        "Fridge:\nqubit,\nresonator,\namplifiers": (15.5, 5.5, 3.6),
        "IQ mixer": (10.6, 2, 1.2), "Digitizer": (6.6, 2, 1.2), "LO": (10.6, 0.4, 0.7),
    }  # fmt: skip
    for name, (x, y, height) in boxes.items():
        axes.fill_between((x - 1.2, x + 1.2), y - height / 2, y + height / 2, fc="#E8F1F8", ec=G)
        axes.text(x, y, name, ha="center", va="center")
    _cable(axes, "I, Q: outputs 1, 2\ngate: marker 1", (2.5, 6.6), (5.4, 6.6))
    _cable(axes, "I, Q: outputs 3, 4\ngate: marker 3", (2.5, 4.4), (5.4, 4.4))
    _cable(axes, "trigger: marker 4", (1.3, 3.7), (1.3, 2), (5.4, 2))
    _cable(axes, "pulses", (7.8, 6.6), (9.4, 6.6))
    _cable(axes, "3 tones", (7.8, 4.4), (9.4, 4.4))
    _cable(axes, "input line", (11.8, 5.5), (14.3, 5.5))
    _cable(axes, "output line", (15.5, 3.7), (15.5, 2), (11.8, 2))
    _cable(axes, "I, Q", (9.4, 2), (7.8, 2))
    _cable(axes, "", (10.6, 0.75), (10.6, 1.4))
    axes.text(0.1, 0.3, "All five instruments share one 10 MHz reference.", color=GREY)
    return figure


def _cable(axes: Axes, label: str, *corners: tuple[float, float]) -> None:
    axes.plot(*np.transpose(corners[:-1]), c=GREY, lw=1)
    arrow = {"arrowstyle": "->", "color": GREY, "shrinkA": 0, "shrinkB": 0}
    axes.annotate("", corners[-1], corners[-2], arrowprops=arrow)
    x, y = np.mean(corners[-2:], axis=0)
    axes.text(x, y + 0.12, label, ha="center", va="bottom", fontsize="small")


def from_the_script(name: str, picture: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        main(["init", folder])
        runpy.run_path(str(Path(folder) / "measurements" / name), run_name="__main__")
        shutil.copyfile(Path(folder) / f"{picture}-1.png", IMAGES / f"{picture}.png")


if __name__ == "__main__":
    for draw in (three_tones, phase_errors, wiring):
        draw().savefig(IMAGES / f"{draw.__name__.replace('_', '-')}.png")
    sequence = PulseSequence().x90().wait(1e-6).x90().measure()
    sequence.plot("config/q1.yaml").savefig(IMAGES / "ramsey-sequence.png")
    from_the_script("coherence_unlocked.py", "coherence")
