"""The journal's file: an SQLite database of numbered, checksummed rows of bytes."""

from __future__ import annotations

import os
import shutil
import sqlite3
import tempfile
import time
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path, PurePath
from typing import Any
from urllib.parse import quote

from rtrdfo._warn import warn
from rtrdfo.run.storage import format1
from rtrdfo.run.storage.encoding import FORMAT, Tables
from rtrdfo.run.storage.locks import LockHeldError, WriterLock, sqlite_can_lock

APPLICATION_ID = int.from_bytes(b"rtrd")
TABLES = {1: format1.TABLES, 2: ("notes", "evaluations", "plans", "iterations", "pending", "spares")}
UNORDERED = ("pending", "spares")  # their numbers may have gaps
PATIENCE = 60.0  # seconds that the writer and a reader wait for each other
_LOCK_ERRORS = ("BUSY", "LOCK")  # how the names of SQLite's errors about locks end
_LOCK_ADVICE = "another program holds it, or the locks of its file system are faulty; close that, or use another disk"
_DISK_ADVICE = "check that the disk is not full and the path is a writable file"


class CheckpointError(OSError, ValueError):
    """A checkpoint cannot be used or written. What it had recorded is left as it was."""


class Store:
    """SQLite's rollback journal is used, and not its write-ahead log, which fails on a cluster's network disks."""

    def __init__(self, path: Path, *, write: bool) -> None:
        self.path = path
        self.format = 0  # of the file as it was read; 0 for a new one
        if not (path.parent if write else path).exists():
            raise CheckpointError(f"checkpoint {path}: {'its directory' if write else 'the file'} does not exist")
        with ExitStack() as resources, self._explained():
            self._file = path.resolve()
            if write:
                self._take_lock(resources)
            has_locks = sqlite_can_lock(path)
            if not (has_locks or write):
                self._file = self._copy_to(Path(resources.enter_context(tempfile.TemporaryDirectory())))
            where = address(self._file, create=write, lock=has_locks)
            self._db = sqlite3.connect(where, timeout=PATIENCE, isolation_level=None, check_same_thread=False, uri=True)
            resources.callback(self._db.close)
            self._db.execute("PRAGMA trusted_schema = OFF")
            self._db.execute("PRAGMA fullfsync = ON")  # on macOS, a plain fsync stops at the disk's cache
            if not write:
                self._db.execute("PRAGMA query_only = ON")
            self._resources = resources.pop_all()

    def read(self) -> Tables | None:
        """The rows of every table as of one moment, or None if the file is new. It sets `format`."""
        with self._transaction("BEGIN"):
            self._version = self._ask("data_version")
            schema = [sql for (sql,) in self._db.execute("SELECT sql FROM sqlite_master")]
            # SQLite takes a file of one byte for an empty database.
            if not schema and not self._ask("application_id") and self._file.stat().st_size == 0:
                return None
            self._check_format(schema)
            return {table: self._rows(table) for table in TABLES[self.format] if table != "spares"}

    @contextmanager
    def writing(self, *, sync: bool = True) -> Iterator[None]:
        """All that is written inside reaches the file, or none of it, even if the process is killed.

        With `sync` that holds for a crash of the machine too, at the cost of waiting for the disk.
        """
        # A commit ends by deleting the rollback journal. Only EXTRA waits for that, so that no power cut can undo it.
        with self._transaction(f"PRAGMA synchronous = {'EXTRA' if sync else 'OFF'}", "BEGIN IMMEDIATE"):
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
        self._resources.close()

    def damaged(self, how: str) -> CheckpointError:
        return CheckpointError(
            f"checkpoint {self.path} is damaged or not a journal ({how}), and was left untouched; "
            "restore a copy, get its sound rows back with `rtrdfo recover`, or give another path"
        )

    def _take_lock(self, resources: ExitStack) -> None:
        try:
            lock = WriterLock(self.path)
        except LockHeldError:
            raise CheckpointError(
                f"checkpoint {self.path} is in use by another run; wait for that to end, or give another path"
            ) from None
        resources.callback(lock.release)
        if not lock.is_held:
            warn(f"checkpoint {self.path} is on a file system without locks; take care that no second run opens it")

    def _copy_to(self, folder: Path) -> Path:
        """Without locks, a reader would take a write in progress for one that was cut short, and undo it."""
        copy, deadline = folder / "copy", time.monotonic() + PATIENCE
        while time.monotonic() < deadline:
            before = _stamp(self._file)
            shutil.copyfile(self._file, copy)
            Path(f"{copy}-journal").unlink(missing_ok=True)
            with suppress(FileNotFoundError):
                shutil.copyfile(f"{self._file}-journal", f"{copy}-journal")
            if _stamp(self._file) == before:
                return copy
        raise CheckpointError(
            f"checkpoint {self.path} is on a file system without locks, and changes too often to be copied; "
            "read it when its run has ended"
        )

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
            advice = _LOCK_ADVICE if error.sqlite_errorname.endswith(_LOCK_ERRORS) else _DISK_ADVICE
            raise self._unusable(error, advice) from error
        except (sqlite3.DatabaseError, UnicodeDecodeError) as error:
            raise self.damaged(str(error)) from error
        except OSError as error:
            if isinstance(error, CheckpointError):
                raise
            raise self._unusable(error, _DISK_ADVICE) from error

    def _unusable(self, cause: Exception, advice: str) -> CheckpointError:
        return CheckpointError(
            f"checkpoint {self.path} cannot be used: {cause}. What it has recorded is safe; "
            f"{advice}, and repeat the call"
        )


def address(path: PurePath, *, create: bool, lock: bool) -> str:
    """The separators are escaped too, or SQLite would take the server of a Windows share for a host, and refuse it."""
    # A reader too needs write access where it can get it, to roll back what a killed writer left half done.
    options = "mode=rwc" if create else "mode=rw"
    if not lock:
        options += "&vfs=unix-none"  # with nolock=1, SQLite would still ask about locks before it rolls back
    return f"file:{quote(os.fsencode(path), safe='')}?{options}"


def _stamp(path: Path) -> tuple[int, int, bytes]:
    """Changes with each commit, which SQLite counts in the header."""
    with path.open("rb") as file:
        status = os.fstat(file.fileno())
        return status.st_size, status.st_mtime_ns, file.read(100)


def checksum(version: int, table: str, number: int, data: bytes) -> int:
    """From format 2 on it covers the row's place too, so that a row that is found loose tells where it belongs."""
    return zlib.crc32(data, zlib.crc32(f"{table} {number}".encode()) if version > 1 else 0)


def _schema(table: str) -> str:
    return f"CREATE TABLE {table} (number INTEGER PRIMARY KEY, data BLOB NOT NULL, checksum INTEGER NOT NULL)"
