"""The lock that makes one run the only writer of an atlas on Neo4j.

It is a transaction that is never committed, so it ends with its process, and also with a restart or a lost connection.
Whoever takes it leaves a mark. A run that takes it again can then tell whether another has written in between.
"""

import logging
import secrets
import threading
from collections.abc import Callable
from contextlib import ExitStack, suppress

import neo4j
from neo4j import exceptions

import queries
from graphstore.store import StoreError

FAILURES = (exceptions.Neo4jError, exceptions.DriverError, OSError)
_WAITING = "Waiting for another run to finish with atlas %s."


class AtlasLock:
    """The right to write to one atlas on Neo4j. An open transaction holds it, so it ends with its process."""

    def __init__(self, atlas: str, session: Callable[[], neo4j.Session]) -> None:
        self._atlas, self._session, self._mark = atlas, session, secrets.token_hex(8)
        self._held, self._busy, self._has_marked = ExitStack(), threading.Lock(), False
        self._transaction: neo4j.Transaction | None = None

    def hold(self) -> None:
        """Take the lock, or make sure that it is still held."""
        with self._busy:
            if self._transaction is not None:
                with suppress(*FAILURES):
                    self._run(self._transaction, "ping")
                    return
            self._let_go()
            transaction = self._take()
            with self._session() as session:
                if self._has_marked and self._run(session, "writer") != [self._mark]:
                    self._let_go()
                    raise StoreError(f"the lock on atlas {self._atlas} was lost to another run: run again")
                self._run(session, "mark-writer")
            self._transaction, self._has_marked = transaction, True

    def release(self) -> None:
        with self._busy:
            with suppress(*FAILURES), self._session() as session:
                self._run(session, "unmark-writer")
            self._let_go()

    def _take(self) -> neo4j.Transaction:
        notice = threading.Timer(2, logging.getLogger("polymarch").warning, [_WAITING, self._atlas])
        notice.start()
        try:
            transaction = self._held.enter_context(self._session()).begin_transaction(timeout=0)
            self._held.callback(transaction.close)
            self._run(transaction, "lock")
        except BaseException:
            self._let_go()
            raise
        finally:
            notice.cancel()
        return transaction

    def _let_go(self) -> None:
        self._transaction = None
        with suppress(*FAILURES):
            self._held.close()

    def _run(self, runner: neo4j.Session | neo4j.Transaction, name: str) -> list[str]:
        return runner.run(queries.statement(name, "neo4j"), atlas=self._atlas, mark=self._mark).value()
