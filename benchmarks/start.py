"""How long commands take to answer in a new process, beside Python's own start."""

import subprocess
import sys
from functools import partial

from _lab import COMMAND, lab
from _timing import best_times, duration, heading, print_machine, row

TARGET = 0.5  # seconds, for the help


def main() -> None:
    with lab() as bench:
        bench.run("single-shot", shots=500)
        commands = {
            "pdhqubit --help": (*COMMAND, "--help"),
            "pdhqubit analyze --help": (*COMMAND, "analyze", "--help"),
            "pdhqubit list": (*COMMAND, "list", "--db", bench.database),
            "pdhqubit analyze, 1000 shots": (*COMMAND, "analyze", "1", "--db", bench.database),
            "Python alone": (sys.executable, "-c", "pass"),
            "importing QCoDeS": (sys.executable, "-c", "import qcodes"),
        }
        call = partial(subprocess.run, check=True, capture_output=True)
        times = best_times(*(partial(call, words) for words in commands.values()), repeats=3)
    heading(f"Start: the help, against {TARGET} s")
    for name, took in zip(commands, times, strict=True):
        note = "" if name.startswith("pdhqubit") else "a baseline"
        row(name, duration(took), note, took < TARGET if name.endswith("--help") else None)


if __name__ == "__main__":
    print_machine()
    main()
