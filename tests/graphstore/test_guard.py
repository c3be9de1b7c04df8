"""Typed Cypher is split into words as each database's own grammar splits it."""

from pathlib import Path

import pytest

import polymarch as pm
from graphstore.reading_only import require_reading, tokens_of
from tests.support.commands import write_study
from tests.support.networks import contraction


def guard(text, dialect="neo4j"):
    require_reading(tokens_of(text, dialect), dialect)


@pytest.mark.parametrize(
    "text",
    [
        "WITH 1 AS x TERMINATE TRANSACTIONS 'neo4j-transaction-1' YIELD message RETURN message",
        "SHOW FUNCTIONS YIELD name TERMINATE TRANSACTION 'neo4j-transaction-1' YIELD message RETURN message",
        "CYPHER 25 LET x = 1 SHOW /* */ TRANSACTIONS YIELD currentQuery RETURN currentQuery",
        "RETURN 1 NEXT CALL db.clearQueryCaches()",
        'RETURN s"{plugin.act(1)}"',
        """RETURN s"{'}' + plugin.act(1)}" """,
    ],
)
def test_cypher_25_that_does_more_than_read(text):
    with pytest.raises(pm.InputError, match="refused"):
        guard(text)


@pytest.mark.parametrize(
    "text",
    [
        "CYPHER 25 RETURN 1",
        "LET x = 1 RETURN x",
        "RETURN coll.max([1, 2])",
        "WHEN true THEN RETURN 1 AS x ELSE RETURN 2 AS x",
        'WITH 1 AS x RETURN s"x is {x + 1}"',
        "/* **/ RETURN 'TERMINATE TRANSACTIONS' AS words",
    ],
)
def test_cypher_25_that_reads(text):
    assert guard(text) is None


def test_a_comment_ends_where_ladybug_ends_it():
    pm.run(write_study(contraction(0, 2)), "store", report=False)
    with pm.open_atlas("study.toml", "store") as atlas:
        assert pm.query(atlas, "/* a **/ RETURN 1 /* */ RETURN 2 AS n") == [{"n": 2}]
        with pytest.raises(pm.InputError, match="refused"):
            pm.query(atlas, "/* a **/ RETURN 1 /* */ COPY (RETURN 1) TO 'written.csv'")
    assert not Path("written.csv").exists()
