"""One look for every figure. Nothing here touches pyplot, so no window or backend is involved."""

import io
from functools import partial

from matplotlib.figure import Figure

# The paper's colours for the qubit's states, in shades that colour-blind readers can tell apart.
STATE_COLOURS = ("#0072B2", "#E69F00", "#C1272D")
SERIES_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#56B4E9", "#E69F00", "#555555")
MODEL_COLOUR = "#222222"


def new_figure(width: float, height: float) -> Figure:
    """An empty figure, sized in inches. The caller that knows the run adds the title."""
    return for_notebooks(Figure(figsize=(width, height), layout="constrained"))


def for_notebooks(figure: Figure) -> Figure:
    """A notebook draws only pyplot's figures, unless a figure says how."""
    figure._repr_png_ = partial(as_png, figure)  # type: ignore[attr-defined]
    return figure


def as_png(figure: Figure, dpi: float = 100) -> bytes:
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=dpi)
    return buffer.getvalue()
