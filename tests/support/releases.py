"""What the releases have left behind: their stores, and their manuals."""

import json
import lzma
import os
import signal
import subprocess
import tarfile
import threading
import time
from itertools import groupby
from pathlib import Path

from graphstore.migration import migrate
from graphstore.opening import open_store
from tests.support.commands import cypher_session
from tests.support.published import ROOT

RELEASES = {1: "d301af5", 2: "907d95e"}
"""The commit of each released format."""


def unpacked(version):
    """Put its studies and their embedded `store` into the current folder. Returns the summaries of their runs."""
    with tarfile.open(ROOT / f"tests/fixtures/format-{version}.tar.xz") as archive:
        archive.extractall(filter="data")
    return json.loads(Path("summaries.json").read_text())


def restore_neo4j(version, address):
    """Replace all that a Neo4j holds, its schema too, by what the release stored of the same studies."""
    text = lzma.decompress((ROOT / f"tests/fixtures/format-{version}-neo4j.json.xz").read_bytes())
    dump = json.loads(text, object_hook=lambda entry: bytes.fromhex(entry["hex"]) if "hex" in entry else entry)
    with cypher_session(address) as session:
        session.run("MATCH (n) DETACH DELETE n").consume()
        for kind, which in ("CONSTRAINT", "CONSTRAINTS"), ("INDEX", "RANGE INDEXES"):
            for name in session.run(f"SHOW {which} YIELD name").value():
                session.run(f"DROP {kind} `{name}`").consume()
        for statement, *_ in (*dump["constraints"], *dump["indexes"]):
            session.run(statement).consume()
        ids = {}
        for label, rows in _by_kind(dump["nodes"]):
            create = f"UNWIND $rows AS row CREATE (n:{label}) SET n = row[2] RETURN row[1], elementId(n)"
            ids |= dict(session.run(create, rows=rows).values())
        for kind, rows in _by_kind(dump["edges"]):
            session.run(
                "UNWIND $rows AS row MATCH (a) WHERE elementId(a) = row[0] MATCH (b) WHERE elementId(b) = row[1] "
                f"CREATE (a)-[e:{kind}]->(b) SET e = row[2]",
                rows=[[ids[source], ids[target], properties] for _, source, target, properties in rows],
            ).consume()


def _by_kind(rows):
    return ((kind, list(some)) for kind, some in groupby(sorted(rows, key=lambda row: row[0]), lambda row: row[0]))


def migrate_until_killed(store, seconds, timing):
    """If it ends first, it writes how long it took."""
    with open_store(store) as opened:
        started, killer = time.monotonic(), threading.Timer(seconds, os.kill, [os.getpid(), signal.SIGKILL])
        killer.daemon = True
        killer.start()
        migrate(opened)
        killer.cancel()
        timing.write_text(str(time.monotonic() - started))


def released_page(commit, name):
    return subprocess.run(["git", "show", f"{commit}:docs/{name}"], cwd=ROOT, capture_output=True, text=True).stdout
