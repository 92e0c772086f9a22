"""What an analysis hands back."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Analysis:
    """Figures of merit, and whatever the plot needs to show how they came about.

    `results` holds only JSON values. A figure's uncertainty stands beside it under the same key
    plus `_err`. A figure that could not be found is None, and a warning says why.
    """

    results: dict[str, Any]
    warnings: list[str] = field(default_factory=list)
    details: Any = None
