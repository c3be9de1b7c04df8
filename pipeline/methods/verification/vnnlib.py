"""VNN-LIB 1.0, and 2.0 for one network: linear constraints on inputs and outputs under Boolean connectives."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise, product
from math import isfinite, prod
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pipeline.errors import InputError
from pipeline.network.reading import DECIMAL_COMMA, MAX_NESTING, naming_errors, read_text
from pipeline.numerics.arrays import Array, Flags, Floats

MAX_CASES = 100_000
_MAX_CONSTRAINTS = 20_000_000
_VARIABLE = re.compile(r"([XY])_([0-9]{1,9})")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_INDICES = re.compile(r"\[[\d\s,]*\]")
_REALS = ("real", "float16", "bfloat16", "float32", "float64")
_OPPOSITES = {"<=": ">", "<": ">=", ">=": "<", ">": "<=", "and": "or", "or": "and"}
_IGNORED = ("set-logic", "set-info", "set-option", "check-sat", "get-model", "exit")

Linear = dict[int, float]
"""Coefficients by position among the inputs and then the outputs; the constant is at -1."""
Clause = tuple[tuple[Linear, bool], ...]
"""Terms that must all be at most 0, or below 0 where the flag is set."""


@dataclass(frozen=True)
class Case:
    """One way to meet a specification: x in a box, and rows @ (x, y) ≤ limits."""

    lower: Floats
    upper: Floats
    rows: Floats
    limits: Floats
    strict: Flags
    fractions: Array | None = None
    """If `rows` and `limits` are only the nearest floats: each row and then its limit, exactly."""


class _Node(NamedTuple):
    line: int
    word: str
    items: list["_Node"] | None = None
    """What follows the first word of a list in brackets."""

    def error(self, message: str) -> InputError:
        return InputError(f"line {self.line}: {message}")


def read_specification(path: Path, inputs: int, outputs: int) -> list[Case]:
    """The cases of which an input must meet one."""
    text = read_text(path, comment=";")
    with naming_errors(path):
        reader, assertions = _Reader(inputs, outputs), []
        for command in _parse(text):
            if command.word == "assert" and command.items is not None and len(command.items) == 1:
                assertions.append(reader.formula(command.items[0], holds=True))
            elif command.word in ("declare-const", "declare-fun") and command.items:
                reader.declare(*command.items)
            elif command.word == "declare-network" and command.items:
                reader.declare_network(command, command.items[1:])
            elif command.word == "vnnlib-version" and command.items:
                if not re.fullmatch(r"<?[12](\.\d+)*>?", command.items[0].word):
                    raise command.error(f"version {command.items[0].word[:20]} is not supported")
            elif command.word not in _IGNORED:
                raise command.error(f"{command.word!r} is not a VNN-LIB command, or has the wrong arguments")
        reader.require_all_declared()
        if not assertions:
            raise InputError("it asserts nothing")
        return [_case(clause, inputs, outputs) for clause in _all_of(assertions)]


def _parse(text: str) -> Iterator[_Node]:
    open_lists: list[tuple[int, list[_Node]]] = []
    for number, line in enumerate(text.replace("\u2212", "-").split("\n"), 1):
        for token in re.findall(
            r"[()]|[^\s()]+", _INDICES.sub(lambda run: "".join(run[0].split()), line.split(";")[0])
        ):
            if token == "(":
                open_lists.append((number, []))
                if len(open_lists) > MAX_NESTING:
                    raise InputError(f"line {number}: brackets are nested deeper than the limit of {MAX_NESTING}")
            elif not open_lists:
                raise InputError(f"line {number}: {token[:40]!r} stands outside all brackets")
            elif token != ")":
                open_lists[-1][1].append(_Node(number, token))
            else:
                start, items = open_lists.pop()
                node = _Node(start, items[0].word if items and items[0].items is None else "", items[1:])
                if open_lists:
                    open_lists[-1][1].append(node)
                else:
                    yield node
    if open_lists:
        raise InputError(f"line {open_lists[0][0]}: this bracket is never closed")


class _Reader:
    def __init__(self, inputs: int, outputs: int) -> None:
        self._counts = {"X": inputs, "Y": outputs}
        self._positions: dict[str, int] = {}

    def declare(self, name: _Node, *sort: _Node) -> None:
        words = [part.word for part in sort if part.word or part.items]
        if words not in ([], ["Real"]):
            raise name.error(f"{name.word[:40]} is declared as {' '.join(words)[:40]!r}, and only Real is supported")
        match = _VARIABLE.fullmatch(name.word)
        if not match:
            raise name.error(f"a variable must be named X_i or Y_j, not {name.word[:40]!r}")
        if int(match[2]) >= self._counts[match[1]]:
            side = "inputs" if match[1] == "X" else "outputs"
            raise name.error(f"{name.word} is declared, but the network has {self._counts[match[1]]} {side}")
        self._positions[name.word] = int(match[2]) + (self._counts["X"] if match[1] == "Y" else 0)

    def declare_network(self, command: _Node, parts: list[_Node]) -> None:
        """Several inputs or outputs are joined in their order, as a model's are."""
        if self._positions:
            raise command.error("only one network may be declared, and no constants beside it")
        inputs = self._counts["X"]
        starts, ends = {"declare-input": 0, "declare-output": inputs}, (inputs, inputs + self._counts["Y"])
        for part in parts:
            words = [item.word for item in part.items or ()]
            if part.word not in starts or len(words) != 3 or not _INDICES.fullmatch(words[2]):
                raise part.error(f"{part.word[:40]!r} is not supported here, or lacks a name, a type and a shape")
            if words[1].lower() not in _REALS:
                raise part.error(f"{words[0][:40]} is declared as {words[1][:40]!r}, and only real types are supported")
            shape, first = [int(size[:18]) for size in re.findall(r"\d+", words[2])], starts[part.word]
            starts[part.word] += prod(shape)
            for place, index in enumerate(np.ndindex(*shape) if 0 < prod(shape) <= ends[1] else (), first):
                name = f"{words[0]}[{','.join(map(str, index))}]" if shape else words[0]
                if self._positions.setdefault(name, place) != place:
                    raise part.error(f"{words[0][:40]} is declared twice")
        if (found := tuple(starts.values())) != ends:
            raise command.error(
                f"it declares {found[0]} inputs and {found[1] - inputs} outputs, "
                f"but the network has {inputs} and {self._counts['Y']}"
            )

    def require_all_declared(self) -> None:
        declared = sum(position < self._counts["X"] for position in self._positions.values())
        if declared != self._counts["X"]:
            raise InputError(f"it declares {declared} inputs, but the network has {self._counts['X']}")

    def formula(self, node: _Node, holds: bool) -> list[Clause]:
        """The formula, or its negation, as clauses of which one must hold."""
        word, items = node.word if holds else _OPPOSITES.get(node.word, node.word), node.items
        if items is None and word in ("true", "false"):
            return [()] if (word == "true") == holds else []
        if word == "not" and items and len(items) == 1:
            return self.formula(items[0], not holds)
        if word == "=>" and items and len(items) > 1:
            premises = [_Node(node.line, "not", [item]) for item in items[:-1]]
            return self.formula(_Node(node.line, "or", [*premises, items[-1]]), holds)
        if word == "==" or (word in ("!=", "distinct") and items and len(items) == 2):
            return self.formula(node._replace(word="="), holds == (word == "=="))
        if word in ("and", "or") and items is not None:
            parts = [self.formula(item, holds) for item in items]
            return _all_of(parts) if word == "and" else [clause for part in parts for clause in part]
        if word not in ("<=", "<", ">=", ">", "=") or items is None or len(items) < 2:
            raise node.error(f"{node.word[:40]!r} is not a comparison of two terms, nor `and`, `or`, `not` or `=>`")
        gaps = [_sum([left, _scaled(right, -1)]) for left, right in pairwise(map(self.term, items))]
        signs = (1, -1) if word == "=" else (1,) if word[0] == "<" else (-1,)
        sides = [
            (_scaled(gap, sign), word in ("<", ">") or (word == "=" and not holds)) for gap in gaps for sign in signs
        ]
        return [tuple(sides)] if holds else [(side,) for side in sides]

    def term(self, node: _Node) -> Linear:
        if node.items is None:
            if node.word in self._positions:
                return {self._positions[node.word]: 1.0}
            if _NUMBER.fullmatch(node.word) and isfinite(float(node.word)):
                return {-1: float(node.word)}
            hint = f": {DECIMAL_COMMA}" if "," in node.word else ""
            raise node.error(f"{node.word[:40]!r} is neither a number nor a declared variable{hint}")
        terms = [self.term(item) for item in node.items]
        variable = [term for term in terms if set(term) - {-1}]
        if node.word == "+" and terms:
            return _sum(terms)
        if node.word == "-" and terms:
            return _sum([terms[0], _scaled(_sum(terms[1:]), -1)]) if terms[1:] else _scaled(terms[0], -1)
        if node.word == "*" and terms and len(variable) <= 1:
            return _scaled(variable[0] if variable else {-1: 1.0}, prod(t[-1] for t in terms if t not in variable))
        if node.word == "/" and len(terms) == 2 and terms[1] not in variable and terms[1][-1] != 0:
            return {position: value / terms[1][-1] for position, value in terms[0].items()}
        raise node.error(f"this {node.word[:40]!r} is not a linear term")


def _scaled(term: Linear, factor: float) -> Linear:
    return {position: factor * value for position, value in term.items()}


def _sum(terms: list[Linear]) -> Linear:
    return {position: sum(term.get(position, 0.0) for term in terms) for position in set().union(*terms)}


def _all_of(parts: list[list[Clause]]) -> list[Clause]:
    cases = prod(map(len, parts))
    if cases > MAX_CASES or cases * sum(max(map(len, part), default=0) for part in parts) > _MAX_CONSTRAINTS:
        raise InputError(f"its `or`s multiply to more than the limit of {MAX_CASES:,} cases, or their constraints do")
    return [tuple(side for clause in choice for side in clause) for choice in product(*parts)]


def _case(clause: Clause, inputs: int, outputs: int) -> Case:
    lower, upper, rows, strict = np.full(inputs, -np.inf), np.full(inputs, np.inf), [], []
    for term, is_strict in clause:
        variables = [position for position, value in term.items() if position >= 0 and value != 0]
        if len(variables) == 1 and variables[0] < inputs:
            axis = variables[0]
            bounds, tighter = (upper, min) if term[axis] > 0 else (lower, max)
            bounds[axis] = tighter(bounds[axis], -term.get(-1, 0.0) / term[axis])
            if not is_strict:
                continue
        rows.append(np.zeros(inputs + outputs + 1))
        rows[-1][list(term)] = list(term.values())
        strict.append(is_strict)
    table = np.reshape(rows, (-1, inputs + outputs + 1))
    if not np.isfinite(table).all():
        raise InputError("a number is too large")
    return Case(lower, upper, table[:, :-1], -table[:, -1], np.array(strict, bool))
