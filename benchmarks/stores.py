"""A store of each kind to measure on, which lasts for one measurement."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager

from graphstore.local import neo4j_server, servers
from graphstore.local.home import Home


def store_kinds() -> list[str]:
    return ["Embedded", *([] if neo4j_server.missing_tools() else ["Neo4j"])]


@contextmanager
def empty_store(kind: str) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        os.environ["POLYMARCH_HOME"] = f"{folder}/home"
        os.environ.pop("NEO4J_PASSWORD", None)
        try:
            if kind == "Neo4j":
                servers.up(Home(), ["neo4j"])
            yield servers.status(Home())["neo4j"]["address"] or f"{folder}/store"
        finally:
            servers.down(Home())
