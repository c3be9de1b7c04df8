"""Parsing a formula against the list of what is allowed. It is never run as code."""

import math
import re
from collections.abc import Mapping
from functools import reduce

from pipeline.errors import InputError, typo_hint
from pipeline.operations.arithmetic import ADD, MULTIPLY, NEGATE, PI
from pipeline.operations.powers import EXP, LOG, RECIPROCAL, SQRT, SQUARE
from pipeline.operations.table import FUNCTIONS
from pipeline.system.expressions import Graph

MAX_LENGTH, MAX_DEPTH, MAX_POWER = 10_000, 64, 1024
_FUNCTIONS = {operation.name: operation for operation in FUNCTIONS}
RESERVED = (*_FUNCTIONS, "min", "max", "clip", "pi")
NAME = re.compile(r"[^\W\d]\w*")
_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_TOKEN = re.compile(rf"{_NUMBER.pattern}|{NAME.pattern}|\*\*|\S")
_TYPOGRAPHY = str.maketrans({"\u2212": "-", "·": "*", "×": "*", "\n": " ", "\t": " ", "\r": " "})
_SHOWN = 50


def parse(formula: str | float, graph: Graph, names: Mapping[str, int], place: str) -> int:
    """The node of a formula or a number. `place` says where it stands, for messages."""
    if isinstance(formula, bool) or not isinstance(formula, str | int | float):
        raise InputError(f"{place} must be a formula or a number, not {type(formula).__name__}")
    if len(text := str(formula).translate(_TYPOGRAPHY)) > MAX_LENGTH:
        raise InputError(f"{place} is longer than the limit of {MAX_LENGTH:,} characters")
    parser = _Parser(text, graph, names, place)
    node = parser.sum()
    parser.expect("")
    return node


class _Parser:
    def __init__(self, text: str, graph: Graph, names: Mapping[str, int], place: str) -> None:
        self._text, self._graph, self._names, self._place = text, graph, names, place
        self._tokens = [(match[0], match.start()) for match in _TOKEN.finditer(text)] + [("", len(text))]
        self._at, self._depth = 0, 0

    def sum(self) -> int:
        node = self._product()
        while sign := self._take("+", "-"):
            term = self._product()
            node = self._graph.apply(ADD, node, term) if sign == "+" else self._graph.difference(node, term)
        return node

    def expect(self, word: str) -> None:
        if (found := self._tokens[self._at][0]) != word:
            is_operand = found == "(" or NAME.fullmatch(found) or _NUMBER.fullmatch(found)
            due = "an operator such as * is" if is_operand else f"{word!r} is" if word else None
            raise self._error(f"{due} missing" if due else f"{found!r} cannot stand here", self._at)
        self._at += 1

    def _take(self, *words: str) -> str:
        found = self._tokens[self._at][0]
        self._at += found in words
        return found if found in words else ""

    def _product(self) -> int:
        node = self._signed()
        while sign := self._take("*", "/"):
            factor = self._signed()
            node = self._graph.apply(MULTIPLY, node, factor if sign == "*" else self._graph.apply(RECIPROCAL, factor))
        return node

    def _signed(self) -> int:
        """As in mathematics, -x^2 is -(x^2), and a^b^c is a^(b^c)."""
        if self._depth > MAX_DEPTH:
            raise self._error(f"it is nested deeper than the limit of {MAX_DEPTH}", self._at)
        self._depth += 1
        if sign := self._take("+", "-"):
            node = self._signed() if sign == "+" else self._graph.apply(NEGATE, self._signed())
        else:
            node = self._operand()
            node = self._power(node, self._signed()) if self._take("^", "**") else node
        self._depth -= 1
        return node

    def _power(self, base: int, exponent: int) -> int:
        graph, value = self._graph, self._graph.numbers.get(exponent, math.inf)
        if abs(value) > MAX_POWER or not (2 * value).is_integer():
            return graph.apply(EXP, graph.apply(MULTIPLY, exponent, graph.apply(LOG, base)))
        node = graph.one if value else graph.apply(ADD, graph.one, graph.apply(MULTIPLY, graph.zero, base))
        for bit in bin(int(abs(value)))[2:]:
            node = graph.apply(MULTIPLY, graph.apply(SQUARE, node), base if bit == "1" else graph.one)
        node = node if value.is_integer() else graph.apply(MULTIPLY, node, graph.apply(SQRT, base))
        return graph.apply(RECIPROCAL, node) if value < 0 else node

    def _operand(self) -> int:
        at, word = self._at, self._tokens[self._at][0]
        self._at += bool(word)
        if word == "(":
            node = self.sum()
            self.expect(")")
            return node
        if _NUMBER.fullmatch(word):
            if not math.isfinite(float(word)):
                raise self._error("this number is too large", at)
            return self._graph.number(float(word))
        if not NAME.fullmatch(word):
            raise self._error(f"{word!r} cannot stand here" if word else "it ends too soon", at)
        if word in RESERVED[:-1]:
            return self._call(word, at)
        if word in self._names or word == "pi":
            return self._graph.apply(PI) if word == "pi" else self._names[word]
        is_call = self._tokens[self._at][0] == "("
        hint = typo_hint(word, RESERVED[:-1] if is_call else [*self._names, "pi"])
        if word[-1] in "²³" and word[:-1] in self._names:
            hint = f": write {word[:-1]}^{2 if word[-1] == '²' else 3}"
        elif word in ("np", "numpy", "math") and self._tokens[self._at][0] == ".":
            hint = f": leave out {word + '.'!r}"
        raise self._error(f"the {'function' if is_call else 'name'} {word[:_SHOWN]!r} is not known here{hint}", at)

    def _call(self, name: str, at: int) -> int:
        if not self._take("("):
            raise self._error(f"{name} needs its argument in brackets", at)
        graph, arguments = self._graph, [self.sum()]
        while self._take(","):
            arguments.append(self.sum())
        self.expect(")")
        count = 1 if name in _FUNCTIONS else 3 if name == "clip" else max(len(arguments), 2)
        if len(arguments) != count:
            raise self._error(f"{name} takes {count} argument{'s' * (count > 1)}, not {len(arguments)}", at)
        if name == "clip":
            return graph.minimum(graph.maximum(*arguments[:2]), arguments[2])
        if name in _FUNCTIONS:
            return graph.apply(_FUNCTIONS[name], *arguments)
        return reduce(graph.minimum if name == "min" else graph.maximum, arguments)

    def _error(self, message: str, token: int) -> InputError:
        column = self._tokens[token][1]
        start = max(column - _SHOWN, 0)
        excerpt = "".join(letter if letter.isprintable() else "?" for letter in self._text[start : column + _SHOWN])
        return InputError(
            f"{self._place}, column {column + 1}: {message}\n    {excerpt}\n    {' ' * (column - start)}^"
        )
