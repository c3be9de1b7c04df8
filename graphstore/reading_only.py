"""Which typed Cypher is let through.

A read-only transaction stops writes to the graph, but not statements that write files or end other transactions. So a
query must also begin as reading queries do, and call only what is known to read.
"""

import re
from itertools import pairwise

from pipeline.errors import InputError

_SPACE = r"[\s\u180e]+ | //[^\n\r]*"
_QUOTED = r"""'(?:\\.|[^'\\])*' | "(?:\\.|[^"\\])*" | (?:`[^`]*`)+"""
_TOKENS = {
    "neo4j": re.compile(rf"{_SPACE} | /\*.*?\*/ | ({_QUOTED} | \$?\w+ | .)", re.DOTALL | re.VERBOSE),
    # In a comment, a star takes the next character with it, so `**/` ends none. A word may follow a number at once.
    "ladybug": re.compile(
        rf"{_SPACE} | /\*(?:[^*]|\*[^/])*\*/ | ({_QUOTED} | \$?\d+(?:[eE]-?\d+)? | \$?\w+ | .)", re.DOTALL | re.VERBOSE
    ),
}
_PLAIN_EXPRESSION = re.compile(r"""\{((?:(?!//|/\*)[^{}'"`?])*)\}""")
_PREAMBLE = re.compile(r"^((EXPLAIN|PROFILE|CYPHER( \d+)?( \w+ = \w+)*|USE \S+( \. \S+)*|\{) )*")
_SHARED_OPENINGS = {"MATCH", "OPTIONAL", "RETURN", "WITH", "UNWIND", "CALL", "LOAD CSV", "LOAD FROM", "LOAD WITH"}
_OPENINGS = {
    "ladybug": _SHARED_OPENINGS,
    "neo4j": _SHARED_OPENINGS | {"LET", "FILTER", "FOR", "WHEN", "FINISH", "ORDER BY", "SKIP", "OFFSET", "LIMIT"},
}
# After a variable that is named `call`.
_NO_PROCEDURES = {"AS", "IN", "IS", "AND", "OR", "THEN", "ELSE", "END", "RETURN", "WHERE", "WITH", "MATCH", "ORDER"}
_LISTINGS = re.compile(r"SHOW (\w+ )?(INDEX|INDEXES|CONSTRAINTS?|PROCEDURES?|FUNCTIONS?|SETTINGS?|DATABASES?)\b")
_PROCEDURES = {
    "neo4j": {
        *("db.info", "db.labels", "db.ping", "db.propertykeys", "db.relationshiptypes", "dbms.components", "dbms.info"),
        *("db.schema.nodetypeproperties", "db.schema.reltypeproperties", "db.schema.visualization"),
        *("db.index.fulltext.querynodes", "db.index.fulltext.queryrelationships", "db.index.vector.querynodes"),
    },
    "ladybug": {
        *("catalog_version", "current_setting", "db_version", "show_connection", "show_functions", "show_indexes"),
        *("show_tables", "table_info"),
    },
}
_NAMESPACES = {"date", "datetime", "duration", "localdatetime", "localtime", "point", "time", "vector"}
_NAMESPACES |= {"coll", "graph", "string", "uuid"}


def tokens_of(query: str, dialect: str) -> list[str]:
    if dialect == "neo4j":  # it decodes these before all else, so one can end a string or a comment
        query = re.sub(
            r"\\\\|\\u+([0-9a-fA-F]{4})", lambda match: chr(int(match[1], 16)) if match[1] else match[0], query
        )
    tokens = []
    for match in _TOKENS[dialect].finditer(query):
        tokens += [match[1]] if match[1] else []
        if dialect == "neo4j" and match[0] in ("s", "S") and query[match.end() :].startswith(("'", '"')):
            tokens += _interpolated(query, match.end())
    return tokens


def _interpolated(query: str, start: int) -> list[str]:
    """Cypher 25 runs what stands in braces in a string s"…". Only plain expressions, whose end is plain, may."""
    string = re.compile(_QUOTED, re.DOTALL | re.VERBOSE).match(query, start)
    text = re.sub(r"\\.", "??", string[0], flags=re.DOTALL) if string else "{"
    expressions = _PLAIN_EXPRESSION.findall(text)
    if len(expressions) != text.count("{"):
        raise _refusal("the braces of an interpolated string may hold no quotes, braces or comments")
    return [token for expression in expressions for token in ("(", *tokens_of(expression, "neo4j"), ")")]


def require_reading(tokens: list[str], dialect: str) -> None:
    words = [token.upper() for token in tokens]
    while words[-1:] == [";"]:
        words.pop()
    if ";" in words:
        raise _refusal("it must be one statement")
    opening = _PREAMBLE.sub("", " ".join(words) + " ")
    if not _LISTINGS.match(opening) and not any(opening.startswith(f"{word} ") for word in _OPENINGS[dialect]):
        raise _refusal(f"only queries that read are run, and none begins with {' '.join(opening.split()[:2])[:40]!r}")
    for place, (before, word) in enumerate(pairwise(["", *words])):
        if before in ("SHOW", "TERMINATE") and word in ("TRANSACTION", "TRANSACTIONS"):  # any clause may precede them
            raise _refusal(f"{before} {word} is about other people's work on the server")
        if word == "CALL" and before not in (".", ":") and re.match(r"[\w`]", "".join(words[place + 1 : place + 2])):
            name = _name_at(tokens, place + 1)
            if name.lower() not in _PROCEDURES[dialect] and name.upper() not in _NO_PROCEDURES:
                raise _refusal(f"the procedure {name[:60]!r} is not known to only read")
        elif before not in (".", "CALL") and re.match(r"[^\W\d]|`", word):
            name = _name_at(tokens, place)
            is_called = words[place:][2 * len(_parts(tokens, place)) - 1 :][:1] == ["("]
            if is_called and "." in name and name.split(".")[0].lower() not in _NAMESPACES:
                raise _refusal(f"the function {name[:60]!r} is a plugin's, and is not known to only read")


def _parts(tokens: list[str], place: int) -> list[str]:
    parts = [tokens[place]]
    while tokens[place + 1 : place + 2] == ["."] and place + 2 < len(tokens):
        place += 2
        parts.append(tokens[place])
    return parts


def _name_at(tokens: list[str], place: int) -> str:
    return ".".join(part.strip("`") for part in _parts(tokens, place))


def _refusal(cause: str) -> InputError:
    return InputError(f"the query is refused: {cause}")
