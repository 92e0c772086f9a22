"""The simulated lab, as the tests use it."""

import contextlib
import io
import json
from dataclasses import dataclass
from pathlib import Path

import pdhqubit
from pdhqubit.cli import main

ROOT = Path(__file__).parents[1]
STATION = ROOT / "stations" / "simulated.yaml"
CONFIG = ROOT / "config" / "q1.yaml"
FILES = ("--station", STATION, "--config", CONFIG)


def simulate(experiment, folder, params=None, station=STATION, config=CONFIG, **settings):
    """Run an experiment on a fresh simulated station, into folder/pdhqubit.db."""
    settings = {"seed": 0, "progress": False, "db": folder / "pdhqubit.db"} | settings
    with pdhqubit.open_station(station, params) as opened:
        return pdhqubit.run(experiment, opened, config, **settings)


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


def command(*words):
    """Run `pdhqubit WORDS` in this process."""
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        status = main([str(word) for word in words])
    return Outcome(status, out.getvalue(), err.getvalue())


def edited(source, target, *replacements):
    """A copy of a station or config file with some text replaced."""
    text = source.read_text(encoding="utf-8")
    for old, new in replacements:
        assert old in text, old
        text = text.replace(old, new, 1)
    target.write_text(text, encoding="utf-8")
    return target


def swept(sequence, folder, params=None, station=STATION, config=CONFIG, **options):
    """Sweep a sequence on a fresh simulated station, into folder/pdhqubit.db."""
    options = {"seed": 0, "progress": False, "db": folder / "pdhqubit.db"} | options
    with pdhqubit.open_station(station, params) as opened:
        return pdhqubit.sweep(sequence, opened, config, **options)
