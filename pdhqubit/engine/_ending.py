"""The end of a run, however it comes: first the rack is made safe, then the run is closed."""

import contextlib
from collections.abc import Iterator

from pdhqubit._errors import InputError, RunError, warn
from pdhqubit.engine._histograms import histograms
from pdhqubit.engine._loop import Loop
from pdhqubit.storage import Status


@contextlib.contextmanager
def ending_safely(loop: Loop) -> Iterator[None]:
    try:
        yield
        loop.interrupts.hold()
    except BaseException as error:
        loop.interrupts.hold()
        problems = _make_safe(loop)
        status, reason = outcome(error)
        with reported_after(error):
            try:
                loop.store(verify=False)
            finally:
                _close(loop, status, reason + problems)
        raise
    problems = _make_safe(loop)
    _close(loop, "finished", problems)
    if problems:
        raise RunError(f"the run is whole, but {problems[0]}.")


def outcome(error: BaseException) -> tuple[Status, list[str]]:
    if isinstance(error, KeyboardInterrupt):
        return "interrupted", []
    return "failed", [f"The run stopped: {error}"]


@contextlib.contextmanager
def reported_after(error: BaseException) -> Iterator[None]:
    """The database may be what failed. The first error is still the one that is raised."""
    try:
        yield
    except (RunError, InputError) as second:
        if str(second) not in str(error):
            warn(str(second), "error")


def _make_safe(loop: Loop) -> list[str]:
    problems = loop.acquirer.make_safe()
    for problem in problems:
        loop.progress.say(f"warning: {problem}", always=True)
    return problems


def _close(loop: Loop, status: Status, messages: list[str]) -> None:
    loop.writer.finish(status, messages)
    for section in loop.plan.sections:
        for name, counts in histograms(loop.writer.run, section.name, section.histograms).items():
            loop.writer.add_map(f"{name} histogram", counts)
