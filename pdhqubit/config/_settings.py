"""Frozen settings that take units, refuse unknown keys, and explain a refusal in one line."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Self, TypeVar, get_args, get_origin

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    GetCoreSchemaHandler,
    ValidationError,
    model_validator,
)
from pydantic.fields import FieldInfo
from pydantic_core import CoreSchema, PydanticCustomError, core_schema

from pdhqubit._errors import InputError, suggestion
from pdhqubit.config._units import to_number, with_unit

MAX_SHOTS = 1_000_000  # per state, or per point
MAX_POINTS = 100_000


@dataclass(frozen=True)
class Unit:
    """Marks a float field: its unit, and the range outside which a value must be a slip.

    Attributes:
        symbol: `"Hz"`, `"s"`, `"V"`, `"dBm"`, `"dB"`, `"deg"`, `"%"`, or `""` for a plain number.
        least: The lowest value allowed, in that unit.
        most: The highest.
    """

    symbol: str
    least: float
    most: float

    def __get_pydantic_core_schema__(self, _: Any, __: GetCoreSchemaHandler) -> CoreSchema:
        return core_schema.no_info_before_validator_function(
            self.number, core_schema.float_schema()
        )

    def number(self, value: object) -> float:
        """The `value` in this unit. Raises ValueError, with the cure, if it is not allowed."""
        number = to_number(value, self.symbol)
        if self.least <= number <= self.most:
            return number
        least, most, given = (with_unit(x, self.symbol) for x in (self.least, self.most, number))
        raise ValueError(f"{given} is outside {least} to {most}. {self._cure(number)}")

    def _cure(self, number: float) -> str:
        forgotten = {"Hz": ("GHz", "MHz", "kHz"), "s": ("us", "ns"), "S/s": ("MS/s", "GS/s")}
        for unit in forgotten.get(self.symbol, ()):
            if self.least <= to_number(f"{number!r} {unit}", self.symbol) <= self.most:
                return f"Did you mean '{number:.10g} {unit}'? A bare number is in {self.symbol}"
        return "Give a value in that range"


def type_parts(field: FieldInfo) -> list[Any]:
    """The types, choices and marks that a field's annotation is made of."""

    def parts(annotation: Any) -> list[Any]:
        inner = (part for argument in get_args(annotation) for part in parts(argument))
        return [get_origin(annotation) or annotation, *inner]

    return [*field.metadata, *parts(field.annotation)]


def unit_in(model: type[BaseModel] | None, name: str) -> str:
    """The unit of a model's field, or "" if it has none."""
    field = model.model_fields.get(name) if model else None
    return next((p.symbol for p in (type_parts(field) if field else ()) if isinstance(p, Unit)), "")


def _whole(value: object) -> int:
    if isinstance(value, int) and not isinstance(value, bool):
        return value
    number = to_number(value, "")
    if not number.is_integer():
        raise ValueError(f"{value!r} is not a whole number. Round it")
    return int(number)


def _listed(value: object) -> object:
    if hasattr(value, "tolist"):
        value = value.tolist()
    return list(value) if isinstance(value, list | tuple | range) else [value]


_T = TypeVar("_T")
# One value, a list or a NumPy array.
Several = Annotated[
    tuple[_T, ...], BeforeValidator(_listed), Field(min_length=1, max_length=MAX_POINTS)
]
Whole = Annotated[int, BeforeValidator(_whole)]
Shots = Annotated[Whole, Field(ge=2, le=MAX_SHOTS)]
Points = Annotated[Whole, Field(ge=2, le=MAX_POINTS)]
Microwave = Annotated[float, Unit("Hz", 100e6, 20e9)]
Modulation = Annotated[float, Unit("Hz", 500e3, 400e6)]
Power = Annotated[float, Unit("dBm", -140, 30)]
PulseLength = Annotated[float, Unit("s", 10e-9, 50e-6)]
Delay = Annotated[float, Unit("s", 0, 50e-6)]
Decibels = Annotated[float, Unit("dB", -150, 150)]
Degrees = Annotated[float, Unit("deg", -360, 360)]


class Model(BaseModel):
    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True
    )

    @model_validator(mode="before")
    @classmethod
    def _known_keys_only(cls, values: Any) -> Any:
        if values is None:  # a YAML heading with nothing under it
            return {}
        for key in values if isinstance(values, Mapping) else ():
            if key not in cls.model_fields:
                advice = suggestion(str(key), cls.model_fields)
                raise PydanticCustomError(
                    "unknown_key", "no such key. {advice}", {"key": str(key), "advice": advice}
                )
        return values

    @classmethod
    def parse(cls, values: Any, place: Callable[[str], str]) -> Self:
        """`place` turns a field's dotted name into the words that say where it was given."""
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            field, problem = _first_problem(error)
            raise InputError(f"{place(field).rstrip('.: ')}: {problem}") from None


def _first_problem(error: ValidationError) -> tuple[str, str]:
    first = error.errors()[0]
    path = [str(part) for part in first["loc"] if part != "[key]"]
    problem = first["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    if first["type"] == "unknown_key":
        path.append(first["ctx"]["key"])
    elif first["type"] == "missing":
        problem = "this is missing. Add it"
    elif first["type"] in ("model_type", "dict_type"):
        problem = "this should be a heading with `name: value` lines indented under it"
    elif first["type"] in ("too_short", "too_long"):
        problem = problem.replace("Tuple", "the list").replace(" after validation", "")
    elif first["type"] != "value_error":
        problem += f", not {first['input']!r}"
    return ".".join(path), problem if problem.endswith((".", "?")) else problem + "."
