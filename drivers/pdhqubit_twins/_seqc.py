"""A parser for the part of SeqC that the HDAWG twin can play. Anything else is refused by name.

The source has passed Zurich's compiler already, so this has only to tell what it means. Constants
are worked out here; an expression with a variable in it is left as a tree.
"""

import math
import operator
import re
from collections import ChainMap
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

_TOKEN = re.compile(
    r"""//[^\n]*|/\*.*?\*/|(
        0[xX][0-9a-fA-F]+|0[bB][01]+|(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|\w+
        |<<=?|>>=?|\+\+|--|&&|\|\||[-+*/%&|<>=!]=|\S)""",
    re.VERBOSE | re.DOTALL,
)

# Precedence as in C, and the meaning.
OPERATORS: dict[str, tuple[int, Callable[[Any, Any], Any]]] = {
    "|": (1, lambda a, b: int(a) | int(b)),
    "&": (2, lambda a, b: int(a) & int(b)),
    "==": (3, operator.eq),
    "!=": (3, operator.ne),
    "<": (4, operator.lt),
    "<=": (4, operator.le),
    ">": (4, operator.gt),
    ">=": (4, operator.ge),
    "<<": (5, lambda a, b: int(a) << int(b)),
    ">>": (5, lambda a, b: int(a) >> int(b)),
    "+": (6, operator.add),
    "-": (6, operator.sub),
    "*": (7, operator.mul),
    "/": (7, operator.truediv),  # 7 / 2 is 3.5 in SeqC
    "%": (7, math.fmod),
}

# A number, ("var", slot), ("register", index) or (operator, left, right).
Expression = Any


class Refusal(Exception):
    """Something that the instrument would not play, or that its twin cannot."""


class Statement(NamedTuple):
    kind: str  # "assign", "repeat", "for", or the SeqC function
    arguments: tuple[Any, ...]


@dataclass(frozen=True, eq=False)
class Placeholder:
    markers: int  # bit 0 for the first marker, bit 1 for the second


@dataclass(frozen=True, eq=False)
class Sequence:
    body: tuple[Statement, ...]
    variables: int
    markers: dict[int, int]  # by wave index, the bits of the marker word that were declared
    crossed: frozenset[int]  # the wave indices whose two halves each go to both outputs


@lru_cache(maxsize=16)
def parse(source: str) -> Sequence:
    return _Parser(source).sequence()


class _Parser:
    def __init__(self, source: str) -> None:
        self.source = source
        self.matches = [match for match in _TOKEN.finditer(source) if match[1]]
        self.tokens = [match[1] for match in self.matches] + [""]
        self.position = 0
        self.start = 0  # the first token of the statement being read
        self.names: ChainMap[str, Any] = ChainMap({"true": 1, "false": 0})
        self.variables = 0
        self.indices: dict[tuple[Placeholder, Placeholder], int] = {}
        self.crossed: set[int] = set()

    def sequence(self) -> Sequence:
        body = self.statements(until="")
        markers = {index: i.markers | q.markers << 2 for (i, q), index in self.indices.items()}
        return Sequence(body, self.variables, markers, frozenset(self.crossed))

    def refusal(self, what: str) -> Refusal:
        offset = self.matches[min(self.start, len(self.matches) - 1)].start()
        line = self.source.count("\n", 0, offset) + 1
        text = re.split(r"[;{\n]", self.source[offset : offset + 80])[0].strip()
        return Refusal(f"line {line}, `{text}`: the simulated sequencer does not support {what}")

    def peek(self) -> str:
        return self.tokens[self.position]

    def take(self) -> str:
        token = self.tokens[self.position]
        if not token:
            raise self.refusal("an unfinished statement")
        self.position += 1
        return token

    def accept(self, token: str) -> bool:
        found = self.tokens[self.position] == token
        self.position += found
        return found

    def expect(self, token: str) -> None:
        if not self.accept(token):
            raise self.refusal(f"'{self.peek()}' here")

    def statements(self, until: str) -> tuple[Statement, ...]:
        body: list[Statement] = []
        while self.peek() != until:
            body += self.statement()
        return tuple(body)

    def block(self) -> tuple[Statement, ...]:
        self.names = self.names.new_child()
        if self.accept("{"):
            body = self.statements(until="}")
            self.expect("}")
        else:
            body = self.statement()
        self.names = self.names.parents
        return body

    def statement(self) -> tuple[Statement, ...]:
        self.start = self.position
        if self.accept("repeat"):
            (count,) = self.numbers("repeat", 1)
            return (Statement("repeat", (count, self.block())),)
        if self.accept("for"):
            self.expect("(")
            first = self.simple(until=";")
            condition = self.number(self.expression())
            self.expect(";")
            step = self.simple(until=")")
            return (*first, Statement("for", (condition, self.block() + step)))
        return self.block() if self.peek() == "{" else self.simple(until=";")

    def simple(self, until: str) -> tuple[Statement, ...]:
        if self.accept(until):
            return ()
        word = self.take()
        if word in ("const", "var", "wave"):
            body = self.declaration(word)
        elif word in self.names:
            body = self.assignment(word)
        else:
            body = self.call(word)
        self.expect(until)
        return body

    def declaration(self, kind: str) -> tuple[Statement, ...]:
        name = self.take()
        value = self.expression() if self.accept("=") else 0
        if kind == "var":
            self.names[name] = ("var", self.variables)
            self.variables += 1
            return (Statement("assign", (self.variables - 1, self.number(value))),)
        if not isinstance(value, Placeholder if kind == "wave" else (int, float)):
            raise self.refusal(f"this kind of {kind}")
        self.names[name] = value
        return ()

    def assignment(self, name: str) -> tuple[Statement, ...]:
        variable, sign = self.names[name], self.take()
        if not isinstance(variable, tuple):
            raise self.refusal(f"changing '{name}'")
        if sign == "=":
            value = self.number(self.expression())
        elif sign in ("++", "--"):
            value = (sign[0], variable, 1)
        elif sign in ("+=", "-=", "*=", "&=", "|=", "<<=", ">>="):
            value = self.combine(sign[:-1], variable, self.expression())
        else:
            raise self.refusal(f"'{sign}'")
        return (Statement("assign", (variable[1], value)),)

    def call(self, name: str) -> tuple[Statement, ...]:
        if name == "assignWaveIndex":
            *waves, index = self.arguments() or [None]
            self.indices[self.pair(waves)] = self.number(index)
            if len(waves) == 6:
                self.crossed.add(self.number(index))
            return ()
        if name == "playWave":
            pair = self.pair(waves := self.arguments())
            if pair not in self.indices:
                raise self.refusal("playWave before the assignWaveIndex of its waves")
            if (len(waves) == 6) != (self.indices[pair] in self.crossed):
                raise self.refusal("playWave to other outputs than its assignWaveIndex names")
            return (Statement(name, (self.indices[pair],)),)
        counts = {"playZero": 1, "executeTableEntry": 1, "setUserReg": 2, "waitWave": 0}
        if name not in counts:
            raise self.refusal(f"'{name}'")
        arguments = self.numbers(name, counts[name])
        if name == "playZero" and isinstance(arguments[0], int):
            arguments = (max(32, -(-arguments[0] // 16) * 16),)  # as the compiler rounds it
        return (Statement(name, arguments),)

    def pair(self, arguments: list[Any]) -> tuple[Placeholder, Placeholder]:
        match arguments:
            case [1, Placeholder() as i, 2, Placeholder() as q]:
                return i, q
            case [1, 2, Placeholder() as i, 1, 2, Placeholder() as q]:
                return i, q
            case [Placeholder() as i, Placeholder() as q]:
                return i, q
        raise self.refusal("waves other than one placeholder on each output, as (1, i, 2, q)")

    def arguments(self) -> list[Any]:
        self.expect("(")
        values: list[Any] = []
        while not self.accept(")"):
            if values:
                self.expect(",")
            values.append(self.expression())
        return values

    def numbers(self, name: str, count: int) -> tuple[Expression, ...]:
        values = self.arguments()
        if len(values) != count:
            raise self.refusal(f"{name} with {len(values)} arguments")
        return tuple(map(self.number, values))

    def number(self, value: Any) -> Expression:
        """`value` as the sequencer holds it: a 32-bit integer, or a tree that gives one."""
        if isinstance(value, tuple):
            return value
        if not isinstance(value, (int, float)) or abs(value - round(value)) > 1e-6:
            raise self.refusal("anything but a whole number here")
        if not -(2**31) <= value < 2**31:
            raise self.refusal("numbers beyond 32 bits")
        return round(value)

    def expression(self, above: int = 0) -> Any:
        left = self.operand()
        while (sign := self.peek()) in OPERATORS and OPERATORS[sign][0] > above:
            self.take()
            left = self.combine(sign, left, self.expression(OPERATORS[sign][0]))
        return left

    def combine(self, sign: str, left: Any, right: Any) -> Expression:
        if isinstance(left, Placeholder) or isinstance(right, Placeholder):
            raise self.refusal("arithmetic on waves")
        if isinstance(left, tuple) or isinstance(right, tuple):
            return (sign, self.number(left), self.number(right))
        return OPERATORS[sign][1](left, right)

    def operand(self) -> Any:
        token = self.take()
        if token[0].isdigit() or token[0] == ".":
            return int(token, 0) if token[:2].lower() in ("0x", "0b") else float(token)
        if token in self.names:
            return self.names[token]
        if token in ("-", "+"):
            return self.combine(token, 0, self.operand())
        if token == "(":
            value = self.expression()
            self.expect(")")
            return value
        if token == "getUserReg":
            return ("register", *self.numbers(token, 1))
        if token == "placeholder":  # its length is in the ELF's own list of waves
            flags = self.arguments()[1:]
            return Placeholder(sum(bool(flag) << bit for bit, flag in enumerate(flags)))
        raise self.refusal(f"'{token}'")
