"""SCPI's grammar: headers, chained commands, and values with units."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:E[+-]?\d+)?)\s*([A-Z]*)")
_UNITS = {
    "HZ": {"HZ": 1.0, "KHZ": 1e3, "MHZ": 1e6, "GHZ": 1e9},
    "S": {"S": 1.0, "MS": 1e-3, "US": 1e-6, "NS": 1e-9},
}
_ERRORS = {
    -104: "Data type error",
    -108: "Parameter not allowed",
    -109: "Missing parameter",
    -113: "Undefined header",
    -131: "Invalid suffix",
    -141: "Invalid character data",
    -221: "Settings conflict",
    -222: "Data out of range",
    -241: "Hardware missing",
}


class ScpiError(Exception):
    """An entry for the error queue."""

    def __init__(self, code: int) -> None:
        super().__init__(code)
        self.code = code
        self.text = _ERRORS[code]


def commands(message: str) -> Iterator[tuple[str, bool, str]]:
    """Each command's header from the root, whether it is a query, and its argument."""
    path = ""
    for command in filter(None, map(str.strip, message.upper().split(";"))):
        header, *argument = command.split(None, 1)
        if header[0] != "*":
            # Without a leading colon, a header continues at the level of the one before.
            header = header if header[0] == ":" else f"{path}:{header}"
            path = header.rpartition(":")[0]
        yield header.removesuffix("?"), header.endswith("?"), "".join(argument)


def matches(pattern: str, header: str) -> bool:
    """Whether `header` is a form of a manual's pattern, such as `[:SOURce]:FREQuency[:CW]`."""
    return _expression(pattern).fullmatch(header) is not None


@cache
def _expression(pattern: str) -> re.Pattern[str]:
    pattern = pattern.replace("[", "(?:").replace("]", ")?")
    return re.compile(re.sub("[a-z]+", lambda tail: f"(?:{tail[0].upper()})?", pattern))


@dataclass(frozen=True)
class Number:
    low: float
    high: float
    unit: str
    decimals: int

    def parse(self, text: str) -> float:
        if matches("MINimum", text):
            return self.low
        if matches("MAXimum", text):
            return self.high
        if not (match := _NUMBER.fullmatch(text)):
            raise ScpiError(-104)
        factor = _UNITS.get(self.unit, {self.unit: 1.0}).get(match[2] or self.unit)
        if factor is None:
            raise ScpiError(-131)
        value = float(match[1]) * factor
        if not math.isfinite(value) or not self.low <= round(value, self.decimals) <= self.high:
            raise ScpiError(-222)
        return round(value, self.decimals)

    def show(self, value: float) -> str:
        return f"{value:.15g}"


class Switch:
    def parse(self, text: str) -> bool:
        if text not in ("0", "1", "OFF", "ON"):
            raise ScpiError(-141)
        return text in ("1", "ON")

    def show(self, value: bool) -> str:
        return str(int(value))


class Choice:
    """Takes a word's long or short form and answers with the short one."""

    def __init__(self, *words: str) -> None:
        self._words = words

    def parse(self, text: str) -> str:
        for word in self._words:
            if matches(word, text.replace(" ", "")):
                return re.sub("[a-z]", "", word)
        raise ScpiError(-141)

    def show(self, value: str) -> str:
        return value
