"""What every store can do: run a statement from `queries`, insert tables atomically, and answer users' Cypher."""

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import pyarrow as pa

from pipeline.errors import InputError, PolymarchError

FORMAT_VERSION = 1


class StoreError(PolymarchError):
    """The database failed in the middle of work."""


class NoStoreError(InputError):
    """A folder holds no store."""


class Rows(NamedTuple):
    """The answer to a query."""

    columns: list[str]
    values: list[list[Any]]

    def as_dicts(self) -> list[dict[str, Any]]:
        return [dict(zip(self.columns, row, strict=True)) for row in self.values]


class Store(ABC):
    dialect: str
    address: str
    batch_rows: int
    """How many rows one transaction should write."""
    page_rows: int
    """How many regions one statement should read."""
    shared: bool
    """Whether other processes can write while this one has the store open."""

    def __init__(self) -> None:
        self.open_atlases: dict[str, Any] = {}
        """Atlases already read through this store, by id, so that one run's stages share what they have read."""

    @abstractmethod
    def rows(self, name: str, /, **parameters: Any) -> list[dict[str, Any]]:
        """Run the reading statement of that name."""

    @abstractmethod
    def table(self, name: str, schema: pa.Schema, /, **parameters: Any) -> pa.Table:
        """The same for a large answer, whose first columns are those of `schema`. Lists of floats may come as bytes."""

    @abstractmethod
    def write(self, name: str, /, **parameters: Any) -> None:
        """Run the statements of that name, each of which is safe to repeat."""

    @abstractmethod
    def insert(self, tables: dict[str, pa.Table]) -> None:
        """Add the rows of each table under its label or type: all of them, or none."""

    @abstractmethod
    def ask(self, text: str, parameters: dict[str, Any]) -> Rows:
        """Run a user's statement in the database's read mode."""

    @abstractmethod
    def writing(self, atlas: str) -> AbstractContextManager[None]:
        """Be the only run that writes to an atlas, after waiting for any other. It may be nested."""

    @abstractmethod
    def close(self) -> None: ...

    def require_readable(self, version: object) -> None:
        if not isinstance(version, int) or version > FORMAT_VERSION:
            raise InputError(
                f"{self.address}: the store is in the newer format {version}, and this polymarch reads format "
                f"{FORMAT_VERSION}: upgrade polymarch to open it"
            )

    def check_format(self) -> None:
        for record in self.rows("atlases"):
            self.require_readable(record["format_version"])
