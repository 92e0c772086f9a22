"""Numbers as physicists type them: `30e6`, `30 MHz`, `2us`, `-42 dBm`."""

import math
import numbers
import re
from decimal import Decimal

_PREFIXES = {"G": 9, "M": 6, "k": 3, "": 0, "m": -3, "u": -6, "n": -9, "p": -12}
_QUANTITY = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d{1,3})?)\s*([A-Za-z%°/]*)")


def _prefixed(symbol: str) -> dict[str, Decimal]:
    return {prefix + symbol: Decimal(10) ** power for prefix, power in _PREFIXES.items()}


_ONE = Decimal(1)
_DEGREES = {"deg": _ONE, "degree": _ONE, "degrees": _ONE, "°": _ONE}
_RATES = _prefixed("S/s") | _prefixed("Sa/s") | _prefixed("Hz")
# For each unit, the spellings that it accepts and their factors. Decimal keeps `6.7725 GHz`
# the very same float as `6.7725e9`.
_SPELLINGS: dict[str, dict[str, Decimal]] = {
    "Hz": _prefixed("Hz") | {"KHz": Decimal(1000)},
    "s": _prefixed("s") | {"min": Decimal(60), "h": Decimal(3600)},
    "V": _prefixed("V"),
    "S/s": _RATES,
    "Sa/s": _RATES,
    "dBm": {"dBm": _ONE},
    "dB": {"dB": _ONE},
    "%": {"%": _ONE},
    "": {"%": Decimal("0.01")},
} | dict.fromkeys(_DEGREES, _DEGREES)


def to_number(value: object, unit: str) -> float:
    """The value in `unit`. Raises ValueError with the cure, for the caller to say where."""
    if isinstance(value, str):
        number = _parse(value, unit)
    elif isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
    else:
        raise ValueError(f"{value!r} is not a number. Give one{_in(unit)}")
    if not math.isfinite(number):
        raise ValueError(f"{value!r} is not a finite number. Give one{_in(unit)}")
    return number


def number_if_quantity(text: str) -> float | str:
    """For a field whose unit is not known: `200 ns` becomes 2e-07, and other text stays."""
    match = _QUANTITY.fullmatch(_tidy(text))
    if match and match[2]:
        for unit, spellings in _SPELLINGS.items():
            if match[2] in spellings:
                return _parse(text, unit)
    return text


def with_unit(number: float, unit: str, digits: int = 10) -> str:
    """`6.7725 GHz` for (6.7725e9, "Hz"): the way back, for messages and written configs."""
    prefix, power = "", 0
    if unit in ("Hz", "s", "V", "S/s") and number and not (unit == "s" and abs(number) >= 1):
        fitting = [item for item in _PREFIXES.items() if abs(number) >= 10.0 ** item[1]]
        prefix, power = fitting[0] if fitting else ("p", -12)
    return f"{number / 10.0**power:.{digits}g} {prefix}{unit}".strip()


def _tidy(text: str) -> str:
    # Both the micro sign and the Greek mu, and the minus signs that word processors put in.
    return text.strip().translate(str.maketrans("µμ−–", "uu--", "_"))


def _parse(text: str, unit: str) -> float:
    match = _QUANTITY.fullmatch(_tidy(text))
    if not match:
        comma = ", with a point for decimals" if "," in text else ""
        raise ValueError(f"'{text}' is not a number. Give one{_in(unit)}{comma}")
    digits, written = match.groups()
    spellings = {"": _ONE, unit: _ONE} | _SPELLINGS.get(unit, {})
    if written not in spellings:
        # Letter case is forgiven unless it decides between milli and mega.
        alike = {factor for name, factor in spellings.items() if name.lower() == written.lower()}
        if len(alike) != 1:
            cure = f"Give it in {unit}" if unit else "Give a plain number"
            if alike:
                milli, mega = (f"{digits} {prefix}{_base(written, spellings)}" for prefix in "mM")
                cure = f"Letter case matters here: write '{mega}' for mega, or '{milli}' for milli"
            raise ValueError(f"'{text}' has the wrong unit. {cure}")
        return float(Decimal(digits) * alike.pop())
    return float(Decimal(digits) * spellings[written])


def _base(written: str, spellings: dict[str, Decimal]) -> str:
    return next(name for name in spellings if name.lower() == written[1:].lower())


def _in(unit: str) -> str:
    return f" in {unit}" if unit else ""
