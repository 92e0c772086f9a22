"""One dataset of a file: finding its arrays by name, and asking the user where that fails."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

import numpy as np
import xarray as xr

from pdhqubit._errors import InputError
from pdhqubit.analysis import is_measured
from pdhqubit.importers._dataset import is_unnamed
from pdhqubit.importers._names import (
    listed,
    name_with_unit,
    own_name,
    split_unit,
    split_words,
    words,
)
from pdhqubit.importers._options import Options

# A name with one of these words is about the data, and is not the data.
_DERIVED = "err|errors?|std|sigma|var|fit|fitted|mean|weights?|threshold|assigned|measured|result"
_MOST_LISTED = 30


class Unrecognised(InputError):
    """The arrays' roles are not clear. Those of a part of the file may be."""


@dataclass(frozen=True)
class Fields:
    path: Path
    data: xr.Dataset
    options: Options
    picks: dict[str, str] = field(default_factory=dict)  # a picked array's new name, and its old

    @property
    def names(self) -> list[str]:
        """The arrays, without single values."""
        is_table = self.data.attrs.get("is_table")
        return [str(name) for name, v in self.data.variables.items() if v.size > 1 or is_table]

    @property
    def how(self) -> str:
        picks = "".join(f", '{old}' picked as {own_name(new)}" for new, old in self.picks.items())
        return self.data.attrs["how"] + picks

    @property
    def at(self) -> dict[str, float | str]:
        return self.data.attrs.get("at", {})

    @property
    def has_names(self) -> bool:
        return bool(self.picks) or self.data.attrs.get("has_names", True)

    def __getitem__(self, name: str) -> xr.Variable:
        return self.data.variables[name]

    def values(self, name: str) -> np.ndarray:
        """Floats if they all are, and text otherwise."""
        values = self[name].values
        return values.astype(str) if values.dtype.kind in "OUS" else values.real.astype(float)

    def numbers(self, name: str) -> np.ndarray:
        """Floats, or complex numbers where the file has them. A missing value is NaN."""
        if self[name].dtype.kind not in "fciu":
            problem = f"{self.path}: '{name}' does not hold numbers. Save it as numbers."
            raise InputError(self[name].attrs.get("problem", problem))
        values = self[name].values
        return np.where(is_measured(values), values, np.nan)

    def real_numbers(self, name: str) -> np.ndarray:
        numbers = self.numbers(name)
        if np.iscomplexobj(numbers):
            raise InputError(f"{self.path}: '{name}' is complex. It should hold real numbers.")
        if numbers.size and np.isnan(numbers).all():
            raise InputError(f"{self.path}: '{name}' is empty. Fill it in or remove it.")
        return numbers

    def spelled(self, names: Iterable[str] | None = None) -> dict[str, list[str]]:
        """The words of each name, less its groups and unit."""
        return {n: split_words(own_name(n))[0] for n in (self.names if names is None else names)}

    def find(
        self, pattern: str, among: Mapping[str, list[str]] | None = None, loose: bool = False
    ) -> str | None:
        """The one array whose name matches. If none does, `loose` lets one word of it match."""
        among = self.spelled() if among is None else among
        found = [name for name, parts in among.items() if re.fullmatch(pattern, "".join(parts))]
        if loose and not found:
            found = [
                name
                for name, parts in among.items()
                if any(re.fullmatch(pattern, word) for word in parts)
                and not any(re.fullmatch(_DERIVED, word) for word in parts)
            ]
        found = [name for name in found if name in self.picks] or found
        if len(found) > 1:
            question = f"{listed(found)} seem to hold the same thing. Which one is meant?"
            raise self.refusal(question, "ROLE")
        return found[0] if found else None

    def named(self, wanted: str) -> str | None:
        """The array that a user asked for: by its full name, an alias, or the end of its name."""

        def is_exact(name: str) -> bool:
            aliases = self[name].attrs.get("aliases", [])
            return wanted.strip("/") in (name, name.replace("::", "/"), *aliases)

        def is_alike(name: str) -> bool:
            return "".join(words(wanted)) in ("".join(words(name)), split_unit(name)[0])

        def has_alias(name: str) -> bool:
            return any(map(is_alike, [own_name(name), *self[name].attrs.get("aliases", [])]))

        for matches in (is_exact, is_alike, has_alias):
            if len(found := list(filter(matches, map(str, self.data.variables)))) > 1:
                raise self.refusal(f"which of {listed(found)} is '{wanted}'?", "ROLE")
            if found:
                return found[0]
        return None

    def refusal(self, question: str, *roles: str) -> Unrecognised:
        """Asks, lists what the file holds, and names the option that works on this file."""
        picks = " ".join(f"--pick {role}=NAME" for role in roles)
        if self.data.attrs.get("is_table"):
            example = (
                f", as in --columns {','.join(roles)}" if len(roles) > 1 else " with --columns"
            )
            cure = f"Name them in order{example} ('-' skips one), or choose with {picks}."
            return Unrecognised(
                f"{self.path}: {question} The columns are {listed(self.names)}. {cure}"
            )
        return Unrecognised(
            f"{self.path}: {question} It holds {self.contents()}. Choose with {picks}."
        )

    def contents(self) -> str:
        """The arrays with their shapes; of very many, the largest."""

        def described(name: str) -> str:
            sizes = self[name].sizes.items()
            shape = ", ".join(str(n) if is_unnamed(dim) else f"{dim}: {n}" for dim, n in sizes)
            shown = self.picks.get(name, name).replace("::", "/")[-80:]
            return f"{shown!r} ({shape}{',' * (shape.isdigit())})"

        names = self.names
        largest = sorted(names, key=lambda name: -self[name].size)[:_MOST_LISTED]
        more = f" and {len(names) - len(largest)} smaller" * (len(names) > len(largest))
        return (
            ", ".join(described(name) for name in names if name in largest) or "no arrays"
        ) + more

    def picked(self) -> Self:
        """With each array of `--pick` named after its role."""
        chosen, picks = {}, {}
        for pick in self.options.pick:
            role, _, wanted = (part.strip() for part in pick.partition("="))
            if not (words(role) and wanted):
                raise InputError(f"--pick {pick}: give ROLE=NAME, such as --pick frequency=x0.")
            old, variable = self._selected(wanted)
            states_unit = {*words(role)} & {"db", "deg", "rad", "hz", "khz", "mhz", "ghz"}
            unit = re.search(r"\(([^()]*)\)$", old)
            new = (
                role
                if states_unit
                else name_with_unit(role, unit[1] if unit else split_unit(old)[1])
            )
            # It must not take the place of an array that stays.
            new += " " * (new in {*self.data.variables, *self.data.dims} - {old})
            if new in chosen:
                raise InputError(f"--pick {pick}: that role is given twice. Keep one.")
            chosen[new], picks[new] = variable.to_base_variable(), old
        rest = self.data.drop_vars(picks.values(), errors="ignore")
        return replace(self, data=rest.assign(chosen), picks=picks)

    def _selected(self, wanted: str) -> tuple[str, xr.Variable]:
        """An array; a slice of one, such as data[:,0]; or the indices along a dimension."""
        if name := self.named(wanted):
            return name, self[name]
        sliced = re.fullmatch(r"(.+)\[([-\d:, ]+)\]", wanted)
        if sliced and (name := self.named(sliced[1])):
            try:
                keys = [slice(None) if k.strip() == ":" else int(k) for k in sliced[2].split(",")]
                return wanted, self[name][tuple(keys)]
            except (ValueError, IndexError):
                raise self.refusal(f"what is '{wanted}'? Index it as in [:,0].", "ROLE") from None
        for variable in sorted(self.data.variables.values(), key=lambda v: -v.size):
            if (axis := axis_named(variable, wanted)) is not None:
                indices = np.indices(variable.shape, float, sparse=True)[axis]
                return wanted, xr.Variable(variable.dims, np.broadcast_to(indices, variable.shape))
        raise self.refusal(f"what is '{wanted}'?", "ROLE")

    def check_picks(self, used: Iterable[str], roles: str) -> None:
        """A pick that took no part is a mistake, and the result would not be what was asked."""
        if idle := [own_name(name) for name in self.picks if name not in used]:
            raise InputError(
                f"{self.path}: --pick {listed(idle)} is not used. The roles are {roles}."
            )


def axis_named(variable: xr.Variable, wanted: str) -> int | None:
    """The axis that a user means by a dimension's name, or by 'axis1' or '1'."""
    for axis, dim in enumerate(variable.dims):
        if words(wanted) in (words(str(dim)), words(own_name(str(dim)))):
            return axis
    number = re.fullmatch(r"(?:axis|dim)?(\d{1,2})", "".join(words(wanted)))
    return int(number[1]) if number and int(number[1]) < variable.ndim else None
