"""A run and its progress, as a Jupyter notebook shows them."""

import base64
import html
import sys
from collections.abc import Iterable, Sequence
from typing import Any


def run_as_html(
    title: str, rows: Iterable[tuple[str, str]], warnings: Sequence[str], png: bytes
) -> str:
    cell = '<td style="text-align:left">{}</td>'.format
    table = "".join(f"<tr>{cell(html.escape(a))}{cell(html.escape(b))}</tr>" for a, b in rows)
    notes = "".join(f"<p><b>Warning:</b> {html.escape(warning)}</p>" for warning in warnings)
    image = f'<img src="data:image/png;base64,{base64.b64encode(png).decode()}" alt="The plot">'
    return f"<p><b>{html.escape(title)}</b></p>{notes}<table>{table}</table>{image}"


def progress_bar(total: int) -> Any:
    """A bar that is on show and follows its `progress`; None outside a notebook's kernel."""
    ipython = sys.modules.get("IPython")
    if not hasattr(ipython and ipython.get_ipython(), "kernel"):
        return None
    from IPython.display import ProgressBar

    bar = ProgressBar(total)
    bar.display()
    return bar
