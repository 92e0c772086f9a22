"""Real plottr, offscreen, in a process of its own as at the fridge. It takes orders on stdin."""

import json
import os
import subprocess
import sys
from contextlib import contextmanager


@contextmanager
def viewer():
    """Yields a function that opens or refreshes a run, and says what plottr shows."""
    environment = os.environ | {"QT_QPA_PLATFORM": "offscreen"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, __file__], env=environment, **pipes) as process:

        def look(database, run_id, *, refresh=False, screenshot=None):
            order = [str(database), run_id, refresh, screenshot and str(screenshot)]
            print(json.dumps(order), file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        yield look


def shown(flowchart, window):
    import numpy as np
    from matplotlib.backend_bases import FigureCanvasBase
    from plottr import QtWidgets

    # plottr only logs a failure, so look at what reached the plot.
    data = flowchart.nodes()["Scale units"].outputValues()["dataOut"]
    if data is None:
        return None
    (name,) = data.dependents()
    widgets = window.findChildren(QtWidgets.QWidget)
    (canvas,) = (widget for widget in widgets if isinstance(widget, FigureCanvasBase))
    plots = canvas.figure.axes
    return {
        "name": name,
        "axes": data.axes(),
        "values": int(np.ma.masked_invalid(data.data_vals(name)).count()),
        "drawn": sum(len(plot.lines) + len(plot.collections) for plot in plots),
        "labels": [
            text for plot in plots for text in (plot.get_xlabel(), plot.get_ylabel()) if text
        ],
    }


def serve():
    answers, sys.stdout = sys.stdout, sys.stderr
    from plottr import QtWidgets
    from plottr.apps.autoplot import autoplotQcodesDataset

    application = QtWidgets.QApplication([])
    window = None
    for line in sys.stdin:
        database, run_id, refresh, screenshot = json.loads(line)
        if refresh:
            window.refreshData()
        else:
            if window is not None:
                window.close()
            flowchart, window = autoplotQcodesDataset(pathAndId=(database, run_id))
        if screenshot:
            window.resize(1100, 900)
            for _ in range(5):
                application.processEvents()
            window.grab().save(screenshot)
        print(json.dumps(shown(flowchart, window)), file=answers, flush=True)


if __name__ == "__main__":
    serve()
