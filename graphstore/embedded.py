"""The embedded store: a Ladybug database in a folder, open in one process at a time."""

import json
import logging
import os
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock
import ladybug
import numpy as np
import pyarrow as pa

import queries
from graphstore.files import write_text
from graphstore.store import FORMAT_VERSION, NoStoreError, Rows, Store, StoreError
from graphstore.tables import LONG_LISTS, as_bytes
from pipeline.errors import InputError

_DATABASE, _FORMAT, _LOCK = "graph.lbug", "format.json", "lock"
# Ladybug would otherwise take most of the machine's memory, and reserve 8 TB of address space.
_BUFFER_MEGABYTES, _MAX_BYTES = "POLYMARCH_BUFFER_MB", 2**40


class EmbeddedStore(Store):
    dialect, batch_rows, page_rows, shared = "ladybug", 131_072, 131_072, False

    def __init__(self, folder: Path, create: bool) -> None:
        super().__init__()
        self.address, self._folder = str(folder), folder
        self._busy, self._writer = threading.RLock(), threading.RLock()
        self._lock = filelock.FileLock(folder / _LOCK, thread_local=False)
        self._check_folder(create)
        try:
            folder.mkdir(parents=True, exist_ok=True)
            read_only = not os.access(folder, os.W_OK) and not create
            if not read_only:
                self._take_lock()
            if not (folder / _DATABASE).exists():
                self._create()
            self._database = self._open(_DATABASE, read_only)
        except (OSError, RuntimeError) as error:
            self._lock.release()
            cause = error.strerror if isinstance(error, OSError) else error
            raise InputError(f"{folder}: the store cannot be opened: {cause}") from None
        self._connection = ladybug.Connection(self._database)
        self._run(queries.statement("session", self.dialect))

    def rows(self, name: str, /, **parameters: Any) -> list[dict[str, Any]]:
        with self._busy, self._execute(queries.statement(name, self.dialect), parameters) as result:
            return Rows(result.get_column_names(), result.get_all()).as_dicts()

    def table(self, name: str, schema: pa.Schema, /, **parameters: Any) -> pa.Table:
        with self._busy, self._execute(queries.statement(name, self.dialect), parameters) as result:
            return result.get_as_arrow(chunk_size=self.page_rows).select(schema.names)

    def write(self, name: str, /, **parameters: Any) -> None:
        for text in queries.statements(name, self.dialect):
            self._run(text, parameters)

    def insert(self, tables: dict[str, pa.Table]) -> None:
        # Only COPY is fast, and only a transaction of nothing but COPY stays atomic when the process is killed.
        with self._transaction("begin"):
            for label, table in tables.items():
                for column in LONG_LISTS if label == "Region" else ():
                    table = table.set_column(table.schema.get_field_index(column), column, as_bytes(table[column]))
                if len(table):
                    self._run(queries.statement("insert", self.dialect).replace("TABLE", label), {"rows": table})

    def ask(self, text: str, parameters: dict[str, Any]) -> Rows:
        try:
            with self._transaction("begin-reading"):
                # Preparing refuses a second statement, which could otherwise follow a COMMIT.
                prepared = ladybug.PreparedStatement(self._connection, text, _used(text, parameters))
                if not prepared.is_success():
                    raise StoreError(prepared.get_error_message())
                with self._execute(prepared, _used(text, parameters)) as result:
                    return Rows(result.get_column_names(), [_plain(row) for row in result.get_all()])
        except StoreError as error:
            raise InputError(f"the query is refused: {str(error).removeprefix(f'{self.address}: ')}") from None

    @contextmanager
    def writing(self, atlas: str) -> Iterator[None]:
        with self._writer:  # other processes are kept out for as long as the store is open
            yield

    def close(self) -> None:
        with self._busy:
            self._connection.close()
            self._database.close()
            self._lock.release()

    def _check_folder(self, create: bool) -> None:
        """Opening a Ladybug file may change it, so the format is read from beside it first."""
        folder = self._folder
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder}: a store must be a folder or a bolt:// or neo4j:// address, but this is a file")
        if (folder / _FORMAT).exists():
            try:
                self.require_readable(json.loads((folder / _FORMAT).read_bytes())["format_version"])
            except (OSError, json.JSONDecodeError, UnicodeError, KeyError, TypeError):
                raise InputError(f"{folder / _FORMAT}: this does not state a polymarch store's format") from None
        if not create and not (folder / _DATABASE).exists():
            raise NoStoreError(f"{folder}: there is no store here: run the study first, or name another with --store")

    def _take_lock(self) -> None:
        try:
            self._lock.acquire(blocking=False)
        except filelock.Timeout:
            logging.getLogger("polymarch").warning("Waiting for another process to finish with %s.", self.address)
            self._lock.acquire()

    def _open(self, name: str, read_only: bool = False) -> ladybug.Database:
        megabytes = os.environ.get(_BUFFER_MEGABYTES, "1024")
        if not megabytes.isdecimal():
            raise RuntimeError(f"{_BUFFER_MEGABYTES} must be a whole number, not {megabytes!r}")
        return ladybug.Database(
            self._folder / name,
            buffer_pool_size=int(megabytes) << 20,
            max_db_size=_MAX_BYTES,
            read_only=read_only,
            throw_on_wal_replay_failure=False,  # a killed run leaves half a record, of a write that never committed
        )

    def _create(self) -> None:
        """Build the empty database under another name, so that a crash cannot leave half a schema."""
        write_text(self._folder / _FORMAT, json.dumps({"format_version": FORMAT_VERSION}) + "\n")
        for leftover in self._folder.glob(f"new-{_DATABASE}*"):
            leftover.unlink()
        with self._open(f"new-{_DATABASE}") as database, ladybug.Connection(database) as connection:
            for text in queries.statements("schema", self.dialect):
                connection.execute(text).close()
        (self._folder / f"new-{_DATABASE}").replace(self._folder / _DATABASE)

    def _execute(self, statement: Any, parameters: dict[str, Any]) -> Any:
        try:
            return self._connection.execute(statement, parameters)
        except RuntimeError as error:
            hint = f" Raise {_BUFFER_MEGABYTES}." if "buffer pool" in str(error).lower() else ""
            raise StoreError(f"{self.address}: {error}{hint}") from None

    def _run(self, text: str, parameters: dict[str, Any] | None = None) -> None:
        with self._busy:
            self._execute(text, _used(text, parameters or {})).close()

    @contextmanager
    def _transaction(self, opening: str) -> Iterator[None]:
        with self._busy:
            self.write(opening)
            try:
                yield
            except BaseException:
                with suppress(StoreError):  # a failed statement has ended the transaction already
                    self.write("rollback")
                raise
            self.write("commit")


def _used(text: str, parameters: dict[str, Any]) -> dict[str, Any]:
    names = set(re.findall(r"\$(\w+)", text))
    return {name: value for name, value in parameters.items() if name in names}


def _plain(value: Any) -> Any:
    """A value as Neo4j would give it: floats for a region's bytes, and a node or edge as its properties."""
    if isinstance(value, bytes):
        return np.frombuffer(value, "<f8").tolist() if len(value) % 8 == 0 else value.hex()
    if isinstance(value, dict):
        if "_NODES" in value:
            return _plain(value["_NODES"])
        is_entity = "_LABEL" in value
        return {k: _plain(v) for k, v in value.items() if not is_entity or (v is not None and not k.startswith("_"))}
    return [_plain(item) for item in value] if isinstance(value, list) else value
