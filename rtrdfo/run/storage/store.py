"""The journal's file: an SQLite database of numbered, checksummed rows of bytes."""

from __future__ import annotations

import sqlite3
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from rtrdfo.run.storage import format1
from rtrdfo.run.storage.encoding import FORMAT, Tables

APPLICATION_ID = int.from_bytes(b"rtrd")
TABLES = {1: format1.TABLES, 2: ("notes", "evaluations", "plans", "iterations", "pending", "spares")}
UNORDERED = ("pending", "spares")  # their numbers may have gaps
PATIENCE = 60.0  # seconds that the writer and a reader wait for each other


class CheckpointError(OSError, ValueError):
    """A checkpoint cannot be used or written. What it had recorded is left as it was."""


class Store:
    """SQLite's rollback journal is used, and not its write-ahead log, which fails on a cluster's network disks."""

    def __init__(self, path: Path, *, write: bool) -> None:
        self.path = path
        self.format = 0  # of the file as it was read; 0 for a new one
        self._lock: sqlite3.Connection | None = None
        self._lock_path = Path(f"{path.resolve()}-lock")
        if not (path.parent if write else path).exists():
            raise CheckpointError(f"checkpoint {path}: {'its directory' if write else 'the file'} does not exist")
        with self._explained():
            # A reader too needs write access where it can get it, to roll back what a killed writer left half done.
            address = f"{path.resolve().as_uri()}?mode={'rwc' if write else 'rw'}"
            self._db = sqlite3.connect(address, PATIENCE, isolation_level=None, check_same_thread=False, uri=True)
        try:
            with self._explained():
                self._db.execute("PRAGMA trusted_schema = OFF")
                if write:
                    self._take_lock()
                else:
                    self._db.execute("PRAGMA query_only = ON")
        except BaseException:
            self.close()
            raise

    def read(self) -> Tables | None:
        """The rows of every table as of one moment, or None if the file is new. It sets `format`."""
        with self._transaction("BEGIN"):
            self._version = self._ask("data_version")
            schema = [sql for (sql,) in self._db.execute("SELECT sql FROM sqlite_master")]
            # SQLite takes a file of one byte for an empty database.
            if not schema and not self._ask("application_id") and self.path.stat().st_size == 0:
                return None
            self._check_format(schema)
            return {table: self._rows(table) for table in TABLES[self.format] if table != "spares"}

    @contextmanager
    def writing(self, *, sync: bool = True) -> Iterator[None]:
        """All that is written inside reaches the file, or none of it, even if the process is killed.

        With `sync` that holds for a crash of the machine too, at the cost of waiting for the disk.
        """
        with self._transaction(f"PRAGMA synchronous = {'FULL' if sync else 'OFF'}", "BEGIN IMMEDIATE"):
            if self._ask("data_version") != self._version:  # on a file system that ignores locks
                raise CheckpointError(f"checkpoint {self.path} was changed by another run; give each run its own")
            yield

    def create(self) -> None:
        """Empty tables of the current format, in place of any that there were."""
        for table in {*TABLES.get(self.format, ()), *TABLES[FORMAT]}:
            self._db.execute(f"DROP TABLE IF EXISTS {table}")
        self._db.execute(f"PRAGMA application_id = {APPLICATION_ID}")
        self._db.execute(f"PRAGMA user_version = {FORMAT}")
        for table in TABLES[FORMAT]:
            self._db.execute(_schema(table))

    def put(self, table: str, rows: Iterable[tuple[int, bytes]]) -> None:
        checked = ((number, data, checksum(FORMAT, table, number, data)) for number, data in rows)
        self._db.executemany(f"INSERT OR REPLACE INTO {table} VALUES (?, ?, ?)", checked)

    def remove(self, table: str, numbers: Iterable[int]) -> None:
        self._db.executemany(f"DELETE FROM {table} WHERE number = ?", ((number,) for number in numbers))

    def cut(self, table: str, length: int) -> None:
        self._db.execute(f"DELETE FROM {table} WHERE number >= ?", (length,))

    def close(self) -> None:
        self._db.close()
        if self._lock:
            with suppress(OSError):  # Windows keeps an open file, which does no harm
                self._lock_path.unlink()
            self._lock.close()
            self._lock = None

    def damaged(self, how: str) -> CheckpointError:
        return CheckpointError(
            f"checkpoint {self.path} is damaged or not a journal ({how}), and was left untouched; "
            "restore a copy, get its sound rows back with `rtrdfo recover`, or give another path"
        )

    def _take_lock(self) -> None:
        """Lock a second, empty database: that shuts out no reader, works on every system, and ends with the process."""
        lock = sqlite3.connect(self._lock_path, timeout=0, isolation_level=None, check_same_thread=False)
        try:
            lock.execute("PRAGMA journal_mode = OFF")
            lock.execute("BEGIN EXCLUSIVE")
        except sqlite3.Error as error:
            lock.close()
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
                raise
            raise CheckpointError(
                f"checkpoint {self.path} is in use by another run; wait for that to end, or give another path"
            ) from None
        self._lock = lock

    def _check_format(self, schema: list[str]) -> None:
        if self._ask("application_id") != APPLICATION_ID:
            raise self.damaged("rtrdfo did not write it")
        if (version := self._ask("user_version")) > FORMAT:
            raise CheckpointError(
                f"checkpoint {self.path} has format version {version}, newer than the {FORMAT} that this release "
                "reads; upgrade rtrdfo"
            )
        # With nothing but our tables there is no trigger or view, and so no SQL of the file's own that could run.
        if version not in TABLES or sorted(map(str, schema)) != sorted(map(_schema, TABLES[version])):
            raise self.damaged("its tables are not those of a journal")
        self.format = version
        if self._ask("quick_check(1)") != "ok":
            raise self.damaged("SQLite's check of its pages failed")

    def _rows(self, table: str) -> list[bytes]:
        rows: list[bytes] = []
        for number, data, check in self._db.execute(f"SELECT * FROM {table} ORDER BY number"):
            is_in_place = number == len(rows) or table in UNORDERED
            if not (is_in_place and isinstance(data, bytes) and check == checksum(self.format, table, number, data)):
                raise self.damaged(f"row {len(rows)} of its {table} is missing or altered")
            rows.append(data)
        return rows

    def _ask(self, pragma: str) -> Any:
        return self._db.execute(f"PRAGMA {pragma}").fetchone()[0]

    @contextmanager
    def _transaction(self, *opening: str) -> Iterator[None]:
        with self._explained():
            self._db.rollback()  # Ctrl-C can land between a transaction's start and the block that would end it
            with self._db:
                for statement in opening:
                    self._db.execute(statement)
                yield

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.OperationalError as error:
            # An error without a code is Python's own, about text that is not UTF-8.
            if getattr(error, "sqlite_errorcode", sqlite3.SQLITE_ERROR) == sqlite3.SQLITE_ERROR:
                raise self.damaged(str(error)) from error
            raise CheckpointError(
                f"checkpoint {self.path} cannot be used: {error}. What it has recorded is safe; "
                "check that the disk is not full and the path is a writable file, and repeat the call"
            ) from error
        except (sqlite3.DatabaseError, UnicodeDecodeError) as error:
            raise self.damaged(str(error)) from error


def checksum(version: int, table: str, number: int, data: bytes) -> int:
    """From format 2 on it covers the row's place too, so that a row that is found loose tells where it belongs."""
    return zlib.crc32(data, zlib.crc32(f"{table} {number}".encode()) if version > 1 else 0)


def _schema(table: str) -> str:
    return f"CREATE TABLE {table} (number INTEGER PRIMARY KEY, data BLOB NOT NULL, checksum INTEGER NOT NULL)"
