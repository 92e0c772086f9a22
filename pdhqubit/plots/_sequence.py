"""The timing diagram of a pulse sequence."""

from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pdhqubit.config import Config
from pdhqubit.plots._style import SERIES_COLOURS, new_figure
from pdhqubit.pulses import READOUT_LINE, Pulse, PulseSequence, Step, shot_of, timeline

_MICROSECOND = 1e-6
_MOST_LABELS = 12


def plot_sequence(sequence: PulseSequence, config: Config) -> Figure:
    """A row for each qubit's drive and one for the readout line, each to its own scale."""
    whole = timeline(sequence, config)
    lines = sorted({step.line for step in whole.steps}, key=lambda line: line == READOUT_LINE)
    figure = new_figure(7, 0.7 + 1.2 * max(len(lines), 1))
    rows = figure.subplots(max(len(lines), 1), sharex=True, squeeze=False)[:, 0]
    for axes, line, colour in zip(rows, lines, cycle(SERIES_COLOURS), strict=False):
        steps = tuple(step for step in whole.steps if step.line == line)
        shot = shot_of(type(whole)(steps, whole.end), config, square_law=False, jpa=True)
        _draw(axes, shot.drive + shot.readout, colour)
        for step in {step.start: step for step in steps[:_MOST_LABELS]}.values():
            middle = (step.start + step.duration / 2) / _MICROSECOND
            axes.text(middle, 1.06, _words(step), ha="center", fontsize="small")
        for pulse in whole.measurements if shot.records else ():
            _shade_window(axes, pulse[0], config)
        axes.set(ylabel=line.removeprefix("the "), yticks=[], ylim=(0, 1.35))
    rows[-1].set_xlabel("Time in the shot (µs). Hatched: the integration window")
    return figure


def _draw(axes: Axes, pulses: tuple[Pulse, ...], colour: str) -> None:
    sizes = [sum(10 ** (tone.power / 20) for tone in pulse.tones) for pulse in pulses]
    for pulse, size in zip(pulses, sizes, strict=True):
        time = np.linspace(pulse.start + pulse.delay, pulse.end, 200) / _MICROSECOND
        axes.fill_between(time, np.abs(pulse.envelope(200)) * size / max(sizes), color=colour)


def _shade_window(axes: Axes, step: Step, config: Config) -> None:
    readout = config.readout
    start = step.start + readout.window_start
    end = start + readout.window_length + step.duration - readout.duration
    axes.axvspan(start / _MICROSECOND, end / _MICROSECOND, ymax=0.2, fill=False, hatch="////", lw=0)


def _words(step: Step) -> str:
    operation = step.operation
    if operation.kind == "rotate":
        return f"{np.degrees(operation.angle):.0f}°"
    if operation.kind == "measure":
        return operation.name or ("herald" if operation.herald else "measure")
    return operation.kind
