"""Every Cypher statement, as a file, and their loader.

`store/` holds the statements that the stores run, `analysis/` those by which analyses choose regions, and `library/`
the named queries. NAME.cypher serves both stores, unless there is a NAME.neo4j.cypher or NAME.ladybug.cypher. A library
file starts with comment lines: its purpose, then one for each parameter, as `// $name: type = default, meaning`.
"""

import functools
import re
from dataclasses import dataclass
from pathlib import Path

__all__ = ["NamedQuery", "Parameter", "library", "statement", "statements"]

_FOLDER = Path(__file__).parent
_PARAMETER = re.compile(r"// \$(\w+): (text|integer)(?: = (\S+))?, (.+)")


@dataclass(frozen=True)
class Parameter:
    """A value that a named query takes, as its heading declares it."""

    name: str
    type: str
    default: str | None
    meaning: str


@dataclass(frozen=True)
class NamedQuery:
    """A query of the library, in the dialect of one database."""

    name: str
    purpose: str
    parameters: tuple[Parameter, ...]
    text: str


@functools.cache
def statement(name: str, dialect: str) -> str:
    """A name without a folder is one of `store/`. Labels may follow it, for the placeholders TABLE and KIND."""
    name, *labels = name.split()
    path = name if "/" in name else f"store/{name}"
    variant = _FOLDER / f"{path}.{dialect}.cypher"
    text = (variant if variant.exists() else _FOLDER / f"{path}.cypher").read_text(encoding="utf-8")
    for placeholder, label in zip(("TABLE", "KIND"), labels, strict=False):
        text = text.replace(placeholder, label)
    return text


def statements(name: str, dialect: str) -> list[str]:
    """The parts of a file that holds several statements."""
    return [part.strip() for part in statement(name, dialect).split(";\n") if part.strip()]


def library(dialect: str) -> dict[str, NamedQuery]:
    queries = {}
    for name in sorted({path.name.split(".")[0] for path in (_FOLDER / "library").glob("*.cypher")}):
        text = statement(f"library/{name}", dialect)
        parameters = tuple(Parameter(*match.groups()) for match in _PARAMETER.finditer(text))
        queries[name] = NamedQuery(name, text.splitlines()[0].removeprefix("// "), parameters, text)
    return queries
