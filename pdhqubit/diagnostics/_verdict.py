"""What one check found."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Verdict:
    status: Literal["ok", "failed", "skipped"]
    detail: str  # what was seen; for a failure, the likely cable or setting too
    warning: str | None = None
    blocks: bool = False  # the later checks would mean nothing


def ok(detail: str, warning: str | None = None) -> Verdict:
    return Verdict("ok", detail, warning)


def failed(detail: str, *, blocks: bool = False) -> Verdict:
    return Verdict("failed", detail, blocks=blocks)


def skipped(detail: str, warning: str | None = None) -> Verdict:
    return Verdict("skipped", detail, warning)
